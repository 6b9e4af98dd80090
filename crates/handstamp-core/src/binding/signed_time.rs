//! Proofs and challenges. Each is a signed timestamp, so neither needs to be stored.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use hmac::Mac;

use crate::{
    credential::{Purpose, Secret},
    time::Millis,
};

const VERSION: u8 = 1;
const TAG: usize = 9;
const LEN: usize = 27;

/// What a [`SignedTime`] is for. The kind is signed too, so one kind is never accepted as another.
#[derive(Debug, Clone, Copy)]
pub enum Kind {
    /// A proof. Its timestamp is when it expires.
    Proof,
    /// The challenge of a registration. Its timestamp is when it expires.
    Registration,
    /// The challenge of a refresh. Its timestamp is when it was made.
    Refresh,
}

impl Kind {
    fn purpose(self) -> Purpose {
        match self {
            Self::Proof => Purpose::Proof,
            Self::Registration => Purpose::Registration,
            Self::Refresh => Purpose::Refresh,
        }
    }
}

/// `version | moment | tag`. It has no `Debug`: it is a secret.
#[derive(Clone)]
pub struct SignedTime([u8; LEN]);

impl SignedTime {
    /// Signs a timestamp, and returns the result as base64url text.
    pub fn mint(secret: &Secret, kind: Kind, moment: Millis) -> String {
        let mut bytes = [VERSION; LEN];
        bytes[1..TAG].copy_from_slice(&moment.to_be_bytes());
        let tag = secret.mac(kind.purpose(), &bytes[..TAG]).finalize();
        bytes[TAG..].copy_from_slice(&tag.into_bytes()[..LEN - TAG]);
        URL_SAFE_NO_PAD.encode(bytes)
    }

    /// Reads text that has the right shape. The signature is checked later, by [`moment`](Self::moment).
    pub fn parse(text: &[u8]) -> Option<Self> {
        crate::format::from_base64(text)
            .map(Self)
            .filter(|it| it.0[0] == VERSION)
    }

    /// Returns the timestamp, if it was signed with this secret and for this kind.
    pub fn moment(&self, secret: &Secret, kind: Kind) -> Option<Millis> {
        let mac = secret.mac(kind.purpose(), &self.0[..TAG]);
        mac.verify_truncated_left(&self.0[TAG..]).ok()?;
        Some(Millis::from_be_bytes(std::array::from_fn(|i| {
            self.0[1 + i]
        })))
    }
}
