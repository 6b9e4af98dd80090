//! The pointers and marks beside our session.

use handstamp_core::{
    credential::named_handle,
    plan::{AppIntent, Facts, Need, Pointer, Retention},
    report::{
        cause::{Cause, Front},
        counts::Sample,
    },
    rules::app_id::{adoption, owner},
    time::Millis,
};

use super::{AppSession, Host};
use crate::{Error, Handle, door::Arrival, manager::Run};

/// Turns the refusal of an intent that has lost to another request into false.
fn has_won<T>(result: Result<T, Error>) -> Result<bool, Error> {
    match result {
        Err(Error::Ended) => Ok(false),
        result => result.map(|_| true),
    }
}

#[doc(hidden)]
impl Arrival {
    /// Whether a request for which the guard is bypassed may use this app ID.
    pub async fn passes_unguarded(&self, id: &str) -> Result<bool, Error> {
        has_won(
            (self.visit.manager())
                .carry_out(AppIntent::Pass(id.into()).into())
                .await,
        )
    }
}

impl<H: Host> AppSession<H> {
    /// A run that knows the request's session, and takes these records for missing until a write shows otherwise.
    fn run(&self, likely_missing: Option<Handle>) -> Run {
        let mut run = self.visit().run();
        if let Some(open) = self.visit().state().open() {
            run.facts.learn(open.held.handle, Some(open.entry()));
        }
        if let Some(handle) = likely_missing {
            run.facts.learn(handle, None);
        }
        run
    }

    pub(super) async fn ask<T>(
        &self,
        rule: impl Fn(&Facts) -> Result<T, Need>,
    ) -> Result<T, Error> {
        self.visit().run().ask(rule).await
    }

    /// Carries out an intent. False if it is refused.
    pub(super) async fn carry_out(&self, intent: AppIntent) -> Result<bool, Error> {
        let run = self.run(match &intent {
            AppIntent::Name(pointer, _) | AppIntent::NameIfFree(pointer, _) => Some(*pointer),
            AppIntent::Mark(id, _) | AppIntent::Adopt(id, ..) => Some(adoption::mark_handle(id)),
            _ => None,
        });
        has_won(self.visit().carry_out(run, intent.into()).await)
    }

    /// Keeps an ID from being adopted, until then or for as long as we remember. False if it had a mark already.
    pub(super) async fn mark(&self, id: &str, until: Option<Millis>) -> Result<bool, Error> {
        let until = until.unwrap_or_else(|| adoption::remembered_until(self.visit().at()));
        self.carry_out(AppIntent::Mark(id.into(), until)).await
    }

    /// Makes the app ID lead to the session that has just been stored with it.
    pub(super) async fn take_id(&mut self, session: Handle) -> Result<(), Error> {
        let id = self.state.payload.id.clone();
        self.state.stored_id.clone_from(&id);
        for pointer in owner::pointers(&id) {
            self.carry_out(AppIntent::Name(pointer, session)).await?;
        }
        if let Some(asked) = self.state.stand_in_for.take() {
            self.carry_out(AppIntent::Name(owner::stand_in(&id, &asked), session))
                .await?;
        }
        if self.state.needs_mark_as_owner(self.visit().manager().now()) {
            self.mark(&id, None).await?;
        }
        // The session is stored, and must not fail for the sake of a warning.
        let _ = self.look_for_other_site().await;
        Ok(())
    }

    /// Two sites with one app's name share their users. A note that lasts as long as one session lets the log say so.
    async fn look_for_other_site(&self) -> Result<(), Error> {
        let (manager, open) = (self.visit().manager(), self.visit().state().open().cloned());
        let Some(((app, open), site)) = manager
            .settings
            .app
            .as_ref()
            .zip(open)
            .zip(self.host.site())
        else {
            return Ok(());
        };
        let handle = named_handle("php site", app.name.as_bytes());
        match manager.load(handle).await? {
            Some(note) if note.data != site => {
                let (cause, other_site) = (Cause::TwoSites, String::from_utf8_lossy(&note.data));
                manager.add_counts(|counts| counts.count(cause, false, Sample::new(&site, "")));
                tracing::warn!(
                    app = app.name,
                    site,
                    other_site = &*other_site,
                    "{}; {}",
                    cause.what(),
                    cause.remedy(Front::Php)
                );
            }
            Some(_) => {}
            None => {
                let retention = Retention::until(open.record.expires(manager.timing()));
                let note = Pointer {
                    data: site.into(),
                    ..Pointer::new(handle, None, retention)
                };
                manager.point(note).await?;
            }
        }
        Ok(())
    }
}
