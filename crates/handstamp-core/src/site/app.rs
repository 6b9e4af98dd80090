//! Keeping apps apart that share a store and have users of their own.
//!
//! The secret of each session and key starts with the label of the app that made it. A record without a label belongs
//! to every app, and a manager without an app sees every record.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{cookie::CookieOptions, credential::named_handle};

/// A short hash of an app's name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Label(pub(crate) [u8; 6]);

impl Label {
    /// The label of the app with this name.
    pub fn of(name: &str) -> Self {
        let hash = named_handle("app", name.as_bytes());
        Self(std::array::from_fn(|i| hash.as_bytes()[i]))
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

/// An app that knows its sessions by IDs of its own.
#[derive(Debug)]
pub struct App {
    /// Its name.
    pub name: String,
    /// The hash of that.
    pub label: Label,
    /// The name of the app's own cookie, if that can lead to a session without ours.
    pub lone_cookie: Option<String>,
    /// The cookie that brings a browser the session of a late login.
    pub late_cookie: CookieOptions,
}

impl App {
    /// `cookie` is ours.
    pub fn new(name: String, cookie: &CookieOptions, lone_cookie: Option<String>) -> Self {
        Self {
            label: Label::of(&name),
            name,
            lone_cookie,
            late_cookie: cookie.clone().with_name(format!("{}-next", cookie.name())),
        }
    }
}
