//! A record's lock: a turn in this process's queue, and the store's lease.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::future::join_all;
use handstamp_core::{
    plan::Entry,
    record::{Record, SessionRecord},
    rules::sessions::retention::Retention,
};
use tokio::time::{Instant, sleep};

use super::{
    Manager,
    data::Unsaved,
    queue::{Ticket, Turn},
    records::Fenced,
    relay::{self, Relay},
};
use crate::{Error, Event, Handle, rare::rarely, store::Locked};

/// The longest pause between asking for a lock that another process holds.
const MAX_PAUSE: Duration = Duration::from_millis(10);
/// How long a user lock that was never removed stays.
const USER_LOCK_LIFE: u64 = 3_600_000;

/// What came of asking for a lock without waiting.
pub(crate) enum Attempt {
    Locked(Lock, Entry),
    Missing,
    Busy,
}

/// What a lock is wanted for.
#[derive(Clone, Copy)]
enum Purpose<'a> {
    /// A plan, which must see the record as it is stored.
    Plan,
    /// A request that has seen this head. It can go on from data that is still being saved.
    Request(&'a SessionRecord),
    /// A record that is there only to be locked, and is made if it is missing.
    UserLock,
}

/// Where a lock's holder has its record from.
enum Source {
    /// The store, which cannot pass a lock on, or has not answered yet.
    Store,
    /// The store, at this moment.
    StoreAt(Instant),
    /// The holder before it.
    Relay(Arc<Relay>),
}

/// A record's lock. Dropping it frees it.
pub(crate) struct Lock {
    ticket: Option<Ticket>,
    token: u64,
    /// True from the moment of asking: a call that is dropped may still arrive.
    may_be_held: bool,
    source: Source,
}

impl Lock {
    fn new(ticket: Ticket, token: u64) -> Self {
        Self {
            ticket: Some(ticket),
            token,
            may_be_held: false,
            source: Source::Store,
        }
    }

    pub(super) fn token(&self) -> u64 {
        self.token
    }

    pub(crate) fn may_be_held(&self) -> bool {
        self.may_be_held
    }

    /// For a lock that a write has freed, or that is passed on.
    pub(super) fn let_go(&mut self) {
        self.may_be_held = false;
        self.ticket = None;
    }

    /// Waits until the earlier holders' writes are stored. If it was passed on, returns the stored record.
    pub(crate) async fn wait_for_saves(&mut self) -> Result<Option<Entry>, Unsaved> {
        let Source::Relay(relay) = &self.source else {
            return Ok(None);
        };
        let saved = rarely(|| relay.saved(relay.made())).await;
        self.source = Source::Store;
        saved.map(Some)
    }

    /// Passes the lock to a waiter, with the holder's write if it has one. Returns the relay, and
    /// how many of its writes the holder must wait for.
    fn pass_on(
        &mut self,
        known: impl FnOnce() -> Entry,
        data: Option<&Bytes>,
    ) -> Option<(Arc<Relay>, u64)> {
        let ticket = self.ticket.as_ref()?;
        let relay = match &self.source {
            Source::Relay(relay) if relay.can_go_on() => ticket.leave_for_next(|| relay.clone()),
            &Source::StoreAt(at) if relay::is_fresh(at) => ticket.leave_for_next(|| {
                Relay::new(
                    ticket.manager.clone(),
                    (ticket.handle, self.token),
                    known(),
                    at,
                )
            }),
            _ => None,
        }?;
        if let Some(data) = data {
            relay.write(data.clone());
        }
        let made = relay.made();
        self.let_go();
        Some((relay, made))
    }

