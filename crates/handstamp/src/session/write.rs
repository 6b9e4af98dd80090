//! The view that holds the lock.

use std::{fmt, mem::take, ops::Deref};

use handstamp_core::{
    plan::{Change, Remember, Replace, Tombstone},
    record::data::Data,
};
use serde::Serialize;

use super::Session;
use crate::{
    Error, Flash, Visit,
    manager::Lock,
    visit::{Draft, Presence},
};

/// A session that can be changed. It holds the session's lock, so other requests that want to change the
/// session wait, in this process and in others.
///
/// Changes are saved together, before the reply's headers are sent. Nothing is saved if the handler panics
/// or is cancelled, or replies 408 or 5xx. [`commit`](Self::commit) saves early and frees the lock. It
/// consumes the value, so this does not compile:
///
/// ```compile_fail,E0382
/// async fn write_after_commit(mut session: handstamp::SessionMut) {
///     session.commit().await;
///     session.insert("count", 1);
/// }
/// ```
///
/// It has every reading method of [`Session`].
pub struct SessionMut {
    pub(crate) view: Session,
    lock: Option<Lock>,
    /// `None` until something is changed.
    pub(crate) change: Option<Change>,
    /// How many of the request's `shown_flashes` have already been removed from this value's data.
    flashes_dropped: usize,
    finished: bool,
}

impl SessionMut {
    pub(crate) fn new(view: Session, lock: Option<Lock>) -> Self {
        Self {
            view,
            lock,
            change: None,
            flashes_dropped: 0,
            finished: false,
        }
    }

    pub(crate) fn resume(visit: Visit, mut draft: Draft) -> Self {
        Self {
            lock: draft.lock.take(),
            change: draft.change.clone(),
            view: Session::unsaved(visit.clone(), draft, &visit.state()),
            flashes_dropped: 0,
            finished: false,
        }
    }

    /// Becomes empty if this request has ended the session in another way than through this value.
    pub(super) fn follow_own_ending(&mut self) {
        let ended = self.visit.state().ended;
        if ended.is_some() && ended == self.view.presence.handle() {
            let presence = self.visit.presence_or_new();
            let why = if let Presence::Absent(why) = presence {
                why
            } else {
                None
            };
            (self.view.presence, self.view.data) = (Presence::Absent(why), Data::default());
            (self.view.login, self.view.successor, self.change, self.lock) =
                (None, None, None, None);
        }
    }

    pub(crate) fn change(&mut self) -> &mut Change {
        self.follow_own_ending();
        self.change.get_or_insert_default()
    }

    pub(crate) fn edit(&mut self) -> &mut Data {
        self.change();
        &mut self.view.data
    }

    /// Sets the value at `key`. It is stored as JSON.
    pub fn insert(&mut self, key: &str, value: impl Serialize) -> Result<(), Error> {
        let value = serde_json::to_vec(&value).map_err(|cause| Error::Value {
            key: key.into(),
            source: cause.into(),
        })?;
        let size = key.len() + value.len();
        let limit = self.visit.settings().limits.size;
        if size > limit {
            return Err(Error::TooLarge { size, limit });
        }
        self.edit().insert(key, value);
        Ok(())
    }

    /// Removes the value at `key`, whatever its type, and says whether there was one.
    pub fn remove(&mut self, key: &str) -> bool {
        self.edit().remove(key)
    }

    /// Removes every value. The user stays logged in.
    pub fn clear(&mut self) {
        self.edit().clear();
    }

    /// Queues a message to be shown once. `kind` is your own word for it, such as `"success"`.
    pub fn flash(&mut self, kind: impl Into<String>, text: impl Into<String>) {
        self.edit().flash(kind.into(), text.into());
    }

    /// Removes and returns the flash messages.
    pub fn take_flashes(&mut self) -> Vec<Flash> {
        self.drop_shown_flashes();
        let flashes = self.edit().take_flashes();
        let shown = &mut self.view.visit.state().shown_flashes;
        shown.extend(flashes.clone());
        self.flashes_dropped = shown.len();
        flashes
    }

