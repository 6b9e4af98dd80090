//! One watcher for the sessions of all streams and sockets. While they are idle, it reads only the lists of endings.

use std::collections::HashMap;

use futures_util::{StreamExt, stream};
use handstamp_core::{
    plan::SealedIntent,
    record::Record,
    rules::sealed::lists::{ENDINGS_PER_LIST, endings},
    time::Millis,
};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::Sealing;
use crate::{Error, Handle};

/// Most replies are over by then, and cost no call.
const FIRST_LOOK: Millis = 1000;
/// A full store may have lost the notice of an ending.
const LOOK_AGAIN: Millis = 600_000;

#[derive(Default)]
pub(super) struct Watcher(Mutex<State>);

#[derive(Default)]
struct State {
    /// When each session's record is next read. Dropping a sender tells its streams.
    sessions: HashMap<Handle, (watch::Sender<()>, Millis)>,
    /// When the lists were last read.
    listed: Millis,
}

impl Sealing {
    /// Waits until a session has ended. That needs [`look_after_endings`](Self::look_after_endings).
    pub fn ended(&self, session: Handle) -> impl Future<Output = ()> + Send + use<> {
        let first = || (watch::Sender::new(()), self.manager.now() + FIRST_LOOK);
        let mut receiver = self
            .endings
            .0
            .lock()
            .sessions
            .entry(session)
            .or_insert_with(first)
            .0
            .subscribe();
        async move { _ = receiver.changed().await }
    }

    /// Call it every second. While the store is down, streams go on.
    pub async fn look_after_endings(&self) -> Result<(), Error> {
        let now = self.manager.now();
        let has_missed_lists = {
            let mut state = self.endings.0.lock();
            state
                .sessions
                .retain(|_, (streams, _)| !streams.is_closed());
            if state.sessions.is_empty() {
                state.listed = now;
                return Ok(());
            }
            now > state.listed + ENDINGS_PER_LIST / 2
        };
        let mut ended = Vec::new();
        // Another server's clock may be a little ahead.
        for moment in [
            now.saturating_sub(ENDINGS_PER_LIST),
            now,
            now + ENDINGS_PER_LIST,
        ] {
            for (_, notice) in self.manager.listed(endings(moment)).await? {
                if let Record::Pointer(session) = notice {
                    ended.extend(session);
                }
            }
        }
        let due: Vec<_> = {
            let mut state = self.endings.0.lock();
            state.listed = now;
            ended
                .iter()
                .for_each(|session| _ = state.sessions.remove(session));
            for (_, due) in state.sessions.values_mut().filter(|_| has_missed_lists) {
                *due = now;
            }
            (state.sessions.iter().filter(|(_, (_, due))| *due <= now))
                .map(|(session, _)| *session)
                .collect()
        };
        let looks = stream::iter(due)
            .map(|session| self.look_at(session))
            .buffer_unordered(64);
        looks.fold(Ok(()), async |all, one| all.and(one)).await
    }

    async fn look_at(&self, session: Handle) -> Result<(), Error> {
        let entry = self
            .manager
            .carry_out(SealedIntent::Follow(session).into())
            .await?
            .entry;
        let expires = entry.and_then(|entry| {
            Some(
                entry
                    .record
                    .ok()?
                    .as_session()?
                    .expires(self.manager.timing()),
            )
        });
        let sessions = &mut self.endings.0.lock().sessions;
        match expires.zip(sessions.get_mut(&session)) {
            Some((expires, (_, due))) => *due = expires.min(self.manager.now() + LOOK_AGAIN),
            None => _ = sessions.remove(&session),
        }
        Ok(())
    }
}
