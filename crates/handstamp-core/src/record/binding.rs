//! What is stored of a login's binding to a device. The order of fields and variants is the stored format.

use serde::{Deserialize, Serialize};

use crate::{
    credential::{Handle, Secret},
    record::login::Owner,
    time::Millis,
};

/// The device binding of a session or a key. All records of a login share its secret.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Binding {
    /// Signs the proofs and the challenges.
    pub secret: Secret,
    /// How far it has got, as this record knows it.
    pub stage: BindingStage,
}

/// How far a binding has got.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum BindingStage {
    /// The browser may register a key until this moment. The device's record says whether it has.
    Offered(Millis, ProofCookie),
    /// A proof came back at this moment, so every request needs one.
    Confirmed(Millis),
}

/// The proof's cookie, as configured at the login. It is stored because a refresh is answered before a PHP app has
/// applied its settings.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ProofCookie {
    /// The browser's name for the binding. A later one of this name replaces it.
    pub identifier: String,
    /// The cookie's name.
    pub name: String,
    /// Its attributes, without a lifetime.
    pub attributes: String,
}

/// A browser's public key.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum PublicKey {
    /// An uncompressed point on P-256.
    Es256(Vec<u8>),
    /// A modulus and an exponent.
    Rs256(Vec<u8>, Vec<u8>),
}

/// The key that a browser has registered. It is created once, and its key never changes.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct DeviceRecord {
    /// The same secret as in the login's [`Binding`].
    pub secret: Secret,
    /// The key.
    pub key: PublicKey,
    /// The cookie that a refresh sets.
    pub cookie: ProofCookie,
    /// The lists on which its sessions are: its user's, and those of users whom she has acted as.
    pub lists: Vec<Owner>,
    /// When a proof first came back.
    pub confirmed: Option<Millis>,
    /// When no session or key can need it any more.
    pub expires: Millis,
}

impl Binding {
    /// Where its device's record is kept.
    pub fn device(&self) -> Handle {
        self.secret.name()
    }

    /// Whether the browser is known to hold the key.
    pub fn is_confirmed(&self) -> bool {
        matches!(self.stage, BindingStage::Confirmed(_))
    }
}
