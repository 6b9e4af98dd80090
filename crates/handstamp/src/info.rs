//! Sessions and incidents as they are shown to users and operators: without secrets or data.

use std::{net::IpAddr, time::SystemTime};

use handstamp_core::{record::incident::Report, rules::logins::devices::Entry, time::system_time};

use crate::{Authentication, Handle, TheftReason};

/// An entry in a list of sessions: one login, or one session without a user.
///
/// A login is one user's stay in one browser, from authenticating until logging out. The times and the
/// client's details come from its live session, or from its remember-me key if it has no live session.
#[derive(Debug, Clone)]
pub struct SessionInfo {
    pub(crate) entry: Entry,
    pub(crate) area: Option<String>,
}

impl SessionInfo {
    /// The handle of the live session, or of the login if it has none. Pass it to `end_session` to end the login.
    pub fn handle(&self) -> Handle {
        self.entry.summary.handle
    }

    /// The login's handle, which stays the same until the user logs out. It is `None` for a session without
    /// a user, and for the sessions in an [`Incident`].
    pub fn login_handle(&self) -> Option<Handle> {
        self.entry.login
    }

    /// Whether the login has a live session. If not, its remember-me key can still start one.
    pub fn is_live(&self) -> bool {
        self.entry.is_live
    }

    /// Whether the login is bound to its browser's device. This is always false for the sessions in an [`Incident`].
    pub fn is_device_bound(&self) -> bool {
        self.entry.is_bound
    }

    /// The user's name, or `None` for an anonymous session.
    pub fn user(&self) -> Option<&str> {
        self.entry
            .summary
            .identity
            .as_ref()
            .map(|login| login.user.as_str())
    }

    /// How the user was authenticated.
    pub fn authentication(&self) -> Option<Authentication> {
        self.entry.summary.identity.as_ref().map(|login| login.by)
    }

    /// When it began.
    pub fn started(&self) -> SystemTime {
        system_time(self.entry.summary.created)
    }

    /// When it was last used, to within a thirtieth of the idle limit.
    pub fn last_active(&self) -> SystemTime {
        system_time(self.entry.summary.seen)
    }

    /// When it will expire if it is not used again.
    pub fn expires(&self) -> SystemTime {
        system_time(self.entry.summary.expires)
    }

    /// The client's IP address at its last activity. With axum, this needs `into_make_service_with_connect_info`.
    pub fn ip(&self) -> Option<IpAddr> {
        self.entry.summary.client.ip
    }

    /// The start of the client's `User-Agent` header. The client chooses this text, so escape it.
    pub fn user_agent(&self) -> &str {
        &self.entry.summary.client.agent
    }

    /// A name such as "Firefox on Linux", or the first word of the `User-Agent` if that is not recognized.
    /// The client can choose this text, so escape it.
    pub fn device(&self) -> String {
        device(self.user_agent())
    }

    /// A place such as "Cologne, Germany", if a MaxMind database is configured and knows the address.
    pub fn area(&self) -> Option<&str> {
        self.area.as_deref()
    }

    /// Whether it is the login of the request that asked.
    pub fn is_current(&self) -> bool {
        self.entry.is_current
    }
}

fn device(agent: &str) -> String {
    #[cfg(feature = "device-names")]
    if let Some(known) = woothee::parser::Parser::new().parse(agent) {
        let named = |name: &&str| *name != woothee::woothee::VALUE_UNKNOWN;
        // Browsers have frozen the versions that they report, so those would mislead.
        let system = match known.os {
            "Mac OSX" => "macOS",
            os if os.starts_with("Windows") => "Windows",
            os => os,
        };
        match (Some(known.name).filter(named), Some(system).filter(named)) {
            (Some(browser), Some(system)) => return format!("{browser} on {system}"),
            (None, Some(system)) => return system.into(),
            _ => {}
        }
    }
    let word = agent
        .split(|c: char| !c.is_ascii_alphanumeric() && !"-_.".contains(c))
        .next();
    word.filter(|word| !matches!(*word, "" | "Mozilla"))
        .unwrap_or("Unknown device")
        .into()
}

/// The evidence of a theft.
#[derive(Debug, Clone)]
pub struct Incident {
    pub(crate) handle: Handle,
    pub(crate) report: Box<Report>,
    pub(crate) sessions: Vec<SessionInfo>,
}

impl Incident {
    /// The incident's handle.
    pub fn handle(&self) -> Handle {
        self.handle
    }

    /// When the theft was detected.
    pub fn at(&self) -> SystemTime {
        system_time(self.report.at)
    }

    /// What revealed the theft.
    pub fn reason(&self) -> TheftReason {
        self.report.reason
    }

    /// The handle of the session or remember-me key that was copied.
    pub fn stolen(&self) -> Handle {
        self.report.record
    }

    /// The user whose session or key was copied, or `None` for an anonymous session.
    pub fn user(&self) -> Option<&str> {
        self.report.user.as_deref()
    }

    /// The IP address of the request that revealed the theft. It may be the thief's or the user's.
    pub fn ip(&self) -> Option<IpAddr> {
        self.report.client.ip
    }

    /// The start of that request's `User-Agent` header. The client chooses this text, so escape it.
    pub fn user_agent(&self) -> &str {
        &self.report.client.agent
    }

    /// The user's active sessions, as they were before any was ended.
    pub fn sessions(&self) -> &[SessionInfo] {
        &self.sessions
    }
}

/// How many records of each kind a store holds.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Active sessions, with or without a user.
    pub sessions: u64,
    /// Active sessions that have a user.
    pub logged_in: u64,
    /// Active sessions that are bound to a device.
    pub device_bound: u64,
    /// Remember-me keys that are still valid.
    pub remember_keys: u64,
    /// Incidents that have not expired.
    pub incidents: u64,
    /// Records that are expired, ended or replaced, and wait for garbage collection.
    pub ended: u64,
    /// Records that are damaged or of a newer format.
    pub unreadable: u64,
}
