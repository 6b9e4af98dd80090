//! For tests: a client that keeps cookies, a clock that is moved by hand, and the suite that every store must pass.

mod client;
mod conformance;

use std::{sync::Arc, time::Duration};

#[cfg(feature = "axum")]
pub use client::Client;
#[cfg(feature = "axum")]
pub(crate) use client::TokenField;
pub use client::logged_in;
pub use conformance::conformance;

pub use crate::clock::manual::ManualClock;
use crate::{
    ManagerBuilder,
    background::Background,
    clock::Clock,
    store::{self, Store, StoreError},
};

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
            one_at_a_time: false,
            background: Background::start()?,
        },
    )
    .await
}
