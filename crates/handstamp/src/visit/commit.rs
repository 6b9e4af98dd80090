//! Saving a request's changes.

use std::sync::Arc;

use bytes::Bytes;
use handstamp_core::{
    plan::{Change, Intent, Renew, Save},
    record::data::Data,
    rules::sessions::write,
};

use super::{Open, Presence, Visit};
use crate::{
    Error, TokenKind,
    manager::{Lock, Run, Unsaved},
    rare::rarely,
};

/// A request's changes, not yet saved.
pub(crate) struct Draft {
    /// The session as it was when it was locked.
    pub(crate) base: Presence,
    pub(crate) lock: Option<Lock>,
    pub(crate) data: Data,
    /// `None` if the handler has changed nothing.
    pub(crate) change: Option<Change>,
}

impl Draft {
    /// A copy without the lock.
    pub(crate) fn copy(&self) -> Self {
        Self {
            base: self.base.clone(),
            lock: None,
            data: self.data.clone(),
            change: self.change.clone(),
        }
    }
}

impl Visit {
    pub(crate) async fn commit(&self, mut draft: Box<Draft>) -> Result<Presence, Error> {
        let _turn = self.0.turn.lock().await;
        let result = match self.bytes_to_store(&draft) {
            Ok(Some(data)) => self.store(&mut draft, data).await,
            Ok(None) => self.leave_unchanged(&mut draft).await,
            Err(error) => Err(error),
        };
        if let Some(lock) = draft.lock.take().filter(Lock::may_be_held) {
            Box::pin(lock.free()).await;
        }
        if result.is_err() {
            self.state().next = None;
        }
        result
    }

    /// `None` if there is nothing to store.
    fn bytes_to_store(
        &self,
        Draft {
            base, data, change, ..
        }: &Draft,
    ) -> Result<Option<Bytes>, Error> {
        let Some(change) = change else {
            return Ok(None);
        };
        let is_wanted = match base.handle() {
            // This request may have ended the session itself, since. If another did, the write must fail.
            Some(handle) => {
                let state = self.state();
                state.lost == Some(handle)
                    || state.open().is_some_and(|open| open.held.handle == handle)
            }
            None => write::is_worth_a_session(data, change),
        };
        if !is_wanted {
            return Ok(None);
        }
        let bytes = data.encode();
        let stored = base.open().map(|open| &open.data);
        let limit = self.settings().limits.size;
        if !write::fits(bytes.len(), stored.map_or(0, Bytes::len), limit) {
            return Err(Error::TooLarge {
                size: bytes.len(),
                limit,
            });
        }
        Ok((!change.is_none() || stored != Some(&bytes)).then_some(bytes))
    }

    async fn store(&self, draft: &mut Draft, data: Bytes) -> Result<Presence, Error> {
        let change = draft.change.take().unwrap_or_default();
        let old = draft.base.open();
        if let Some(idle) = change.limits.idle
            && idle > self.settings().timing.absolute
            && change.limits.absolute.is_none()
            && old.is_none_or(|old| old.record.limits.absolute.is_none())
        {
            tracing::warn!(
                path = self.path(),
                "this session's idle limit is longer than the absolute limit, which ends it first; \
                 call set_absolute_timeout too"
            );
        }
        let Some(old) = old.filter(|_| change.is_none()) else {
            return rarely(|| self.store_by_plan(draft, data, change)).await;
        };
        let lock = draft.lock.as_mut().ok_or(Error::LockLost)?;
        match lock.write(old.entry(), data).await {
            Ok(stored) => Ok(self.keep(Presence::of(old.held.clone(), Some(stored)))),
            Err(unsaved) => Err(rarely(|| self.error_for(old, unsaved)).await),
        }
    }

    async fn leave_unchanged(&self, draft: &mut Draft) -> Result<Presence, Error> {
        let presence = self.presence_or_new();
        // A request that has ended the session itself has no use for what it saw there.
        if let (Some(old), Some(lock)) = (draft.base.open(), &mut draft.lock)
            && presence.handle() == Some(old.held.handle)
            && let Err(unsaved) = lock.leave_unchanged(|| old.entry()).await
        {
            return Err(rarely(|| self.error_for(old, unsaved)).await);
        }
        Ok(presence)
    }

    /// The error for data that was not stored. If the session has ended, the request loses it.
    pub(crate) async fn error_for(&self, old: &Open, unsaved: Unsaved) -> Error {
        let Unsaved::Changed(entry) = unsaved else {
            return unsaved.into();
        };
        let mut run = self.run();
        run.facts.learn(old.held.handle, entry);
        let refused = self.carry_out(run, Intent::RefuseWrite(old.held.handle));
        refused.await.err().unwrap_or(Error::LockLost)
    }

    /// Frees the lock without a write. If the request has seen data that is not stored after all, its reply fails.
    pub(crate) async fn discard(&self, mut lock: Lock) {
        if let Err(unsaved) = lock.wait_for_saves().await {
            self.state().saw_unsaved = Some(Box::new(unsaved.into()));
        }
        lock.free().await;
    }

    /// For a new session, or a change to more than its data.
    async fn store_by_plan(
        &self,
        draft: &mut Draft,
        data: Bytes,
        change: Change,
    ) -> Result<Presence, Error> {
        let mut run = self.run();
        let old = draft.base.open();
        if let Some(old) = old {
            let stored = match &mut draft.lock {
                Some(lock) => lock.wait_for_saves().await,
                None => Ok(None),
            };
            match stored {
                Ok(stored) => run
                    .facts
                    .learn(old.held.handle, stored.or_else(|| Some(old.entry()))),
                Err(unsaved) => return Err(self.error_for(old, unsaved).await),
            }
        }
        run.fence = draft.lock.take();
        let next = self.state().next.take();
        let seed = next.map_or_else(|| self.new_seed(&self.state()), Ok)?;
        let save = Save {
            old: old.map(|old| old.held.clone()),
            data,
            change,
            seed: *seed,
        };
        self.save_with_cookie(run, save).await
    }

    async fn save_with_cookie(&self, run: Run, save: Save) -> Result<Presence, Error> {
        let before = save.old.as_ref().map(|held| held.handle);
        let binding = |open: &Arc<Open>| Some(open.record.binding.as_ref()?.device());
        let earlier_binding = self.state().open().and_then(binding);
        let found = self.state().open().map(|open| open.data.clone());
        let presence = self.resolve(run, Intent::Save(Box::new(save))).await?;
        if presence.open().and_then(binding) != earlier_binding {
            self.state().offers_binding = true;
        }
        if presence.handle() != before {
            let mut state = self.state();
            state.renew = Renew::IfDue;
            state.has_replaced = true;
            state.late = None;
            if self.settings().csrf.protects(TokenKind::Get) {
                state.choices.get_or_insert_default().stored.extend(found);
            }
        }
        Ok(presence)
    }

    /// Starts an empty session if a token was made for one.
    pub(crate) async fn start_for_token(&self, run: Run) -> Result<(), Error> {
        let _turn = self.0.turn.lock().await;
        let next = self.state().next.take();
        let (Some(Presence::Absent(_)), Some(seed)) = (self.presence(), next) else {
            return Ok(());
        };
        let data = Data::default().encode();
        let save = Save {
            old: None,
            data,
            change: Change::default(),
            seed: *seed,
        };
        self.save_with_cookie(run, save).await.map(drop)
    }
}
