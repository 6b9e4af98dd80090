//! IDs, the handles that name their records, and the keys that sign them.

pub mod lifecycle;

use std::{fmt, hash, str::FromStr};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use hmac::{Hmac, KeyInit, Mac};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use zeroize::Zeroize;

/// The part of an ID that finds its record. The store never sees it.
pub type Locator = [u8; 16];
/// The part that tells IDs of one generation apart. Its size leaves the ID no spare base64 bits.
pub type Nonce = [u8; 11];

/// Which of a record's IDs this is. It is no secret.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Serial {
    /// How many renewals came before it.
    pub generation: u32,
    /// Which sibling it is.
    pub nonce: Nonce,
}

/// The key and the locator of a new record.
#[derive(Clone)]
pub struct Seed {
    /// The key.
    pub secret: Secret,
    /// The locator.
    pub locator: Locator,
}

impl Seed {
    /// The record's first ID.
    pub fn first_id(&self) -> Id {
        Id::mint(&self.secret, self.locator, Serial::default())
    }
}

const VERSION: u8 = 1;
const LOCATOR: usize = 1;
const GENERATION: usize = 17;
const NONCE: usize = 21;
const TAG: usize = 32;
const LEN: usize = 48;

/// What a MAC is for. One made for one purpose never passes for another.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Id = 1,
    Token = 2,
    RestoredSession = 3,
    Proof = 4,
    Registration = 5,
    Refresh = 6,
    AuthHash = 7,
    #[cfg(feature = "proxy")]
    SealedSession = 8,
    #[cfg(feature = "proxy")]
    Mark = 9,
}

/// A record's own random key.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Secret(pub(crate) [u8; 32]);

impl Secret {
    /// Wraps random bytes.
    pub fn new(random: [u8; 32]) -> Self {
        Self(random)
    }

    /// A handle that is named after it, and does not give it away.
    pub fn name(&self) -> Handle {
        named_handle("secret", &self.0)
    }

    pub(crate) fn mac(&self, purpose: Purpose, message: &[u8]) -> Hmac<Sha256> {
        // HMAC pads a short key with zeros; doing so here picks the constructor that cannot fail.
        let mut key = [0; 64];
        key[..32].copy_from_slice(&self.0);
        let mac = Hmac::<Sha256>::new((&key).into());
        key.zeroize();
        mac.chain_update([purpose as u8]).chain_update(message)
    }
}

impl Drop for Secret {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// The secret in a cookie: `version | locator | generation | nonce | tag`.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Id([u8; LEN]);

impl Id {
    /// Signs a new ID.
    pub fn mint(secret: &Secret, locator: Locator, serial: Serial) -> Self {
        let mut bytes = [VERSION; LEN];
        bytes[LOCATOR..GENERATION].copy_from_slice(&locator);
        bytes[GENERATION..NONCE].copy_from_slice(&serial.generation.to_be_bytes());
        bytes[NONCE..TAG].copy_from_slice(&serial.nonce);
        let tag = secret
            .mac(Purpose::Id, &bytes[..TAG])
            .finalize()
            .into_bytes();
        bytes[TAG..].copy_from_slice(&tag[..LEN - TAG]);
        Self(bytes)
    }

    /// Reads text that has the shape of an ID. That says nothing of who made it.
    pub fn parse(text: &[u8]) -> Option<Self> {
        crate::format::from_base64(text)
            .map(Self)
            .filter(|it| it.0[0] == VERSION)
    }

    /// The text for a cookie. It is a method, not `Display`, so that no log line picks it up.
    pub fn expose(&self) -> String {
        URL_SAFE_NO_PAD.encode(self.0)
    }

    /// The handle of the record that this ID claims.
    pub fn handle(&self) -> Handle {
        Handle::of(self.locator())
    }

    pub(crate) fn is_signed_by(&self, secret: &Secret) -> bool {
        let mac = secret.mac(Purpose::Id, &self.0[..TAG]);
        mac.verify_truncated_left(&self.0[TAG..]).is_ok()
    }

    /// The ID without its tag: it names this ID and cannot be turned back into it.
    pub(crate) fn signed_part(&self) -> &[u8] {
        &self.0[..TAG]
    }

    /// The part that finds its record.
    pub fn locator(&self) -> Locator {
        self.field(LOCATOR)
    }

    /// Which of its record's IDs it is.
    pub fn serial(&self) -> Serial {
        Serial {
            generation: u32::from_be_bytes(self.field(GENERATION)),
            nonce: self.field(NONCE),
        }
    }

    /// Another ID of the same record.
    pub fn with_serial(&self, secret: &Secret, serial: Serial) -> Self {
        Self::mint(secret, self.locator(), serial)
    }

    fn field<const N: usize>(&self, at: usize) -> [u8; N] {
        std::array::from_fn(|i| self.0[at + i])
    }
}

impl fmt::Debug for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Id(..)")
    }
}

/// The stable name of a session or another record. It is safe to show or log, and opens nothing.
///
/// As text it is 64 hexadecimal digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Handle([u8; 32]);

impl Handle {
    /// The handle of the record with this locator.
    pub fn of(locator: Locator) -> Self {
        Self(Sha256::digest(locator).into())
    }

    /// The handle with these bytes, as a store reads it back.
    pub fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// The bytes, for a store's key. They are evenly spread.
    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }
}

/// The handle of a record that is found by name rather than by ID.
pub fn named_handle(space: &str, name: &[u8]) -> Handle {
    // The prefix alone is longer than a locator, so no ID leads here.
    let digest = Sha256::new()
        .chain_update("handstamp name v1:")
        .chain_update(space)
        .chain_update([0])
        .chain_update(name);
    Handle(digest.finalize().into())
}

/// A handle's text, without allocating.
pub fn to_hex(handle: Handle) -> [u8; 64] {
    let mut text = [0; 64];
    // It fails only if the lengths do not match.
    let _ = hex::encode_to_slice(handle.0, &mut text);
    text
}

impl hash::Hash for Handle {
    fn hash<H: hash::Hasher>(&self, state: &mut H) {
        state.write(&self.0[24..]);
    }
}

impl fmt::Display for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Handle({self})")
    }
}

/// The text was not a [`Handle`]. It is not repeated here, since it may have been an ID.
#[derive(Debug, thiserror::Error)]
#[error("a handle is 64 hexadecimal digits")]
#[non_exhaustive]
pub struct InvalidHandle;

impl FromStr for Handle {
    type Err = InvalidHandle;

    fn from_str(text: &str) -> Result<Self, InvalidHandle> {
        let mut bytes = [0; 32];
        hex::decode_to_slice(text, &mut bytes).map_err(|_| InvalidHandle)?;
        Ok(Self(bytes))
    }
}

impl Serialize for Handle {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            self.0.serialize(serializer)
        }
    }
}

impl<'de> Deserialize<'de> for Handle {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            let text = String::deserialize(deserializer)?;
            text.parse().map_err(serde::de::Error::custom)
        } else {
            Deserialize::deserialize(deserializer).map(Self)
        }
    }
}
