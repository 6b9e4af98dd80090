//! A remember-me key's bookkeeping.

use serde::{Deserialize, Serialize};

use super::binding::Binding;
use crate::{
    credential::{Handle, Secret, lifecycle::Generations},
    record::{
        lifespan::{Absence, Client, Identity, Lifespan, OwnLimits},
        login::LoginId,
    },
    time::{Millis, Moment, Timing},
};

/// A remember-me key.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct KeyRecord {
    /// Signs its generations.
    pub secret: Secret,
    /// When it began, and what ends it.
    pub life: Lifespan,
    /// Its generations.
    pub keys: Generations,
    /// When the last sibling of the current generation was sent.
    pub last_sent: Millis,
    /// The user. `by` says whether this key, or one that it was exchanged for, was issued at a login with
    /// credentials.
    pub identity: Identity,
    /// The login that it belongs to, or `None` if the login is named after this key.
    pub joined: Option<LoginId>,
    /// The client that last used it.
    pub client: Client,
    /// The session that it was given to, or last started.
    pub session: Handle,
    /// How it started that session, if it did.
    pub started: Option<Started>,
    /// The number of the next session that it starts.
    pub next_number: u32,
    /// When it last opened that session.
    pub opened: Option<Millis>,
    /// Set once its login has gone on without it. From this time on, its use may be evidence of theft.
    pub retired: Option<Millis>,
    /// When the generation before the previous one was spent under format 1. That format let a key be spent at
    /// once, so an honest request with that older key may still be on its way.
    pub overtaken: Millis,
    /// The limits of the sessions that it starts. They are stored after the rest, in format 3.
    #[serde(skip)]
    pub limits: OwnLimits,
    /// What binds it to a device. That is stored last, in format 4.
    #[serde(skip)]
    pub binding: Option<Box<Binding>>,
}

/// How a key started its session.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Started {
    /// The number from which the session's locator is derived.
    pub number: u32,
    /// The latest generation of the key that has opened it.
    pub by: u32,
}

impl KeyRecord {
    /// A new key for the browser that has `session`.
    pub fn new(secret: Secret, identity: Identity, session: Handle, at: Moment<'_>) -> Self {
        Self {
            secret,
            life: Lifespan::new(at.timing.remember, at.timing.remember, at.now),
            keys: Generations::first(at.now),
            last_sent: at.now,
            identity,
            joined: None,
            client: Client::default(),
            session,
            started: None,
            next_number: 0,
            opened: None,
            retired: None,
            overtaken: 0,
            binding: None,
            limits: OwnLimits::default(),
        }
    }

    /// Its login.
    pub fn login_id(&self, handle: Handle) -> LoginId {
        self.joined.unwrap_or(LoginId::named_after(handle))
    }

    /// Returns when it expires.
    pub fn expires(&self, timing: &Timing) -> Millis {
        self.life.expires(timing.remember, timing.remember)
    }

    /// Returns why it has ended or expired, if it has.
    pub fn over(&self, at: Moment<'_>) -> Option<Absence> {
        self.life.over(self.expires(at.timing), at.now)
    }

    /// Whether it can restore its login.
    pub fn is_live(&self, at: Moment<'_>) -> bool {
        self.retired.is_none() && self.over(at).is_none()
    }
}
