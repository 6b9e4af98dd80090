//! The cookies that marks travel in. Each has a name of its own, so that no slow reply overwrites a later one. That name is
//! the ID's with `-m` and the mark, and the value is a MAC of the mark.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use hmac::Mac;

use crate::{
    credential::{Purpose, Secret},
    record::Mark,
    time::Millis,
};

const TAG: usize = 12;

impl Mark {
    /// A new one. It is later than all of these, whatever the clocks of other proxies say.
    pub fn after(earlier: impl Iterator<Item = Self>, now: Millis, random: [u8; 9]) -> Self {
        let made = |mark: Self| {
            mark.0[..6]
                .iter()
                .fold(0, |number, &byte| number << 8 | Millis::from(byte))
        };
        let mut bytes = random;
        bytes[..6].copy_from_slice(
            &earlier
                .max()
                .map_or(now, |last| now.max(made(last) + 1))
                .to_be_bytes()[2..],
        );
        Self(bytes)
    }

    /// What follows the name of the ID's cookie.
    pub fn suffix(self) -> String {
        format!("-m{}", URL_SAFE_NO_PAD.encode(self.0))
    }

    pub(super) fn named(suffix: &[u8]) -> Option<Self> {
        crate::format::from_base64(suffix.strip_prefix(b"-m")?).map(Self)
    }

    /// Its value, in the session with this secret.
    pub fn value(self, secret: &Secret) -> String {
        URL_SAFE_NO_PAD.encode(&secret.mac(Purpose::Mark, &self.0).finalize().into_bytes()[..TAG])
    }

    pub(super) fn is_signed(self, value: &[u8], secret: &Secret) -> bool {
        crate::format::from_base64::<TAG>(value).is_some_and(|tag| {
            secret
                .mac(Purpose::Mark, &self.0)
                .verify_truncated_left(&tag)
                .is_ok()
        })
    }
}
