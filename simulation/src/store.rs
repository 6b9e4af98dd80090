//! A store written against the public trait alone, whose every step takes a random time. So the
//! steps of parallel requests interleave.

use std::{
    sync::{
        Mutex, MutexGuard,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, SystemTime},
};

use fastrand::Rng;
use handstamp::{
    Handle,
    store::{
        Bytes, Lease, Listing, Locked, Owner, Page, Store, StoreError, Stored, Updated, Write,
        async_trait,
    },
    testing::ManualClock,
};
use tokio::time::Instant;

/// Milliseconds since a history began. It runs on Tokio's paused clock, and moves the managers' clock along.
#[derive(Clone)]
pub(crate) struct Time {
    pub(crate) clock: ManualClock,
    began: Instant,
}

const EPOCH: Duration = Duration::from_secs(1_800_000_000);

impl Time {
    pub(crate) fn start() -> Self {
        Self {
            clock: ManualClock::at(SystemTime::UNIX_EPOCH + EPOCH),
            began: Instant::now(),
        }
    }

    pub(crate) fn now(&self) -> u64 {
        self.began.elapsed().as_millis() as u64
    }

    pub(crate) async fn pass(&self, milliseconds: u64) {
        if milliseconds > 0 {
            tokio::time::sleep(Duration::from_millis(milliseconds)).await;
        }
        let now = SystemTime::UNIX_EPOCH + EPOCH + self.began.elapsed();
        self.clock
            .advance(now.duration_since(self.clock.now()).unwrap_or_default());
    }
}

struct Row {
    key: Handle,
    owner: Option<Owner>,
    revision: u64,
    head: Bytes,
    data: Bytes,
    expires_at: u64,
    /// Leases outlast a history, since no process dies in one.
    holder: Option<u64>,
}

impl Row {
    fn stored(&self) -> Stored {
        Stored::new(self.revision, self.head.clone(), self.data.clone())
    }
}

pub(crate) struct SlowStore {
    time: Time,
    random: Mutex<Rng>,
    /// In the order of their creation, so that a history does not depend on its random handles.
    rows: Mutex<Vec<Row>>,
    pub(crate) relayed_writes: AtomicU64,
}

impl SlowStore {
    pub(crate) fn new(time: Time, seed: u64) -> Self {
        Self {
            time,
            random: Rng::with_seed(seed).into(),
            rows: Mutex::default(),
            relayed_writes: 0.into(),
        }
    }

    /// Each record's head, its data, and from when it may be collected.
    pub(crate) fn contents(&self) -> Vec<(Bytes, Bytes, u64)> {
        let rows = self.rows.lock().unwrap();
        (rows
            .iter()
            .map(|row| (row.head.clone(), row.data.clone(), row.expires_at)))
        .collect()
    }

    async fn rows(&self) -> MutexGuard<'_, Vec<Row>> {
        let delay = [0, 0, 0, 1, 1, 4][self.random.lock().unwrap().usize(..6)];
        self.time.pass(delay).await;
        self.rows.lock().unwrap()
    }
}

fn find(rows: &mut [Row], key: Handle) -> Option<&mut Row> {
    rows.iter_mut().find(|row| row.key == key)
}

#[async_trait]
impl Store for SlowStore {
    async fn load(&self, key: Handle) -> Result<Option<Stored>, StoreError> {
        Ok(find(&mut self.rows().await, key).map(|row| row.stored()))
    }

    async fn lock(&self, key: Handle, lease: Lease) -> Result<Locked, StoreError> {
        Ok(match find(&mut self.rows().await, key) {
            None => Locked::Missing,
            Some(row) if row.holder.is_some_and(|token| token != lease.token) => Locked::Busy,
            Some(row) => {
                row.holder = Some(lease.token);
                Locked::Acquired(row.stored())
            }
        })
    }

    async fn extend(&self, key: Handle, lease: Lease) -> Result<bool, StoreError> {
        Ok(find(&mut self.rows().await, key).is_some_and(|row| row.holder == Some(lease.token)))
    }

    async fn unlock(&self, key: Handle, token: u64) -> Result<(), StoreError> {
        if let Some(row) = find(&mut self.rows().await, key) {
            row.holder.take_if(|holder| *holder == token);
        }
        Ok(())
    }

    async fn create(
        &self,
        key: Handle,
        write: Write,
        listing: Option<Listing>,
    ) -> Result<bool, StoreError> {
        let mut rows = self.rows().await;
        if let Some(row) = find(&mut rows, key) {
            return Ok(row.revision == write.revision);
        }
        rows.push(Row {
            key,
            owner: listing.map(|listing| listing.owner),
            revision: write.revision,
            head: write.head,
            data: write.data.unwrap_or_default(),
            expires_at: write.expires_at,
            holder: None,
        });
        Ok(true)
    }

    async fn update(
        &self,
        key: Handle,
        expected: u64,
        write: Write,
        fence: Option<u64>,
    ) -> Result<Updated, StoreError> {
        Ok(match find(&mut self.rows().await, key) {
            None => Updated::Missing,
            Some(row) if row.revision == write.revision => Updated::Done,
            Some(row) if fence.is_some() && row.holder != fence => Updated::LeaseLost,
            Some(row) if row.revision != expected => Updated::Conflict(row.stored()),
            Some(row) => {
                row.holder
                    .take_if(|_| fence.is_some() && !write.keeps_lock());
                self.relayed_writes
                    .fetch_add(write.keeps_lock().into(), Relaxed);
                row.revision = write.revision;
                row.head = write.head;
                row.data = write.data.unwrap_or_else(|| row.data.clone());
                row.expires_at = write.expires_at;
                Updated::Done
            }
        })
    }

    async fn delete(&self, key: Handle) -> Result<(), StoreError> {
        self.rows().await.retain(|row| row.key != key);
        Ok(())
    }

    async fn list(&self, owner: Owner) -> Result<Vec<(Handle, Bytes)>, StoreError> {
        let rows = self.rows().await;
        let listed = rows.iter().filter(|row| row.owner == Some(owner));
        Ok(listed.map(|row| (row.key, row.head.clone())).collect())
    }

    async fn scan(&self, _: Option<Bytes>) -> Result<Page, StoreError> {
        let rows = self.rows().await;
        Ok(Page::new(
            rows.iter().map(|row| (row.key, row.head.clone())).collect(),
            None,
        ))
    }

    async fn sweep(&self, before: u64, limit: usize) -> Result<usize, StoreError> {
        let mut rows = self.rows().await;
        Ok(rows
            .extract_if(.., |row| row.expires_at <= before)
            .take(limit)
            .count())
    }
}
