//! What the rules can be asked.

use bytes::Bytes;

use crate::{
    credential::{Handle, Id, Seed},
    record::{
        lifespan::{Absence, Authentication, Identity, OwnLimits},
        login::{LoginId, Owner},
    },
    time::Millis,
};

/// Something to be done. Each has its rule in [`rules`](super::super::rules).
#[derive(Clone)]
pub enum Intent {
    /// Find the request's session by its IDs.
    Open(Activity),
    /// Try the request's remember-me key. The value says why its IDs opened no session.
    Restore(Option<Absence>),
    /// Count the request as activity.
    Touch(Held),
    /// Say why a session has not taken new data. Nothing is written.
    RefuseWrite(Handle),
    /// Store a change that sends a cookie.
    Save(Box<Save>),
    /// The second half of `Save`, which runs after `CheckKeysForTheft`.
    SaveChecked(Box<Save>),
    /// Check the request's keys for signs of theft, before the reply clears or overwrites their cookie.
    CheckKeysForTheft,
    /// Decide on the cookies that the reply carries.
    Reply(Box<Reply>),
    /// The second half of `Reply`, which decides on the remember-me key.
    ReplyKey(Box<Reply>),
    /// Give a remember-me key the limits of its login.
    Limit(Handle, OwnLimits),
    /// Give a remember-me key the digest of its login's auth hash, unless it has one.
    GiveDigest(Handle, Box<crate::record::login_data::Digest>),
    /// The app has shown another auth hash than this session's.
    AuthHashDiffers(Handle),
    /// End the request's login.
    LogOut(Option<Handle>, Tombstone),
    /// End all of this user's logins but that of this session.
    EndOthers(String, Option<Held>),
    /// End all of this user's logins.
    RevokeAll(String),
    /// End the login that has this handle or this session. If a user is given, the login must be that user's.
    Revoke(Handle, Option<String>),
    /// End records on a user's list.
    Sweep(Box<Sweep>),
    /// End one record.
    End(Handle, Fate),
    /// Keep a login that is ending from getting new sessions.
    Halt(LoginId),
    /// Drop the incidents that are too many.
    PruneIncidents,
    /// Something for a session that an app names.
    App(Box<AppIntent>),
    /// Something for a session whose cookies the proxy seals.
    #[cfg(feature = "proxy")]
    Sealed(Box<super::SealedIntent>),
}

/// Something to be done about the IDs by which an app knows its sessions.
#[derive(Clone)]
pub enum AppIntent {
    /// Make the pointer with this handle lead to this session.
    Name(Handle, Handle),
    /// The same, but it is refused if the pointer leads to another session that is open.
    NameIfFree(Handle, Handle),
    /// Keep this ID from being adopted until then. It is refused if the ID has a mark already.
    Mark(String, Millis),
    /// Make this new session the only one that adopts this ID, whose data was under this key. Or else delete it.
    Adopt(String, String, Held),
    /// Give the request a session that its cookie does not lead to.
    Join(Held),
    /// Keep this user's sessions from being adopted, or everyone's.
    Bar(Option<String>),
    /// Let a request that is not guarded use this ID. It is refused if the ID's session has ended.
    Pass(String),
}

impl From<AppIntent> for Intent {
    fn from(intent: AppIntent) -> Self {
        Self::App(Box::new(intent))
    }
}

impl From<Sweep> for Intent {
    fn from(sweep: Sweep) -> Self {
        Self::Sweep(Box::new(sweep))
    }
}

/// Whether opening a session counts as activity.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Activity {
    /// It does.
    Counts,
    /// It does not, or not yet: the request may still be refused.
    Ignored,
}

/// Whether the app has asked for a new ID.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Renew {
    /// It has not.
    #[default]
    IfDue,
    /// It has.
    Asked,
}

/// What a logout leaves of its session.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Tombstone {
    /// A tombstone, which explains later use of the ID.
    Leave,
    /// Nothing.
    Omit,
}

/// The session that a request has, and how it came by it.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Held {
    /// The session.
    pub handle: Handle,
    /// The ID that opened it or was made for it. There is none if PHP opened the session by its own session ID.
    pub id: Option<Id>,
    /// Whether a remember-me key opened it, or an app ID that another tab has just adopted.
    pub by_key: bool,
}

impl Held {
    pub(crate) fn without_id(handle: Handle) -> Self {
        Self {
            handle,
            id: None,
            by_key: false,
        }
    }
}

/// What the reply does to one of our cookies.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub enum Outgoing {
    /// Nothing.
    #[default]
    Nothing,
    /// Removes it.
    Clear,
    /// Sets it.
    Set {
        /// The ID or key.
        credential: Id,
        /// When a key ends.
        ends: Option<Millis>,
        /// What is still to be checked when the reply is made.
        source: Source,
    },
}

