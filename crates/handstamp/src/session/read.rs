//! The read-only view.

use std::{fmt, time::SystemTime};

use handstamp_core::{
    csrf::token,
    plan::{Renew, Replace, Tombstone, User},
    record::{SessionRecord, data::Data, lifespan::Identity},
    time::system_time,
};
use serde::de::DeserializeOwned;

use crate::{
    Absence, CsrfReason, CsrfStatus, Error, Flash, Handle, Manager, SessionMut, TokenKind, Visit,
    visit::{Draft, Presence, State},
};

/// A read-only snapshot of the session, including the changes that this request had made when it was taken.
/// Getting it never waits for the session's lock. [`refresh`](Self::refresh) brings it up to date.
///
/// A visitor who has no session gets an empty one, which costs nothing. There are no setters: a change
/// that was based on this view could undo another request's. Use [`SessionMut`] for that.
///
/// ```compile_fail,E0599
/// fn lost_update(mut session: handstamp::Session) {
///     session.insert("count", 1);
/// }
/// ```
#[derive(Clone)]
pub struct Session {
    pub(crate) visit: Visit,
    pub(crate) presence: Presence,
    pub(crate) data: Data,
    /// A login that is not saved yet.
    pub(crate) login: Option<Identity>,
    /// The handle of a replacement that is not saved yet.
    pub(crate) successor: Option<Handle>,
}

impl Session {
    pub(crate) fn new(visit: Visit, presence: Presence) -> Result<Self, Error> {
        let data = presence
            .open()
            .map(|open| Data::decode(&open.data).map_err(Error::unreadable(open.held.handle)));
        Ok(Self {
            visit: Visit(visit.0, None),
            presence,
            data: data.transpose()?.unwrap_or_default(),
            login: None,
            successor: None,
        })
    }

    /// Builds the view of a session with the request's unsaved changes applied.
    pub(crate) fn unsaved(visit: Visit, draft: Draft, state: &State) -> Self {
        let change = draft.change.unwrap_or_default();
        let next = state
            .next
            .as_ref()
            .filter(|_| change.replace != Replace::No);
        Self {
            visit: Visit(visit.0, None),
            presence: draft.base,
            data: draft.data,
            login: match change.user {
                User::LogIn(identity) => Some(identity),
                User::AsIs | User::Nobody => None,
            },
            successor: next.map(|seed| seed.first_id().handle()),
        }
    }

    pub(crate) fn record(&self) -> Option<&SessionRecord> {
        self.presence.open().map(|open| &*open.record)
    }

    /// Whether another session has replaced it, so that it takes no more changes.
    pub(crate) fn is_leftover(&self) -> bool {
        self.record()
            .is_some_and(|record| record.replaced.is_some())
    }

    /// Returns the value at `key`. If it cannot be deserialized as `T`, this fails with [`Error::Value`],
    /// and other keys are not affected.
    pub fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>, Error> {
        let value = self.data.get(key).map(serde_json::from_slice).transpose();
        value.map_err(|cause| Error::Value {
            key: key.into(),
            source: cause.into(),
        })
    }

