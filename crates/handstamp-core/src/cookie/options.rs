//! A cookie's name and attributes.

use std::time::Duration;

use http::{HeaderMap, HeaderValue, header::COOKIE};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, utf8_percent_encode};

use crate::error::{ConfigError, invalid};

/// Browsers cut a longer life down to this.
const MAX_LIFETIME: Duration = Duration::from_secs(400 * 86_400);
const ENCODED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~');

/// When a browser sends a cookie with a request that another site started.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum SameSite {
    /// The cookie is never sent with such a request.
    Strict,
    /// The cookie is sent only when the browser navigates to a page with a safe method, as by a link.
    Lax,
    /// The cookie is always sent. This needs `Secure`.
    None,
}

/// A cookie's name and attributes, for the session cookie or for one of the app's own.
///
/// The defaults are `Secure`, `HttpOnly`, `SameSite=Lax`, `Path=/` and no domain. By default the cookie lasts until
/// the browser is closed.
#[derive(Debug, Clone, PartialEq, Eq)]
#[must_use]
pub struct CookieOptions {
    name: Option<String>,
    lifetime: Option<Duration>,
    path: String,
    domain: Option<String>,
    secure: bool,
    http_only: bool,
    same_site: SameSite,
    partitioned: bool,
}

impl Default for CookieOptions {
    fn default() -> Self {
        Self {
            name: None,
            lifetime: None,
            path: "/".into(),
            domain: None,
            secure: true,
            http_only: true,
            same_site: SameSite::Lax,
            partitioned: false,
        }
    }
}

impl CookieOptions {
    /// Returns the default options for the session cookie.
    pub fn new() -> Self {
        Self::default()
    }

    /// Returns the default options for a cookie with this name.
    pub fn named(name: impl Into<String>) -> Self {
        Self::new().with_name(name)
    }

    /// Sets the name.
    pub fn with_name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// Makes the cookie last this long each time it is set, even if the browser is closed. A lifetime over 400 days
    /// is cut to that, as browsers do.
    pub fn with_lifetime(mut self, lifetime: Duration) -> Self {
        self.lifetime = Some(lifetime.min(MAX_LIFETIME));
        self
    }

    /// Sets `Path`.
    pub fn with_path(mut self, path: impl Into<String>) -> Self {
        self.path = path.into();
        self
    }

    /// Sets `Domain`, which shares the cookie with every subdomain.
    pub fn with_domain(mut self, domain: impl AsRef<str>) -> Self {
        let domain = domain.as_ref();
        self.domain = Some(
            domain
                .strip_prefix('.')
                .unwrap_or(domain)
                .to_ascii_lowercase(),
        );
        self
    }

    /// Sets `Secure`.
    pub fn with_secure(mut self, secure: bool) -> Self {
        self.secure = secure;
        self
    }

    /// Sets `HttpOnly`.
    pub fn with_http_only(mut self, http_only: bool) -> Self {
        self.http_only = http_only;
        self
    }

    /// Sets `SameSite`.
    pub fn with_same_site(mut self, same_site: SameSite) -> Self {
        self.same_site = same_site;
        self
    }

    /// Sets `Partitioned`, for an app that is embedded in other sites.
    pub fn with_partitioned(mut self, partitioned: bool) -> Self {
        self.partitioned = partitioned;
        self
    }

    /// Returns the name. If none was set, it is `__Host-sid`; or `__Secure-sid` if the cookie has a domain or a
    /// path other than `/`; or `sid` if it is not `Secure`.
    pub fn name(&self) -> &str {
        match &self.name {
            Some(name) => name,
            None if !self.secure => "sid",
            None if self.is_host_wide() => "__Host-sid",
            None => "__Secure-sid",
        }
    }

    /// Returns the lifetime, or `None` if the cookie lasts until the browser is closed.
    pub fn lifetime(&self) -> Option<Duration> {
        self.lifetime
    }

    /// `Path`.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// `Domain`.
    pub fn domain(&self) -> Option<&str> {
        self.domain.as_deref()
    }

    /// `Secure`.
    pub fn secure(&self) -> bool {
        self.secure
    }

    /// `HttpOnly`.
    pub fn http_only(&self) -> bool {
        self.http_only
    }

    /// `SameSite`.
    pub fn same_site(&self) -> SameSite {
        self.same_site
    }

    /// `Partitioned`.
    pub fn partitioned(&self) -> bool {
        self.partitioned
    }

    /// Returns a `Set-Cookie` value that sets the cookie to this text, percent-encoded. It fails if the options are
    /// invalid, or if the name and the encoded text exceed 4,096 bytes.
    pub fn set(&self, value: &str) -> Result<HeaderValue, ConfigError> {
        self.set_raw(&utf8_percent_encode(value, ENCODED).to_string())
    }

    /// Works like [`set`](Self::set), but does not encode the text, and fails if a cookie cannot hold it.
    pub fn set_raw(&self, value: &str) -> Result<HeaderValue, ConfigError> {
        let name = self.name();
        if !value
            .bytes()
            .all(|b| b.is_ascii_graphic() && !b"\",;\\".contains(&b))
        {
            return invalid(format!(
                "the raw value of cookie {name:?} may hold only printable ASCII without space, \
                 quote, comma, semicolon and backslash; `set` encodes any text"
            ));
        }
        if name.len() + value.len() > 4096 {
            return invalid(format!(
                "cookie {name:?} is over the 4096 bytes that browsers keep"
            ));
        }
        self.header(value, self.lifetime)
    }

