//! Letting a busy server's loads share a transaction. That saves two system calls for each, and keeps
//! SQLite's code in the processor's cache.
//!
//! No task reads for the others, since a handler that blocks its thread could hold that task up. Each load
//! gives up its turn once, and whichever goes on first reads for all that are waiting.

use std::{
    collections::VecDeque,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    task::Poll,
};

use parking_lot::Mutex;
use tokio::{sync::oneshot, time::Instant};

use crate::{
    Handle,
    store::{
        StoreError,
        batch::{Outcome, Reply, answer, unexpected},
    },
};

/// A load that comes this many microseconds or more after the last would find none to share with.
const QUIET: u64 = 100;
const MAX_GROUP: usize = 32;

pub(super) struct Loads {
    started: Instant,
    /// When the last one came, in microseconds since then.
    last: AtomicU64,
    waiting: Mutex<VecDeque<(Handle, Reply)>>,
}

/// Tokio's `yield_now` would put the task where no other thread can take it over.
async fn give_up_turn() {
    let mut has_given_up = false;
    std::future::poll_fn(|context| {
        if std::mem::replace(&mut has_given_up, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

impl Loads {
    pub(super) fn new() -> Self {
        Self {
            started: Instant::now(),
            last: AtomicU64::new(0),
            waiting: Mutex::default(),
        }
    }

    /// Notes that a load has come, and says whether it is best made alone.
    pub(super) fn is_quiet(&self) -> bool {
        let now = self.started.elapsed().as_micros() as u64;
        // A call that waits gets a timer, and a thread outside the runtime has none.
        now.saturating_sub(self.last.swap(now, Relaxed)) >= QUIET
            || tokio::runtime::Handle::try_current().is_err()
    }

    /// `read` gives one outcome for each key.
    pub(super) async fn load(
        &self,
        key: Handle,
        read: impl Fn(&[Handle]) -> Result<Vec<Outcome>, StoreError>,
    ) -> Result<Outcome, StoreError> {
        let (reply, outcome) = oneshot::channel();
        self.waiting.lock().push_back((key, reply));
        give_up_turn().await;
        while outcome.is_empty() {
            let (keys, replies): (Vec<_>, Vec<_>) = {
                let mut waiting = self.waiting.lock();
                let count = waiting.len().min(MAX_GROUP);
                waiting.drain(..count).unzip()
            };
            // Another thread is reading it now.
            if keys.is_empty() {
                break;
            }
            answer(replies, read(&keys));
        }
        outcome.await.unwrap_or_else(|_| Err(unexpected()))
    }
}
