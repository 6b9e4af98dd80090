//! The keys that the proxies of one store share. The order of fields is the stored format.

use hmac::Mac;
use serde::{Deserialize, Serialize};

use super::{Birth, radix::PLAIN};
use crate::{
    credential::{Id, Locator, Nonce, Purpose, Secret},
    time::{DAY, Millis},
};

/// No cookie lives longer.
const KEPT_FOR: Millis = 400 * DAY;
/// Two symbols name a key.
const NUMBERS: usize = 62 * 62;

/// The present key, and the earlier ones that seals may still have.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Keys {
    /// Tells this store's cookies from those of others.
    tag: [u8; 4],
    present: Key,
    /// Each with the time at which it was replaced.
    earlier: Vec<(Key, Millis)>,
}

/// One of them.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Key {
    number: u16,
    pub(super) cipher: Secret,
    /// What the secret of each session is derived from, since a session is not stored at first.
    sessions: Secret,
}

impl Key {
    pub(super) fn name(&self) -> [u8; 2] {
        let number = usize::from(self.number);
        [PLAIN.symbol(number / 62), PLAIN.symbol(number)]
    }

    pub(crate) fn secret_of(&self, locator: Locator, nonce: Nonce) -> Secret {
        let mac = (self.sessions.mac(Purpose::SealedSession, &locator)).chain_update(nonce);
        Secret::new(mac.finalize().into_bytes().into())
            .with_prefix(None, Birth::read(locator, nonce).is_browser_login)
    }
}

impl Keys {
    /// A store's first key, from random bytes.
    pub fn new(tag: [u8; 4], [cipher, sessions]: [Secret; 2]) -> Self {
        Self {
            tag: tag.map(|byte| PLAIN.symbol(byte.into())),
            present: Key {
                number: 0,
                cipher,
                sessions,
            },
            earlier: Vec::new(),
        }
    }

    /// The same with a new present key. `None` if all numbers are in use.
    pub fn rotated(mut self, [cipher, sessions]: [Secret; 2], now: Millis) -> Option<Self> {
        self.earlier
            .retain(|(_, replaced)| now < replaced.saturating_add(KEPT_FOR));
        let number = self.present.number.wrapping_add(1) % NUMBERS as u16;
        let replaced = std::mem::replace(
            &mut self.present,
            Key {
                number,
                cipher,
                sessions,
            },
        );
        self.earlier.push((replaced, now));
        (self.earlier.len() < NUMBERS).then_some(self)
    }

    /// How many there are.
    pub fn count(&self) -> usize {
        self.earlier.len() + 1
    }

    /// The name of the cookie with the session's ID, with which the names of all our cookies start.
    pub fn cookie_name(&self) -> String {
        format!("__Host-hs-{}", self.tag.escape_ascii())
    }

    pub(super) fn tag(&self) -> &[u8; 4] {
        &self.tag
    }

    pub(super) fn present(&self) -> &Key {
        &self.present
    }

    fn all(&self) -> impl Iterator<Item = &Key> {
        (self
            .earlier
            .iter()
            .map(|(key, _)| key)
            .chain([&self.present]))
        .rev()
    }

    pub(super) fn named(&self, name: &[u8]) -> Option<&Key> {
        self.all().find(|key| key.name() == name)
    }

    /// The secret of the session whose first ID this is, if we have issued it.
    pub fn secret_for(&self, id: &Id) -> Option<Secret> {
        let serial = Some(id.serial()).filter(|serial| serial.generation == 0)?;
        (self
            .all()
            .map(|key| key.secret_of(id.locator(), serial.nonce)))
        .find(|secret| id.is_signed_by(secret))
    }
}
