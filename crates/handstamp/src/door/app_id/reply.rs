//! What must be done before the reply's cookies are decided.

use std::time::Duration;

use handstamp_core::{
    plan::{Outgoing, Source},
    request::presented,
    rules::app_id::{
        payload::{CookieLife, Payload},
        state::Role,
    },
};

use super::{AppSession, Host, save::sends_cookie};
use crate::Error;

/// How long a script that has closed its session waits for the lock, only to note its cookie's life.
const PATIENCE: Duration = Duration::from_millis(250);

impl<H: Host> AppSession<H> {
    /// Whether the reply so far sets the app's cookie to this ID.
    fn is_sent(&self, id: &str) -> bool {
        self.host.stated_life(id).is_some()
    }

    /// Stores a session that is new or replaced, so that its ID can leave. It stays open if it was.
    pub async fn checkpoint(&mut self) -> Result<(), Error> {
        if self.state.is_for_visitor(|id| self.is_sent(id)) {
            self.give_to_visitor().await?;
        }
        if self.state.is_guarded() {
            let is_blind = self.state.stored_id.is_empty() && self.is_blind();
            if self
                .state
                .wants_session(self.admitted.has_live_session(), is_blind, |id| {
                    self.is_sent(id)
                })
            {
                self.state.change();
            }
            return self.store().await;
        }
        if let Some(session) = self.locked.take_if(|session| sends_cookie(session)) {
            self.save(session).await?;
            self.lock().await?;
        }
        Ok(())
    }

    /// The reply's headers are about to leave. `may_log_in` says whether the app could still change its user.
    pub async fn before_reply(&mut self, may_log_in: bool) -> Result<(), Error> {
        let state = &self.state;
        let is_new = state.is_guarded() && state.stored_id.is_empty();
        if is_new
            || self.locked.is_some()
            || state.pending.is_some()
            || state.opened.role != Role::Own
        {
            self.checkpoint().await?;
        }
        if !self.admitted.has_live_session() {
            return Ok(());
        }
        self.follow_life().await?;
        let visit = self.visit();
        if may_log_in
            && visit.settings().app.is_some()
            && presented::by_cookie(visit.settings(), &visit.0.request)
        {
            let mut state = visit.state();
            let mut seed = visit.new_seed(&state)?;
            visit.prefix_for_login(&mut seed);
            state.late = Some(seed);
        }
        Ok(())
    }

    /// Gives our cookie the life and the reach of the app's, in this reply and at later renewals.
    async fn follow_life(&mut self) -> Result<(), Error> {
        if self.state.payload.id.is_empty() {
            let stored = self.view().await?.payload()?;
            let Payload {
                cookie_life,
                widening,
                ..
            } = stored.unwrap_or_default();
            (self.state.payload.cookie_life, self.state.payload.widening) = (cookie_life, widening);
        }
        let now = self.visit().manager().now();
        let stated = self.host.stated_life(&self.state.payload.id);
        if self.follow_cookie(stated) && self.locked.is_none() {
            // This reply is right in any case, and the next one that sets the app's cookie tries again.
            let _ = tokio::time::timeout(PATIENCE, self.store_life()).await;
        }
        let mut state = self.visit().state();
        state
            .id_cookie_widening
            .clone_from(&self.state.payload.widening);
        let is_due = self.state.has_new_cookie_life || matches!(stated, Some(CookieLife::Until(_)));
        if is_due
            && state.cookies.id == Outgoing::Nothing
            && let Some(credential) = state.open().and_then(|open| open.held.id.clone())
        {
            state.cookies.id = Outgoing::Set {
                credential,
                ends: None,
                source: Source::Known,
            };
        }
        if let CookieLife::Until(end) = stated.unwrap_or(self.state.payload.cookie_life)
            && (stated.is_some() || end > now)
        {
            state.id_cookie_ends = Some(end);
        }
        Ok(())
    }

    async fn store_life(&self) -> Result<(), Error> {
        let mut session = self.visit().session_mut().await?;
        if !session.is_leftover() {
            self.state.payload.put_cookie(session.edit());
        }
        session.commit().await.map(drop)
    }
}
