//! Garbage collection. It only frees space: sessions expire on time without it.

use std::time::Duration;

use handstamp_core::time::Millis;
use tokio::time::Instant;

use super::Manager;
use crate::Error;

/// Small enough that a request which queues behind one batch hardly notices.
const BATCH: usize = 250;

impl Manager {
    /// Removes every expired record now, in batches, and returns how many. After each batch, `progress` is
    /// given the count so far.
    pub async fn collect_garbage(&self, progress: impl FnMut(u64)) -> Result<u64, Error> {
        self.sweep(self.now(), progress).await
    }

    /// Records that expired less than one idle limit ago stay, so that a returning visitor can be told why the session
    /// is gone.
    pub(super) fn spared_since(&self) -> Millis {
        self.now().saturating_sub(self.timing().idle)
    }

    pub(super) async fn sweep_once(&self, before: Millis) -> Result<usize, Error> {
        let swept = self
            .call("sweep", |store| store.sweep(before, BATCH))
            .await?;
        metrics::counter!("handstamp_collected_total").increment(swept as u64);
        Ok(swept)
    }

    pub(crate) async fn collect_in_background(&self) {
        // A failure has been reported as an event, and the next round tries again.
        let _ = self.sweep(self.spared_since(), |_| {}).await;
    }

    async fn sweep(&self, before: Millis, mut progress: impl FnMut(u64)) -> Result<u64, Error> {
        let mut total = 0;
        loop {
            let started = Instant::now();
            let swept = self.sweep_once(before).await?;
            total += swept as u64;
            progress(total);
            if swept < BATCH {
                return Ok(total);
            }
            // Pause for as long as the batch took, so that requests have the store for at least half the time.
            tokio::time::sleep(started.elapsed().max(Duration::from_millis(1))).await;
        }
    }
}
