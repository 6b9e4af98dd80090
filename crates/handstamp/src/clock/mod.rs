//! Where `now` comes from.

#[cfg(feature = "testing")]
pub(crate) mod manual;

use std::time::SystemTime;

use handstamp_core::time::{Millis, millis};

#[derive(Debug, Clone)]
pub(crate) enum Clock {
    System,
    #[cfg(feature = "testing")]
    Manual(manual::ManualClock),
}

impl Clock {
    pub(crate) fn now(&self) -> Millis {
        match self {
            Self::System => millis(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()),
            #[cfg(feature = "testing")]
            Self::Manual(clock) => clock.millis(),
        }
    }
}
