//! What an ID or a key is worth, and when an ID changes.

pub mod arrival;
pub(super) mod open;
pub(super) mod renewal;
pub mod reply;
pub mod verdict;