/// Where an outgoing credential is from.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Source {
    /// Nothing can have superseded it, so it is sent without another check.
    Checked,
    /// It was made before the handler was done, so it must be checked again.
    Early,
    /// The browser has it already, in this cookie or another. It must be checked again.
    Known,
    /// It is sent in response to this remember-me key, and must be checked again.
    Key(Box<Id>),
}

/// What the reply does to both cookies.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Cookies {
    /// The session's.
    pub id: Outgoing,
    /// The remember-me key's.
    pub key: Outgoing,
}

/// A reply whose cookies are to be decided.
#[derive(Clone)]
pub struct Reply {
    /// Its request's session.
    pub held: Held,
    /// The cookies that are due so far.
    pub cookies: Cookies,
    /// Whether the app has asked for a new ID.
    pub renew: Renew,
}

/// A change that sends a cookie: a new session, a replacement, or a remember-me key.
#[derive(Clone)]
pub struct Save {
    /// The session that the request has locked.
    pub old: Option<Held>,
    /// The data to store.
    pub data: Bytes,
    /// What the app asked for.
    pub change: Change,
    /// The secret and locator of the new session. CSRF tokens may already have been signed with that secret.
    pub seed: Seed,
}

/// What the app has asked for, beyond new data.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Change {
    /// For the session.
    pub replace: Replace,
    /// For its user.
    pub user: User,
    /// For its remember-me key.
    pub remember: Remember,
    /// For its limits. New limits need a replacement, because a record's time on its user's list is fixed when it
    /// is created.
    pub limits: OwnLimits,
    /// Whether the limits that it has so far are dropped.
    pub resets_limits: bool,
    /// Whether its cookie is to last, if the app has said.
    pub is_lasting: Option<bool>,
}

impl Change {
    /// Whether it asks for nothing.
    pub fn is_none(&self) -> bool {
        self.replace == Replace::No && self.remember == Remember::AsIs
    }
}

/// Whether the session is replaced. Of two changes in one request, the later variant wins.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Replace {
    /// It stays.
    #[default]
    No,
    /// At a change of privilege.
    Yes,
    /// By PHP's `session_regenerate_id()`, which may be a login that we cannot see.
    Regenerate,
    /// Like `Regenerate`, but the old ID stops working at once and the old data is deleted.
    RegenerateAndDelete,
}

/// Whose the session is to be.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum User {
    /// The user stays the same.
    #[default]
    AsIs,
    /// This user is logged in, either with credentials or on the app's word.
    LogIn(Identity),
    /// The session has no user afterwards.
    Nobody,
}

impl User {
    /// Whether a user is named without credentials.
    pub fn is_assumed(&self) -> bool {
        matches!(self, Self::LogIn(next) if next.by == Authentication::Assumed)
    }
}

/// Whether the browser is to have a remember-me key.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Remember {
    /// The app has not said, so a browser that has a key stays remembered.
    #[default]
    AsIs,
    /// Yes.
    Yes,
    /// No.
    No,
}

/// A request to end several records on one user's list.
#[derive(Debug, Clone)]
pub struct Sweep {
    /// The list.
    pub list: Owner,
    /// Which records on it.
    pub scope: Scope,
    /// What their tombstones say.
    pub why: Absence,
    /// Those that stay.
    pub spare: Vec<Handle>,
    /// How often the list has been gone over.
    pub passes: u8,
}

impl Sweep {
    /// One that spares nothing.
    pub fn new(list: Owner, scope: Scope, why: Absence) -> Self {
        Self {
            list,
            scope,
            why,
            spare: Vec::new(),
            passes: 0,
        }
    }

    pub(crate) fn login(list: Owner, id: LoginId, why: Absence) -> Self {
        Self::new(list, Scope::whole(id), why)
    }
}

/// Which of a user's records end.
#[derive(Debug, Clone)]
pub enum Scope {
    /// All.
    User,
    /// All but this session, and the keys that were issued to it and have not restored a session yet.
    AllBut(Handle),
    /// Those of one login.
    Login(LoginId, Extent),
    /// These sessions, and all that have replaced them.
    Descent(Vec<Handle>),
}

impl Scope {
    pub(crate) fn whole(login: LoginId) -> Self {
        Self::Login(login, Extent::Whole)
    }
}

/// How much of a login ends.
#[derive(Debug, Clone, Copy)]
pub enum Extent {
    /// All of it.
    Whole,
    /// What a second login with credentials outdates: all but this session and those that have replaced it.
    OutdatedBy(Handle),
}

/// How a record ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    /// As a tombstone that says this.
    Tombstone(Absence),
    /// As a session that lost to another successor of the same session. From this time on, its ID counts as theft.
    Rival(Millis),
    /// As a key or a leftover whose login goes on without it. It opens nothing, but stays as evidence of theft.
    Retired,
}
