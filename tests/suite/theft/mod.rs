//! Thefts are noticed, and honest users are not accused.

mod evidence;
mod false_alarms;
mod honest_copies;
mod lost_writes;
