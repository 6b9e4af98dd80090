//! What a host with sessions of its own, such as PHP, needs beyond an app's interface.

use handstamp_core::{
    plan::{Cookies, Outgoing, Replace},
    rules::{app_id::part::Part, csrf, reply},
};

use super::exchange::Exchange;
use crate::{Absence, CsrfReason, Error, Session, SessionMut, TokenKind, visit::Presence};

/// A session as its host reads it.
pub trait Hosted {
    /// What it stores for an app that names it.
    fn part(&self) -> Result<Option<Part>, Error>;
}

impl Hosted for Session {
    fn part(&self) -> Result<Option<Part>, Error> {
        let Some(handle) = self.presence.handle() else {
            return Ok(None);
        };
        Part::of(&self.data).map_err(Error::unreadable(handle))
    }
}

/// A session as its host changes it.
pub trait HostedMut {
    /// Sets the app's part. A session that has one is stored, even without values.
    fn set_part(&mut self, part: &Part);
    /// Replaces the session for what may be a login.
    fn regenerate(&mut self, how: Replace) -> Result<(), Error>;
}

impl HostedMut for SessionMut {
    fn set_part(&mut self, part: &Part) {
        let settings = self.visit.settings().clone();
        part.put(self.edit());
        (self.edit()).set_app(settings.app.as_ref().map(|app| &app.name[..]));
    }

    fn regenerate(&mut self, how: Replace) -> Result<(), Error> {
        self.replace_as(how)
    }
}

impl Exchange {
    /// Whether the request has a session that is not what a replacement left behind.
    pub fn has_live_session(&self) -> bool {
        (self.0.state().open()).is_some_and(|open| open.record.replaced.is_none())
    }

    /// Whether it is also the session that the browser has after this reply. Our cookie stays behind if another request
    /// has superseded it.
    pub fn leaves_live_session(&self) -> bool {
        let presented = self.0.presented();
        let state = self.0.state();
        let is_sent =
            matches!(&state.cookies.id, id @ Outgoing::Set { .. } if !reply::may_be_superseded(id));
        state.open().is_some_and(|open| {
            let is_held = || {
                presented
                    .ids
                    .iter()
                    .any(|id| id.handle() == open.held.handle)
            };
            open.record.replaced.is_none() && (is_sent || open.held.id.is_none() || is_held())
        })
    }

    /// Whether the request came with an ID that the store does not know, and has no session.
    pub fn has_unknown_id(&self) -> bool {
        matches!(
            self.0.presence(),
            Some(Presence::Absent(Some(Absence::Unknown)))
        )
    }

    /// Takes over all that has happened under other settings. No `SessionMut` may be alive.
    pub fn go_on_from(&self, earlier: &Self) {
        *self.0.state() = std::mem::take(&mut *earlier.0.state());
    }

    /// The ID that the browser is to hold after this reply.
    pub fn current_id(&self) -> Option<String> {
        self.0.current_id()
    }

    /// Checks the token that the request brought, for an app that asks, whatever is protected.
    pub fn validate(&self, kind: TokenKind, from_form: Option<&str>) -> Result<(), CsrfReason> {
        let outside = self.0.token_outside_body();
        let token = from_form.or(outside.as_deref());
        if token.is_none() && csrf::stands_in_for_token(self.settings(), &self.0.0.request, kind) {
            return Ok(());
        }
        let presence = self.0.presence().unwrap_or(Presence::Absent(None));
        self.0.verify_joined(&presence, kind, token)
    }

    /// Whether the browser can go on with the cookies that it has, if it gets none of this reply's.
    pub fn cookies_can_wait(&self) -> bool {
        let presented = self.0.presented();
        let state = self.0.state();
        let is_presented = |handle| presented.ids.iter().any(|id| id.handle() == handle);
        state.cookies.key == Outgoing::Nothing
            && state
                .open()
                .is_some_and(|open| is_presented(open.held.handle))
    }

    /// Has a browser register its key at this path, unless the settings name one.
    pub fn suggest_binding_path(&self, path: Option<String>) {
        self.0.state().binding_path = path;
    }

    /// Counts the error for the report.
    pub fn count_failure(&self, error: &Error) {
        self.0.count_failure(error);
    }

    /// Sends no new ID or key with this reply.
    pub fn withhold_cookies(&self) {
        let Cookies { id, key } = &mut self.0.state().cookies;
        for cookie in [id, key] {
            if matches!(cookie, Outgoing::Set { .. }) {
                *cookie = Outgoing::Nothing;
            }
        }
    }
}
