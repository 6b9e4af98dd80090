//! The clock for tests.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, SystemTime},
};

use handstamp_core::time::{millis, system_time};

/// A clock for timeouts, grace and renewal that stands still until it is advanced. Clones share it.
///
/// It does not affect locks: waiting for one uses Tokio's clock, and leases use the store's.
#[derive(Debug, Clone)]
pub struct ManualClock(Arc<AtomicU64>);

impl ManualClock {
    /// Creates a clock that is set to this time.
    pub fn at(moment: SystemTime) -> Self {
        Self(Arc::new(
            millis(
                moment
                    .duration_since(SystemTime::UNIX_EPOCH)
                    .unwrap_or_default(),
            )
            .into(),
        ))
    }

    /// Moves the clock forward.
    pub fn advance(&self, by: Duration) {
        self.0.fetch_add(millis(by), SeqCst);
    }

    /// The clock's current time.
    pub fn now(&self) -> SystemTime {
        system_time(self.millis())
    }

    #[cfg(feature = "internal")]
    pub(crate) fn set(&self, now: u64) {
        self.0.store(now, SeqCst);
    }

    pub(crate) fn millis(&self) -> u64 {
        self.0.load(SeqCst)
    }
}
