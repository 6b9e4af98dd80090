//! What happens between the handler and the reply: saving, and deciding on the cookies.

use std::sync::Arc;

use handstamp_core::{
    plan::{Intent, Phase, Renew, Reply},
    rules::credentials::reply,
};

use super::{Draft, Open, State, Visit, Writer};
use crate::{Error, rare::rarely};

impl Visit {
    /// Saves the changes of a [`SessionMut`](crate::SessionMut) that has been dropped, and renews the
    /// ID if that is due. If it fails, reply with the error in place of the handler's reply.
    ///
    /// Leave it out to discard the changes.
    pub async fn save(&self) -> Result<(), Error> {
        {
            let phase = &mut self.state().phase;
            *phase = Phase::Saving.max(*phase);
        }
        let saved = match self.take_draft() {
            Some(draft) => self.commit(draft).await.map(drop),
            None => Ok(()),
        };
        let saved = self
            .state()
            .saw_unsaved
            .take()
            .map_or(saved, |error| Err(*error));
        // A refusal must not carry a superseded cookie either.
        if matches!(saved, Err(Error::Store(_))) || !self.has_work() {
            return saved;
        }
        let decided = rarely(|| async {
            // The next request tries again, and a failure has been reported as an event.
            let _ = self.store_first_digest().await;
            if self.owes_session() {
                self.start_for_token(self.run()).await?;
            }
            self.decide_cookies().await
        });
        saved.and(decided.await)
    }

    /// Whether `save` has anything to do.
    pub(crate) fn has_work(&self) -> bool {
        let state = self.state();
        matches!(state.writer, Writer::Reply(_))
            || state.saw_unsaved.is_some()
            || state.next.is_some()
            || state.first_digest.is_some()
            || self.is_reply_due(&state)
    }

    fn owes_session(&self) -> bool {
        let state = self.state();
        state.next.is_some() && state.secret_in_body
    }

    fn is_reply_due(&self, state: &State) -> bool {
        let is_due = |open: &Arc<Open>| {
            reply::is_due(
                &open.record,
                &open.held,
                &state.cookies,
                state.renew,
                self.at_in(state),
            )
        };
        state.open().is_some_and(is_due)
    }

    /// Has the rules decide on the reply's cookies, from records that are read anew.
    pub(crate) async fn decide_cookies(&self) -> Result<(), Error> {
        let reply = {
            let mut state = self.state();
            let Some(open) = state.open().filter(|_| self.is_reply_due(&state)) else {
                return Ok(());
            };
            Box::new(Reply {
                held: open.held.clone(),
                cookies: state.cookies.clone(),
                renew: std::mem::take(&mut state.renew),
            })
        };
        let renew = reply.renew;
        match self.carry_out(self.run(), Intent::Reply(reply)).await {
            // What the browser has still works, and the next request tries again.
            Err(Error::Store(_)) if renew == Renew::IfDue => Ok(()),
            result => result.map(drop),
        }
    }

    pub(crate) fn take_draft(&self) -> Option<Box<Draft>> {
        let mut state = self.state();
        match std::mem::take(&mut state.writer) {
            Writer::Reply(draft) => return Some(draft),
            other => state.writer = other,
        }
        None
    }

    /// Ends the request: frees its lock, and gives up changes that were not saved.
    pub(crate) fn close(&self) {
        self.state().phase = Phase::Replied;
        drop(self.take_draft());
    }
}
