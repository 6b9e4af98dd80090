//! The session's user, and that user's other sessions.

use std::time::{Duration, SystemTime};

use handstamp_core::{
    record::lifespan::Identity,
    time::{millis, system_time},
};

use super::Session;
use crate::{Absence, Authentication, Error, Handle, Incident, SessionInfo, visit::Presence};

impl Session {
    fn current_login(&self) -> Option<&Identity> {
        self.login
            .as_ref()
            .or_else(|| self.record()?.identity.as_ref())
    }

    /// The user who is logged in.
    pub fn user(&self) -> Option<&str> {
        self.current_login().map(|login| login.user.as_str())
    }

    /// Returns the user, or [`Error::NotLoggedIn`], which replies 401.
    pub fn require_user(&self) -> Result<&str, Error> {
        self.user().ok_or(Error::NotLoggedIn)
    }

    /// The handle of the stored login. Unlike [`handle`](Self::handle), it stays the same until the user logs
    /// out, through every replacement and remember-me restore. It grants no access, so it is safe to log.
    ///
    /// After [`login`](crate::SessionMut::login), call [`commit`](crate::SessionMut::commit) to get the new
    /// login's handle.
    pub fn login_handle(&self) -> Option<Handle> {
        let open = self
            .presence
            .open()
            .filter(|open| open.record.user() == self.user())?;
        open.record.login_handle(open.held.handle)
    }

    /// How the user was authenticated.
    pub fn authentication(&self) -> Option<Authentication> {
        self.current_login().map(|login| login.by)
    }

    /// When the user was authenticated. After a remember-me restore, that is when she gave her credentials.
    pub fn authenticated_at(&self) -> Option<SystemTime> {
        let before_restore = self.data.login().ok().and_then(|login| login.authenticated);
        self.current_login()
            .map(|login| system_time(before_restore.unwrap_or(login.at)))
    }

    /// Compares the user's current *auth hash*, such as her password hash, with the one that her login was
    /// [given](crate::SessionMut::login_with_hash). If they differ, the login and its remember-me key end, `self`
    /// becomes empty, and this returns false. A login that has none takes this one. Without a user it returns false.
    ///
    /// The [`User`](crate::User) extractor calls this, if your user type has an auth hash.
    pub async fn check_auth_hash(&mut self, current: impl AsRef<[u8]>) -> Result<bool, Error> {
        let own = self
            .data
            .login()
            .map_err(|cause| Error::Value {
                key: "auth hash".into(),
                source: cause.into(),
            })?
            .digest;
        // A login that is not saved yet has nothing to end.
        let Some(open) = self
            .presence
            .open()
            .filter(|_| self.user().is_some() && self.login.is_none())
        else {
            return Ok(self.user().is_some() && own.is_none_or(|own| own.is_of(current.as_ref())));
        };
        let goes_on = self
            .visit
            .check_auth_hash(open, own, current.as_ref())
            .await?;
        if !goes_on {
            *self = Self::new(self.visit.clone(), Presence::Absent(Some(Absence::Revoked)))?;
        }
        Ok(goes_on)
    }

    /// Returns the user if they logged in with credentials no longer than `within` ago, and otherwise an
    /// error that replies 401. A remember-me restore never counts as a recent login.
    pub fn require_recent_login(&self, within: Duration) -> Result<&str, Error> {
        let login = self.current_login().ok_or(Error::NotLoggedIn)?;
        if login.is_recent(millis(within), self.visit.manager().now()) {
            Ok(&login.user)
        } else {
            Err(Error::LoginNotRecent)
        }
    }

    /// Whether the login is bound to its browser's device. Binding takes a moment, so this may still be
    /// false on the first page after a login.
    pub fn is_device_bound(&self) -> bool {
        // A session that PHP has opened by its own ID was not asked for a proof.
        let open = (self.presence.open())
            .filter(|open| open.held.id.is_some() && open.record.user() == self.user());
        let binding = open.and_then(|open| open.record.binding.as_ref());
        self.visit.settings().binding.is_some()
            && binding.is_some_and(|binding| binding.is_confirmed())
    }

    /// Returns the user if her login is bound to its device. Otherwise it fails with
    /// [`Error::NotDeviceBound`] (403), or with [`Error::NotLoggedIn`] (401) if there is no user.
    pub fn require_device_bound(&self) -> Result<&str, Error> {
        let user = self.require_user()?;
        self.is_device_bound()
            .then_some(user)
            .ok_or(Error::NotDeviceBound)
    }

    /// Lists the user's logins, the most recently used first, including those that have only a remember-me
    /// key. The list is empty if nobody is logged in.
    pub async fn sessions(&self) -> Result<Vec<SessionInfo>, Error> {
        let Some(user) = self.user() else {
            return Ok(Vec::new());
        };
        self.manager().logins_of(user, self.presence.handle()).await
    }

    /// Lists the detected thefts of the user's sessions, newest first. The list is empty if nobody is logged in.
    pub async fn incidents(&self) -> Result<Vec<Incident>, Error> {
        let Some(user) = self.user() else {
            return Ok(Vec::new());
        };
        self.manager().incidents(Some(user)).await
    }

    /// Ends one of the user's own logins, given its handle or that of one of its sessions. Returns false if
    /// the handle is not one of this user's, or if there was nothing left to end.
    pub async fn end_session(&self, handle: Handle) -> Result<bool, Error> {
        let Some(user) = self.user() else {
            return Ok(false);
        };
        self.manager().revoke(handle, Some(user.into())).await
    }

    /// Ends all of the user's other logins, and returns how many live sessions they had. To end this login
    /// too, call [`logout`](Self::logout) afterwards.
    ///
    /// This browser's remember-me key may have been copied, so the reply carries a new one. If the reply
    /// has already been sent, the key is ended and not replaced.
    pub async fn end_other_sessions(&self) -> Result<u64, Error> {
        let Some(user) = self.user() else {
            return Ok(0);
        };
        self.visit.end_others(user).await
    }
}
