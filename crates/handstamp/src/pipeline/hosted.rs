//! What a host with sessions of its own, such as PHP, needs beyond an app's interface.

use std::time::SystemTime;

use bytes::Bytes;
use handstamp_core::{
    plan::{Activity, Change, Cookies, Held, Intent, Outgoing, Remember, Replace, Source, User},
    rules::{csrf, write},
    time::millis,
};

use super::exchange::Exchange;
use crate::{Absence, CsrfReason, Error, Handle, Session, SessionMut, TokenKind, visit::Presence};

/// A session as its host reads it.
pub trait Hosted {
    /// The handle of the stored session, whatever is about to replace it.
    fn stored_handle(&self) -> Option<Handle>;
    /// The host's own bytes.
    fn opaque(&self) -> &Bytes;
    /// What the host has noted beside them.
    fn note(&self) -> Option<&[u8]>;
    /// Whether another session has replaced it, so that it takes no more changes.
    fn has_successor(&self) -> bool;
    /// Whether logging `user` in would make one user follow another.
    fn would_hand_over_to(&self, user: &str) -> bool;
}

impl Hosted for Session {
    fn stored_handle(&self) -> Option<Handle> {
        self.presence.handle()
    }

    fn opaque(&self) -> &Bytes {
        &self.data.opaque
    }

    fn note(&self) -> Option<&[u8]> {
        self.data.note()
    }

    fn has_successor(&self) -> bool {
        self.is_leftover()
    }

    fn would_hand_over_to(&self, user: &str) -> bool {
        (self.record()).is_some_and(|record| write::follows_another(record, user))
    }
}

/// A session as its host changes it.
pub trait HostedMut {
    /// Sets the host's own bytes. A session that has some is stored, even without values.
    fn set_opaque(&mut self, bytes: Bytes);
    /// Sets or removes the host's note.
    fn set_note(&mut self, note: Option<Vec<u8>>);
    /// Logs out, and carries the data on in a session that has no user.
    fn unset_user(&mut self) -> Result<(), Error>;
    /// Replaces the session for what may be a login.
    fn regenerate(&mut self, how: Replace) -> Result<(), Error>;
    /// Asks for a remember-me key, or its end, whoever the user turns out to be.
    fn wish_for_key(&mut self, wish: Remember);
    /// Whether saving it would send a cookie.
    fn needs_headers(&self) -> bool;
}

impl HostedMut for SessionMut {
    fn set_opaque(&mut self, bytes: Bytes) {
        self.edit().opaque = bytes;
    }

    fn set_note(&mut self, note: Option<Vec<u8>>) {
        self.edit().set_note(note);
    }

    fn unset_user(&mut self) -> Result<(), Error> {
        self.change().user = User::Nobody;
        self.view.login = None;
        self.replace()
    }

    fn regenerate(&mut self, how: Replace) -> Result<(), Error> {
        self.replace_as(how)
    }

    fn wish_for_key(&mut self, wish: Remember) {
        self.change().remember = wish;
    }

    fn needs_headers(&self) -> bool {
        self.stored_handle().is_none() || !self.change.as_ref().is_none_or(Change::is_none)
    }
}

impl Exchange {
    /// Whether the request has a session that is not what a replacement left behind.
    pub fn has_live_session(&self) -> bool {
        (self.0.state().open()).is_some_and(|open| open.record.replaced.is_none())
    }

    /// Whether the request came with an ID that the store does not know, and has no session.
    pub fn has_unknown_id(&self) -> bool {
        matches!(
            self.0.presence(),
            Some(Presence::Absent(Some(Absence::Unknown)))
        )
    }

    /// Whether a new cookie could overwrite one that the browser held back from this request.
    pub fn may_overwrite_unseen_cookie(&self) -> bool {
        self.0.caller().may_overwrite_unseen_cookie()
    }

    /// Takes over all that has happened under other settings. No `SessionMut` may be alive.
    pub fn go_on_from(&self, earlier: &Self) {
        *self.0.state() = std::mem::take(&mut *earlier.0.state());
    }

    /// Reads the request's session anew.
    pub async fn refresh(&self) -> Result<(), Error> {
        self.0
            .read_again(self.0.unless_passive(Activity::Counts))
            .await
            .map(drop)
    }

    /// Leaves the request without a session, so that the next change starts one.
    pub fn start_afresh(&self) {
        self.0.keep(Presence::Absent(None));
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

    /// Makes the ID's cookie, if the reply carries it, last until then.
    pub fn end_cookie_at(&self, end: SystemTime) {
        let since_epoch = end.duration_since(SystemTime::UNIX_EPOCH);
        self.0.state().id_cookie_ends = since_epoch.ok().map(millis);
    }

    /// Has the reply carry the ID's cookie again, unless that is superseded by then.
    pub fn send_cookie_again(&self) {
        let mut state = self.0.state();
        let id = state.open().and_then(|open| open.held.id.clone());
        if let Some(credential) = id.filter(|_| state.cookies.id == Outgoing::Nothing) {
            state.cookies.id = Outgoing::Set {
                credential,
                ends: None,
                source: Source::Known,
            };
        }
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

    /// Gives the request a session that it has no ID of. False if that is not open.
    pub(super) async fn open_without_id(&self, handle: Handle) -> Result<bool, Error> {
        let held = Held {
            handle,
            id: None,
            by_key: false,
        };
        let presence = self.0.resolve(self.0.run(), Intent::Touch(held)).await?;
        Ok(presence.open().is_some())
    }

    /// Has a browser register its key at this path, unless the settings name one.
    pub fn suggest_binding_path(&self, path: Option<String>) {
        self.0.state().binding_path = path;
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
