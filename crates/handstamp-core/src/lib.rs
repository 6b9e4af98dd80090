//! The rules behind Handstamp. No I/O, no async and no clock: `now` and randomness come in, decisions
//! go out.
//!
//! Apps depend on the `handstamp` crate. Only what that crate re-exports is a stable interface; the
//! rest of this one serves Handstamp's own fronts and changes with them.

pub mod agent;
pub mod app;
pub mod binding;
pub mod cache;
pub mod carriers;
pub mod carry;
pub mod cause;
pub mod config;
pub mod cookie;
pub mod counts;
pub mod csrf;
pub mod data;
pub mod device;
pub mod error;
pub mod format;
pub mod header;
pub mod hosts;
pub mod html;
pub mod id;
pub mod incident;
pub mod life;
pub mod lifecycle;
pub mod login;
pub mod login_data;
mod marks;
mod origin;
#[cfg(feature = "php")]
pub mod php;
pub mod plan;
pub mod realm;
pub mod record;
pub mod request;
pub mod rules;
#[cfg(feature = "proxy")]
pub mod seal;
pub mod serialized;
pub mod settings;
pub mod site;
pub mod time;