    /// Removes the flash messages that a [`Session`] of this request has taken meanwhile.
    fn drop_shown_flashes(&mut self) {
        let state = self.view.visit.state();
        let shown = state.shown_flashes.get(self.flashes_dropped..);
        if self.view.data.remove_flashes(shown.unwrap_or_default()) {
            self.change.get_or_insert_default();
        }
    }

    /// Moves the data to a new session, which no earlier ID can open. Use it at every change of privilege.
    pub fn replace(&mut self) -> Result<(), Error> {
        self.replace_as(Replace::Yes)
    }

    pub(crate) fn replace_as(&mut self, how: Replace) -> Result<(), Error> {
        let asked = self.change().replace;
        if asked == Replace::No {
            let mut state = self.view.visit.state();
            // If the visitor had no session, keep the seed, so that CSRF tokens already made from it stay valid.
            if state.next.is_none() || self.view.presence.open().is_some() {
                state.next = Some(self.view.visit.new_seed(&state)?);
            }
            self.view.successor = state.next.as_ref().map(|seed| seed.first_id().handle());
        }
        self.change().replace = asked.max(how);
        Ok(())
    }

    /// With `true`, issues a remember-me key to this browser, which needs a logged-in user. With `false`,
    /// ends the key that the browser has.
    ///
    /// A key's lifetime is counted from the last login with credentials. So unless this request also logs
    /// in, a browser that already has a key keeps it unchanged.
    pub fn remember(&mut self, on: bool) -> Result<(), Error> {
        self.follow_own_ending();
        if on {
            self.require_user()?;
        }
        self.change().remember = if on { Remember::Yes } else { Remember::No };
        Ok(())
    }

    /// Ends the session and its remember-me key at once. Later changes start a new session.
    ///
    /// Getting a `SessionMut` waits for the lock; [`Session::logout`] does not.
    pub async fn logout(&mut self) -> Result<(), Error> {
        self.end(Tombstone::Leave).await
    }

    /// Like [`logout`](Self::logout), but a later request with its ID is told nothing. See [`Session::destroy`].
    pub async fn destroy(&mut self) -> Result<(), Error> {
        self.end(Tombstone::Omit).await
    }

    async fn end(&mut self, tombstone: Tombstone) -> Result<(), Error> {
        self.view = Session::new(self.visit.clone(), self.visit.log_out(tombstone).await?)?;
        self.change = None;
        if let Some(lock) = self.lock.take() {
            lock.free().await;
        }
        Ok(())
    }

    fn draft(&mut self) -> Draft {
        self.drop_shown_flashes();
        Draft {
            base: self.view.presence.clone(),
            lock: self.lock.take(),
            data: take(&mut self.view.data),
            change: self.change.take(),
        }
    }

    /// Saves the changes now and frees the lock. Use it before slow work, or to handle a failed save yourself.
    pub async fn commit(mut self) -> Result<Session, Error> {
        self.finished = true;
        let draft = self.draft();
        let own = draft.data.changes();
        let presence = self.visit.commit(Box::new(draft)).await?;
        self.visit.state().stored.extend(own);
        Session::new(self.visit.clone(), presence)
    }

    /// Discards the changes and frees the lock.
    pub async fn discard(mut self) {
        self.finished = true;
        if let Some(lock) = self.lock.take() {
            self.visit.discard(lock).await;
        }
    }
}

impl Deref for SessionMut {
    type Target = Session;

    fn deref(&self) -> &Session {
        &self.view
    }
}

impl Drop for SessionMut {
    fn drop(&mut self) {
        let draft = (!self.finished && !std::thread::panicking()).then(|| self.draft());
        self.view.visit.take_back(draft);
    }
}

impl fmt::Debug for SessionMut {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SessionMut").field(&self.view).finish()
    }
}
