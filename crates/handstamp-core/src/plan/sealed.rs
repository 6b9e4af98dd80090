//! What the proxy can ask the rules.

use std::sync::Arc;

use crate::{
    credential::{Handle, Id, Locator},
    record::{Detour, Lifetime, Mark},
    seal::{Jar, Keys, sign::Sign},
    time::Millis,
};

/// Something to be done about a session whose cookies are sealed.
#[derive(Clone)]
pub enum SealedIntent {
    /// Find the request's session.
    Open(Arc<Brought>),
    /// The same once its ID has opened nothing.
    OpenBySeals(Arc<Brought>),
    /// Say which seals the request may use, now that it has this session. New ones are made for this locator.
    Grant(Arc<Brought>, Handle, Locator),
    /// Store the session with this first ID before its cookies have come back.
    Start(Arc<Keys>, Id),
    /// End this session if everyone, or this user, has been revoked since then.
    Confirm(Handle, Option<String>, Millis),
    /// Store what a reply says of this session.
    Note(Handle, News),
    /// Have this session's end announced.
    Follow(Handle),
}

impl From<SealedIntent> for super::Intent {
    fn from(intent: SealedIntent) -> Self {
        Self::Sealed(Box::new(intent))
    }
}

/// What a request has brought, beside its IDs.
pub struct Brought {
    /// Its cookies.
    pub jar: Jar,
    /// The keys that they were opened with.
    pub keys: Arc<Keys>,
    /// Set if it has failed the CSRF check.
    pub forgery: Option<Forgery>,
    /// Whether it shows plain HTTP, over which no browser sends our cookies.
    pub is_plain: bool,
}

/// What a redirect may still excuse of a request that has failed the CSRF check.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Forgery {
    /// It is a POST navigation from the origin with this hash.
    From([u8; 8]),
    /// It is one from `null`.
    FromNull,
    /// Nothing.
    Other,
}

/// What a reply says of its session.
#[derive(Debug, Clone, Default)]
pub struct News {
    /// When its request arrived.
    pub arrived: Millis,
    /// How long the cookies live that it sets, or that its request has brought.
    pub lifetime: Lifetime,
    /// Whether it may be a login or a logout.
    pub sign: Option<Sign>,
    /// The mark that it carries.
    pub mark: Option<Mark>,
    /// Where it leads.
    pub detour: Option<Detour>,
    /// Who the user is, or that there is none, if it says.
    pub user: Option<Option<String>>,
}
