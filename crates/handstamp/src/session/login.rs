//! Giving a session its user.

use handstamp_core::{
    plan::{Remember, Replace, User},
    record::{lifespan::Identity, login_data::LoginData},
    rules::sessions::write,
};

use super::SessionMut;
use crate::{Authentication, Error, random};

impl SessionMut {
    /// Logs `user` in, in a new session with a copy of the data. Call it once you have checked their
    /// credentials.
    ///
    /// If the session was another user's, only the values that this request has stored are copied, and that user's
    /// login ends. If it was the same user's, the login continues, and its remember-me key, if any, is renewed.
    pub fn login(&mut self, user: impl Into<String>) -> Result<(), Error> {
        self.set_user(user.into(), Authentication::Credentials)
    }

    /// Like [`login`](Self::login), with an *auth hash*: a value that changes with the user's password, such as the
    /// password hash that you have just checked. The login ends once [`check_auth_hash`](crate::Session::check_auth_hash)
    /// is shown another. Only a keyed digest of it is stored.
    pub fn login_with_hash(
        &mut self,
        user: impl Into<String>,
        auth_hash: impl AsRef<[u8]>,
    ) -> Result<(), Error> {
        let digest = Some(random::digest(auth_hash.as_ref())?);
        self.login(user)?;
        let login = self.data.login().unwrap_or_default();
        self.edit().set_login(&LoginData { digest, ..login });
        Ok(())
    }

    /// Ends all of the user's logins at once, and with them every copy of this browser's cookies. It then logs this browser
    /// in anew with the new auth hash. The session's data and timeouts stay, and so does being remembered.
    ///
    /// Call it once you have checked the old password and stored the new one. It counts as a login with credentials.
    pub async fn password_changed(&mut self, auth_hash: impl AsRef<[u8]>) -> Result<(), Error> {
        let user = self.require_user()?.to_owned();
        let (data, stored) = (self.data.clone(), self.record().cloned());
        let mut change = self.change.clone().unwrap_or_default();
        let is_remembered =
            stored.as_ref().is_some_and(|it| it.key.is_some()) && self.visit.has_key();
        change.limits = change.limits.or(stored
            .filter(|_| !change.resets_limits)
            .map(|it| it.limits)
            .unwrap_or_default());
        self.logout().await?;
        self.visit.manager().end_sessions_of(&user).await?;
        let is_lasting = data.login().map(|login| login.is_lasting).ok();
        *self.edit() = data;
        let next = self.change();
        (next.limits, next.is_lasting) = (change.limits, is_lasting);
        self.login_with_hash(user, auth_hash)?;
        self.remember(
            change.remember == Remember::Yes
                || (is_remembered && change.remember == Remember::AsIs),
        )
    }

    /// Like [`login`](Self::login), but for a user who has given no credentials: an admin impersonates her, or
    /// her session is migrated from another library. It never passes [`require_recent_login`](crate::Session::require_recent_login), and
    /// does not count against the cap on her logins.
    ///
    /// If the session already had a user, its timeouts and its absolute deadline are kept. To give this
    /// login a remember-me key, call [`remember`](Self::remember) in the same request; a later one cannot.
    pub fn assume_user(&mut self, user: impl Into<String>) -> Result<(), Error> {
        self.follow_own_ending();
        let user = user.into();
        // Assuming the same user again changes nothing, since only credentials may restart a login's time limits.
        if self.user() == Some(&user) {
            return Ok(());
        }
        if self
            .record()
            .is_some_and(|record| record.user() == Some(&user))
        {
            self.view.login = None;
            self.change().user = User::AsIs;
            return Ok(());
        }
        self.set_user(user, Authentication::Assumed)
    }

    fn set_user(&mut self, user: String, by: Authentication) -> Result<(), Error> {
        if !write::is_fit_user(&user) {
            return Err(Error::InvalidUser);
        }
        let gets_new_seed =
            self.change().replace == Replace::No && self.view.presence.open().is_some();
        self.replace()?;
        let view = &mut self.view;
        let mut state = view.visit.state();
        // A secret that has signed a token or a cookie must stay as it is.
        let is_unused = state.late.is_none() && (gets_new_seed || !state.secret_in_body);
        if let Some(seed) = state
            .next
            .as_mut()
            .filter(|_| is_unused && by == Authentication::Credentials)
        {
            view.visit.prefix_for_login(seed);
        }
        drop(state);
        if let Some(open) = view.presence.open() {
            write::drop_earlier_users_data(
                &open.record,
                &user,
                &mut view.data,
                &view.visit.state().stored,
            );
        }
        let is_lasting = self.change().is_lasting == Some(true);
        self.edit().set_login(&LoginData {
            is_lasting,
            ..LoginData::default()
        });
        let identity = Identity {
            user,
            at: self.visit.manager().now(),
            by,
        };
        self.view.login = Some(identity.clone());
        self.change().user = User::LogIn(identity);
        Ok(())
    }
}
