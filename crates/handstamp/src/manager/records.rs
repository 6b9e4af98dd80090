//! Reading and writing records: every store call passes here, for its timeout and its metrics.

use std::{pin::Pin, sync::atomic::Ordering::Relaxed, task::Poll, time::Duration};

use std::collections::BTreeSet;

use bytes::Bytes;
use futures_util::future::try_join_all;
use handstamp_core::{
    format::FormatError,
    plan::{Entry, Pointer},
    record::{Record, incident, login::list_of},
    rules::{
        sealed::lists,
        sessions::retention::{Retention, has_priority},
    },
    time::Millis,
};
use tokio::{
    task::coop::unconstrained,
    time::{Instant, sleep},
};

use super::Manager;
use crate::{
    Error, Event, Handle,
    store::{Lease, Listing, Owner, Store, StoreError, Stored, Updated, Write},
};

/// For how long one request, such as a script that runs for days, gives up on a store that has not answered.
const SILENCE: Millis = 1000;

/// What came of an update.
pub(super) enum Written {
    /// It is stored under this revision.
    As(u64),
    /// Another request came first, and left this.
    Overtaken(Option<Entry>),
}

/// Whether an update needs the lock with this token, and what then becomes of it.
#[derive(Clone, Copy)]
pub(super) enum Fenced {
    No,
    AndFreed(u64),
    AndHeld(u64),
}

pub(super) type Call<'a, T> = Pin<Box<dyn Future<Output = Result<T, StoreError>> + Send + 'a>>;

impl Manager {
    pub(super) async fn call<'a, T>(
        &'a self,
        name: &'static str,
        call: impl FnOnce(&'a dyn Store) -> Call<'a, T>,
    ) -> Result<T, Error> {
        // Reading the clock twice would cost more than a call to the memory store.
        let started = self.shared.is_timed.then(Instant::now);
        let timeout = self.settings.limits.store_timeout;
        if self.is_silent() {
            return Err(StoreError::timeout(timeout).into());
        }
        let mut call = call(&*self.shared.store);
        // An answer that is ready at once needs no timer. A call that spins must not starve one.
        let mut timer = None;
        let result = std::future::poll_fn(|context| {
            if let Poll::Ready(result) = call.as_mut().poll(context) {
                return Poll::Ready(result);
            }
            let left = || timeout.saturating_sub(started.map_or(Duration::ZERO, |at| at.elapsed()));
            let timer = timer.get_or_insert_with(|| Box::pin(unconstrained(sleep(left()))));
            (timer.as_mut().poll(context)).map(|()| Err(StoreError::timeout(timeout)))
        })
        .await;
        if let Some(started) = started {
            metrics::histogram!("handstamp_store_seconds", "call" => name)
                .record(started.elapsed());
        }
        result.map_err(|error| {
            if let Some(until) = self
                .shared
                .silent_until
                .as_ref()
                .filter(|_| error.is_silence())
            {
                until.store(self.now() + SILENCE, Relaxed);
            }
            self.emit(
                Event::StoreError {
                    error: error.clone(),
                },
                None,
            );
            error.into()
        })
    }

    /// Whether this request has already waited for the store in vain. Its clean-up would then wait again, and again.
    fn is_silent(&self) -> bool {
        let until = self
            .shared
            .silent_until
            .as_ref()
            .map(|until| until.load(Relaxed));
        until.is_some_and(|until| until != 0 && self.now() < until)
    }

    /// Gives the store another chance, since a new request has come.
    pub(crate) fn end_silence(&self) {
        if let Some(until) = &self.shared.silent_until {
            until.store(0, Relaxed);
        }
    }

    fn decode(&self, handle: Handle, head: &[u8]) -> Result<Record, FormatError> {
        Record::decode(head).inspect_err(|&damage| {
            let error = StoreError::new(Error::unreadable(handle)(damage).to_string());
            self.emit(Event::StoreError { error }, None);
        })
    }

    pub(super) fn entry(&self, handle: Handle, stored: Stored) -> Entry {
        Entry {
            revision: stored.revision,
            record: self.decode(handle, &stored.head),
            data: stored.data,
        }
    }

    pub(crate) async fn load(&self, handle: Handle) -> Result<Option<Entry>, Error> {
        let stored = self.call("load", |store| store.load(handle)).await?;
        Ok(stored.map(|stored| self.entry(handle, stored)))
    }

    /// A record whose data may be left out.
    pub(super) async fn load_without_data(&self, handle: Handle) -> Result<Option<Entry>, Error> {
        let stored = self.call("load", |store| store.load_head(handle)).await?;
        Ok(stored.map(|stored| self.entry(handle, stored)))
    }

    /// A record's head. One that cannot be read is an error.
    pub(crate) async fn load_head(&self, handle: Handle) -> Result<Option<Record>, Error> {
        let record = self
            .load_without_data(handle)
            .await?
            .map(|entry| entry.record);
        record.transpose().map_err(Error::unreadable(handle))
    }

