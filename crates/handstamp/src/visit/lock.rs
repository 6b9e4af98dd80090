//! Taking the lock for a request, and giving it back.

use handstamp_core::{
    credential::Id,
    plan::{Activity, Cookies, Entry, Phase},
    record::Record,
    rules::{
        credentials::verdict::{Verdict, judge_id},
        sessions::activity,
    },
};

use super::{Draft, Presence, Visit, Writer};
use crate::{
    Absence, Error, Handle,
    manager::{Attempt, Lock},
    rare::rarely,
};

/// How often a request follows its key to a newer session.
const MAX_MOVES: usize = 2;

impl Visit {
    /// The usual case, in one store call: one ID, whose session nobody holds.
    pub(crate) async fn open_locked(&self) -> Result<Option<(Presence, Option<Lock>)>, Error> {
        let _turn = self.0.turn.lock().await;
        if self.state().presence.is_some() {
            return Ok(None);
        }
        let Ok([id]) = <[_; 1]>::try_from(self.presented().ids) else {
            return Ok(None);
        };
        let handle = id.handle();
        let attempt = self.manager().try_lock(handle).await?;
        self.open_attempt(id, handle, attempt).await
    }

    /// Judges the ID by what came of asking for its lock.
    pub(crate) async fn open_attempt(
        &self,
        id: Id,
        handle: Handle,
        attempt: Attempt,
    ) -> Result<Option<(Presence, Option<Lock>)>, Error> {
        let (mut lock, entry) = match attempt {
            Attempt::Locked(lock, entry) => (Some(lock), Some(entry)),
            Attempt::Missing => (None, None),
            Attempt::Busy => return Ok(None),
        };
        // With a dead ID, a key may need this same lock to move the session's data on.
        let is_dead = |entry: &Entry| match &entry.record {
            Ok(Record::Session(session)) => judge_id(session, &id, self.at()) != Verdict::Open,
            _ => true,
        };
        if let Some(lock) = lock.take_if(|_| self.has_key() && entry.as_ref().is_some_and(is_dead))
        {
            rarely(|| lock.free()).await;
        }
        let activity = self.unless_passive(Activity::Counts);
        let presence = self.open_with(id, handle, entry, activity).await?;
        match lock {
            Some(lock) if presence.handle() == Some(handle) => {
                return Ok(Some((presence, Some(lock))));
            }
            Some(lock) => rarely(|| lock.free()).await,
            None => {}
        }
        Ok(None)
    }

    /// Judges the ID before it may queue, so that a dead one takes nobody's place.
    pub(crate) async fn open_then_wait(&self) -> Result<(Presence, Option<Lock>), Error> {
        let had_session = self.state().open().is_some();
        let phase = self.state().phase;
        for moves in 0..=MAX_MOVES {
            let presence = self.open(Activity::Counts).await?;
            let Some(seen) = presence.open() else {
                return if moves == 0 && !had_session {
                    Ok((presence, None))
                } else {
                    Err(Error::Ended)
                };
            };
            let held = seen.held.clone();
            let Some((lock, entry)) = self
                .manager()
                .lock_for_request(held.handle, &seen.record)
                .await?
            else {
                break;
            };
            let over = match &entry.record {
                Ok(record) => record
                    .as_session()
                    .map_or(Some(Absence::Unknown), |session| {
                        activity::loss(session, phase, self.at())
                    }),
                Err(damage) => return Err(Error::unreadable(held.handle)(*damage)),
            };
            if over.is_none() {
                let presence = self.keep(Presence::of(held, Some(entry)));
                // The script that had the lock may have made a late login for this browser.
                if seen.record.replaced.is_some() || !self.may_have_late_successor() {
                    return Ok((presence, Some(lock)));
                }
                lock.free().await;
                self.state().presence = None;
                continue;
            }
            lock.free().await;
            // Starting afresh would send a cookie that overwrites a later login's. But where another
            // tab's key has started a session meanwhile, this request's key leads there too.
            let may_use_key = self.has_key() && !self.state().passive && phase != Phase::Replied;
            if over != Some(Absence::Obsolete) || !may_use_key {
                break;
            }
            let mut state = self.state();
            state.presence = None;
            state.cookies = Cookies::default();
        }
        Err(Error::Ended)
    }

    /// Takes back a `SessionMut`'s work, to be saved with the reply; or with `None`, gives it up.
    pub(crate) fn take_back(&self, draft: Option<Draft>) {
        let mut state = self.state();
        let (late, due) = if state.phase == Phase::Replied || state.is_abandoned {
            (draft, None)
        } else {
            (None, draft)
        };
        if due.is_none() && state.open().is_some() {
            state.next = None;
        }
        state.writer = due.map_or(Writer::Nobody, |draft| Writer::Reply(Box::new(draft)));
        state.taken_over = None;
        state.shown_flashes.clear();
        drop(state);
        self.0.writer_freed.notify_one();
        if late.is_some_and(|draft| draft.change.is_some()) {
            tracing::error!(
                path = self.path(),
                "a SessionMut outlived its reply, and its changes are lost; call `commit` on it"
            );
        }
    }
}
