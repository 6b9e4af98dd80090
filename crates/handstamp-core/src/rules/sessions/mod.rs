//! What is stored in a session, in which session, and for how long.

pub mod activity;
pub(super) mod replace;
pub mod retention;
pub mod write;
