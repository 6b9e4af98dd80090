//! SQLite in WAL mode: reads on the caller's thread, writes committed in groups.

mod byte_locks;
#[cfg(feature = "internal")]
mod check;
mod connections;
mod file;
mod file_leases;
mod first_release;
mod leases;
mod place;
mod removal;
mod rows;
mod space;
mod steps;
mod version;

use std::{
    fs::File,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::Instant,
};

use async_trait::async_trait;
use bytes::Bytes;
use handstamp_core::time::millis;
use parking_lot::{MappedRwLockReadGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};
use rusqlite::Connection;

#[cfg(feature = "internal")]
pub(super) use self::check::check;
use self::{
    connections::{Connections, Synchronous},
    leases::Leases,
    rows::key_and_head,
    space::Space,
};
use super::{
    Options, Owner, Page, StoreError,
    backend::{Backend, Extent, Flow, Outcome, Step, Steps},
    url::StoreUrl,
};
use crate::{Handle, clock::Clock};

const PAGE: usize = 1000;
/// A step writes about one page, and a checkpoint comes after 2,048.
const FLUSH_EVERY: usize = 400;
/// How many milliseconds a busy server goes without looking whether its files are still there.
const TRUST: u64 = 10;

pub(super) struct Sqlite(Arc<Database>);

struct Database {
    path: PathBuf,
    synchronous: Synchronous,
    options: Options,
    /// `None` while the files are gone and cannot be made again.
    connections: RwLock<Option<Connections>>,
    opened: Instant,
    /// Until when, counted from `opened`, the files are taken to be in place.
    trusted_until: AtomicU64,
    steps_made: AtomicUsize,
}

pub(super) async fn open(mut url: StoreUrl, options: Options) -> Result<Sqlite, StoreError> {
    // `mode=rwc` is what sqlx users paste, and what we do anyway.
    url.parameters
        .retain(|(name, value)| (name.as_str(), value.as_str()) != ("mode", "rwc"));
    let synchronous = match url
        .take("synchronous")
        .map(|level| level.to_ascii_lowercase())
        .as_deref()
    {
        None | Some("normal") => Synchronous::Normal,
        Some("full") => Synchronous::Full,
        Some(_) => {
            return Err(StoreError::new(
                "bad store URL: synchronous must be normal or full",
            ));
        }
    };
    url.finish("synchronous")?;
    if let Some(risk) = version::risk(rusqlite::version_number()) {
        tracing::warn!(version = rusqlite::version(), "{risk}; {}", version::REMEDY);
    }
    let open = move || {
        let connections = Connections::open(url.path.as_ref(), synchronous, options)?;
        Ok(Sqlite(Arc::new(Database {
            path: connections.path.clone(),
            synchronous,
            options,
            connections: RwLock::new(Some(connections)),
            opened: Instant::now(),
            trusted_until: AtomicU64::new(0),
            steps_made: AtomicUsize::new(0),
        })))
    };
    off_thread(options, open).await
}

async fn off_thread<T: Send + 'static>(
    options: Options,
    work: impl FnOnce() -> Result<T, StoreError> + Send + 'static,
) -> Result<T, StoreError> {
    if options.one_at_a_time {
        return work();
    }
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|cause| StoreError::caused_by("SQLite's task stopped", cause))?
}

/// What a process wants of the database.
#[derive(Clone, Copy, PartialEq)]
enum Access {
    Read,
    Write,
}

impl Database {
    /// Connections to the files that are at the path now, so that all processes use one database.
    fn connections(
        &self,
        access: Access,
    ) -> Result<MappedRwLockReadGuard<'_, Connections>, StoreError> {
        let now = millis(self.opened.elapsed());
        let is_trusted = now < self.trusted_until.load(Relaxed);
        let is_in_place =
            |open: &&Connections| match (is_trusted, self.options.one_at_a_time, access) {
                (true, false, _) => true,
                // Without its log or index, the database still reads right for these few milliseconds.
                (true, true, Access::Read) => open.files.is_database_in_place(),
                _ => open.files.are_in_place(),
            };
        if let Ok(open) = RwLockReadGuard::try_map(self.connections.read(), |open| {
            open.as_ref().filter(is_in_place)
        }) {
            if !is_trusted {
                self.trusted_until.store(now + TRUST, Relaxed);
            }
            return Ok(open);
        }
        let mut connections = self.connections.write();
        if let Some(stale) = connections.take_if(|open| !open.files.are_in_place()) {
            let path = self.path.display();
            tracing::warn!(%path, "the session store's files were removed or replaced, so it is opened anew");
            stale.abandon();
        }
        if connections.is_none() {
            *connections = Some(Connections::open(
                &self.path,
                self.synchronous,
                self.options,
            )?);
        }
        let is_sound = |open: &&Connections| open.files.are_in_place();
        RwLockReadGuard::try_map(RwLockWriteGuard::downgrade(connections), |open| {
            open.as_ref().filter(is_sound)
        })
        .map_err(|_| {
            StoreError::new(format!(
                "the files of {} keep changing",
                self.path.display()
            ))
        })
    }

    fn read<T>(
        &self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T>,
    ) -> Result<T, StoreError> {
        self.connections(Access::Read)?.read(work)
    }
}

impl Sqlite {
    /// Writers wait for a checkpoint, and that waits until the log is on the disk. So the log is sent
    /// there in the background while it grows.
    fn flush_ahead(&self, steps: usize) {
        let before = self.0.steps_made.fetch_add(steps, Relaxed);
        if self.0.options.one_at_a_time || before % FLUSH_EVERY + steps < FLUSH_EVERY {
            return;
        }
        let [_, log, _] = removal::paths(&self.0.path);
        // If it fails, the checkpoint does all the work, and reports the error.
        tokio::task::spawn_blocking(move || File::open(log).and_then(|log| log.sync_data()));
    }

