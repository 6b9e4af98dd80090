//! What the rules can ask for.

use bytes::Bytes;

use super::{Fate, Held, Intent, Outgoing};
use crate::{
    credential::Handle,
    format::FormatError,
    record::{
        Record,
        incident::{Report, Summary},
        lifespan::Absence,
        login::Owner,
    },
    report::cause::Cause,
    time::Millis,
};

/// Steps to take in order, and what follows them.
pub struct Plan {
    /// The steps.
    pub steps: Vec<Step>,
    /// What follows.
    pub then: Then,
}

/// One thing to do.
pub enum Step {
    /// Add a record, unless it is there already.
    Create(Handle, Record, Bytes),
    /// Change a record.
    Update(Update),
    /// Put this head in a record's place, whatever has been written there. The record is missing for a moment.
    Overwrite(Handle, Record),
    /// Add or change a pointer. If another request has done so first, the intent is decided again.
    Point(Box<Pointer>),
    /// Remove a record.
    Delete(Handle),
    /// Take all of these steps. If one fails, delete the records that the others have created.
    Together(Vec<Step>),
    /// Decide and carry out another intent.
    Run(Intent),
    /// The same, but the plan goes on if the store refuses it, or other requests keep coming first.
    Try(Intent),
    /// End these records, many at a time. A failure stops none of the others, and fails the intent once that is done.
    EndEach(Vec<Handle>, Fate),
    /// An ending has given up on these records, since new ones keep appearing.
    Leave(Vec<Handle>),
    /// Store an incident, and announce it after the last step. The plan goes on even if storing fails.
    SaveIncident(Handle, Box<Report>, Vec<Summary>),
    /// Tell the app and the operator.
    Tell(Notice),
    /// The request has this session, as the facts now have it.
    Hold(Held),
    /// The request has no session, for this reason.
    HoldNothing(Option<Absence>),
    /// The reply does this to the session's cookie.
    SendId(Outgoing),
    /// The reply does this to the remember-me cookie.
    SendKey(Outgoing),
    /// The reply makes the offer of binding that the reply to a late login could not.
    OfferBinding,
    /// The request may use these seals.
    #[cfg(feature = "proxy")]
    Grant(Box<crate::seal::Grant>),
    /// This record is to be read anew when it is next needed.
    Forget(Handle),
    /// Add this record, unless it is there already. If the store is full, the plan goes on without it.
    Announce(Box<Pointer>),
    /// Add one to the count of ended sessions.
    CountSession,
    /// Add one to the count of ended keys.
    CountKey,
}

/// A change to a record, which holds only if nobody else has changed it.
pub struct Update {
    /// The record.
    pub handle: Handle,
    /// The revision on which the change was decided.
    pub revision: u64,
    /// The new head.
    pub record: Record,
    /// The new data. `None` keeps what is there.
    pub data: Option<Bytes>,
    /// Whether it needs the lock.
    pub fence: Fence,
}

/// When a record may leave the store.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Retention {
    /// From when garbage collection may take it.
    pub collectable: Millis,
    /// When a store whose records expire by themselves drops it.
    pub expires: Millis,
    /// From when it may drop off its list.
    pub listed_until: Millis,
}

impl Retention {
    /// For a record that simply lasts until this moment.
    pub fn until(end: Millis) -> Self {
        Self {
            collectable: end,
            expires: end,
            listed_until: end,
        }
    }
}

/// A small record that is found by its name.
pub struct Pointer {
    /// The hash of its name.
    pub handle: Handle,
    /// The revision that it replaces, if it is there already.
    pub revision: Option<u64>,
    /// Where it leads.
    pub target: Option<Handle>,
    /// What else it says.
    pub data: Bytes,
    /// How long it stays.
    pub retention: Retention,
    /// The list that a new one is put on.
    pub list: Option<Owner>,
}

impl Pointer {
    /// A new one that says nothing else.
    pub fn new(handle: Handle, target: Option<Handle>, retention: Retention) -> Self {
        Self {
            handle,
            revision: None,
            target,
            data: Bytes::new(),
            retention,
            list: None,
        }
    }
}

