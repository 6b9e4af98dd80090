//! A session's bookkeeping.

use serde::{Deserialize, Serialize};

use super::binding::Tie;
use crate::{
    id::{Handle, Secret, Serial},
    life::{Absence, Client, Identity, Lifespan, OwnLimits},
    lifecycle::Generations,
    login::LoginId,
    time::{Millis, Moment, Timing},
};

/// A session.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SessionRecord {
    /// Signs its IDs and CSRF tokens.
    pub secret: Secret,
    /// When it began, and what ends it.
    pub life: Lifespan,
    /// Its IDs.
    pub ids: Generations,
    /// Whether the app has asked for a renewal that had to wait.
    pub renewal_asked: bool,
    /// The user, if any.
    pub identity: Option<Identity>,
    /// Its login, unless this session began it. See [`login_id`](Self::login_id).
    pub joined: Option<LoginId>,
    /// The last client that was written down.
    pub client: Client,
    /// The session that this one replaced.
    pub predecessor: Option<Handle>,
    /// The remember-me key that it was given.
    pub key: Option<Handle>,
    /// How far it has got with the browser, if it replaced a session of the same login.
    pub delivery: Option<Generations>,
    /// The key generation for which its requests still count as use.
    pub key_use: Option<KeyUse>,
    /// How often a remember-me key was answered with its ID.
    pub handed_out: HandedOut,
    /// Set once it is the leftover of a replacement.
    pub replaced: Option<Replacement>,
    /// Set if it was ended because a rival successor went on: from when showing its ID is theft.
    pub rival_from: Option<Millis>,
    /// Its own limits. They are stored after the rest, in format 3.
    #[serde(skip)]
    pub limits: OwnLimits,
    /// What ties it to a device. That is stored last, in format 4.
    #[serde(skip)]
    pub tie: Option<Box<Tie>>,
}

/// What a session knows of the key that started it, so that most requests need not read that key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct KeyUse {
    /// The generation that was current when the session started. Format 1 did not note it.
    pub generation: Option<u32>,
    /// The key that last came along.
    pub along: Option<Serial>,
    /// From when a request proves more, even with that same key.
    pub due: Millis,
}

/// How often a remember-me key was answered with a session's ID.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum HandedOut {
    /// Never.
    Never,
    /// Once, so whoever shows the ID has had that reply.
    Once,
    /// Several times, and last at this moment.
    Again(Millis),
}

impl HandedOut {
    /// Whether a reply with the ID may still be on its way to a browser that has the ID already.
    pub(crate) fn may_be_under_way(self, at: Moment<'_>) -> bool {
        matches!(self, Self::Again(last) if at.now < at.graces_after(last, 1))
    }
}

/// What makes a session the leftover of a replacement.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Replacement {
    /// The end of its grace.
    pub until: Millis,
    /// The ID that asked for the replacement, unless another reply may carry that same ID.
    pub asker: Option<Serial>,
    /// Whether a reply with an ID of this session could still have been under way.
    pub contested: bool,
    /// Whether the request had this session's user's credentials, and so was the owner's.
    pub by_login: bool,
    /// Set if it opens no more and is there only as evidence: the reason that its ID is given.
    pub emptied: Option<Absence>,
}

impl SessionRecord {
    /// A new session without a user.
    pub fn new(secret: Secret, client: Client, limits: OwnLimits, at: Moment<'_>) -> Self {
        Self {
            secret,
            limits,
            life: Lifespan::new(limits.idle(at.timing), limits.absolute(at.timing), at.now),
            ids: Generations::first(at.now),
            renewal_asked: false,
            identity: None,
            joined: None,
            client,
            predecessor: None,
            key: None,
            delivery: None,
            key_use: None,
            handed_out: HandedOut::Never,
            replaced: None,
            rival_from: None,
            tie: None,
        }
    }

    /// The user, if any.
    pub fn user(&self) -> Option<&str> {
        self.identity.as_ref().map(|identity| &identity.user[..])
    }

    /// Its login. One that it began is named after its key, else after the session that it
    /// replaced, else after itself. Format 1 records, which name no login, agree on that too.
    pub fn login_id(&self, handle: Handle) -> LoginId {
        let origin = self.key.or(self.predecessor).unwrap_or(handle);
        self.joined.unwrap_or(LoginId::after(origin))
    }

    /// The handle of its login, if it has a user.
    pub fn login_handle(&self, handle: Handle) -> Option<Handle> {
        Some(self.login_id(handle).handle(self.user()?))
    }

    /// When time ends it.
    pub fn expires(&self, timing: &Timing) -> Millis {
        self.life
            .expires(self.limits.idle(timing), self.limits.absolute(timing))
    }

    /// Why it opens for no ID at all, if so.
    pub fn over(&self, at: Moment<'_>) -> Option<Absence> {
        let over = self.life.over(self.expires(at.timing), at.now);
        over.or(self.replaced.and_then(|left| left.emptied))
    }

    /// As [`over`](Self::over), for one who holds no ID to judge: a leftover closes with its grace.
    pub fn closed(&self, at: Moment<'_>) -> Option<Absence> {
        let is_past = self.replaced.is_some_and(|left| at.now >= left.until);
        self.over(at).or(is_past.then_some(Absence::Obsolete))
    }

    /// Whether it is neither over nor a leftover.
    pub fn is_live(&self, at: Moment<'_>) -> bool {
        self.replaced.is_none() && self.over(at).is_none()
    }
}