    /// The keys of the session's data, in sorted order.
    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.data.keys()
    }

    /// The stored session's handle, which is safe to show or log. `None` if nothing is stored yet.
    /// After a login or a replacement it is the new session's, even before that is saved.
    pub fn handle(&self) -> Option<Handle> {
        self.successor.or(self.presence.handle())
    }

    /// When the session began. Logging in begins a new session.
    pub fn started(&self) -> Option<SystemTime> {
        self.record().map(|record| system_time(record.life.created))
    }

    /// When the session was last used, to within a thirtieth of the idle limit.
    pub fn last_active(&self) -> Option<SystemTime> {
        self.record().map(|record| system_time(record.life.active))
    }

    /// When the session will expire if it is not used again.
    pub fn expires(&self) -> Option<SystemTime> {
        self.record()
            .map(|record| system_time(record.expires(self.manager().timing())))
    }

    /// Why the visitor's earlier session is gone. It is `None` if there is a session, or if the visitor is new.
    pub fn absence(&self) -> Option<Absence> {
        if let Presence::Absent(why) = self.presence {
            why
        } else {
            None
        }
    }

    /// Takes the lock and reads the session again, to change it.
    ///
    /// While another [`SessionMut`] of this request is alive, it waits for that to be dropped, and then
    /// goes on with its changes. If that takes longer than `lock_wait`, it fails with
    /// [`Error::AlreadyLocked`].
    pub async fn lock(&self) -> Result<SessionMut, Error> {
        self.visit.session_mut_in_turn().await
    }

    /// Removes and returns the flash messages. It takes the lock, briefly, only if there are any.
    pub async fn take_flashes(&self) -> Result<Vec<Flash>, Error> {
        if !self.data.has_flashes() {
            return Ok(Vec::new());
        }
        if let Some(flashes) = self.visit.take_flashes_in_place()? {
            return Ok(flashes);
        }
        let mut session = self.lock().await?;
        // A replaced session's messages were copied to its successor, and will be shown there.
        let flashes = if session.is_leftover() {
            Vec::new()
        } else {
            session.take_flashes()
        };
        session.commit().await?;
        Ok(flashes)
    }

    /// Gives the session a new ID, which is sent with the reply. The old ID still works for one grace period. The
    /// renewal is put off until two grace periods have passed since the last one, and one since a remember-me
    /// restore in several tabs. For a change of privilege, use [`SessionMut::replace`], which takes effect at once.
    pub fn renew(&self) {
        self.visit.state().renew = Renew::Asked;
    }

    /// Ends the login, with its sessions and remember-me key, without waiting for a lock. Returns an empty
    /// session, which you can [`lock`](Self::lock) to add a flash message.
    pub async fn logout(self) -> Result<Self, Error> {
        Self::new(
            self.visit.clone(),
            self.visit.log_out(Tombstone::Leave).await?,
        )
    }

    /// Like [`logout`](Self::logout), but if its ID is used later, it looks the same as an ID that was never
    /// issued. No record stays, unless the login has had other IDs and one of those could still expose a thief.
    pub async fn destroy(self) -> Result<Self, Error> {
        Self::new(
            self.visit.clone(),
            self.visit.log_out(Tombstone::Omit).await?,
        )
    }

    /// The result of the CSRF check for this request.
    pub fn csrf_status(&self) -> CsrfStatus {
        self.visit.state().csrf.unwrap_or(CsrfStatus::Disabled)
    }

    /// Makes a CSRF token for your own templates or scripts, and starts a session if there is none. After a
    /// login in this request, the token is valid for the new session.
    pub fn csrf_token(&self, kind: TokenKind) -> Result<String, Error> {
        self.visit.token(kind)
    }

    /// Checks a CSRF token that your own code has taken from the request.
    pub fn validate_csrf(&self, kind: TokenKind, token: &str) -> Result<(), CsrfReason> {
        let record = self.record().ok_or(CsrfReason::NoSession)?;
        token::verify(&record.secret, kind, token, self.manager().now())
    }

    /// Adds a parameter to those links and forms in this reply that lead to the app's own origin.
    pub fn rewrite_variable(&self, name: impl Into<String>, value: impl Into<String>) {
        let name = name.into();
        let variables = &mut self.visit.state().variables;
        variables.retain(|(other, _)| *other != name);
        variables.push((name, value.into()));
    }

    /// The manager, with which you can list and end any user's sessions. If you end this request's own login with it, the
    /// request goes on as after a logout.
    pub fn manager(&self) -> &Manager {
        self.visit.handlers_manager()
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session")
            .field("handle", &self.handle())
            .field("user", &self.user())
            .finish_non_exhaustive()
    }
}
