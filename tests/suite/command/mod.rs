//! The `handstamp` command.

mod audit;
mod check;
mod report;
mod sessions;
