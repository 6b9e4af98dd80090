//! A session's bookkeeping.

use serde::{Deserialize, Serialize};

use super::binding::Binding;
use crate::{
    credential::{Handle, Secret, Serial, lifecycle::Generations},
    record::{
        lifespan::{Absence, Client, Identity, Lifespan, OwnLimits},
        login::LoginId,
    },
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
    /// Whether the app has asked for a renewal that could not be made yet.
    pub renewal_asked: bool,
    /// The user, if any.
    pub identity: Option<Identity>,
    /// The login that it belongs to, or `None` if this session began it. See [`login_id`](Self::login_id).
    /// Without a user, it is the bound login that this browser has lost the proofs for, if any.
    pub joined: Option<LoginId>,
    /// The last client that was written down.
    pub client: Client,
    /// The session that this one replaced.
    pub predecessor: Option<Handle>,
    /// The remember-me key that it was given.
    pub key: Option<Handle>,
    /// Tracks whether the browser has received and kept this session, if it replaced one of the same login.
    pub delivery: Option<Generations>,
    /// Set while requests with this session's ID still count as use of the remember-me key's next generation.
    pub key_use: Option<KeyUse>,
    /// How often its ID was sent in reply to a remember-me key.
    pub handed_out: HandedOut,
    /// Set once it is the leftover of a replacement.
    pub replaced: Option<Replacement>,
    /// Set if it was ended in favour of another successor of the same session. From this time on, its ID is theft.
    pub rival_from: Option<Millis>,
    /// Its own limits. They are stored after the rest, in format 3.
    #[serde(skip)]
    pub limits: OwnLimits,
    /// What binds it to a device. That is stored last, in format 4.
    #[serde(skip)]
    pub binding: Option<Box<Binding>>,
    /// The proxy's part. That is stored last, in format 5.
    #[serde(skip)]
    pub sealed: Option<Box<super::Sealed>>,
}

/// What a session knows of the key that started it, so that most requests need not read that key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct KeyUse {
    /// The generation that was current when the session started. Format 1 did not note it.
    pub generation: Option<u32>,
    /// The key that the last such request brought beside the ID, if any.
    pub along: Option<Serial>,
    /// When the key's record must be read again, even if the request brings that same key.
    pub due: Millis,
}

/// How often a session's ID was sent in reply to a remember-me key.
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
    /// Whether its user replaced it by logging in again, which shows that the request was the owner's.
    pub by_login: bool,
    /// Set if it no longer opens and stays only as evidence. A request with its ID is told this reason.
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
            binding: None,
            sealed: None,
        }
    }

    /// The user, if any.
    pub fn user(&self) -> Option<&str> {
        self.identity.as_ref().map(|identity| &identity.user[..])
    }

    /// Returns the ID of its login. A login that this session began is named after its key, or else after the
    /// session that it replaced, or else after itself. The same rule works for format 1, which stores no login ID.
    pub fn login_id(&self, handle: Handle) -> LoginId {
        let origin = self.key.or(self.predecessor).unwrap_or(handle);
        self.joined.unwrap_or(LoginId::named_after(origin))
    }

    /// The handle of its login, if it has a user.
    pub fn login_handle(&self, handle: Handle) -> Option<Handle> {
        Some(self.login_id(handle).handle(self.user()?))
    }

    /// Returns when it expires.
    pub fn expires(&self, timing: &Timing) -> Millis {
        let absolute = self.limits.absolute(timing);
        // A replacement in watch mode has inherited no deadline.
        (self.life.expires(self.limits.idle(timing), absolute))
            .min(self.began().saturating_add(absolute))
            .min(
                (self.sealed.as_ref())
                    .map_or(Millis::MAX, |sealed| sealed.lifetime.ends(self.life.active)),
            )
    }

    /// The moment from which the absolute limit counts.
    pub(crate) fn began(&self) -> Millis {
        self.identity
            .as_ref()
            .map_or(self.life.created, |it| it.at.min(self.life.created))
    }

    /// Returns why no ID can open it any more, if that is so.
    pub fn over(&self, at: Moment<'_>) -> Option<Absence> {
        let over = self.life.over(self.expires(at.timing), at.now);
        over.or(self.replaced.and_then(|left| left.emptied))
    }

    /// Works like [`over`](Self::over), for callers with no ID to judge. A leftover counts as closed after its
    /// grace.
    pub fn closed(&self, at: Moment<'_>) -> Option<Absence> {
        let is_past = self.replaced.is_some_and(|left| at.now >= left.until);
        self.over(at).or(is_past.then_some(Absence::Obsolete))
    }

    /// Whether it is neither over nor a leftover.
    pub fn is_live(&self, at: Moment<'_>) -> bool {
        self.replaced.is_none() && self.over(at).is_none()
    }
}