    async fn transact<T: Send + 'static>(
        &self,
        bytes: u64,
        work: impl FnOnce(&Connection, &mut Leases<'_>, Space) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let database = self.0.clone();
        let deadline = Instant::now() + self.0.options.timeout;
        off_thread(self.0.options, move || {
            database
                .connections(Access::Write)?
                .transact(deadline, bytes, work)
        })
        .await
    }
}

#[async_trait]
impl Backend for Sqlite {
    /// A look-up takes microseconds, less than a hand-over to another thread.
    fn at_once(&self, key: Handle, step: &Step) -> Result<Option<Outcome>, StoreError> {
        match *step {
            Step::Load(extent) if self.0.options.one_at_a_time => self
                .0
                .read(|connection| steps::load(connection, key, extent).map(Some)),
            Step::Lock(lease) => {
                let open = self.0.connections(Access::Read)?;
                let Some(files) = &open.file_leases else {
                    return Ok(None);
                };
                open.read_before_write(|connection| {
                    leases::lock_at_once(connection, files, key, lease)
                })
            }
            Step::Unlock(token) => {
                let open = self.0.connections.read();
                let is_done = open
                    .as_ref()
                    .is_some_and(|open| open.unlock_at_once(key, token));
                Ok(is_done.then_some(Outcome::Done))
            }
            _ => Ok(None),
        }
    }

    async fn read(&self, keys: Vec<Handle>, extent: Extent) -> Result<Vec<Outcome>, StoreError> {
        (self.0).read(|connection| steps::load_all(connection, &keys, extent))
    }

    /// Loads that share a transaction save two system calls each, and keep SQLite's code in the processor's cache.
    fn flow(&self, step: &Step) -> Flow {
        match step {
            Step::Load(_) => Flow::InPlace,
            _ => Flow::InTurn,
        }
    }

    async fn write(&self, steps: Steps) -> Result<Vec<Outcome>, StoreError> {
        self.flush_ahead(steps.len());
        let bytes = steps.iter().map(|(_, step)| space::need(step)).sum();
        self.transact(bytes, |connection, leases, mut space| {
            if steps.iter().any(|(_, step)| matches!(step, Step::Lock(_))) {
                leases.make_way()?;
            }
            let apply = |(key, step)| match space.take(connection, key, &step)? {
                true => steps::apply(connection, leases, key, step),
                false => Ok(Outcome::Full(
                    "the volume of the SQLite store is full; give it more space",
                )),
            };
            steps.into_iter().map(apply).collect()
        })
        .await
    }

    async fn tend_leases(&self) -> Result<(), StoreError> {
        let is_due = {
            // An idle process does not make the files anew if they have been removed.
            let open = self.0.connections.read();
            let Some(
                open @ Connections {
                    file_leases: Some(files),
                    ..
                },
            ) = &*open
            else {
                return Ok(());
            };
            files.free_those_that_ran_out(Clock::System.now());
            open.files.are_in_place() && open.read(first_release::is_cover_in_the_way)?
        };
        if is_due {
            self.transact(0, |_, leases, _| leases.make_way()).await?;
        }
        Ok(())
    }

    async fn list(&self, owner: Owner) -> Result<Vec<(Handle, Bytes)>, StoreError> {
        self.0.read(|connection| {
            let mut query =
                connection.prepare_cached("SELECT key, head FROM records WHERE owner = ?")?;
            query.query_map([owner], key_and_head)?.collect()
        })
    }

    fn cursor_at(&self, random: u64) -> Option<Bytes> {
        Some(random.to_be_bytes().to_vec().into())
    }

    async fn scan(&self, cursor: Option<Bytes>) -> Result<Page, StoreError> {
        let mut from = cursor
            .and_then(|cursor| cursor.first_chunk().copied())
            .map_or(i64::MIN, i64::from_be_bytes);
        let database = self.0.clone();
        let page = move |connection: &Connection| {
            let sql = "SELECT key, head, id FROM records WHERE id >= ? ORDER BY id LIMIT ?";
            let mut query = connection.prepare_cached(sql)?;
            let rows = query.query_map((from, PAGE as i64), |row| {
                from = row.get(2)?;
                key_and_head(row)
            })?;
            let heads = rows.collect::<rusqlite::Result<Vec<_>>>()?;
            let next = from
                .checked_add(1)
                .filter(|_| heads.len() == PAGE)
                .map(|next| next.to_be_bytes().to_vec().into());
            Ok(Page::new(heads, next))
        };
        off_thread(self.0.options, move || database.read(page)).await
    }

    async fn sweep(&self, before: u64, limit: usize) -> Result<usize, StoreError> {
        self.0.connections(Access::Write)?.files.touch();
        // A PHP worker sweeps in its first request, which must not wait for other writers in vain.
        if !(self.0).read(|connection| steps::has_garbage(connection, before))? {
            return Ok(0);
        }
        let mut swept = 0;
        loop {
            let left = limit - swept;
            let sweep = move |connection: &Connection, _: &mut Leases<'_>, space: Space| {
                let most = left.min(space.steps());
                Ok((steps::sweep(connection, before, most)?, most))
            };
            let (count, most) = self.transact(0, sweep).await?;
            swept += count;
            if count < most || swept == limit {
                return Ok(swept);
            }
        }
    }
}
