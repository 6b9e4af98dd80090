//! How far an ending of many records has got.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;

use crate::Handle;

/// It can be read while the ending runs, and after that has failed. Clones share everything.
#[derive(Debug, Clone, Default)]
#[cfg_attr(not(feature = "internal"), allow(unreachable_pub))]
pub struct Progress(Arc<(AtomicU64, Mutex<BTreeSet<Handle>>)>);

#[cfg_attr(not(feature = "internal"), allow(unreachable_pub, dead_code))]
impl Progress {
    /// How many live sessions have ended.
    pub fn ended(&self) -> u64 {
        self.0.0.load(Relaxed)
    }

    /// The sessions and keys that were found, and could not be ended.
    pub fn left(&self) -> Vec<Handle> {
        self.0.1.lock().iter().copied().collect()
    }

    pub(super) fn note_ended(&self, sessions: u64) {
        self.0.0.fetch_add(sessions, Relaxed);
    }

    pub(super) fn note_left(&self, handle: Handle) {
        self.0.1.lock().insert(handle);
    }
}
