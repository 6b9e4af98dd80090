//! Changing a session from outside its own requests.

use handstamp_core::{
    plan::{Held, Phase},
    request::Request,
};
use http::{HeaderMap, Method, Uri};

use super::SessionMut;
use crate::{Error, Handle, Manager, visit::Presence};

/// How many times `change_session` tries, if the session is replaced each time while it waits for the lock.
const MAX_MOVES: usize = 4;

impl Manager {
    /// Locks any user's session and changes its data, for example to take a role away. Returns false if
    /// there is no such live session. It does not count as activity.
    ///
    /// `handle` is a session's or a login's. If a user's session has been replaced, its successor is changed.
    /// Nothing is saved if `change` fails. There is no reply to carry a cookie, so a login or a replacement
    /// fails with [`Error::ReplySent`]. To change the current request's own session, use its [`SessionMut`].
    pub async fn change_session(
        &self,
        handle: Handle,
        change: impl FnOnce(&mut SessionMut) -> Result<(), Error>,
    ) -> Result<bool, Error> {
        for _ in 0..MAX_MOVES {
            let Some(live) = self.live_session(handle).await? else {
                return Ok(false);
            };
            let mut session = match self.lock_session(live).await {
                Ok(session) if session.handle().is_some() && !session.is_leftover() => session,
                Ok(_) | Err(Error::Ended) => continue,
                Err(error) => return Err(error),
            };
            if let Err(error) = change(&mut session) {
                session.discard().await;
                return Err(error);
            }
            return match session.commit().await {
                Err(Error::Ended) => Ok(false),
                saved => saved.map(|_| true),
            };
        }
        Err(Error::LockTimeout)
    }

    async fn live_session(&self, handle: Handle) -> Result<Option<Handle>, Error> {
        let record = self.load_head(handle).await?;
        let session = record.as_ref().and_then(|record| record.as_session());
        if session.is_some_and(|session| session.is_live(self.at())) {
            return Ok(Some(handle));
        }
        let login = session.and_then(|session| session.login_handle(handle));
        let found = self.session(login.unwrap_or(handle)).await?;
        Ok(found
            .filter(|info| info.is_live())
            .map(|info| info.handle()))
    }

    /// Locks the session through a made-up request that counts as already answered, so that no cookie can be issued.
    async fn lock_session(&self, handle: Handle) -> Result<SessionMut, Error> {
        let head = (&Method::GET, &Uri::default(), &HeaderMap::new());
        let visit = self.visit_of(Request::new(head, None, &self.settings));
        let held = Held {
            handle,
            id: None,
            by_key: false,
        };
        visit.keep(Presence::of(held, self.load(handle).await?));
        visit.passive();
        visit.state().phase = Phase::Replied;
        visit.session_mut().await
    }
}
