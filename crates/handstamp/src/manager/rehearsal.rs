//! Carrying out one intent whose facts are all chosen, for the exhaustive search.

use handstamp_core::plan::{Facts, Held, Intent, Outgoing};

use super::Manager;
use crate::{Error, clock::Clock};

impl Manager {
    /// Returns what has changed of the request's session, its ID and its key. The store must answer at once.
    #[doc(hidden)]
    pub async fn rehearse(
        &self,
        facts: Facts,
        intent: Intent,
    ) -> Result<(Option<Option<Held>>, [Option<Outgoing>; 2]), Error> {
        if let Clock::Manual(clock) = &self.shared.clock {
            clock.set(facts.now);
        }
        let manager = Self {
            settings: facts.settings.clone(),
            ..self.clone()
        };
        let mut run = manager.run(Default::default(), facts.arrived);
        (run.facts, run.is_detached) = (facts, true);
        if let Intent::Save(save) = &intent
            && let Some(old) = &save.old
        {
            run.fence = manager.lock(old.handle).await?.map(|(lock, _)| lock);
        }
        let (outcome, result) = run.carry_out(intent).await;
        match result {
            Err(error) if outcome.refusal.is_none() => Err(error),
            _ => Ok((outcome.session.map(Result::ok), [outcome.id, outcome.key])),
        }
    }
}
