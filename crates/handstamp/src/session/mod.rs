//! What handlers hold: one type to read a session, and one to change it.

mod account;
mod changing;
mod exclusive;
mod lifetime;
mod login;
mod read;
mod view;
mod watch;
mod write;

pub use read::Session;
pub use write::SessionMut;
