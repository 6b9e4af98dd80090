//! A store in this process's memory, bounded in bytes.

use std::{
    collections::BTreeSet,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use async_trait::async_trait;
use bytes::Bytes;
use handstamp_core::time::{Millis, millis};
use parking_lot::{Mutex, MutexGuard};
use tokio::time::Instant;

use self::Field::{DataAt, ExpiresAt, HeldUntil, Holder, IsListed, Revision};
use super::{
    Lease, Listing, Locked, Options, Owner, Page, Store, StoreError, Stored, Updated, Write,
    url::StoreUrl,
};
use crate::{Handle, background::Background, by_handle::ByHandle};

const SHARDS: usize = 256;
const DEFAULT_MAX_BYTES: usize = 256 << 20;
/// About what a record costs beyond its own bytes: its slots and the allocator's share.
const OVERHEAD: usize = 192;

/// A record in one allocation, so that reading it misses the CPU's cache once: the numbers of
/// [`Field`], the owner, the head and the data.
struct Entry(Box<[u8]>);

#[derive(Clone, Copy)]
enum Field {
    Revision,
    ExpiresAt,
    Holder,
    HeldUntil,
    DataAt,
    IsListed,
}

const OWNER_AT: usize = 48;
const HEAD_AT: usize = 64;

impl Entry {
    /// `start` is what comes before the head; the write's own fields are set in it.
    fn new(start: &[u8], write: &Write, data: &[u8]) -> Self {
        let mut entry = Self([&start[..HEAD_AT], &write.head, data].concat().into());
        entry.set(Revision, write.revision);
        entry.set(ExpiresAt, write.expires_at);
        entry.set(DataAt, (HEAD_AT + write.head.len()) as u64);
        entry
    }

    fn get(&self, field: Field) -> u64 {
        u64::from_ne_bytes(self.0.as_chunks().0[field as usize])
    }

    fn set(&mut self, field: Field, value: u64) {
        self.0.as_chunks_mut().0[field as usize] = value.to_ne_bytes();
    }

    fn is_held_by(&self, token: u64, now: Millis) -> bool {
        self.get(Holder) == token && now < self.get(HeldUntil)
    }

    fn head(&self) -> Bytes {
        Bytes::copy_from_slice(&self.0[HEAD_AT..self.get(DataAt) as usize])
    }

    fn data(&self) -> &[u8] {
        &self.0[self.get(DataAt) as usize..]
    }

    fn stored(&self) -> Stored {
        Stored::copied(
            self.get(Revision),
            &self.0[HEAD_AT..self.get(DataAt) as usize],
            self.data(),
        )
    }
}

pub(super) struct Memory {
    shards: Vec<Mutex<ByHandle<Entry>>>,
    /// Taken after a shard, never before.
    lists: Mutex<BTreeSet<(Owner, Handle)>>,
    used: AtomicUsize,
    max_bytes: usize,
    next_sweep: AtomicUsize,
    started: Instant,
    /// Leases run on the clock of whoever extends them.
    background: Background,
}

impl Memory {
    pub(super) fn open(mut url: StoreUrl, options: Options) -> Result<Self, StoreError> {
        let max_bytes = url.take_count("max_bytes")?.unwrap_or(DEFAULT_MAX_BYTES);
        url.finish("max_bytes")?;
        Ok(Self {
            shards: (0..SHARDS).map(|_| Mutex::default()).collect(),
            lists: Mutex::default(),
            used: AtomicUsize::new(0),
            max_bytes,
            next_sweep: AtomicUsize::new(0),
            started: Instant::now(),
            background: options.background,
        })
    }

    fn shard(&self, key: Handle) -> MutexGuard<'_, ByHandle<Entry>> {
        self.shards[usize::from(key.as_bytes()[0])].lock()
    }

    fn now(&self) -> Millis {
        millis(match self.background {
            Background::Caller => self.started.elapsed(),
            Background::OwnThread(_) => self.started.into_std().elapsed(),
        })
    }

    /// Refuses rather than evicts: a flood of new sessions must not log anyone out.
    fn reserve(&self, bytes: usize) -> Result<(), StoreError> {
        let grown = |used: usize| {
            used.checked_add(bytes)
                .filter(|&used| used <= self.max_bytes)
        };
        self.used
            .fetch_update(Relaxed, Relaxed, grown)
            .map(drop)
            .map_err(|_| {
                let max = self.max_bytes;
                StoreError::new(format!(
                    "the memory store is full; raise max_bytes, now {max}"
                ))
                .for_lack_of_space()
            })
    }

    fn forget(&self, key: Handle, entry: &Entry) {
        self.used.fetch_sub(entry.0.len() + OVERHEAD, Relaxed);
        if entry.get(IsListed) != 0 {
            self.lists
                .lock()
                .remove(&(std::array::from_fn(|i| entry.0[OWNER_AT + i]), key));
        }
    }
}

#[async_trait]
impl Store for Memory {
    async fn load(&self, key: Handle) -> Result<Option<Stored>, StoreError> {
        Ok(self.shard(key).get(&key).map(Entry::stored))
    }

