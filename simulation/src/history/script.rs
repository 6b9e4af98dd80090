//! The events of a history. Any event can be left out, so that a failing history can be shrunk.

/// The default grace, in milliseconds.
pub(super) const GRACE: u64 = 300_000;
/// The default renewal interval.
pub(super) const RENEW: u64 = 900_000;
/// How late Chromium writes cookies to disk, and how long a request may outlive its browser.
pub(super) const DISK_LAG: u64 = 30_000;

/// One history.
#[derive(Debug, Clone)]
pub struct History {
    pub(super) seed: u64,
    pub(super) idle: u64,
    /// Whether the browser writes its session cookie to disk too, and has it after a restart.
    pub(super) keeps_id: bool,
    /// Whether the site binds logins, and the browser takes that up.
    pub(super) is_bound: bool,
    /// Whether the managers reach the store as they reach a built-in one.
    pub(super) is_batched: bool,
    /// Whether the browser sends Fetch Metadata, and the site knows each client's address.
    pub(super) is_browser_login: bool,
    /// Whether the app checks auth hashes, and then whether its logins are given one.
    pub(super) hashes: Option<bool>,
    pub(super) thief: Option<Thief>,
    /// Each with the pause before it.
    pub(super) events: Vec<(u64, Event)>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Event {
    Request(Request),
    /// The browser is closed and opened.
    Restart,
    /// It is killed, and loses the cookies of the last so many milliseconds.
    Kill(u64),
    /// It crashes while it is idle, and restores the session cookie of so many milliseconds ago.
    GoBack(u64),
    /// A download manager sends the cookies that the browser had so many milliseconds ago.
    Passenger(u64, Op),
    CollectGarbage,
    /// The thief copies these of the browser's cookies.
    Copy(Carry),
    Theft(Attempt),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Request {
    pub(super) op: Op,
    /// How long it is on its way, in its handler, and on its way back.
    pub(super) up: u64,
    pub(super) hold: u64,
    pub(super) down: u64,
    pub(super) mishap: Mishap,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Mishap {
    None,
    ReplyLost,
    /// The client hangs up this long after the request has arrived, and the server cancels it.
    Aborted(u64),
    /// A front passes the reply on without its cookies.
    CookiesDropped,
    /// The user clicks again this much later, and the browser discards the first reply.
    DoubleClick(u64),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Op {
    Read,
    Write,
    /// A write with a large body, which a proxy may hold for longer than grace.
    Upload,
    LogIn(&'static str, Key),
    /// A login from another site, which comes without cookies.
    LogInFromAfar(&'static str, Key),
    LogOut,
    Replace,
    /// PHP's `session_regenerate_id()`.
    Regenerate,
    Renew,
    EndOthers,
    Remember,
    Forget,
}

impl Op {
    /// Whether the app asks for a change of credentials.
    pub(super) fn is_asked(self) -> bool {
        !matches!(self, Self::Read | Self::Write | Self::Upload)
    }
}

/// Whether a login asks to be remembered.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Key {
    Wanted,
    Unmentioned,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Carry {
    Id,
    Key,
    Both,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Attempt {
    pub(super) op: Op,
    pub(super) carry: Carry,
    /// Which of his cookies he sends: 0 is the newest. A number beyond his oldest cookie means the oldest.
    pub(super) back: usize,
    /// Whether he claims a large body, which spares him any alarm.
    pub(super) is_disguised: bool,
    pub(super) poses_as: Sender,
}

/// Whom a request looks to be from.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) enum Sender {
    /// The owner's browser, with its address and user agent.
    #[default]
    Owner,
    OtherBrowser,
    /// A program that sends no Fetch Metadata.
    Passenger,
}

/// How a thief goes about it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Thief {
    /// He makes requests all the time, like a second browser.
    Polling,
    /// He waits for long between requests.
    LyingLow,
    /// He asks for renewals, to be the one who gets the new ID.
    TakingTheRenewal,
    /// He keeps to the cookies that he copied.
    NeverTakingIt,
    /// He sends only keys, so that no session's ID gives him away.
    SingleRequests,
    /// He uses every route that changes or ends a credential.
    DestroyingEvidence,
}
