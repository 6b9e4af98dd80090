//! Taking the lock for a request, and giving it back.

use handstamp_core::{
    plan::{Activity, Cookies, Entry, Phase},
    record::Record,
    rules::{
        activity,
        verdict::{Verdict, judge_id},
    },
};

use tokio::time::{Instant, timeout_at};

use super::{Draft, Presence, Visit, Writer};
use crate::{
    Absence, Error, Session, SessionMut,
    manager::{Attempt, Lock},
};

/// How often a request follows its key to a newer session.
const MAX_MOVES: usize = 2;

/// Frees the request's claim if taking the lock fails or is cancelled.
struct Claim<'a>(Option<&'a Visit>);

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        if let Some(visit) = self.0 {
            visit.state().writer = Writer::Nobody;
            visit.0.writer_freed.notify_one();
        }
    }
}

impl Visit {
    /// The session, to change. This waits for its lock, within the configured limits.
    ///
    /// While another [`SessionMut`] of this request is alive it fails at once. After that one is
    /// dropped, it goes on with the same lock and changes.
    pub async fn session_mut(&self) -> Result<SessionMut, Error> {
        let writer = std::mem::replace(&mut self.state().writer, Writer::Handler);
        match writer {
            Writer::Handler => return Err(Error::AlreadyLocked),
            Writer::Reply(draft) => {
                self.state().taken_over = Some(Box::new(draft.copy()));
                return Ok(SessionMut::resume(self.clone(), *draft));
            }
            Writer::Nobody => {}
        }
        let mut claim = Claim(Some(self));
        let (presence, lock) = match self.open_locked().await? {
            Some(opened) => opened,
            None => Box::pin(self.open_then_wait()).await?,
        };
        let session = Session::new(self.clone(), presence)?;
        claim.0 = None;
        Ok(SessionMut::new(session, lock))
    }

    /// As `session_mut`, but it waits for its turn among the request's own tasks.
    pub(crate) async fn session_mut_in_turn(&self) -> Result<SessionMut, Error> {
        let mut deadline = None;
        loop {
            match self.session_mut().await {
                Err(Error::AlreadyLocked) => {}
                result => return result,
            }
            let patience = self.settings().limits.lock_wait;
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + patience);
            let freed = Box::pin(timeout_at(deadline, self.0.writer_freed.notified()));
            freed.await.map_err(|_| Error::AlreadyLocked)?;
        }
    }

    /// The usual case, in one store call: one ID, whose session nobody holds.
    async fn open_locked(&self) -> Result<Option<(Presence, Option<Lock>)>, Error> {
        let _turn = self.0.turn.lock().await;
        if self.state().presence.is_some() {
            return Ok(None);
        }
        let Ok([id]) = <[_; 1]>::try_from(self.presented().ids) else {
            return Ok(None);
        };
        let handle = id.handle();
        let (mut lock, entry) = match self.manager().try_lock(handle).await? {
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
            Box::pin(lock.free()).await;
        }
        let activity = self.unless_passive(Activity::Counts);
        let presence = self.open_with(id, handle, entry, activity).await?;
        match lock {
            Some(lock) if presence.handle() == Some(handle) => {
                return Ok(Some((presence, Some(lock))));
            }
            Some(lock) => Box::pin(lock.free()).await,
            None => {}
        }
        Ok(None)
    }

    /// Judges the ID before it may queue, so that a dead one takes nobody's place.
    async fn open_then_wait(&self) -> Result<(Presence, Option<Lock>), Error> {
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
                return Ok((self.keep(Presence::of(held, Some(entry))), Some(lock)));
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
        let (late, due) = if state.phase == Phase::Replied {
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
