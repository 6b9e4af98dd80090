//! Four checks of the promises in docs/security.md, each of which can find what the others cannot.
//!
//! - [`history`] plays random histories of browsers and thieves against the real manager.
//! - [`apps`] does the same for PHP apps, with our handler and under the guard.
//! - [`proxy`] does the same for apps behind the proxy.
//! - [`explore`] tries every history of a small world against the rules alone.

pub mod apps;
mod device;
pub mod engine;
pub mod explore;
pub mod history;
mod map_store;
pub mod proxy;
mod store;
