//! The bookkeeping part of a stored record. The order of fields and variants is the stored format.

pub mod agent;
mod binding;
pub mod data;
pub mod incident;
mod key;
pub mod lifespan;
pub mod login;
pub mod login_data;
pub mod realm;
mod sealed;
mod secret_prefix;
mod session;
mod v1;

pub use binding::{Binding, BindingStage, DeviceRecord, ProofCookie, PublicKey};
use bytes::Bytes;
pub use key::{KeyRecord, Started};
pub use sealed::{Detour, Lifetime, Mark, OPEN_ENDED, Returned, Sealed};
use serde::{Deserialize, Serialize};
pub use session::{HandedOut, KeyUse, Replacement, SessionRecord};

use crate::{
    credential::{Handle, Secret},
    format::{self, FormatError, Version},
    record::{
        incident::Report,
        lifespan::{Lifespan, OwnLimits},
    },
};

/// Everything that is stored as a record's head.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Record {
    /// A session.
    Session(Box<SessionRecord>),
    /// A remember-me key.
    Key(Box<KeyRecord>),
    /// The evidence of a theft.
    Incident(Box<Report>),
    /// A name that leads to another record, or to none when it is there only to be locked.
    Pointer(Option<Handle>),
    /// The key of a device that a login is bound to.
    Device(Box<DeviceRecord>),
}

impl Record {
    /// Reads a stored head of any version.
    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        match format::version(bytes)? {
            Version::One => v1::decode(bytes),
            Version::Two => format::decode_as(Version::Two, bytes),
            Version::Three => {
                let (mut record, limits) = format::decode_as(Version::Three, bytes)?;
                match &mut record {
                    Self::Session(session) => session.limits = limits,
                    Self::Key(key) => key.limits = limits,
                    Self::Incident(_) | Self::Pointer(_) | Self::Device(_) => {
                        return Err(FormatError::Damaged);
                    }
                }
                Ok(record)
            }
            Version::Four => {
                let (mut record, limits, binding) = format::decode_as(Version::Four, bytes)?;
                match &mut record {
                    Self::Session(session) => (session.limits, session.binding) = (limits, binding),
                    Self::Key(key) => (key.limits, key.binding) = (limits, binding),
                    Self::Device(_) => {}
                    Self::Incident(_) | Self::Pointer(_) => return Err(FormatError::Damaged),
                }
                Ok(record)
            }
            Version::Five => {
                let (session, binding, sealed) = format::decode_as(Version::Five, bytes)?;
                Ok(SessionRecord {
                    binding,
                    sealed: Some(sealed),
                    ..session
                }
                .into())
            }
        }
    }

    /// The bytes to store, in the oldest format that holds the record whole. Servers that have not
    /// been upgraded yet can then go on serving most visitors.
    pub fn encode(&self) -> Bytes {
        if let Self::Session(session) = self
            && let Some(sealed) = &session.sealed
        {
            return format::encode_as(Version::Five, &(session, &session.binding, sealed), 384);
        }
        let limits = match self {
            Self::Session(session) => session.limits,
            Self::Key(key) => key.limits,
            Self::Incident(_) | Self::Pointer(_) | Self::Device(_) => OwnLimits::default(),
        };
        if self.binding().is_some() || self.as_device().is_some() {
            return format::encode_as(Version::Four, &(self, limits, self.binding()), 384);
        }
        if limits != OwnLimits::default() {
            return format::encode_as(Version::Three, &(self, limits), 320);
        }
        v1::encode(self).unwrap_or_else(|| format::encode_as(Version::Two, self, 320))
    }

    /// The session, if it is one.
    pub fn as_session(&self) -> Option<&SessionRecord> {
        match self {
            Self::Session(session) => Some(session),
            _ => None,
        }
    }

    /// The remember-me key, if it is one.
    pub fn as_key(&self) -> Option<&KeyRecord> {
        match self {
            Self::Key(key) => Some(key),
            _ => None,
        }
    }

    /// The device, if it is one.
    pub fn as_device(&self) -> Option<&DeviceRecord> {
        match self {
            Self::Device(device) => Some(device),
            _ => None,
        }
    }

    /// What binds a session or a key to a device.
    pub fn binding(&self) -> Option<&Binding> {
        match self {
            Self::Session(session) => session.binding.as_deref(),
            Self::Key(key) => key.binding.as_deref(),
            _ => None,
        }
    }

    /// The secret of a session or a key.
    pub fn secret(&self) -> Option<&Secret> {
        match self {
            Self::Session(session) => Some(&session.secret),
            Self::Key(key) => Some(&key.secret),
            _ => None,
        }
    }

    /// The times of a session or a key.
    pub fn life(&self) -> Option<&Lifespan> {
        match self {
            Self::Session(session) => Some(&session.life),
            Self::Key(key) => Some(&key.life),
            Self::Incident(_) | Self::Pointer(_) | Self::Device(_) => None,
        }
    }

    /// The user of a session or a key.
    pub fn user(&self) -> Option<&str> {
        match self {
            Self::Session(session) => session.user(),
            Self::Key(key) => Some(&key.identity.user),
            Self::Incident(_) | Self::Pointer(_) | Self::Device(_) => None,
        }
    }
}

impl From<SessionRecord> for Record {
    fn from(session: SessionRecord) -> Self {
        Self::Session(Box::new(session))
    }
}

impl From<KeyRecord> for Record {
    fn from(key: KeyRecord) -> Self {
        Self::Key(Box::new(key))
    }
}

impl From<DeviceRecord> for Record {
    fn from(device: DeviceRecord) -> Self {
        Self::Device(Box::new(device))
    }
}
