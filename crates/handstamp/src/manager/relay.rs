//! Passing a busy session's lock and data straight from one request to the next, and saving their
//! writes together. Each request still waits until its write is stored before it replies.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use handstamp_core::plan::Entry;
use tokio::{sync::watch, time::Instant};

use super::{Manager, data::Unsaved, records::Fenced};
use crate::{Handle, background::give_up_turn, store::StoreError};

/// A logout takes no lock. So a record is passed on only this soon after the store last showed it,
/// which is no longer than an answer of the store's can be under way.
const FRESH: Duration = Duration::from_millis(5);

pub(super) fn is_fresh(confirmed: Instant) -> bool {
    confirmed.elapsed() < FRESH
}

/// One lease of the store's, which several requests hold in turn.
pub(super) struct Relay {
    manager: Manager,
    handle: Handle,
    pub(super) token: u64,
    state: watch::Sender<State>,
}

struct State {
    stored: Entry,
    /// When the store last showed that.
    confirmed: Instant,
    /// The data as the last holder left it.
    newest: Bytes,
    /// How many writes the holders have made, and how many of those are stored.
    made: u64,
    saved: u64,
    /// Whether a task is saving them.
    is_saving: bool,
    /// Why no more will be.
    failure: Option<Unsaved>,
}

impl State {
    fn awaits_saving(&self, count: u64) -> bool {
        self.saved < count && !self.is_saving && self.failure.is_none()
    }
}

/// Fails the writes that are left if the saving task is dropped, as when its runtime shuts down.
struct Saving(Option<Arc<Relay>>);

impl Drop for Saving {
    fn drop(&mut self) {
        if let Some(relay) = &self.0 {
            let error = StoreError::stopped();
            relay
                .state
                .send_modify(|state| state.failure = Some(Unsaved::Store(error)));
        }
    }
}

impl Relay {
    pub(super) fn new(
        manager: Manager,
        (handle, token): (Handle, u64),
        stored: Entry,
        confirmed: Instant,
    ) -> Arc<Self> {
        let state = State {
            newest: stored.data.clone(),
            stored,
            confirmed,
            made: 0,
            saved: 0,
            is_saving: false,
            failure: None,
        };
        Arc::new(Self {
            manager,
            handle,
            token,
            state: watch::Sender::new(state),
        })
    }

    pub(super) fn can_go_on(&self) -> bool {
        let state = self.state.borrow();
        state.failure.is_none() && is_fresh(state.confirmed)
    }

    /// The record with the newest data, which may not be stored yet.
    pub(super) fn newest(&self) -> Entry {
        let state = self.state.borrow();
        Entry {
            revision: state.stored.revision,
            record: state.stored.record.clone(),
            data: state.newest.clone(),
        }
    }

    /// How many writes have been made.
    pub(super) fn made(&self) -> u64 {
        self.state.borrow().made
    }

    /// Adds the holder's write, who must then wait until it is [saved](Self::saved).
    pub(super) fn write(&self, data: Bytes) {
        self.state.send_if_modified(|state| {
            state.made += 1;
            state.newest = data;
            false
        });
    }

    /// Whether fewer than this many writes are stored, and nothing is on its way to the store.
    pub(super) fn awaits_saving(&self, count: u64) -> bool {
        self.state.borrow().awaits_saving(count)
    }

    /// Starts saving, unless that is under way or this many writes are stored.
    fn start_saving(self: &Arc<Self>, count: u64) {
        let mut is_due = false;
        self.state.send_if_modified(|state| {
            is_due = state.awaits_saving(count);
            state.is_saving |= is_due;
            false
        });
        if is_due {
            (self.manager.shared.background).spawn(save_all(Saving(Some(self.clone()))));
        }
    }

    /// Saves the newest data, and says whether there is more to save by then.
    async fn save(&self) -> bool {
        let (stored, data, made) = {
            let state = self.state.borrow();
            (state.stored.clone(), state.newest.clone(), state.made)
        };
        let result = (self.manager)
            .write_data(self.handle, stored, data, Fenced::AndHeld(self.token))
            .await;
        let mut has_more = false;
        self.state.send_modify(|state| match result {
            Ok(stored) => {
                state.stored = stored;
                state.confirmed = Instant::now();
                state.saved = made;
                has_more = state.made > made;
                state.is_saving = has_more;
            }
            Err(failure) => state.failure = Some(failure),
        });
        has_more
    }

    /// Waits until this many writes are stored, and returns the record as it then is.
    pub(super) async fn saved(self: &Arc<Self>, count: u64) -> Result<Entry, Unsaved> {
        // While further holders add their writes, saving is put off. No waiter leaves it to another, whose thread
        // may be blocked.
        while self.awaits_saving(count) {
            let made = self.made();
            give_up_turn().await;
            if self.made() == made {
                self.start_saving(count);
            }
        }
        let mut changes = self.state.subscribe();
        let is_over = |state: &State| state.saved >= count || state.failure.is_some();
        let state = changes
            .wait_for(is_over)
            .await
            .map_err(|_| Unsaved::LockLost)?;
        match &state.failure {
            Some(failure) if state.saved < count => Err(failure.clone()),
            _ => Ok(state.stored.clone()),
        }
    }
}

async fn save_all(mut saving: Saving) {
    while let Some(relay) = &saving.0 {
        if !relay.save().await {
            saving.0 = None;
        }
    }
}
