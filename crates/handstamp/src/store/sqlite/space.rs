//! Keeping the log short, and keeping space on the volume to get back from full.
//!
//! Even a deletion needs space in the log, and the log is emptied only by copying it into the database. So new data is
//! refused while there is still space for both.

use std::{
    fs::File,
    path::Path,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension, Result};

use super::{connections::give_up_at, rows::row_id};
use crate::{Handle, store::backend::Step};

/// SQLite starts its log anew only at a moment when nobody uses it, which under load may never come.
const MAX_LOG: u64 = 64 << 20;
const RESERVE: u64 = 8 << 20;
/// What a step may write beside its data.
const PAGES: u64 = 32 << 10;
/// Our own reads are over long before this. A backup's is not, and writers must not wait for that.
const PATIENCE: Duration = Duration::from_millis(250);
/// On a full volume the log cannot grow, so its size does not tell when to try again.
const RETRY: Duration = Duration::from_secs(5);

/// The database's log.
pub(super) struct Log {
    file: Option<File>,
    /// When a reader last kept it from being emptied, and its size then.
    blocked: Mutex<Option<(Instant, u64)>>,
}

/// The space that one transaction has.
#[derive(Clone, Copy)]
pub(super) struct Space {
    log: u64,
    /// What is free once the log has been copied.
    spare: u64,
    reserve: u64,
}

/// The free and the total bytes of a file's volume.
#[cfg(unix)]
fn volume(file: &File) -> Option<(u64, u64)> {
    let volume = rustix::fs::fstatvfs(file)
        .ok()
        .filter(|it| it.f_blocks > 0)?;
    let bytes = |blocks: u64| blocks.saturating_mul(volume.f_frsize);
    let may_use_all = bytes(volume.f_bavail) < MAX_LOG * 4 && rustix::process::geteuid().is_root();
    let free = if may_use_all {
        volume.f_bfree
    } else {
        volume.f_bavail
    };
    Some((bytes(free), bytes(volume.f_blocks)))
}

#[cfg(not(unix))]
fn volume(_: &File) -> Option<(u64, u64)> {
    None
}

/// The most that a step takes, in the log and then in the database.
pub(super) fn need(step: &Step) -> u64 {
    2 * step.data_length() as u64 + PAGES
}

impl Log {
    /// SQLite locks no byte of its log, so opening and closing that file drops none of its locks.
    pub(super) fn open(path: &Path) -> Self {
        Self {
            file: File::open(path).ok(),
            blocked: Mutex::default(),
        }
    }

    pub(super) fn space(&self) -> Space {
        let file = self.file.as_ref();
        let log = file
            .and_then(|file| file.metadata().ok())
            .map_or(0, |it| it.len());
        let (free, total) = file.and_then(volume).unwrap_or((u64::MAX, u64::MAX));
        Space {
            log,
            spare: free.saturating_sub(log),
            reserve: RESERVE.min(total / 8),
        }
    }

    /// Whether it must be emptied before steps that need this many bytes.
    pub(super) fn is_due(&self, space: Space, bytes: u64) -> bool {
        let is_tight = space.spare < space.reserve + bytes && space.log + bytes > space.reserve / 8;
        let is_blocked = |(at, size): (Instant, u64)| {
            (size..size * 3 / 2).contains(&space.log) && !(is_tight && at.elapsed() > RETRY)
        };
        (space.log > MAX_LOG || (is_tight && space.log > 0))
            && !self.blocked.lock().is_some_and(is_blocked)
    }

    /// Empties it, or waits until another process has. If that fails, the write is tried all the same.
    pub(super) fn empty(&self, writer: &Connection, bytes: u64, deadline: Instant) {
        // These are whether it was held up, and the log's pages, which are unknown while another process is at work.
        let checkpoint = |sql| writer.query_row(sql, [], |row| <(bool, i64)>::try_from(row));
        let until = deadline - deadline.saturating_duration_since(Instant::now()) / 2;
        while Instant::now() < until && self.is_due(self.space(), bytes) {
            // The first does most of the copying, and holds no writer up.
            let emptied = checkpoint("PRAGMA wal_checkpoint(PASSIVE)").and_then(|copied| {
                give_up_at(Instant::now() + PATIENCE);
                if copied.0 {
                    Ok(copied)
                } else {
                    checkpoint("PRAGMA wal_checkpoint(TRUNCATE)")
                }
            });
            match emptied {
                Ok((true, -1)) => std::thread::sleep(Duration::from_millis(2)),
                Ok((true, _)) => {
                    return *self.blocked.lock() = Some((Instant::now(), self.space().log));
                }
                Ok((false, _)) | Err(_) => return *self.blocked.lock() = None,
            }
        }
    }
}

impl Space {
    /// How many deletions fit in.
    pub(super) fn steps(self) -> usize {
        usize::try_from(self.spare / PAGES)
            .unwrap_or(usize::MAX)
            .max(1)
    }

    /// Takes the space for a step, and says whether there is any. Locks and endings are never refused.
    pub(super) fn take(
        &mut self,
        connection: &Connection,
        key: Handle,
        step: &Step,
    ) -> Result<bool> {
        let length = step.data_length() as u64;
        let spare = self.spare.saturating_sub(need(step));
        let (write, is_new) = match step {
            _ if spare >= self.reserve => (None, false),
            Step::Create(write, _) => (Some(write), true),
            Step::Update { write, .. } => (Some(write).filter(|_| length > 0), false),
            _ => (None, false),
        };
        if let Some(write) = write {
            let sql = "SELECT length(data) FROM records WHERE id = ?";
            let stored: Option<u32> = connection
                .query_row(sql, [row_id(key)], |row| row.get(0))
                .optional()?;
            let sql =
                "SELECT freelist_count * page_size FROM pragma_freelist_count, pragma_page_size";
            let unused: i64 = connection.query_row(sql, [], |row| row.get(0))?;
            let grows = is_new || stored.is_some_and(|stored| length > stored.into());
            let kept = if write.has_priority {
                self.reserve / 2
            } else {
                self.reserve
            };
            if spare == 0 || (grows && spare + unused.cast_unsigned() < kept) {
                return Ok(false);
            }
        }
        self.spare = spare;
        Ok(true)
    }
}
