//! What sessions and keys both have: a user, a client, a span of life and a reason for its end.
//! The order of fields and variants is the stored format.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::time::{Millis, Timing};

/// How a session's user was authenticated.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Authentication {
    /// The app logged the user in.
    Credentials,
    /// A remember-me key started the session.
    Remembered,
    /// The app named the user without credentials, as for impersonation or a migration.
    Assumed,
}

impl Authentication {
    /// A stable word for logs and scripts, such as `"remembered"`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Credentials => "credentials",
            Self::Remembered => "remembered",
            Self::Assumed => "assumed",
        }
    }
}

/// Why a request has no session, although it came with an ID or a remember-me key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Absence {
    /// The ID matches no stored session: it was invented, or its session has since been deleted.
    Unknown,
    /// The idle or absolute limit passed.
    Expired,
    /// The user logged out.
    LoggedOut,
    /// The user, the app or an operator ended the session from elsewhere.
    Revoked,
    /// A newer login ended this one, or left no room to restore it, under the cap on sessions per user.
    Displaced,
    /// The ID or key has been superseded, and this browser did not send the new one in time.
    Obsolete,
    /// A theft of this session, or of another session of the same user, was detected.
    Theft,
    /// The request had valid cookies of different sessions. Any of them may have been planted, so none is used.
    ConflictingCookies,
    /// The login is bound to a device, and the request did not prove that it came from there.
    ProofMissing,
}

impl Absence {
    /// A stable word for logs and scripts, such as `"expired"`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Unknown => "unknown",
            Self::Expired => "expired",
            Self::LoggedOut => "logged_out",
            Self::Revoked => "revoked",
            Self::Displaced => "displaced",
            Self::Obsolete => "obsolete",
            Self::Theft => "theft",
            Self::ConflictingCookies => "conflicting_cookies",
            Self::ProofMissing => "proof_missing",
        }
    }
}

/// Who a session belongs to, and when and how that user was authenticated.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Identity {
    /// The app's name for the user.
    pub user: String,
    /// When.
    pub at: Millis,
    /// How.
    pub by: Authentication,
}

impl Identity {
    /// Whether its user has given her credentials no longer than this ago. A restore or an assumed user never has.
    pub fn is_recent(&self, within: Millis, now: Millis) -> bool {
        self.by == Authentication::Credentials && now.saturating_sub(self.at) <= within
    }
}

/// Where a request came from.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Client {
    /// Its address, if the front knows it.
    pub ip: Option<IpAddr>,
    /// Its `User-Agent`, [packed](crate::record::agent).
    pub agent: String,
}

/// Why and when a record became a tombstone.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Ending {
    /// Why.
    pub why: Absence,
    /// When.
    pub at: Millis,
}

/// The limits that one login has in place of the configured ones.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct OwnLimits {
    /// The idle limit.
    pub idle: Option<Millis>,
    /// The absolute limit.
    pub absolute: Option<Millis>,
}

impl OwnLimits {
    /// Fills each limit that is not set here from `earlier`.
    pub fn or(self, earlier: Self) -> Self {
        Self {
            idle: self.idle.or(earlier.idle),
            absolute: self.absolute.or(earlier.absolute),
        }
    }

    /// Drops each limit that is not shorter than the configured one.
    pub(crate) fn only_shorter(self, timing: &Timing) -> Self {
        Self {
            idle: self.idle.filter(|&own| own < timing.idle),
            absolute: self.absolute.filter(|&own| own < timing.absolute),
        }
    }

    pub(crate) fn idle(self, timing: &Timing) -> Millis {
        self.idle.unwrap_or(timing.idle_in_force())
    }

    pub(crate) fn absolute(self, timing: &Timing) -> Millis {
        self.absolute.unwrap_or(timing.absolute_in_force())
    }
}

/// When a session or a key began, and what ends it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Lifespan {
    /// When it began.
    pub created: Millis,
    /// The last activity that was written down.
    pub active: Millis,
    /// The idle limit. It is stored so that a tool without the app's configuration computes the same expiry.
    pub idle: Millis,
    /// When the absolute limit runs out.
    pub deadline: Millis,
    /// Set once it is a tombstone.
    pub ended: Option<Ending>,
}

impl Lifespan {
    pub(crate) fn new(idle: Millis, absolute: Millis, now: Millis) -> Self {
        Self {
            created: now,
            active: now,
            idle,
            deadline: now.saturating_add(absolute),
            ended: None,
        }
    }

    /// Returns when it expires, by its stored limits or by the given ones, whichever are stricter.
    pub(crate) fn expires(&self, idle: Millis, absolute: Millis) -> Millis {
        let idle_end = self.active.saturating_add(self.idle.min(idle));
        let absolute_end = self.deadline.min(self.created.saturating_add(absolute));
        idle_end.min(absolute_end)
    }

    pub(crate) fn over(&self, expires: Millis, now: Millis) -> Option<Absence> {
        let ended = self.ended.map(|ending| ending.why);
        ended.or((now >= expires).then_some(Absence::Expired))
    }
}
