//! What the log and `handstamp report` tell an operator.

pub mod cause;
pub mod counts;
