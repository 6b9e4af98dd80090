//! Letting our cookie go wherever an app sends its own.

use http::HeaderValue;
use serde::{Deserialize, Serialize};

use super::{CookieOptions, SameSite, options::has_prefix};

/// Where an app's cookie goes beyond what ours is configured for. The order of fields is the stored format.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Widening {
    is_sent_across_sites: bool,
    is_sent_with_links: bool,
    // These make it another cookie, so they stay. Going back would leave a copy behind that becomes obsolete.
    is_partitioned: bool,
    domain: Option<String>,
    path: Option<String>,
}

impl Widening {
    /// One that only makes our cookie `Partitioned`.
    pub fn partitioned() -> Self {
        Self {
            is_partitioned: true,
            ..Self::default()
        }
    }

    /// What it is after this `Set-Cookie` value for the app's cookie, and whether ours can go to the same hosts.
    pub fn after(&self, line: &str, ours: &CookieOptions) -> (Self, bool) {
        let Ok(theirs) = cookie::Cookie::parse(line) else {
            return (self.clone(), true);
        };
        let (now, same_site) = (self.apply(ours), theirs.same_site());
        let is_secure = ours.secure() || theirs.secure() == Some(true);
        let is_parent = |domain: &String| {
            now.domain()
                .is_none_or(|own| own.ends_with(&format!(".{domain}")))
        };
        let domain = (theirs.domain().map(str::to_ascii_lowercase))
            .filter(|it| !it.is_empty() && is_parent(it));
        let is_above = |path: &&str| {
            path.starts_with('/') && now.path() != *path && now.path().starts_with(path)
        };
        let mut next = Self {
            is_sent_across_sites: is_secure && same_site == Some(cookie::SameSite::None),
            is_sent_with_links: ours.same_site() == SameSite::Strict
                && same_site != Some(cookie::SameSite::Strict),
            is_partitioned: self.is_partitioned
                || (is_secure && !ours.partitioned() && theirs.partitioned() == Some(true)),
            domain: domain.or(self.domain.clone()),
            path: theirs
                .path()
                .filter(is_above)
                .map(Into::into)
                .or(self.path.clone()),
        };
        // Our cookie's name may forbid a domain, which keeps other hosts from planting it.
        let fits = next.options(ours).check().is_ok();
        if !fits {
            (next.domain, next.path) = (self.domain.clone(), self.path.clone());
        }
        (next, fits)
    }

    /// Our cookie's options, widened as far as they allow.
    pub fn apply(&self, ours: &CookieOptions) -> CookieOptions {
        Some(self.options(ours))
            .filter(|it| it.check().is_ok())
            .unwrap_or_else(|| ours.clone())
    }

    fn options(&self, ours: &CookieOptions) -> CookieOptions {
        let domain = self.domain.as_deref().or(ours.domain());
        let same_site = match ours.same_site() {
            _ if self.is_sent_across_sites => SameSite::None,
            SameSite::Strict if self.is_sent_with_links => SameSite::Lax,
            own => own,
        };
        ours.moved(domain, self.path.as_deref().unwrap_or(ours.path()))
            .with_same_site(same_site)
            .with_partitioned(ours.partitioned() || self.is_partitioned)
            .with_secure(ours.secure() || self.is_sent_across_sites || self.is_partitioned)
    }
}

/// `Set-Cookie` values that expire the narrower copies which a browser may have of the cookie that is `sent`. They must
/// come before it, since a browser may take them for the same cookie.
pub fn expire_narrower(
    configured: &CookieOptions,
    sent: &CookieOptions,
    may_have_host_cookie: bool,
) -> Vec<HeaderValue> {
    let place = |it: &CookieOptions| {
        (
            it.domain().map(String::from),
            it.path().to_owned(),
            it.partitioned(),
        )
    };
    let mut narrower =
        Vec::from_iter((place(configured) != place(sent)).then(|| configured.clone()));
    if may_have_host_cookie {
        let host_only = configured.moved(None, configured.path());
        let name = configured.name();
        narrower.push(
            match configured.path() == "/" && has_prefix(name, "__Secure-") {
                true => host_only.with_name(name.replacen("__Secure-", "__Host-", 1)),
                false => host_only,
            },
        );
    }
    narrower.iter().filter_map(|it| it.delete().ok()).collect()
}
