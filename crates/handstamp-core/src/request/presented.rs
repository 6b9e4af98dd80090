//! Which IDs and keys a request presents, and how they travel.

use crate::{
    cookie::SameSite,
    credential::Id,
    request::{FetchSite, Request},
    settings::Settings,
    site::{
        carriers::{Carriers, UrlRules},
        header_url,
    },
};

/// Whether this request's IDs travel in the header.
pub fn by_header(settings: &Settings, request: &Request) -> bool {
    let Carriers {
        cookies,
        header,
        urls,
    } = &settings.carriers;
    request.in_headers.is_some() || (header.is_some() && !cookies && urls.is_none())
}

/// Whether this request's IDs travel in cookies.
pub fn by_cookie(settings: &Settings, request: &Request) -> bool {
    settings.carriers.cookies && request.in_headers.is_none()
}

/// Whether the request came with this one of our cookies, whatever its value.
pub fn has_cookie(settings: &Settings, request: &Request, name: &str) -> bool {
    by_cookie(settings, request) && request.cookies(name).next().is_some()
}

/// Whether `SameSite` may have kept the browser's cookie from this request. A new cookie in the
/// reply would then overwrite one that we never saw.
pub fn may_be_withheld(settings: &Settings, request: &Request) -> bool {
    let sent_across_sites = match settings.cookie.same_site() {
        SameSite::None => true,
        SameSite::Lax => request.method.is_safe() && !request.is_subresource,
        SameSite::Strict => false,
    };
    by_cookie(settings, request) && !sent_across_sites && settings.site.is_across_sites(request)
}

/// The rules for URLs, if this request's IDs travel in them: only when no cookie came.
pub fn by_url<'a>(settings: &'a Settings, request: &Request) -> Option<&'a UrlRules> {
    settings.carriers.urls.as_ref().filter(|_| {
        request.in_headers.is_none() && !has_cookie(settings, request, settings.cookie.name())
    })
}

/// The IDs that a request presents.
#[derive(Debug, Default)]
pub struct Presented {
    /// The distinct values that have an ID's shape. One more than the limit is kept, to show that it was exceeded.
    pub ids: Vec<Id>,
    /// Whether any value came at all, even a malformed one.
    pub any: bool,
}

impl Presented {
    fn from<'a>(texts: impl IntoIterator<Item = &'a [u8]>, limit: usize) -> Self {
        let mut found = Self::default();
        for text in texts.into_iter().filter(|text| !text.is_empty()) {
            found.any = true;
            found
                .ids
                .extend(Id::parse(text).filter(|id| !found.ids.contains(id)));
            if found.ids.len() > limit {
                break;
            }
        }
        found
    }
}

/// The session IDs of a request. `field` is the ID that a form in its body holds.
pub fn session_ids(settings: &Settings, request: &Request, field: Option<&str>) -> Presented {
    let limit = settings.limits.cookies;
    if let Some(rules) = by_url(settings, request) {
        // An attacker plants an ID with a link on another site, so the referer must be ours or a listed host.
        let from_home = |referer| {
            let pair = settings.site.origin(request).zip(header_url(referer));
            pair.is_some_and(|(ours, referer)| rules.hosts.allow(&ours, &referer))
        };
        // A site can hide the referer, but not `Sec-Fetch-Site`. That header names no host, so it is of use only
        // when no other hosts are listed.
        let from_afar = rules.hosts.is_empty()
            && request
                .fetch_site
                .is_some_and(|site| site != FetchSite::Ours);
        let trusted =
            !rules.referer_check || request.referer.as_ref().map_or(!from_afar, from_home);
        let query = request.query(&rules.name);
        Presented::from(
            field
                .or(query.as_deref())
                .filter(|_| trusted)
                .map(str::as_bytes),
            limit,
        )
    } else if settings.front == crate::report::cause::Front::Proxy {
        Presented::from(
            request
                .cookies(settings.cookie.name())
                .map(|text| crate::cookie::undated(text).0),
            limit,
        )
    } else if by_cookie(settings, request) {
        Presented::from(request.cookies(settings.cookie.name()), limit)
    } else {
        let id = request
            .in_headers
            .as_ref()
            .and_then(|found| found.id.as_ref());
        Presented::from(id.map(|id| id.as_bytes()), limit)
    }
}

/// The remember-me keys of a request.
pub fn remember_keys(settings: &Settings, request: &Request) -> Presented {
    if !by_cookie(settings, request) {
        let key = request
            .in_headers
            .as_ref()
            .and_then(|found| found.key.as_ref());
        return Presented::from(key.map(|key| key.as_bytes()), settings.limits.cookies);
    }
    Presented::from(
        request.cookies(settings.remember_cookie.name()),
        settings.limits.cookies,
    )
}

/// How many IDs the late cookie holds: the last reply's, and those of earlier scripts that may still be running.
pub const LATE_IDS: usize = 3;

/// The IDs in a request's late cookie, the newest first.
pub fn late_ids(settings: &Settings, request: &Request) -> Vec<Id> {
    let Some(app) = settings
        .app
        .as_ref()
        .filter(|_| by_cookie(settings, request))
    else {
        return Vec::new();
    };
    let values = request.cookies(app.late_cookie.name());
    let texts = values.flat_map(|value| value.split(|&byte| byte == b'.'));
    texts.filter_map(Id::parse).take(LATE_IDS).collect()
}
