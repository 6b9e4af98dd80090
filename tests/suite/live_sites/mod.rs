//! Switching Handstamp on at a live site.

mod situations;
mod watch;
