//! What the app does while its session is open.

use bytes::Bytes;
use handstamp_core::{
    error::invalid,
    plan::{AppIntent, Held, Remember, Tombstone},
    rules::{
        app_id::{
            access::{Destroyed, Permit},
            adoption::{self, Chance},
            late::Late,
            state::Role,
            user::Found,
        },
        sessions::write,
    },
};

use super::{AppSession, Host};
use crate::{Absence, Error};

impl<H: Host> AppSession<H> {
    /// Notes the user in the open session's data. The reply's headers must not have left.
    pub fn note_user(&mut self, found: &Found<'_>) -> Result<(), Error> {
        self.state.note_user(found, || self.host.source())?;
        self.apply_if_locked()
    }

    /// Takes the data that the app writes, and says whether the app's own handler may store it.
    pub async fn write(
        &mut self,
        data: &[u8],
        found: Option<&Found<'_>>,
        is_late: bool,
    ) -> Result<bool, Error> {
        if let Some(found) = found.filter(|_| !self.state.options.is_script) {
            if self.state.may_hide_login(found, data) {
                return Ok(invalid(
                    "handstamp.user_key leads into a serialized text that cannot be read, so the session was not saved",
                )?);
            }
            let late = match is_late {
                true => self.state.judge_late(
                    found,
                    data,
                    self.visit().state().late.is_some(),
                    || self.host.source(),
                )?,
                false => Late::Follow,
            };
            match late {
                Late::Follow => self.note_user(found)?,
                Late::LogOut => return self.end(Tombstone::Leave).await.map(|()| true),
                Late::Ignore => {}
            }
        }
        let write = self.state.write(data);
        let is_kept = match write.permit {
            Permit::Given => true,
            Permit::Denied => false,
            Permit::AfterChange => self.store().await.map(|()| true)?,
            Permit::WhileLive => {
                // Writing back even unchanged data would undo another request's logout that kept the app ID.
                if write.is_changed || found.is_some() {
                    self.visit().read_again(self.activity()).await?;
                }
                self.admitted.has_live_session()
            }
        };
        if write.is_changed && !is_kept {
            return Err(Error::Ended);
        }
        if write.needs_mark && is_kept {
            self.mark(&self.state.opened.id, None).await?;
        }
        Ok(is_kept)
    }

    /// The app is about to have its own handler delete the old ID's data, in order to regenerate the ID.
    pub async fn regenerating(&mut self) -> Result<(), Error> {
        if self.state.replace_early() {
            self.store().await?;
        }
        Ok(())
    }

    /// The app has regenerated the open session's ID.
    pub fn regenerated(&mut self, id: String, deletes: bool) -> Result<(), Error> {
        self.state.regenerated(id, deletes);
        self.apply_if_locked()
    }

    /// Makes the session that the script has named the visitor's.
    pub(super) async fn give_to_visitor(&mut self) -> Result<(), Error> {
        if self.state.is_guarded() {
            let own = self.view().await?.presence.handle();
            if self
                .ask(|facts| self.state.has_lost_race(own, facts))
                .await?
            {
                return Err(Error::Ended);
            }
            return Ok(self.state.give_to_visitor(|| self.host.source())?);
        }
        self.lock().await?;
        self.follow().await?;
        self.state.give_to_visitor(|| self.host.source())?;
        self.apply_if_locked()?;
        if self.state.is_open {
            Ok(())
        } else {
            self.close().await
        }
    }

    /// Makes the open session the visitor's, for a call that sends a cookie. False if none is open for writing.
    pub async fn open_for_visitor(&mut self) -> Result<bool, Error> {
        match self.state.opened.role {
            _ if !self.state.is_open => return Ok(false),
            Role::Other(_) => self.give_to_visitor().await?,
            Role::Placeholder => self.state.keep_placeholder(),
            _ => {}
        }
        Ok(self.state.is_guarded() || self.locked.is_some())
    }

    /// Logs a user in. With our handler the session gets a new app ID; under the guard, the app must regenerate it. If she
    /// follows another user, this returns the data that the request found, of which nothing may stay.
    pub fn log_in(&mut self, user: &str, remember: Remember) -> Result<Option<Bytes>, Error> {
        if !write::is_fit_user(user) {
            return Err(Error::InvalidUser);
        }
        let earlier = self.state.log_in(user, remember);
        if !self.state.is_guarded() {
            self.state.rename(self.host.new_id()?);
        }
        self.apply_if_locked().map(|()| earlier)
    }

    /// Asks for a remember-me key or its end, whoever the user turns out to be.
    pub fn remember(&mut self, choice: Remember) -> Result<(), Error> {
        self.state.change().remember = choice;
        self.apply_if_locked()
    }

    /// Destroys the open session. If that ends another visitor's, this returns its app ID.
    pub async fn destroy(
        &mut self,
        is_asked: bool,
        tombstone: Tombstone,
    ) -> Result<Option<String>, Error> {
        if let Some((old, _)) = self.old.take() {
            self.host.remove(old)?;
        }
        match self.state.destroy(is_asked) {
            Destroyed::Own => self.end(tombstone).await?,
            Destroyed::Other(handle, id) if self.visit().manager().end_session(handle).await? => {
                tracing::warn!(%handle, "a script ended another session by its PHP ID");
                return Ok(Some(id));
            }
            Destroyed::Unadopted(id) => _ = self.keep_from_adoption(&id).await?,
            Destroyed::Other(..) | Destroyed::Nothing => {}
        }
        Ok(None)
    }

    /// Marks an ID that could still be adopted. If it already leads to a session without our cookie, this returns that.
    async fn keep_from_adoption(&self, id: &str) -> Result<Option<Held>, Error> {
        let until = (self.state.options).logged_out_until(self.visit().manager().now());
        let chance = || self.ask(|facts| adoption::at_logout(&self.state, id, facts));
        Ok(match chance().await? {
            Chance::Adoption if !self.mark(id, Some(until)).await? => chance().await?.held(),
            chance => chance.held(),
        })
    }

    /// Ends the browser's login. `brought` is the ID in the app's cookie, whose session may not be adopted yet.
    pub async fn log_out(&mut self, brought: Option<&str>) -> Result<(), Error> {
        self.give_up().await;
        let (has_session, _) = self.follow().await?;
        if let Some(id) = brought.filter(|&id| id != self.state.stored_id)
            && let Some(held) = self.keep_from_adoption(id).await?.filter(|_| !has_session)
        {
            self.carry_out(AppIntent::Join(held)).await?;
        }
        self.end(Tombstone::Leave).await
    }

    async fn end(&mut self, tombstone: Tombstone) -> Result<(), Error> {
        self.unlock().await;
        self.state.forget();
        if self.visit().session().await?.absence() != Some(Absence::LoggedOut) {
            self.visit().log_out(tombstone).await?;
        }
        Ok(())
    }
}
