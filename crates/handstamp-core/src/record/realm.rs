//! Keeping the records of several managers apart in one store.
//!
//! A realm masks every key and list, so that no ID or user of another realm leads to its records. It
//! also marks each head, so that a walk over the whole store can tell whose a record is.

use bytes::Bytes;

use crate::{
    credential::{Handle, named_handle},
    error::{ConfigError, invalid},
    record::login::Owner,
};

/// The first byte of a marked head. No format has this version.
const MARKED: u8 = 0x80;

/// One manager's part of a store.
pub struct Realm {
    mask: [u8; 32],
    mark: Vec<u8>,
}

/// Whether a head that a manager meets in the store is another realm's.
pub fn is_foreign(head: &[u8]) -> bool {
    head.first() == Some(&MARKED)
}

impl Realm {
    /// The realm of this name.
    pub fn new(name: &str) -> Result<Self, ConfigError> {
        if name.is_empty() {
            return invalid("a realm needs a name");
        }
        let mark = named_handle("realm mark", name.as_bytes());
        Ok(Self {
            mask: *named_handle("realm", name.as_bytes()).as_bytes(),
            mark: [&[MARKED], &mark.as_bytes()[..8]].concat(),
        })
    }

    /// Turns a handle into the store's key. The mask is an XOR, so this also turns the key back into the handle.
    pub fn key(&self, handle: Handle) -> Handle {
        Handle::from_bytes(self.masked(*handle.as_bytes()))
    }

    /// The store's name for a list.
    pub fn list(&self, owner: Owner) -> Owner {
        self.masked(owner)
    }

    fn masked<const N: usize>(&self, bytes: [u8; N]) -> [u8; N] {
        std::array::from_fn(|i| bytes[i] ^ self.mask[i])
    }

    /// A head as it is stored.
    pub fn mark(&self, head: &[u8]) -> Bytes {
        [&self.mark, head].concat().into()
    }

    /// A stored head without its mark, if it is this realm's.
    pub fn unmark(&self, head: &Bytes) -> Option<Bytes> {
        head.strip_prefix(&self.mark[..])
            .map(|own| head.slice_ref(own))
    }
}