impl From<Pointer> for Step {
    fn from(pointer: Pointer) -> Self {
        Self::Point(Box::new(pointer))
    }
}

/// Whether an update needs the record's lock, and frees it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fence {
    /// It does.
    Lock,
    /// It does not.
    None,
}

/// What follows a plan's steps.
pub enum Then {
    /// Nothing.
    Done,
    /// The request fails.
    Refuse(Refusal),
    /// This is decided next.
    Next(Intent),
}

/// Why a request fails.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Refusal {
    /// It has more IDs or keys than `Config::max_cookies` allows.
    TooManyCookies,
    /// Its user has as many logins as the cap allows.
    TooManyLogins,
    /// Its session is no longer the one that the browser holds.
    Ended,
    /// It needs to set a cookie, but the reply has already been sent.
    ReplySent,
    /// Its proof has just run out.
    ProofExpired,
    /// Its proof ran out while a proxy held its body.
    ProofExpiredInUpload,
    /// It may have been sent before the browser got its first proof.
    ProofOnItsWay,
    /// Its browser could not reach us for a proof.
    ProofUnavailable,
    /// Its record cannot be read.
    Unreadable(Handle, FormatError),
}

/// What has happened to a login.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Turn {
    /// It has a new session, for which its user was authenticated in this way.
    Began(crate::record::lifespan::Authentication),
    /// It has ended for this reason.
    Ended(Absence),
}

/// Something to report.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Notice {
    /// An ID opened nothing.
    UnknownId,
    /// A credential of this record was used after its grace, with this result.
    ObsoleteId(Handle, Cause),
    /// A request had live credentials of these records.
    ConflictingCookies(Vec<Handle>),
    /// New credentials of this record do not come back.
    CookieNotReturned(Handle),
    /// The first proof for this record's login has come back.
    DeviceBound(Handle),
    /// A credential of this record came without its proof.
    ProofMissing(Handle),
    /// This user's login with this handle has begun, gone on or ended.
    Login(String, Handle, Turn),
    /// This has taken effect, and has no event of its own.
    Met(Cause),
    /// Watch mode has let the request go on in spite of this.
    Watched(Cause),
}

impl Plan {
    pub(crate) fn done(steps: Vec<Step>) -> Self {
        Self {
            steps,
            then: Then::Done,
        }
    }

    pub(crate) fn refused(refusal: Refusal) -> Self {
        Self::refuse(Vec::new(), refusal)
    }

    pub(crate) fn refuse(steps: Vec<Step>, refusal: Refusal) -> Self {
        Self {
            steps,
            then: Then::Refuse(refusal),
        }
    }

    pub(crate) fn next(steps: Vec<Step>, intent: Intent) -> Self {
        Self {
            steps,
            then: Then::Next(intent),
        }
    }

    /// Whether it may write more than once, and so must not stop halfway when a client hangs up.
    pub fn must_finish(&self) -> bool {
        let writes = |step: &Step| match step {
            Step::Together(steps) => steps.len(),
            Step::Run(_) | Step::Try(_) | Step::EndEach(..) | Step::Overwrite(..) => 2,
            Step::Create(..)
            | Step::Update(..)
            | Step::Point(_)
            | Step::Announce(_)
            | Step::Delete(_)
            | Step::SaveIncident(..) => 1,
            _ => 0,
        };
        self.steps.iter().map(writes).sum::<usize>() > 1
    }
}

impl Step {
    /// The steps for a request whose session ended while it ran. Its reply sets no cookies, because they could
    /// overwrite those of a later login.
    pub(crate) fn lose_session(why: Absence) -> Vec<Self> {
        vec![
            Self::HoldNothing(Some(why)),
            Self::SendId(Outgoing::Nothing),
            Self::SendKey(Outgoing::Nothing),
        ]
    }

    pub(crate) fn run(intent: impl Into<Intent>) -> Self {
        Self::Run(intent.into())
    }
}