    /// Stores new data in the record that is `known`, gives the lock up, and returns the record.
    pub(crate) async fn write(&mut self, known: Entry, data: Bytes) -> Result<Entry, Unsaved> {
        if let Some((relay, count)) = self.pass_on(|| known.clone(), Some(&data)) {
            // Later holders' changes may have been saved along with it, and are not this one's to see.
            return Ok(Entry {
                data,
                ..rarely(|| relay.saved(count)).await?
            });
        }
        // The last holder's write goes with the others, unless those have left.
        if let Source::Relay(relay) = &self.source
            && relay.awaits_saving(relay.made())
        {
            relay.write(data);
            let stored = self.wait_for_saves().await?.ok_or(Unsaved::LockLost)?;
            rarely(|| self.unlock()).await;
            return Ok(stored);
        }
        let known = self.wait_for_saves().await?.unwrap_or(known);
        let Ticket {
            manager, handle, ..
        } = self.ticket.as_ref().ok_or(Unsaved::LockLost)?;
        let fenced = Fenced::AndFreed(self.token);
        let stored = manager.write_data(*handle, known, data, fenced).await?;
        self.let_go();
        Ok(stored)
    }

    /// For a holder that has changed nothing. It fails if the holder has seen data that is not stored after all.
    pub(crate) async fn leave_unchanged(
        &mut self,
        known: impl FnOnce() -> Entry,
    ) -> Result<(), Unsaved> {
        match self.pass_on(known, None) {
            Some((relay, count)) => rarely(|| relay.saved(count)).await.map(drop),
            None => self.wait_for_saves().await.map(drop),
        }
    }

    /// Frees the lock now. If that fails, its lease runs out.
    pub(crate) async fn free(mut self) {
        // Those who made the writes are told of a failure.
        let _ = self.wait_for_saves().await;
        self.unlock().await;
    }

    async fn unlock(&mut self) {
        if let Some(ticket) = self.ticket.as_ref().filter(|_| self.may_be_held) {
            ticket.manager.unlock(ticket.handle, self.token).await;
            self.let_go();
        }
    }

    async fn ask(&mut self) -> Result<Locked, Error> {
        let Ticket {
            manager, handle, ..
        } = self.ticket.as_ref().ok_or(Error::LockLost)?;
        let lease = manager.lease(self.token);
        self.may_be_held = true;
        let call = || manager.call("lock", |store| store.lock(*handle, lease));
        // A full Redis refuses locks too, and a login may need this one.
        let answer = manager.evicting_if_full(true, call).await?;
        self.may_be_held = matches!(answer, Locked::Acquired(_));
        if manager.shared.passes_locks_on {
            self.source = Source::StoreAt(Instant::now());
        }
        Ok(answer)
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        let (Some(ticket), token) = (self.ticket.take_if(|_| self.may_be_held), self.token) else {
            return;
        };
        let relay = match &self.source {
            Source::Relay(relay) => Some(relay.clone()),
            Source::Store | Source::StoreAt(_) => None,
        };
        ticket.free_later(token, relay);
    }
}

impl Manager {
    /// Locks and reads in one call, unless that would mean waiting.
    pub(crate) async fn try_lock(&self, handle: Handle) -> Result<Attempt, Error> {
        let Some((ticket, token)) = self.first_in_line(handle) else {
            return Ok(Attempt::Busy);
        };
        let mut lock = Lock::new(ticket, token);
        Ok(match lock.ask().await? {
            Locked::Acquired(stored) => Attempt::Locked(lock, self.entry(handle, stored)),
            Locked::Missing => Attempt::Missing,
            Locked::Busy => Attempt::Busy,
        })
    }

    /// Waits for the lock. `None` if there is no record.
    pub(super) async fn lock(&self, handle: Handle) -> Result<Option<(Lock, Entry)>, Error> {
        self.lock_timed(handle, Purpose::Plan).await
    }

    /// The same for a request that has `seen` the session. Its data may not be stored yet, so call
    /// [`Lock::wait_for_saves`] before a plan uses it.
    pub(crate) async fn lock_for_request(
        &self,
        handle: Handle,
        seen: &SessionRecord,
    ) -> Result<Option<(Lock, Entry)>, Error> {
        self.lock_timed(handle, Purpose::Request(seen)).await
    }

