//! The audit trail: who has logged in and out.

use std::{net::IpAddr, time::SystemTime};

use handstamp_core::plan::Turn;

use crate::{Absence, Authentication, Handle};

/// What has happened to a login.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum AuditAction {
    /// The user has given her credentials.
    Login,
    /// The app has named the user without credentials.
    Assume,
    /// A remember-me key has started a session.
    Restore,
    /// The user has logged out, or another has logged in in her browser.
    Logout,
    /// The user, the app or a changed auth hash has ended the login.
    Revocation,
    /// The cap on logins has ended it.
    Displacement,
    /// The response to a theft has ended it.
    Theft,
}

impl AuditAction {
    /// A stable word for logs, such as `"login"`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Login => "login",
            Self::Assume => "assume",
            Self::Restore => "restore",
            Self::Logout => "logout",
            Self::Revocation => "revocation",
            Self::Displacement => "displacement",
            Self::Theft => "theft",
        }
    }

    pub(crate) fn of(turn: Turn) -> Self {
        match turn {
            Turn::Began(Authentication::Credentials) => Self::Login,
            Turn::Began(Authentication::Remembered) => Self::Restore,
            Turn::Began(_) => Self::Assume,
            Turn::Ended(Absence::LoggedOut) => Self::Logout,
            Turn::Ended(Absence::Displaced) => Self::Displacement,
            Turn::Ended(Absence::Theft) => Self::Theft,
            Turn::Ended(_) => Self::Revocation,
        }
    }
}

/// One entry of the audit trail, for [`ManagerBuilder::on_audit`](crate::ManagerBuilder::on_audit).
#[derive(Debug, Clone)]
pub struct AuditEntry {
    pub(crate) action: AuditAction,
    pub(crate) user: String,
    pub(crate) login: Handle,
    pub(crate) at: SystemTime,
    pub(crate) ip: Option<IpAddr>,
}

impl AuditEntry {
    /// What has happened.
    pub fn action(&self) -> AuditAction {
        self.action
    }

    /// Whose login it is.
    pub fn user(&self) -> &str {
        &self.user
    }

    /// The login's handle, which is the same in all of its entries.
    pub fn login_handle(&self) -> Handle {
        self.login
    }

    /// When it was stored.
    pub fn at(&self) -> SystemTime {
        self.at
    }

    /// The address of the request that has brought it about. A call of the [`Manager`](crate::Manager) has none.
    pub fn ip(&self) -> Option<IpAddr> {
        self.ip
    }
}
