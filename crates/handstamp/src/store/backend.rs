//! What a built-in store does for [the batcher](super::batch): many steps in one call.

use async_trait::async_trait;
use bytes::Bytes;

use super::{Lease, Listing, Owner, Page, StoreError, Stored, Write};
use crate::Handle;

/// One call of [`Store`](super::Store) on one key.
#[derive(Clone)]
pub(super) enum Step {
    Load(Extent),
    Lock(Lease),
    Extend(Lease),
    Unlock(u64),
    Create(
        Write,
        #[allow(dead_code, reason = "Redis has listed it already")] Option<Owner>,
    ),
    Update {
        expected: u64,
        write: Write,
        fence: Option<u64>,
    },
    Delete,
}

/// How much of a record is read.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Extent {
    Whole,
    /// All but its data.
    Head,
}

/// How steps of one kind reach a store.
#[derive(Clone, Copy, PartialEq)]
#[allow(dead_code, reason = "each store uses what concerns it")]
pub(super) enum Flow {
    /// In batches, each of which leaves when the last has been answered.
    InTurn,
    /// In batches that need not wait for earlier ones, since they keep their order.
    Pipelined,
    /// In batches that take less time than a hand-over to another thread, and never wait.
    InPlace,
    /// One by one.
    Alone,
}

impl Step {
    pub(super) fn data_length(&self) -> usize {
        match self {
            Self::Create(write, _) | Self::Update { write, .. } => {
                write.data.as_ref().map_or(0, Bytes::len)
            }
            _ => 0,
        }
    }
}

/// What became of a [`Step`].
pub(super) enum Outcome {
    Done,
    /// The record: read, locked, or in conflict with an update.
    Record(Stored),
    /// The lock is another's or was lost, or the key is taken.
    Refused,
    Missing,
    /// The store has no space for it, and says so in these words.
    #[cfg(any(feature = "sqlite", feature = "redis"))]
    Full(&'static str),
    /// Another program holds the record, so the step was not made.
    #[cfg(feature = "postgres")]
    Stuck,
}

impl Outcome {
    #[cfg(any(feature = "sqlite", feature = "internal"))]
    pub(super) fn done_if(is_done: bool) -> Self {
        if is_done { Self::Done } else { Self::Refused }
    }

    /// Reads the code that a server-side script answers with.
    #[cfg(any(feature = "redis", feature = "postgres"))]
    pub(super) fn from_code(code: i64) -> Result<Self, StoreError> {
        match code {
            0 => Ok(Self::Done),
            1 => Ok(Self::Refused),
            2 => Ok(Self::Missing),
            #[cfg(feature = "redis")]
            3 => Ok(Self::Full("Redis is full; raise its maxmemory")),
            _ => Err(unexpected()),
        }
    }
}

pub(super) type Steps = Vec<(Handle, Step)>;

/// A store that takes many steps at once. It must heed [`Write::keeps_lock`].
#[async_trait]
pub(super) trait Backend: Send + Sync + 'static {
    /// Makes a step that needs no waiting. `None` leaves it to `read` or `write`.
    fn at_once(&self, _key: Handle, _step: &Step) -> Result<Option<Outcome>, StoreError> {
        Ok(None)
    }

    /// One outcome for each key, in order.
    async fn read(&self, keys: Vec<Handle>, extent: Extent) -> Result<Vec<Outcome>, StoreError>;

    /// One outcome for each step, in order. None of them is a load.
    async fn write(&self, steps: Steps) -> Result<Vec<Outcome>, StoreError>;

    fn flow(&self, _step: &Step) -> Flow {
        Flow::InTurn
    }

    async fn tend_leases(&self) -> Result<(), StoreError> {
        Ok(())
    }

    /// Lists a record that is about to be created, where the two cannot be one step.
    async fn enlist(&self, _key: Handle, _listing: Listing) -> Result<(), StoreError> {
        Ok(())
    }

    /// Whether [`enlist`](Self::enlist) does anything.
    fn lists_apart(&self) -> bool {
        false
    }

    /// See [`Store::cursor_at`](super::Store::cursor_at).
    fn cursor_at(&self, _random: u64) -> Option<Bytes> {
        None
    }

    async fn list(&self, owner: Owner) -> Result<Vec<(Handle, Bytes)>, StoreError>;
    async fn scan(&self, cursor: Option<Bytes>) -> Result<Page, StoreError>;
    async fn sweep(&self, before: u64, limit: usize) -> Result<usize, StoreError>;
}

pub(super) fn unexpected() -> StoreError {
    StoreError::new("the session store gave an answer that does not fit the question")
}
