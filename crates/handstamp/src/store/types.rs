//! What goes into and comes out of a store.

use std::{fmt, time::Duration};

use bytes::Bytes;

use crate::Handle;

/// The name of a list of records, such as one user's. Its bytes are evenly spread.
pub type Owner = [u8; 16];

/// A record as it is stored.
#[derive(Clone, PartialEq, Eq)]
pub struct Stored {
    pub(crate) revision: u64,
    pub(crate) head: Bytes,
    pub(crate) data: Bytes,
}

impl Stored {
    /// A record from the parts that were last written.
    pub fn new(revision: u64, head: impl Into<Bytes>, data: impl Into<Bytes>) -> Self {
        Self {
            revision,
            head: head.into(),
            data: data.into(),
        }
    }

    /// The same, in one buffer.
    pub(crate) fn copied(revision: u64, head: &[u8], data: &[u8]) -> Self {
        let mut both = Bytes::from([head, data].concat());
        Self {
            revision,
            head: both.split_to(head.len()),
            data: both,
        }
    }
}

impl fmt::Debug for Stored {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stored")
            .field("revision", &self.revision)
            .finish_non_exhaustive()
    }
}

/// A record's new content.
#[derive(Clone)]
#[non_exhaustive]
pub struct Write {
    /// Names this write. It is unique, and not ordered.
    pub revision: u64,
    /// The bookkeeping.
    pub head: Bytes,
    /// The app's data. `None` keeps what is there, which for a new record is nothing.
    pub data: Option<Bytes>,
    /// From when [`sweep`](super::Store::sweep) may take it, in milliseconds since the Unix epoch.
    pub expires_at: u64,
    /// How long to keep it, for a store whose records expire by themselves. Never zero.
    pub ttl: Duration,
    /// Set if a fenced update is to leave its lock held. A store may start this lease's time anew.
    /// It is set only for a [built-in](super::Store::as_built_in) store.
    #[allow(dead_code, reason = "the memory store has no use for it")]
    pub(crate) keeps_lock: Option<Lease>,
    /// Whether it may use the space that a store keeps back when it is nearly full.
    #[allow(dead_code, reason = "only SQLite keeps any back")]
    pub(crate) has_priority: bool,
}

#[cfg(feature = "internal")]
impl Write {
    /// For a store behind [`batched`](super::batched).
    #[doc(hidden)]
    pub fn keeps_lock(&self) -> bool {
        self.keeps_lock.is_some()
    }
}

impl fmt::Debug for Write {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Write")
            .field("revision", &self.revision)
            .finish_non_exhaustive()
    }
}

/// The list that a new record joins.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Listing {
    /// Whose list it is.
    pub owner: Owner,
    /// After this long the record may drop off the list.
    pub ttl: Duration,
}

/// A claim on a record's lock.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Lease {
    /// Names the holder. It is unique.
    pub token: u64,
    /// How long the lock is held unless it is extended.
    pub duration: Duration,
}

/// The answer to [`lock`](super::Store::lock).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Locked {
    /// The lock is taken, and this is the record.
    Acquired(Stored),
    /// Another holds it.
    Busy,
    /// There is no such record. Nothing was written.
    Missing,
}

/// The answer to [`update`](super::Store::update).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Updated {
    /// It is stored.
    Done,
    /// The record has changed, to this.
    Conflict(Stored),
    /// The lock is no longer held under the fence.
    LeaseLost,
    /// There is no such record.
    Missing,
}

/// One page of a [`scan`](super::Store::scan).
pub struct Page {
    pub(crate) heads: Vec<(Handle, Bytes)>,
    pub(crate) next: Option<Bytes>,
}

impl Page {
    /// Keys and heads, and the store's own cursor for the next page unless this is the last.
    pub fn new(heads: Vec<(Handle, Bytes)>, next: Option<Bytes>) -> Self {
        Self { heads, next }
    }
}

impl fmt::Debug for Page {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Page({} records)", self.heads.len())
    }
}
