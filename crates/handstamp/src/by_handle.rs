//! A hash map whose keys are handles.

use std::{
    collections::HashMap,
    hash::{BuildHasherDefault, Hasher},
};

use crate::Handle;

/// Handles are SHA-256 digests, so hashing them again would add nothing.
#[derive(Default)]
pub(crate) struct Digest(u64);

impl Hasher for Digest {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes
            .iter()
            .fold(self.0, |hash, &byte| hash.rotate_left(8) ^ u64::from(byte));
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

pub(crate) type ByHandle<T> = HashMap<Handle, T, BuildHasherDefault<Digest>>;
