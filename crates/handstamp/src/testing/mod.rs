//! For tests: a client that keeps cookies, a clock that is moved by hand, and the suite that every store must pass.

mod client;
mod conformance;

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, SystemTime},
};

#[cfg(feature = "axum")]
pub use client::Client;
pub use client::logged_in;
pub use conformance::conformance;
use handstamp_core::time::{millis, system_time};

use crate::{
    ManagerBuilder,
    clock::Clock,
    store::{self, Store, StoreError},
};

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

    pub(crate) fn millis(&self) -> u64 {
        self.0.load(SeqCst)
    }
}

impl ManagerBuilder {
    /// Runs the manager on this clock.
    pub fn clock(mut self, clock: ManualClock) -> Self {
        self.clock = Clock::Manual(clock);
        self
    }
}

/// Opens a built-in store by URL, to share between managers or to wrap in a store of your own.
pub async fn open_store(url: &str) -> Result<Arc<dyn Store>, StoreError> {
    store::open(
        store::StoreUrl::parse(url)?,
        store::Options {
            timeout: Duration::from_secs(10),
            create: true,
            direct: false,
        },
    )
    .await
}
