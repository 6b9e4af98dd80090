//! Device Bound Session Credentials: their settings, and what travels in requests.

mod options;
mod signed_time;
#[cfg(feature = "device-binding")]
pub mod token;

pub use options::{BindingRules, DeviceBinding, REFRESH, REGISTER, local};
pub use signed_time::{Kind, SignedTime};
