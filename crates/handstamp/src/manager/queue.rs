//! The requests of this process that hold or want a record's lock. Only the first in line asks the store.

use std::{collections::hash_map::Entry, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout_at},
};

use super::{Manager, relay::Relay};
use crate::{Error, Handle, by_handle::ByHandle};

/// After passing a lock around for this long, a process leaves it free for a moment.
const FAIR_SHARE: Duration = Duration::from_millis(250);

pub(super) type Table = Mutex<ByHandle<Queue>>;

pub(super) struct Queue {
    /// The holder and the waiters.
    members: usize,
    /// Made for the first waiter. A permit is the turn of whoever is next.
    turns: Option<Arc<Semaphore>>,
    lease: Option<HeldLease>,
    busy_since: Option<Instant>,
    /// A lock that the last holder has left for whoever is next.
    passed: Option<Arc<Relay>>,
}

struct HeldLease {
    token: u64,
    /// Whether a round of extensions has seen it.
    is_old: bool,
}

impl HeldLease {
    fn new(token: u64) -> Self {
        Self {
            token,
            is_old: false,
        }
    }
}

/// How a request comes to be first in line.
pub(super) enum Turn {
    /// It is to ask the store, under this token.
    Ask(u64),
    /// The same, after a pause in which another process can have the lock.
    AskLater(u64),
    /// The store's lock is still held, and is now this request's.
    Passed(Arc<Relay>),
}

/// A place in a record's queue. Dropping it leaves the queue.
pub(super) struct Ticket {
    pub(super) manager: Manager,
    pub(super) handle: Handle,
    has_turn: bool,
}

impl Ticket {
    /// Leaves the lock for a waiter, if there is one and this process has not had its share.
    pub(super) fn leave_for_next(&self, relay: impl FnOnce() -> Arc<Relay>) -> Option<Arc<Relay>> {
        let mut table = self.manager.shared.locks.lock();
        let queue = table.get_mut(&self.handle).filter(|queue| {
            queue.members > 1
                && (queue.busy_since).is_none_or(|since| since.elapsed() <= FAIR_SHARE)
        })?;
        Some(queue.passed.insert(relay()).clone())
    }

    /// Frees the store's lock in the background, once the relay's writes are over, and then leaves the queue.
    pub(super) fn free_later(self, token: u64, relay: Option<Arc<Relay>>) {
        self.manager.shared.background.spawn(async move {
            if let Some(relay) = relay {
                // Those who made the writes are told of a failure.
                let _ = relay.saved(relay.made()).await;
            }
            self.manager.unlock(self.handle, token).await;
            drop(self);
        });
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut table = self.manager.shared.locks.lock();
        let Entry::Occupied(mut entry) = table.entry(self.handle) else {
            return;
        };
        let queue = entry.get_mut();
        // The last waiter has given up on a lock that was left for it. A place is kept until that is free.
        if let Some(relay) = queue.passed.take_if(|_| queue.members == 1) {
            drop(table);
            let ticket = self.manager.ticket(self.handle, self.has_turn);
            return ticket.free_later(relay.token, Some(relay));
        }
        queue.members -= 1;
        if queue.members == 0 {
            entry.remove();
        } else if self.has_turn {
            queue.lease.take_if(|_| queue.passed.is_none());
            queue.turns.iter().for_each(|turns| turns.add_permits(1));
        }
    }
}

impl Manager {
    fn ticket(&self, handle: Handle, has_turn: bool) -> Ticket {
        Ticket {
            manager: self.clone(),
            handle,
            has_turn,
        }
    }

    /// The first place and its token, if nobody in this process holds or wants the lock.
    pub(super) fn first_in_line(&self, handle: Handle) -> Option<(Ticket, u64)> {
        self.start_queue(&mut self.shared.locks.lock(), handle)
    }

    fn start_queue(&self, table: &mut ByHandle<Queue>, handle: Handle) -> Option<(Ticket, u64)> {
        let Entry::Vacant(entry) = table.entry(handle) else {
            return None;
        };
        let token = self.unique_number();
        entry.insert(Queue {
            members: 1,
            turns: None,
            lease: Some(HeldLease::new(token)),
            busy_since: None,
            passed: None,
        });
        Some((self.ticket(handle, true), token))
    }

    /// Whether a request of this process holds the record's lock, or waits for it.
    pub(super) fn is_wanted(&self, handle: Handle) -> bool {
        self.shared.locks.lock().contains_key(&handle)
    }

    pub(super) async fn wait_for_turn(
        &self,
        handle: Handle,
        deadline: Instant,
    ) -> Result<(Ticket, Turn), Error> {
        let turns = {
            let mut table = self.shared.locks.lock();
            if let Some((ticket, token)) = self.start_queue(&mut table, handle) {
                return Ok((ticket, Turn::Ask(token)));
            }
            let queue = table
                .get_mut(&handle)
                .filter(|queue| queue.members <= self.settings.limits.waiters);
            let queue = queue.ok_or(Error::TooManyWaiters)?;
            queue.members += 1;
            queue
                .turns
                .get_or_insert_with(|| Arc::new(Semaphore::new(0)))
                .clone()
        };
        let mut ticket = self.ticket(handle, false);
        let Ok(Ok(permit)) = timeout_at(deadline, turns.acquire()).await else {
            return Err(Error::LockTimeout);
        };
        permit.forget();
        ticket.has_turn = true;
        let turn = self.take_turn(handle).ok_or(Error::LockLost)?;
        Ok((ticket, turn))
    }

    fn take_turn(&self, handle: Handle) -> Option<Turn> {
        let mut table = self.shared.locks.lock();
        let queue = table.get_mut(&handle)?;
        queue.busy_since.get_or_insert_with(Instant::now);
        if let Some(relay) = queue.passed.take() {
            return Some(Turn::Passed(relay));
        }
        let token = self.unique_number();
        queue.lease = Some(HeldLease::new(token));
        Some(
            match (queue.busy_since).take_if(|since| since.elapsed() > FAIR_SHARE) {
                Some(_) => Turn::AskLater(token),
                None => Turn::Ask(token),
            },
        )
    }

    /// The leases that the last call saw too. Most are freed long before that.
    pub(super) fn old_leases(&self) -> Vec<(Handle, u64)> {
        let old = |(&handle, queue): (&Handle, &mut Queue)| {
            let lease = queue.lease.as_mut()?;
            std::mem::replace(&mut lease.is_old, true).then_some((handle, lease.token))
        };
        self.shared
            .locks
            .lock()
            .iter_mut()
            .filter_map(old)
            .collect()
    }
}