    pub(crate) async fn delete(&self, handle: Handle) -> Result<(), Error> {
        self.call("delete", |store| store.delete(handle)).await
    }

    /// The readable records on a list. A pointer that is there for a session gives way to it.
    pub(crate) async fn listed(&self, owner: Owner) -> Result<Vec<(Handle, Record)>, Error> {
        let heads = self.call("list", |store| store.list(owner)).await?;
        let readable =
            |(handle, head): (_, Bytes)| Some((handle, self.decode(handle, &head).ok()?));
        let mut records: Vec<_> = heads.into_iter().filter_map(readable).collect();
        let mut members = BTreeSet::new();
        records.retain(|(handle, record)| {
            lists::member(owner, *handle, record)
                .map(|it| members.insert(it))
                .is_none()
        });
        records.retain(|(handle, _)| !members.contains(handle));
        for group in Vec::from_iter(members).chunks(256) {
            let entries =
                try_join_all(group.iter().map(|&handle| self.load_without_data(handle))).await?;
            records.extend(
                (group.iter().zip(entries))
                    .filter_map(|(&handle, entry)| Some((handle, entry?.record.ok()?))),
            );
        }
        Ok(records)
    }

    pub(super) fn lease(&self, token: u64) -> Lease {
        Lease {
            token,
            duration: self.settings.limits.lease,
        }
    }

    fn ttl(&self, until: Millis) -> Duration {
        Duration::from_millis(until.saturating_sub(self.now()).clamp(1, 1 << 40))
    }

    pub(super) fn write_of(
        &self,
        record: &Record,
        data: Option<Bytes>,
        retention: Retention,
    ) -> Write {
        Write {
            revision: self.unique_number(),
            head: record.encode(),
            has_priority: has_priority(record, data.as_deref()),
            data,
            expires_at: retention.collectable,
            ttl: self.ttl(retention.expires),
            keeps_lock: None,
        }
    }

    /// Adds a record, on its list, and returns its revision. `None` if it is there already.
    pub(crate) async fn create(
        &self,
        handle: Handle,
        record: &Record,
        data: Bytes,
        retention: Retention,
    ) -> Result<Option<u64>, Error> {
        let owner = match record {
            Record::Incident(_) => Some(incident::list()),
            record => record.user().map(list_of),
        };
        self.create_on(owner, handle, record, data, retention).await
    }

    async fn create_on(
        &self,
        owner: Option<Owner>,
        handle: Handle,
        record: &Record,
        data: Bytes,
        retention: Retention,
    ) -> Result<Option<u64>, Error> {
        let listing = owner.map(|owner| Listing {
            owner,
            ttl: self.ttl(retention.listed_until),
        });
        let write = self.write_of(record, Some(data.clone()), retention);
        let create = || {
            self.call("create", |store| {
                store.create(handle, write.clone(), listing)
            })
        };
        let created = self.evicting_if_full(write.has_priority, create).await?;
        Ok(created.then_some(write.revision))
    }

    /// Adds or changes a pointer, and returns it as it is stored. `None` if another request came first.
    pub(crate) async fn point(&self, pointer: Pointer) -> Result<Option<Entry>, Error> {
        let Pointer {
            handle,
            data,
            retention,
            ..
        } = pointer;
        let record = Record::Pointer(pointer.target);
        let revision = match pointer.revision {
            None => {
                self.create_on(pointer.list, handle, &record, data.clone(), retention)
                    .await?
            }
            Some(expected) => {
                let write = self.write_of(&record, Some(data.clone()), retention);
                let revision = write.revision;
                let update = self.call("update", |store| {
                    store.update(handle, expected, write, None)
                });
                matches!(update.await?, Updated::Done).then_some(revision)
            }
        };
        let record = Ok(record);
        Ok(revision.map(|revision| Entry {
            revision,
            record,
            data,
        }))
    }

    /// Changes a record, if it still has the revision that comes with its handle.
    pub(super) async fn update(
        &self,
        (handle, expected): (Handle, u64),
        record: &Record,
        data: Option<&Bytes>,
        fenced: Fenced,
    ) -> Result<Written, Error> {
        let mut write = self.write_of(record, data.cloned(), Retention::of(record, self.timing()));
        if let Fenced::AndHeld(token) = fenced {
            write.keeps_lock = Some(self.lease(token));
        }
        let fence = match fenced {
            Fenced::No => None,
            Fenced::AndFreed(token) | Fenced::AndHeld(token) => Some(token),
        };
        let call = || {
            self.call("update", |store| {
                store.update(handle, expected, write.clone(), fence)
            })
        };
        match self.evicting_if_full(write.has_priority, call).await? {
            Updated::Done => Ok(Written::As(write.revision)),
            Updated::Conflict(stored) => Ok(Written::Overtaken(Some(self.entry(handle, stored)))),
            Updated::Missing => Ok(Written::Overtaken(None)),
            Updated::LeaseLost => Err(Error::LockLost),
        }
    }
}
