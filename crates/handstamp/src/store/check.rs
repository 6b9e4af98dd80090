//! Trying a store before a deployment, for `handstamp check`. It changes without notice.

use std::time::{Duration, SystemTime};

use super::{Lease, Listing, Locked, Options, Owner, Store, StoreError, StoreUrl, Updated, Write};
use crate::{Handle, background::Background};

/// A difference between clocks counts against grace.
const MAX_SKEW: Duration = Duration::from_secs(5);
const TIMEOUT: Duration = Duration::from_secs(10);

/// How much a finding matters.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// All is well.
    Fine,
    /// It is a common choice, which has a price.
    Note,
    /// It works, but a promise may not hold.
    Risk,
    /// A server would not work.
    Failure,
}

/// One thing that was found.
#[derive(Debug)]
#[allow(missing_docs)]
pub struct Finding {
    pub level: Level,
    pub topic: &'static str,
    pub found: String,
    pub remedy: Option<&'static str>,
}

#[derive(Default)]
pub(super) struct Report(Vec<Finding>);

#[allow(dead_code, reason = "each store uses what concerns it")]
impl Report {
    pub(super) fn fine(&mut self, topic: &'static str, found: impl Into<String>) {
        self.0.push(Finding {
            level: Level::Fine,
            topic,
            found: found.into(),
            remedy: None,
        });
    }

    pub(super) fn add(
        &mut self,
        level: Level,
        topic: &'static str,
        found: impl Into<String>,
        remedy: &'static str,
    ) {
        self.0.push(Finding {
            level,
            topic,
            found: found.into(),
            remedy: Some(remedy),
        });
    }

    pub(super) fn steps_work(&mut self, is_used: bool) {
        self.fine("rights", "all that a server needs");
        self.fine(
            "store",
            if is_used {
                "in use"
            } else {
                "new; the first server sets it up"
            },
        );
    }

    /// Takes the store's time, counted from the Unix epoch.
    pub(super) fn clock(&mut self, theirs: Duration) {
        let gap = theirs.abs_diff(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
        let found = format!("{:.1} s from this machine's", gap.as_secs_f64());
        if gap > MAX_SKEW {
            self.add(
                Level::Risk,
                "clock",
                found,
                "keep the clocks of the store and of all servers in step, as with NTP",
            );
        } else {
            self.fine("clock", found);
        }
    }
}

/// One record's life, under a random key.
pub(super) struct Trial {
    pub(super) key: Handle,
    pub(super) owner: Owner,
}

#[allow(dead_code, reason = "a build may have no store to try")]
impl Trial {
    pub(super) fn new() -> Result<Self, StoreError> {
        let mut key = [0; 32];
        let mut owner = Owner::default();
        let filled = getrandom::fill(&mut key).and(getrandom::fill(&mut owner));
        filled.map_err(|cause| {
            StoreError::caused_by("no random bytes for the check", cause.to_string())
        })?;
        Ok(Self {
            key: Handle::from_bytes(key),
            owner,
        })
    }

    pub(super) async fn run(&self, store: &impl Store) -> Result<(), StoreError> {
        let tried = self.steps(store).await;
        tried.and(store.delete(self.key).await)
    }

    async fn steps(&self, store: &impl Store) -> Result<(), StoreError> {
        let Self { key, owner } = *self;
        let ttl = Duration::from_secs(60);
        // If the check is killed, this is garbage within a minute, and no session meanwhile.
        let expires = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() + ttl;
        let write = |revision| Write {
            keeps_lock: None,
            has_priority: true,
            revision,
            head: handstamp_core::record::Record::Pointer(None).encode(),
            data: Some("check".into()),
            expires_at: handstamp_core::time::millis(expires),
            ttl,
        };
        let lease = Lease {
            token: 1,
            duration: TIMEOUT,
        };
        let works = store
            .create(key, write(1), Some(Listing { owner, ttl }))
            .await?
            && matches!(store.lock(key, lease).await?, Locked::Acquired(_))
            && store.extend(key, lease).await?
            && store.update(key, 1, write(2), Some(lease.token)).await? == Updated::Done
            && store
                .load(key)
                .await?
                .is_some_and(|stored| stored.revision == 2)
            && store.list(owner).await?.len() == 1;
        store.unlock(key, lease.token).await?;
        store.scan(None).await?;
        store.sweep(0, 1).await?;
        works.then_some(()).ok_or(StoreError::new(
            "the store did not keep what it was given; is there a replica behind this address?",
        ))
    }
}

async fn inspect(url: &str, report: &mut Report) -> Result<(), StoreError> {
    let url = StoreUrl::parse(url)?;
    let options = Options {
        timeout: TIMEOUT / 2,
        create: false,
        one_at_a_time: false,
        background: Background::start()?,
    };
    match url.family() {
        #[cfg(feature = "sqlite")]
        "sqlite" => super::sqlite::check(url, options, report).await,
        #[cfg(feature = "redis")]
        "redis" => super::redis::check(url, options, report).await,
        #[cfg(feature = "postgres")]
        "postgres" => super::postgres::check(url, options, report).await,
        // These say why they cannot be reached.
        _ => super::open(url, options)
            .await
            .map(|_| report.steps_work(true)),
    }
}

/// Tries each step that a server needs, and leaves nothing behind.
pub async fn check(url: &str) -> Vec<Finding> {
    let mut report = Report::default();
    if let Err(error) = super::within(TIMEOUT * 2, inspect(url, &mut report)).await {
        report.0.push(Finding {
            level: Level::Failure,
            topic: "store",
            found: error.to_string(),
            remedy: None,
        });
    }
    report.0
}
