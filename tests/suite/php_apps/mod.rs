//! Debian's PHP apps, unmodified, in a real browser.

mod guarded;
mod harness;
mod own_handler;
