//! Keeping the counts that `handstamp report` shows. They gather in memory, and are added to the store's a little later.
//! No request waits for that, and a failure of it is no event.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use handstamp_core::{
    format::{self, FormatError},
    plan::Retention,
    record::Record,
    report::{
        cause::Cause,
        counts::{self, AppCounts, Counts, NOTICE_EVERY},
    },
    time::Millis,
};
use parking_lot::Mutex;

use super::Manager;
use crate::store::{StoreError, Stored, Updated};

const DELAY: Duration = Duration::from_secs(2);
/// How often one attempt lets other servers come first.
const ROUNDS: usize = 8;

/// What this process has not stored yet.
#[derive(Default)]
pub(super) struct Counter {
    pending: Mutex<Counts>,
    /// Whether a task will store it.
    is_scheduled: AtomicBool,
    /// When a request is next to say that this server is there.
    next_notice: AtomicU64,
    /// The causes that have been logged, of those that are logged once.
    logged: AtomicU64,
}

impl Counter {
    /// One that never says that a server is there.
    pub(super) fn without_notices() -> Self {
        Self {
            next_notice: u64::MAX.into(),
            ..Self::default()
        }
    }
}

/// Damaged counts start anew. A later release's are left alone.
fn decode(stored: Option<&Stored>) -> Result<Counts, StoreError> {
    match stored.map(|stored| format::decode(&stored.data)) {
        Some(Err(newer @ FormatError::Newer(_))) => {
            Err(StoreError::caused_by("cannot read the counts", newer))
        }
        counts => Ok(counts.and_then(Result::ok).unwrap_or_default()),
    }
}

impl Manager {
    pub(crate) fn add_counts(&self, add: impl FnOnce(&mut AppCounts)) {
        let mut more = self.settings.new_counts(self.now());
        add(&mut more);
        self.shared.counter.pending.lock().add(more);
        self.schedule_counts();
    }

    /// Lets the report say whether watch mode is on. A manager that serves no request, as in a cron job, has no say.
    pub(crate) fn note_request(&self, now: Millis) {
        let next = &self.shared.counter.next_notice;
        if now >= next.load(Relaxed) {
            next.store(now.saturating_add(NOTICE_EVERY), Relaxed);
            self.add_counts(|_| {});
        }
    }

    /// Whether this is a cause that is logged once, and has been.
    pub(crate) fn has_logged(&self, cause: Cause) -> bool {
        self.shared.counter.logged.load(Relaxed) & cause.bit() != 0
    }

    /// Whether it is to be logged now.
    pub(crate) fn is_due_in_log(&self, cause: Cause) -> bool {
        !cause.is_logged_once()
            || self.shared.counter.logged.fetch_or(cause.bit(), Relaxed) & cause.bit() == 0
    }

    fn schedule_counts(&self) {
        // A process that serves one request at a time stores them itself.
        if self.shared.silent_until.is_some()
            || self.shared.counter.is_scheduled.swap(true, Relaxed)
        {
            return;
        }
        let (shared, settings) = (Arc::downgrade(&self.shared), self.settings.clone());
        self.shared.background.spawn(async move {
            tokio::time::sleep(DELAY).await;
            if let Some(shared) = shared.upgrade() {
                shared.counter.is_scheduled.store(false, Relaxed);
                Self {
                    shared,
                    settings,
                    request: None,
                }
                .store_counts()
                .await;
            }
        });
    }

    #[cfg(feature = "internal")]
    pub(super) fn has_pending_counts(&self) -> bool {
        (self.shared.counter.pending.lock().0.iter()).any(AppCounts::has_counts)
    }

    /// Adds what is pending to the store's counts. If that fails, it stays pending.
    pub(super) async fn store_counts(&self) {
        let Counts(pending) = std::mem::take(&mut *self.shared.counter.pending.lock());
        let add = |stored: &mut Counts| {
            let news: Vec<_> = pending.iter().filter(|more| stored.is_news(more)).collect();
            news.iter().for_each(|&more| stored.add(more.clone()));
            !news.is_empty()
        };
        if !pending.is_empty() && self.change_counts(add).await.is_err() {
            let mut later = self.shared.counter.pending.lock();
            let Counts(more) = std::mem::replace(&mut *later, Counts(pending));
            more.into_iter().for_each(|more| later.add(more));
            drop(later);
            self.schedule_counts();
        }
    }

    /// `change` says whether there is anything to write. This returns the counts as they then are.
    pub(super) async fn change_counts(
        &self,
        change: impl Fn(&mut Counts) -> bool,
    ) -> Result<Counts, StoreError> {
        let (store, key, timeout) = (
            &self.shared.store,
            counts::handle(),
            self.settings.limits.store_timeout,
        );
        let attempt = async {
            for _ in 0..ROUNDS {
                let stored = store.load(key).await?;
                let mut counts = decode(stored.as_ref())?;
                counts.forget_old(self.now());
                if !change(&mut counts) {
                    return Ok(counts);
                }
                let retention = Retention::until(self.now() + counts::LIFE);
                let mut write = self.write_of(
                    &Record::Pointer(None),
                    Some(format::encode(&counts, 1024)),
                    retention,
                );
                write.has_priority = false;
                let is_stored = match stored {
                    Some(stored) => {
                        store.update(key, stored.revision, write, None).await? == Updated::Done
                    }
                    None => store.create(key, write, None).await?,
                };
                if is_stored {
                    return Ok(counts);
                }
            }
            Err(StoreError::new("other servers keep changing the counts"))
        };
        crate::store::within(timeout, attempt).await
    }
}
