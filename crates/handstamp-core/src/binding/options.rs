//! The settings of device binding.

use std::time::Duration;

use http::uri::PathAndQuery;

use crate::{
    cookie::CookieOptions,
    error::{ConfigError, invalid},
    time::{Millis, millis},
};

/// The parameter that makes a POST a registration. Its value is the session's handle.
pub const REGISTER: &str = "handstamp-register";
/// The parameter that makes a POST a refresh. Its value is the device's handle.
pub const REFRESH: &str = "handstamp-refresh";

/// The settings of device binding, which binds a login to a key that stays on the browser's device.
///
/// The browser regularly signs a challenge with that key to get a *proof*: a short-lived cookie without which the
/// login's other cookies are not accepted. Pass these settings to `Config::bind_to_device`.
#[derive(Debug, Clone)]
#[must_use]
pub struct DeviceBinding {
    life: Duration,
    refresh_path: Option<String>,
    registration_path: Option<String>,
}

impl Default for DeviceBinding {
    fn default() -> Self {
        Self {
            life: Duration::from_secs(600),
            refresh_path: None,
            registration_path: None,
        }
    }
}

impl DeviceBinding {
    /// Returns the default settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets how long a proof lasts, which is also how long a thief can use a copy of the cookies. Default: 600 s.
    ///
    /// Below 300 s, Chrome may run out of the signatures that it allows a site, and lock users out.
    pub fn proof_life(mut self, life: Duration) -> Self {
        self.life = life;
        self
    }

    /// Sets the path at which the browser asks for a new proof. Default: `_handstamp` below the cookie's path.
    ///
    /// Requests to this path must reach the session layer. Do not serve pages at or below it, because Chrome
    /// fetches no proof before it requests them.
    pub fn refresh_path(mut self, path: impl Into<String>) -> Self {
        self.refresh_path = Some(path.into());
        self
    }

    /// Sets the path at which the browser registers its key. If you set it, you must set the refresh path too.
    ///
    /// Default: the refresh path, so that a browser which could never fetch a proof is never bound.
    pub fn registration_path(mut self, path: impl Into<String>) -> Self {
        self.registration_path = Some(path.into());
        self
    }
}

/// A [`DeviceBinding`] that has been checked.
#[derive(Debug)]
pub struct BindingRules {
    /// A proof's life.
    pub life: Millis,
    /// The refresh path, if it was set.
    pub refresh_path: Option<String>,
    /// The registration path, if either was set.
    pub registration_path: Option<String>,
    /// The cookie with the proof.
    pub cookie: CookieOptions,
    /// The cookie that marks a request as already redirected once for a proof, so that redirects cannot loop.
    pub retry_cookie: CookieOptions,
}

fn checked(path: Option<String>) -> Result<Option<String>, ConfigError> {
    let is_fit = |path: &str| {
        let is_plain = path
            .bytes()
            .all(|b| b.is_ascii_graphic() && !b"?#\"\\".contains(&b));
        is_plain && path.starts_with('/') && path.parse::<PathAndQuery>().is_ok()
    };
    match path {
        Some(path) if !is_fit(&path) => invalid(format!(
            "the device binding path {path:?} must start with /, and have no query, space or quote"
        )),
        path => Ok(path),
    }
}

/// A path as a reference that stays on this origin.
pub fn local(path: &str) -> String {
    let start = if path.starts_with("//") || path.starts_with("/\\") {
        "/."
    } else {
        ""
    };
    format!("{start}{path}")
}

impl BindingRules {
    /// Where keys are registered. It is never taken from a request, whose path a proxy may have changed.
    pub fn path_for_keys(&self, suggested: Option<&str>) -> String {
        match self.registration_path.as_deref().or(suggested) {
            Some(path) => path.into(),
            None => format!("{}/_handstamp", self.cookie.path().trim_end_matches('/')),
        }
    }

    /// A browser fetches proofs only for the origin where it registered, so other hosts of a domain would get none.
    /// And it registers no key for a partitioned cookie.
    pub(crate) fn can_bind(&self) -> bool {
        self.cookie.domain().is_none() && !self.cookie.partitioned()
    }

    pub(crate) fn new(
        options: DeviceBinding,
        session: &CookieOptions,
    ) -> Result<Self, ConfigError> {
        if !(1..=400 * 86_400).contains(&options.life.as_secs()) {
            let life = options.life;
            return invalid(format!(
                "a proof's life is {life:?}; it must be 1 s to 400 days"
            ));
        }
        let refresh_path = checked(options.refresh_path)?;
        let registration_path = checked(options.registration_path)?;
        if refresh_path.as_deref() == Some("/") {
            return invalid("the refresh path / would keep Chrome from ever asking for a proof");
        } else if refresh_path.is_none() && registration_path.is_some() {
            return invalid(
                "device binding has a registration path, so it needs a refresh path too",
            );
        }
        let named = |end: &str| {
            let name = format!("{}-{end}", session.name());
            let cookie = session
                .without_lifetime()
                .with_name(name)
                .with_http_only(true);
            cookie.check().map(|()| cookie)
        };
        Ok(Self {
            life: millis(options.life),
            registration_path: registration_path.or(refresh_path.clone()),
            refresh_path,
            cookie: named("proof")?,
            retry_cookie: named("retry")?.with_lifetime(Duration::from_secs(5)),
        })
    }
}
