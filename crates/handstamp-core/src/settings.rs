//! A configuration that has been checked, as the rules read it.

use std::time::Duration;

use http::HeaderValue;

use crate::{
    binding,
    cookie::CookieOptions,
    credential::Secret,
    csrf,
    header::cache::Cache,
    report::{
        cause::Front,
        counts::{AppCounts, Setup},
    },
    site::{
        Site,
        app::{App, Label},
        carriers::Carriers,
    },
    time::Timing,
};

/// What happens when a theft is detected, that is, when two parties hold the same session or remember-me key.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum TheftResponse {
    /// End all of the user's sessions and remember-me keys.
    #[default]
    EndAllSessions,
    /// End this session and its remember-me key.
    EndThisSession,
    /// Refuse the obsolete ID or key and report the theft, but end nothing. The other party, who may be the thief,
    /// stays logged in.
    ReportOnly,
}

/// What to do with a login beyond the cap on sessions per user.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum AtCap {
    /// End the user's oldest login to make room.
    EndOldest,
    /// Refuse the new login.
    RefuseNewest,
}

/// The bounds on work and space. See the methods of `Config`.
#[derive(Debug, Clone)]
#[allow(missing_docs)]
pub struct Limits {
    pub size: usize,
    pub cookies: usize,
    pub waiters: usize,
    pub lock_wait: Duration,
    pub lease: Duration,
    pub store_timeout: Duration,
    pub gc_every: Duration,
    pub watch_every: Duration,
    pub per_user: Option<(usize, AtCap)>,
    pub incident_life: Duration,
    pub incidents: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            size: 32 << 20,
            cookies: 16,
            waiters: 1024,
            lock_wait: Duration::from_secs(10),
            lease: Duration::from_secs(5),
            store_timeout: Duration::from_secs(2),
            gc_every: Duration::from_secs(60),
            watch_every: Duration::from_secs(1),
            per_user: None,
            incident_life: Duration::from_secs(30 * 86_400),
            incidents: 1000,
        }
    }
}

/// A `Config` that has passed every check.
#[derive(Debug)]
#[allow(missing_docs)]
pub struct Settings {
    pub timing: Timing,
    pub limits: Limits,
    pub on_theft: TheftResponse,
    pub cookie: CookieOptions,
    pub remember_cookie: CookieOptions,
    pub clean_planted: bool,
    pub cache: Cache,
    pub hsts: Option<HeaderValue>,
    pub csrf: csrf::CsrfRules,
    pub site: Site,
    pub variables: Vec<(String, String)>,
    pub carriers: Carriers,
    pub binding: Option<binding::BindingRules>,
    pub app: Option<App>,
    pub front: Front,
    pub is_watching: bool,
    pub user_key: String,
}

impl Settings {
    /// Gives its prefix to the secret of a record that carries on the one with the secret `earlier`.
    pub(crate) fn inherit(&self, random: Secret, earlier: &Secret) -> Secret {
        random.with_prefix(self.label_after(Some(earlier)), earlier.is_browser_login())
    }

    /// Whether the browser may still have our cookies from before `session.cookie_domain` was set.
    pub fn may_have_host_cookies(&self) -> bool {
        self.front == Front::Php && self.cookie.domain().is_some()
    }

    /// Counts that say only that a server runs under these settings.
    pub fn new_counts(&self, now: crate::time::Millis) -> AppCounts {
        let setup = Setup {
            front: self.front,
            is_watching: self.is_watching,
            user_key: self.user_key.clone(),
            exempt: self.csrf.listed.exempt.clone(),
            sso_routes: self.csrf.listed.sso_routes.clone(),
            trusted_origins: self.csrf.listed.origins.clone(),
        };
        let unnamed = if self.front == Front::Proxy {
            "proxy"
        } else {
            ""
        };
        let name = self.app.as_ref().map_or(unnamed, |app| &app.name);
        AppCounts::new(name, setup, now)
    }

    /// Whether those cookies are read too.
    pub(crate) fn reads_host_cookies(&self) -> bool {
        self.may_have_host_cookies() && self.cookie.path() == "/"
    }

    /// Whether the record with this secret is another app's, and so counts as missing.
    pub fn is_foreign(&self, secret: &Secret) -> bool {
        (self.app.as_ref().zip(secret.app())).is_some_and(|(own, label)| own.label != label)
    }

    /// The label of a new record, which carries on the record with this secret, if any.
    pub fn label_after(&self, earlier: Option<&Secret>) -> Option<Label> {
        (self.app.as_ref().map(|app| app.label)).or_else(|| earlier?.app())
    }
}
