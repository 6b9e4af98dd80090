//! What a session's or a key's data says of its login. Earlier releases carry it along unread.
//! The order of fields is the stored format.

use hmac::Mac;
use serde::{Deserialize, Serialize};

use crate::{
    credential::{Purpose, Secret},
    time::Millis,
};

/// It is kept under a key that no app can name.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct LoginData {
    /// The digest of the app's auth hash, once the login has been given one.
    pub digest: Option<Digest>,
    /// In a restored session, when the user gave her credentials.
    pub authenticated: Option<Millis>,
    /// Whether the session's cookie outlasts the browser's run.
    pub is_lasting: bool,
}

/// An HMAC of a value that changes with a user's password, under a random key of its own.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Digest {
    key: Secret,
    tag: [u8; 16],
}

impl Digest {
    /// The digest of this value.
    pub fn new(key: Secret, auth_hash: &[u8]) -> Self {
        let tag = key
            .mac(Purpose::AuthHash, auth_hash)
            .finalize()
            .into_bytes();
        Self {
            key,
            tag: std::array::from_fn(|i| tag[i]),
        }
    }

    /// Whether it was made of this value.
    pub fn is_of(&self, auth_hash: &[u8]) -> bool {
        self.key
            .mac(Purpose::AuthHash, auth_hash)
            .verify_truncated_left(&self.tag)
            .is_ok()
    }
}