    async fn lock(&self, key: Handle, lease: Lease) -> Result<Locked, StoreError> {
        let now = self.now();
        Ok(match self.shard(key).get_mut(&key) {
            None => Locked::Missing,
            Some(entry) if entry.get(Holder) != lease.token && now < entry.get(HeldUntil) => {
                Locked::Busy
            }
            Some(entry) => {
                entry.set(Holder, lease.token);
                entry.set(HeldUntil, now + millis(lease.duration));
                Locked::Acquired(entry.stored())
            }
        })
    }

    async fn extend(&self, key: Handle, lease: Lease) -> Result<bool, StoreError> {
        let now = self.now();
        let mut shard = self.shard(key);
        let held = shard
            .get_mut(&key)
            .filter(|entry| entry.is_held_by(lease.token, now));
        Ok(held
            .map(|entry| entry.set(HeldUntil, now + millis(lease.duration)))
            .is_some())
    }

    async fn unlock(&self, key: Handle, token: u64) -> Result<(), StoreError> {
        if let Some(entry) = self
            .shard(key)
            .get_mut(&key)
            .filter(|entry| entry.get(Holder) == token)
        {
            entry.set(HeldUntil, 0);
        }
        Ok(())
    }

    async fn create(
        &self,
        key: Handle,
        write: Write,
        listing: Option<Listing>,
    ) -> Result<bool, StoreError> {
        let mut entry = Entry::new(
            &[0; HEAD_AT],
            &write,
            write.data.as_deref().unwrap_or_default(),
        );
        let mut shard = self.shard(key);
        if let Some(taken) = shard.get(&key) {
            return Ok(taken.get(Revision) == write.revision);
        }
        self.reserve(entry.0.len() + OVERHEAD)?;
        if let Some(Listing { owner, .. }) = listing {
            entry.set(IsListed, 1);
            entry.0[OWNER_AT..HEAD_AT].copy_from_slice(&owner);
            self.lists.lock().insert((owner, key));
        }
        shard.insert(key, entry);
        Ok(true)
    }

    async fn update(
        &self,
        key: Handle,
        expected: u64,
        write: Write,
        fence: Option<u64>,
    ) -> Result<Updated, StoreError> {
        let mut shard = self.shard(key);
        let Some(entry) = shard.get_mut(&key) else {
            return Ok(Updated::Missing);
        };
        if entry.get(Revision) == write.revision {
            return Ok(Updated::Done);
        } else if fence.is_some_and(|token| !entry.is_held_by(token, self.now())) {
            return Ok(Updated::LeaseLost);
        } else if entry.get(Revision) != expected {
            return Ok(Updated::Conflict(entry.stored()));
        }
        let new = Entry::new(
            &entry.0,
            &write,
            write.data.as_deref().unwrap_or(entry.data()),
        );
        match new.0.len().checked_sub(entry.0.len()) {
            Some(0) => {}
            Some(more) if new.data().len() > entry.data().len() => self.reserve(more)?,
            // A full store must still take a logout.
            Some(more) => drop(self.used.fetch_add(more, Relaxed)),
            None => drop(self.used.fetch_sub(entry.0.len() - new.0.len(), Relaxed)),
        }
        *entry = new;
        if fence.is_some() {
            entry.set(HeldUntil, 0);
        }
        Ok(Updated::Done)
    }

    async fn delete(&self, key: Handle) -> Result<(), StoreError> {
        let mut shard = self.shard(key);
        if let Some(entry) = shard.remove(&key) {
            self.forget(key, &entry);
        }
        Ok(())
    }

    async fn list(&self, owner: Owner) -> Result<Vec<(Handle, Bytes)>, StoreError> {
        let range = (owner, Handle::from_bytes([0; 32]))..=(owner, Handle::from_bytes([255; 32]));
        let keys: Vec<_> = self
            .lists
            .lock()
            .range(range)
            .map(|&(_, key)| key)
            .collect();
        Ok(keys
            .into_iter()
            .filter_map(|key| Some((key, self.shard(key).get(&key)?.head())))
            .collect())
    }

    fn cursor_at(&self, random: u64) -> Option<Bytes> {
        Some(vec![random as u8].into())
    }

    async fn scan(&self, cursor: Option<Bytes>) -> Result<Page, StoreError> {
        tokio::task::yield_now().await;
        let index = cursor
            .and_then(|cursor| cursor.first().copied())
            .unwrap_or(0);
        let heads = self.shards[usize::from(index)]
            .lock()
            .iter()
            .map(|(&key, entry)| (key, entry.head()))
            .collect();
        Ok(Page::new(
            heads,
            index.checked_add(1).map(|next| vec![next].into()),
        ))
    }

    async fn sweep(&self, before: u64, limit: usize) -> Result<usize, StoreError> {
        let mut swept = 0;
        let first = self.next_sweep.load(Relaxed);
        for index in (0..SHARDS).map(|step| (first + step) % SHARDS) {
            let scanned = {
                let mut shard = self.shards[index].lock();
                for (key, entry) in shard
                    .extract_if(|_, entry| entry.get(ExpiresAt) <= before)
                    .take(limit - swept)
                {
                    self.forget(key, &entry);
                    swept += 1;
                }
                shard.len()
            };
            if swept == limit {
                self.next_sweep.store(index, Relaxed);
                break;
            } else if scanned > 64 {
                tokio::task::yield_now().await;
            }
        }
        Ok(swept)
    }
}
