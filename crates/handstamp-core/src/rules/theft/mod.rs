//! Who is accused of theft, and what follows.

pub(super) mod evidence;
pub mod incidents;
pub(super) mod response;
pub(super) mod rivals;
pub(super) mod unclaimed_key;
pub(super) mod went_back;
