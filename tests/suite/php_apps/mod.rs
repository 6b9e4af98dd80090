//! Debian's PHP apps, unmodified, in a real browser.

mod as_save_handler;
mod guarded;
mod harness;
mod installed;
mod switching_on;
