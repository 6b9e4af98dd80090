//! What is stored of a session whose app's cookies the proxy seals. The order of fields is the stored format.

use serde::{Deserialize, Serialize};

use crate::{
    credential::Nonce,
    time::{DAY, Millis},
};

/// How long after its last use a cookie without an expiry counts as alive.
pub const OPEN_ENDED: Millis = 30 * DAY;

/// What the reply to a sign carries: `when it was made (6 bytes) | random (3)`. So a later one is greater.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Mark(pub [u8; 9]);

/// The proxy's part of a session's head.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Sealed {
    /// The nonce of its first ID.
    pub first_id: Nonce,
    /// Until when its first cookies would start it anew, if it were missing.
    pub first_until: Millis,
    /// When it was stored.
    pub stored: Millis,
    /// How long its cookies live.
    pub lifetime: Lifetime,
    /// From then on, its seals alone open nothing.
    pub has_id_come_back: bool,
    /// Whether it may have been a login.
    pub has_sign: bool,
    /// Whether a proxy waits for its end, to close a stream.
    pub has_stream: bool,
    /// The marks that have come back, in that order.
    pub marks: Vec<Returned>,
    /// The mark that went with an offer of device binding, until it or a later one has come back.
    pub invitation: Option<Mark>,
    /// The other origins from which one POST is expected.
    pub detours: Vec<Detour>,
    /// When such a POST last came.
    pub returned: Millis,
    /// When the request arrived by which its user was last told.
    pub named: Millis,
    /// Until when it is on its lists.
    pub listed_until: Millis,
}

/// How long the longest-lived of some cookies lives.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Lifetime {
    /// The latest expiry, if any has one.
    pub until: Option<Millis>,
    /// Whether any has none.
    pub is_open_ended: bool,
    /// Whether any is `Partitioned`.
    pub is_partitioned: bool,
}

/// A mark that has come back.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Returned {
    /// The mark.
    pub mark: Mark,
    /// When.
    pub at: Millis,
    /// Whether its request had all earlier ones too, so that it stands for them.
    pub covers: bool,
}

/// A redirect to another origin.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Detour {
    /// A hash of that origin.
    pub origin: [u8; 8],
    /// When it was made.
    pub at: Millis,
    /// Whether the origin `null` counts too.
    pub allows_null: bool,
}

impl Lifetime {
    /// When the last of them ends, if they were last used then.
    pub fn ends(self, used: Millis) -> Millis {
        let open_end = self.is_open_ended.then(|| used.saturating_add(OPEN_ENDED));
        self.until.max(open_end).unwrap_or(0)
    }

    /// That of both groups.
    pub fn and(self, other: Self) -> Self {
        Self {
            until: self.until.max(other.until),
            is_open_ended: self.is_open_ended || other.is_open_ended,
            is_partitioned: self.is_partitioned || other.is_partitioned,
        }
    }

    /// What a cookie of ours needs in order to outlive them all.
    pub fn outlasted(self, now: Millis) -> Self {
        Self {
            until: self.until.map(|_| self.ends(now)),
            ..self
        }
    }
}
