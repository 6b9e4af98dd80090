//! Leases that are kept in the kernel's table of file locks, so that taking one writes nothing.
//!
//! Each key has a stretch of the file that stands for time. A lease locks the byte at which it ends,
//! and is refused if another process has locked a byte that is still to come. So a lease runs out
//! even while its process is frozen.

use std::{collections::HashMap, io, ops::Range, path::Path};

use handstamp_core::time::Millis;
use parking_lot::Mutex;

use super::{byte_locks::ByteLocks, rows::row_id};
use crate::Handle;

/// The milliseconds that one byte stands for.
const TICK: Millis = 64;
/// 2^35 ticks from the start of 2024 last until 2093.
const TIME_BITS: u32 = 35;
const FIRST_TICK: Millis = 1_704_067_200_000 / TICK;

/// A key's stretch of the file. One pair of keys in 268 million shares it, and then takes turns.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Stretch(i64);

impl Stretch {
    fn of(key: Handle) -> Self {
        let number = row_id(key).cast_unsigned();
        Self((number >> (TIME_BITS + 1) << TIME_BITS).cast_signed())
    }

    fn whole(self) -> Range<i64> {
        self.0..self.0 + ((1 << TIME_BITS) - 1)
    }

    /// A clock outside the stretch's years gets its first or last byte, so leases still exclude each other.
    fn at(self, time: Millis) -> i64 {
        let tick = (time / TICK).saturating_sub(FIRST_TICK);
        self.0 + tick.min((1 << TIME_BITS) - 2).cast_signed()
    }
}

/// Whether a file lock is the lease, or only keeps others out until the lease's row is committed.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Lease,
    Interim,
}

#[derive(Clone, Copy)]
pub(super) struct FileLease {
    pub(super) key: Handle,
    pub(super) token: u64,
    pub(super) until: Millis,
    pub(super) role: Role,
}

pub(super) struct FileLeases {
    file: ByteLocks,
    /// The kernel does not tell this process's requests apart.
    held: Mutex<HashMap<Stretch, FileLease>>,
}

impl FileLeases {
    /// SQLite locks no byte of its log, so opening and closing that file drops none of its locks.
    pub(super) fn open(log: &Path) -> Option<Self> {
        Some(Self {
            file: ByteLocks::open(log)?,
            held: Mutex::default(),
        })
    }

    /// Takes or renews a lease, unless another is in force.
    pub(super) fn take(&self, file_lease: FileLease, now: Millis) -> io::Result<bool> {
        let stretch = Stretch::of(file_lease.key);
        let mut held = self.held.lock();
        let earlier = held.get(&stretch).filter(|earlier| now < earlier.until);
        if earlier.is_some_and(|earlier| {
            (earlier.key, earlier.token) != (file_lease.key, file_lease.token)
        }) {
            return Ok(false);
        }
        let is_renewal = earlier.is_some();
        // Locking comes before looking, so of two that come at once at least one sees the other.
        self.file.take(stretch.at(file_lease.until))?;
        let future = stretch.at(now)..stretch.whole().end;
        // A holder does not give way to a process that is only trying.
        if !is_renewal && self.file.others_hold(future).unwrap_or(true) {
            held.remove(&stretch);
            return self.file.free(stretch.whole()).and(Ok(false));
        }
        held.insert(stretch, file_lease);
        Ok(true)
    }

    /// This process's lease on the key, even one that has run out.
    pub(super) fn on_key(&self, key: Handle) -> Option<FileLease> {
        let file_lease = self.held.lock().get(&Stretch::of(key)).copied();
        file_lease.filter(|file_lease| file_lease.key == key)
    }

    /// That lease, if it has this token and is no interim one.
    pub(super) fn held_by(&self, key: Handle, token: u64) -> Option<FileLease> {
        (self.on_key(key))
            .filter(|file_lease| file_lease.token == token && file_lease.role == Role::Lease)
    }

    pub(super) fn free(&self, key: Handle, token: u64) {
        let stretch = Stretch::of(key);
        let mut held = self.held.lock();
        if (held.get(&stretch))
            .is_some_and(|file_lease| (file_lease.key, file_lease.token) == (key, token))
        {
            held.remove(&stretch);
            // If this fails, the lease runs out.
            let _ = self.file.free(stretch.whole());
        }
    }

    /// Frees those whose unlock never came.
    pub(super) fn free_those_that_ran_out(&self, now: Millis) {
        for (stretch, _) in self
            .held
            .lock()
            .extract_if(|_, file_lease| file_lease.until <= now)
        {
            let _ = self.file.free(stretch.whole());
        }
    }

    /// Whether no process holds any.
    pub(super) fn are_all_free(&self, now: Millis) -> io::Result<bool> {
        let holds_none = self
            .held
            .lock()
            .values()
            .all(|file_lease| file_lease.until <= now);
        Ok(holds_none && !self.file.others_hold(0..i64::MAX)?)
    }
}
