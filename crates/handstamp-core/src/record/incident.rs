//! The evidence that is kept of a theft. The order of fields and variants is the stored format.

use serde::{Deserialize, Serialize};

use crate::{
    credential::{Handle, Id, named_handle},
    record::{
        lifespan::{Client, Identity},
        login::{Owner, list_named},
    },
    time::Millis,
};

/// How a theft was detected.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum TheftReason {
    /// An old session ID was used, although another client had gone on with a newer or competing one.
    ObsoleteId,
    /// The ID of a replaced session was used, although another client had gone on with the new session.
    ReplacedId,
    /// An old remember-me key was used, although another client had gone on with a newer one.
    ReplayedKey,
}

impl TheftReason {
    /// A stable word for logs and scripts, such as `"obsolete_id"`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::ObsoleteId => "obsolete_id",
            Self::ReplacedId => "replaced_id",
            Self::ReplayedKey => "replayed_key",
        }
    }
}

/// The head of an incident. Its data is a list of [`Summary`].
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Report {
    /// When it was noticed.
    pub at: Millis,
    /// When it is forgotten.
    pub expires: Millis,
    /// What gave it away.
    pub reason: TheftReason,
    /// The record whose ID or key was copied.
    pub record: Handle,
    /// Whose it was.
    pub user: Option<String>,
    /// The client whose request revealed the theft. It may be the thief or the owner.
    pub client: Client,
}

/// A session without its secrets and data.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Summary {
    /// Its handle.
    pub handle: Handle,
    /// Its user.
    pub identity: Option<Identity>,
    /// When it began.
    pub created: Millis,
    /// Its last activity.
    pub seen: Millis,
    /// When it would expire.
    pub expires: Millis,
    /// Its last client.
    pub client: Client,
}

/// Returns the handle of the incident for an ID. It is derived from the ID, so one ID raises only one alarm.
pub fn handle_for(id: &Id) -> Handle {
    named_handle("incident", id.signed_part())
}

/// The list that all incidents are on.
pub fn list() -> Owner {
    list_named("incidents", "")
}
