//! Storing what a request has changed in our session.

use handstamp_core::{
    plan::{Change, Notice, Remember, Replace, User},
    report::cause::Cause,
    rules::app_id::{
        access::Closing,
        adoption,
        payload::{self, CookieLife},
        state::{NextUser, Pending},
    },
};

use super::{AppSession, Host, start::visitor};
use crate::{Authentication, Error, Session, SessionMut};

pub(super) fn apply(pending: Pending, session: &mut SessionMut) -> Result<(), Error> {
    if pending.replace != Replace::No {
        session.regenerate(pending.replace)?;
    }
    if pending.renews {
        session.renew();
    }
    match pending.user {
        NextUser::AsIs => {}
        NextUser::Nobody => {
            session.change().user = User::Nobody;
            session.view.login = None;
            session.replace()?;
        }
        NextUser::LoggedIn(user) => session.login(user)?,
        NextUser::Adopted(user) => session.assume_user(user)?,
    }
    if pending.remember != Remember::AsIs {
        session.change().remember = pending.remember;
    }
    Ok(())
}

/// Whether storing it would send a cookie.
pub(super) fn sends_cookie(session: &SessionMut) -> bool {
    session.record().is_none() || !session.change.as_ref().is_none_or(Change::is_none)
}

impl<H: Host> AppSession<H> {
    /// Under our handler's lock, a change is made at once, so that tokens are made for the session that results.
    pub(super) fn apply_if_locked(&mut self) -> Result<(), Error> {
        match (&mut self.locked, &mut self.state.pending) {
            (Some(session), pending @ Some(_)) => {
                apply(pending.take().unwrap_or_default(), session)
            }
            _ => Ok(()),
        }
    }

    /// Under the guard, takes the lock for as long as it takes to store what is pending.
    pub(super) async fn store(&mut self) -> Result<(), Error> {
        let Some(pending) = self.state.pending.take() else {
            return Ok(());
        };
        let mut session = self.visit().session_mut().await?;
        let visitor = visitor(&session.presence);
        if !self
            .ask(|facts| self.state.may_store(visitor, &pending.user, facts))
            .await?
        {
            session.discard().await;
            return Err(Error::Ended);
        }
        apply(pending, &mut session)?;
        self.save(session).await
    }

    /// Takes over what the reply so far says of the app's cookie, and says whether that is a change.
    pub(super) fn follow_cookie(&mut self, stated: Option<CookieLife>) -> bool {
        if stated.is_none() {
            return false;
        }
        let visit = self.admitted.visit();
        let line = self.host.stated_line(&self.state.payload.id);
        let (has_moved, fits) = line.map_or((false, true), |line| {
            self.state
                .follow_cookie_places(&line, &visit.settings().cookie)
        });
        if !fits {
            visit.tell(Notice::Met(Cause::CookieDomain));
        }
        self.state.follow_cookie_life(stated, visit.manager().now()) || has_moved
    }

    fn follow_stated_cookie(&mut self) -> bool {
        self.follow_cookie(self.host.stated_life(&self.state.payload.id))
    }

    pub(super) async fn commit(&mut self, mut session: SessionMut) -> Result<Session, Error> {
        if !session.is_leftover() {
            self.follow_stated_cookie();
        }
        self.state.payload.data = match self.state.is_guarded() {
            // Another script of the site may keep data here, through our handler.
            true => session.payload()?.unwrap_or_default().data,
            false => self.state.opened.data.clone(),
        };
        session.set_payload(&self.state.payload);
        let saved = session.commit().await?;
        self.state.note_stored();
        Ok(saved)
    }

    pub(super) async fn save(&mut self, session: SessionMut) -> Result<(), Error> {
        let before = session.presence.handle();
        let is_empty = payload::is_empty(&self.state.opened.data);
        let is_adopted =
            (session.login.as_ref()).is_some_and(|login| login.by == Authentication::Assumed);
        let saved = match self.commit(session).await {
            // A visitor who may not have a new session yet loses nothing by the lack of an empty one.
            Err(Error::Ended) if before.is_none() && is_empty => return Ok(()),
            saved => saved?,
        };
        match saved.handle() {
            // A revocation may have come since the data was read.
            Some(handle)
                if is_adopted
                    && self
                        .ask(|facts| adoption::is_barred(saved.user(), facts))
                        .await? =>
            {
                saved.manager().end_session(handle).await?;
                return Err(Error::Ended);
            }
            Some(handle)
                if before != Some(handle) || self.state.stored_id != self.state.payload.id =>
            {
                self.take_id(handle).await?;
            }
            _ => {}
        }
        Ok(())
    }

    /// The app closes its session.
    pub async fn close(&mut self) -> Result<(), Error> {
        self.state.is_open = false;
        let Some(session) = self.locked.take() else {
            return match self.state.pending {
                Some(_) => self.store().await,
                None => Ok(()),
            };
        };
        let closing = Closing {
            sends_cookie: sends_cookie(&session),
            is_blind: session.record().is_none() && self.is_blind(),
            is_leftover: session.is_leftover(),
        };
        if self.state.must_store(&closing)
            || (!closing.is_leftover
                && self.follow_stated_cookie()
                && self.state.must_store(&closing))
        {
            return self.save(session).await;
        }
        session.discard().await;
        Ok(())
    }

    /// Frees the lock, and saves nothing.
    pub async fn give_up(&mut self) {
        self.state.destroy(false);
        (self.state.pending, self.state.is_open, self.old) = (None, false, None);
        self.unlock().await;
    }
}
