//! The rules behind Handstamp. No I/O, no async and no clock: `now` and randomness come in, decisions
//! go out.
//!
//! Apps depend on the `handstamp` crate. Only what that crate re-exports is a stable interface; the
//! rest of this one serves Handstamp's own fronts and changes with them.

pub mod binding;
pub mod config;
pub mod cookie;
pub mod credential;
pub mod csrf;
pub mod error;
pub mod format;
pub mod header;
pub mod html;
#[cfg(feature = "php")]
pub mod php;
pub mod plan;
pub mod record;
pub mod report;
pub mod request;
pub mod rules;
#[cfg(feature = "proxy")]
pub mod seal;
pub mod serialized;
pub mod settings;
pub mod site;
pub mod time;
