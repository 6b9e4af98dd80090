//! Device Bound Session Credentials: their settings, and what travels in requests.

mod options;
mod stamped;
#[cfg(feature = "device-binding")]
pub mod token;

pub use options::{DeviceBinding, REFRESH, REGISTER, Rules};
pub use stamped::{Kind, Stamped};
