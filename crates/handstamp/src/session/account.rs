//! The session's user, and that user's other sessions.

use std::time::{Duration, SystemTime};

use handstamp_core::{
    life::Identity,
    time::{millis, system_time},
};

use super::Session;
use crate::{Authentication, Error, Handle, Incident, SessionInfo};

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

    /// The user, or [`Error::NotLoggedIn`], which replies 401.
    pub fn require_user(&self) -> Result<&str, Error> {
        self.user().ok_or(Error::NotLoggedIn)
    }

    /// The handle of the stored login. Unlike [`handle`](Self::handle), it stays the same from
    /// credentials to logout, through every replacement and remember-me restore. It opens nothing.
    ///
    /// After [`login`](crate::SessionMut::login), it is known once that has been committed.
    pub fn login_handle(&self) -> Option<Handle> {
        let open = self
            .presence
            .open()
            .filter(|open| open.record.user() == self.user())?;
        open.record.login_handle(open.held.handle)
    }

    /// How the session came by its user.
    pub fn authentication(&self) -> Option<Authentication> {
        self.current_login().map(|login| login.by)
    }

    /// When it came by its user.
    pub fn authenticated_at(&self) -> Option<SystemTime> {
        self.current_login().map(|login| system_time(login.at))
    }

    /// The user, if they logged in with credentials within this time. Being remembered never counts.
    pub fn require_recent_login(&self, within: Duration) -> Result<&str, Error> {
        let login = self.current_login().ok_or(Error::NotLoggedIn)?;
        let recent = self.manager().now().saturating_sub(login.at) <= millis(within);
        if recent && login.by == Authentication::Credentials {
            Ok(&login.user)
        } else {
            Err(Error::LoginNotRecent)
        }
    }

    /// Whether the login is bound to its browser's device. That takes a moment after a login, so the
    /// first page may not be yet.
    pub fn is_device_bound(&self) -> bool {
        let record = self.record().filter(|record| record.user() == self.user());
        let tie = record.and_then(|record| record.tie.as_ref());
        self.visit.settings().binding.is_some() && tie.is_some_and(|tie| tie.is_confirmed())
    }

    /// The user, if her login is bound to its device. If it is not, [`Error::NotDeviceBound`] replies 403.
    pub fn require_device_bound(&self) -> Result<&str, Error> {
        let user = self.require_user()?;
        self.is_device_bound()
            .then_some(user)
            .ok_or(Error::NotDeviceBound)
    }

    /// The user's logins, the most recently used first, with those that are only remembered. Empty
    /// without a user.
    pub async fn sessions(&self) -> Result<Vec<SessionInfo>, Error> {
        let Some(user) = self.user() else {
            return Ok(Vec::new());
        };
        self.manager().logins_of(user, self.presence.handle()).await
    }

    /// The user's incidents, newest first. Empty without a user.
    pub async fn incidents(&self) -> Result<Vec<Incident>, Error> {
        let Some(user) = self.user() else {
            return Ok(Vec::new());
        };
        self.manager().incidents(Some(user)).await
    }

    /// Ends one of the user's own logins, by its handle or that of one of its sessions. False if the
    /// handle is not one of those.
    pub async fn end_session(&self, handle: Handle) -> Result<bool, Error> {
        let Some(user) = self.user() else {
            return Ok(false);
        };
        self.manager().revoke(handle, Some(user.into())).await
    }

    /// Ends all of the user's other logins, and counts their live sessions. To end this one too,
    /// follow it with [`logout`](Self::logout).
    ///
    /// This browser's remember-me key may have been copied, so the reply carries a new one. Once the
    /// reply has left, the key ends without a successor.
    pub async fn end_other_sessions(&self) -> Result<u64, Error> {
        let Some(user) = self.user() else {
            return Ok(0);
        };
        self.visit.end_others(user).await
    }
}
