//! The background tasks, which extend leases and collect garbage.

use std::sync::Arc;

use super::Manager;

impl Manager {
    pub(super) fn start_upkeep(&self) {
        let limits = &self.settings.limits;
        // A lease is extended by the second round that sees it, so before half of its time has passed.
        self.every(limits.lease / 4, |manager| async move {
            manager.extend_leases().await
        });
        self.every(limits.gc_every, |manager| async move {
            manager.collect_in_background().await
        });
    }

    /// Runs a task repeatedly, with `pause` before each run, until the manager is dropped. Zero turns it off.
    fn every<F: Future<Output = ()> + Send + 'static>(
        &self,
        pause: std::time::Duration,
        task: fn(Self) -> F,
    ) {
        if pause.is_zero() {
            return;
        }
        let shared = Arc::downgrade(&self.shared);
        let settings = self.settings.clone();
        self.shared.background.spawn(async move {
            loop {
                tokio::time::sleep(pause).await;
                let Some(shared) = shared.upgrade() else {
                    break;
                };
                task(Self {
                    shared,
                    settings: settings.clone(),
                    request: None,
                })
                .await;
            }
        });
    }
}
