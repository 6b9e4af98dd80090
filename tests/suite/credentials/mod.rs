//! Session IDs and remember-me keys.

mod id_transport;
mod remember;
