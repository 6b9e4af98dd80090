//! Remember-me keys.

pub(super) mod key_use;
pub(super) mod remember;
pub(super) mod restore;
pub(super) mod spend;