    /// Waits for the lock of a record that is there only to be locked.
    pub(super) async fn lock_user(&self, user_lock: Handle) -> Result<Lock, Error> {
        let locked = self.lock_timed(user_lock, Purpose::UserLock).await?;
        Ok(locked.ok_or(Error::LockLost)?.0)
    }

    async fn lock_timed(
        &self,
        handle: Handle,
        purpose: Purpose<'_>,
    ) -> Result<Option<(Lock, Entry)>, Error> {
        let started = Instant::now();
        let result = self
            .wait_for_lock(handle, purpose, started + self.settings.limits.lock_wait)
            .await;
        metrics::histogram!("handstamp_lock_wait_seconds").record(started.elapsed());
        if matches!(result, Err(Error::LockTimeout | Error::TooManyWaiters)) {
            self.emit(Event::LockTimeout { handle }, None);
        }
        result
    }

    async fn wait_for_lock(
        &self,
        handle: Handle,
        purpose: Purpose<'_>,
        deadline: Instant,
    ) -> Result<Option<(Lock, Entry)>, Error> {
        let lock = match self.wait_for_turn(handle, deadline).await? {
            (ticket, Turn::Ask(token)) => Lock::new(ticket, token),
            (ticket, Turn::AskLater(token)) => {
                sleep(MAX_PAUSE + Duration::from_millis(2)).await;
                Lock::new(ticket, token)
            }
            (ticket, Turn::Passed(relay)) => {
                let entry = relay.newest();
                let head = entry.session();
                // The passed head may be older than one that this request has read or written itself.
                let goes_on = matches!(purpose, Purpose::Request(seen) if head == Some(seen))
                    && relay.can_go_on();
                let mut lock = Lock::new(ticket, relay.token);
                lock.may_be_held = true;
                lock.source = Source::Relay(relay);
                if goes_on {
                    return Ok(Some((lock, entry)));
                }
                // It has seen nothing of those writes, so their failure is not its own.
                let _ = lock.wait_for_saves().await;
                lock
            }
        };
        self.ask_until(lock, handle, purpose, deadline).await
    }

    async fn ask_until(
        &self,
        mut lock: Lock,
        handle: Handle,
        purpose: Purpose<'_>,
        deadline: Instant,
    ) -> Result<Option<(Lock, Entry)>, Error> {
        let mut pause = Duration::from_millis(1);
        loop {
            match (lock.ask().await?, purpose) {
                (Locked::Acquired(stored), _) => {
                    return Ok(Some((lock, self.entry(handle, stored))));
                }
                (Locked::Missing, Purpose::UserLock) => {
                    let retention = Retention::until(self.now() + USER_LOCK_LIFE);
                    let user_lock = Record::Pointer(None);
                    if self
                        .create(handle, &user_lock, Default::default(), retention)
                        .await?
                        .is_some()
                    {
                        continue;
                    }
                }
                (Locked::Missing, _) => return Ok(None),
                (Locked::Busy, _) => {}
            }
            if Instant::now() >= deadline {
                return Err(Error::LockTimeout);
            }
            sleep(pause).await;
            pause = MAX_PAUSE.min(pause * 2);
        }
    }

    /// A failure has been reported as an event, and the lease then runs out.
    pub(super) async fn unlock(&self, handle: Handle, token: u64) {
        let _ = self
            .call("unlock", |store| store.unlock(handle, token))
            .await;
    }

    /// Extends the leases that have been held since the last round.
    pub(crate) async fn extend_leases(&self) {
        let extend = |(handle, token)| {
            self.call("extend", move |store| {
                store.extend(handle, self.lease(token))
            })
        };
        join_all(self.old_leases().into_iter().map(extend)).await;
        if let Some(store) = self.shared.store.as_built_in() {
            // A failure is ignored: leases run out anyway, and requests report a store that fails.
            let _ = store.tend_leases().await;
        }
    }
}