    /// Returns a `Set-Cookie` value that deletes the cookie. The options must be those that it was set with.
    pub fn delete(&self) -> Result<HeaderValue, ConfigError> {
        self.header("", Some(Duration::ZERO))
    }

    /// Returns the first cookie of this name in a request's headers, percent-decoded.
    pub fn get(&self, request: &HeaderMap) -> Option<String> {
        let raw = self.get_raw(request)?;
        percent_decode(raw.as_bytes())
            .decode_utf8()
            .ok()
            .map(Into::into)
    }

    /// Returns the first cookie of this name in a request's headers, without decoding it.
    pub fn get_raw(&self, request: &HeaderMap) -> Option<String> {
        let raw = super::values(request.get_all(COOKIE), self.name()).next()?;
        String::from_utf8(raw.to_vec()).ok()
    }

    /// Fails, with the reason, if browsers would reject this combination.
    pub fn check(&self) -> Result<(), ConfigError> {
        let name = self.name();
        let prefixed = |prefix| has_prefix(name, prefix);
        let is_token = |b: u8| b.is_ascii_graphic() && !b"()<>@,;:\\\"/[]?={}".contains(&b);
        let problem = if name.is_empty() || name.len() > 1024 || !name.bytes().all(is_token) {
            "a name is 1 to 1024 letters, digits and marks of !#$%&'*+-.^_`|~".into()
        } else if !is_path(&self.path) {
            format!(
                "the path {:?} must start with / and be printable ASCII without ;",
                self.path
            )
        } else if let Some(domain) = self.domain().filter(|domain| !is_domain(domain)) {
            format!("the domain {domain:?} must be a host name with no scheme or port")
        } else if self.lifetime.is_some_and(|life| life.as_secs() == 0) {
            "a lifetime under one second deletes it; set none to end it with the browser".into()
        } else if ["__Host-", "__Secure-", "__Http-"]
            .into_iter()
            .any(prefixed)
            && !self.secure
        {
            "browsers reject its name's prefix without Secure".into()
        } else if prefixed("__Host-") && !self.is_host_wide() {
            "browsers reject the __Host- prefix with a Domain, or with a Path other than /".into()
        } else if ["__Http-", "__Host-Http-"].into_iter().any(prefixed) && !self.http_only {
            "browsers reject its name's prefix without HttpOnly".into()
        } else if self.same_site == SameSite::None && !self.secure {
            "browsers reject SameSite=None without Secure".into()
        } else if self.partitioned && !self.secure {
            "browsers reject Partitioned without Secure".to_owned()
        } else {
            return Ok(());
        };
        invalid(format!("cookie {name:?}: {problem}"))
    }

    fn is_host_wide(&self) -> bool {
        self.domain.is_none() && self.path == "/"
    }

    pub(crate) fn without_lifetime(&self) -> Self {
        Self {
            lifetime: None,
            ..self.clone()
        }
    }

    /// Returns the same cookie with another domain and path. The name is fixed, since the default depends on both.
    pub(super) fn moved(&self, domain: Option<&str>, path: &str) -> Self {
        let moved = Self {
            domain: domain.map(Into::into),
            path: path.into(),
            ..self.clone()
        };
        moved.with_name(self.name())
    }

    fn header(&self, value: &str, life: Option<Duration>) -> Result<HeaderValue, ConfigError> {
        self.check()?;
        let mut cookie = cookie::Cookie::new(self.name(), value);
        cookie.set_path(self.path.as_str());
        cookie.set_secure(self.secure);
        cookie.set_http_only(self.http_only);
        cookie.set_partitioned(self.partitioned);
        cookie.set_same_site(match self.same_site {
            SameSite::Strict => cookie::SameSite::Strict,
            SameSite::Lax => cookie::SameSite::Lax,
            SameSite::None => cookie::SameSite::None,
        });
        if let Some(domain) = self.domain() {
            cookie.set_domain(domain);
        }
        cookie.set_max_age(life.and_then(|life| life.try_into().ok()));
        let Ok(mut header) = HeaderValue::try_from(cookie.to_string()) else {
            return invalid(format!("cookie {:?} does not fit in a header", self.name()));
        };
        header.set_sensitive(true);
        Ok(header)
    }
}

/// Browsers match prefixes without regard to case.
pub(super) fn has_prefix(name: &str, prefix: &str) -> bool {
    name.get(..prefix.len())
        .is_some_and(|start| start.eq_ignore_ascii_case(prefix))
}

fn is_path(path: &str) -> bool {
    let printable = path.bytes().all(|b| b.is_ascii_graphic() && b != b';');
    path.starts_with('/') && path.len() <= 1024 && printable
}

fn is_domain(domain: &str) -> bool {
    let is_label = |label: &str| {
        !label.is_empty()
            && label
                .bytes()
                .all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
    };
    domain.len() <= 253 && domain.split('.').all(is_label)
}
