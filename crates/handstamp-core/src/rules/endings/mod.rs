//! What ends a login, and how an ending keeps up with requests that race it.

pub(super) mod abandoned;
pub mod ending;
pub(super) mod halt;
pub(super) mod logout;
