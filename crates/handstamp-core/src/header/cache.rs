//! Caching headers for replies that depend on a session.

use std::time::Duration;

use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{CACHE_CONTROL, EXPIRES, VARY},
};

use crate::header::members;

/// How replies that used the session may be cached, unless they say so themselves.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cache {
    /// Nowhere: `no-store`.
    #[default]
    NoCache,
    /// By the browser for this long, with a past `Expires` for caches that know no `Cache-Control`.
    Private(Duration),
    /// By the browser for this long, without `Expires`.
    PrivateNoExpire(Duration),
    /// By anyone for this long. Such pages get no CSRF token.
    Public(Duration),
    /// No caching header is added, except to a reply that carries an ID or a token.
    Off,
}

/// The directives of `Cache-Control`, without those that a comma in quotes has split.
fn directives(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    headers.get_all(CACHE_CONTROL).into_iter().flat_map(|line| {
        let mut quoted = false;
        members([line]).filter(move |member| {
            let quotes = member.iter().filter(|&&b| b == b'"').count();
            let whole = !quoted && quotes % 2 == 0;
            quoted ^= quotes % 2 == 1;
            whole
        })
    })
}

fn is_named(directive: &[u8], name: &str) -> bool {
    directive
        .split(|&b| b == b'=')
        .next()
        .is_some_and(|own| own.eq_ignore_ascii_case(name.as_bytes()))
}

fn invites_sharing(directive: &[u8]) -> bool {
    is_named(directive, "public")
        || (is_named(directive, "s-maxage") && !directive.ends_with(b"=0"))
}

fn forbids_sharing(directive: &[u8]) -> bool {
    directive.eq_ignore_ascii_case(b"private") || directive.eq_ignore_ascii_case(b"no-store")
}

/// Whether a reply is, or by `mode` will be, marked for shared caches.
pub fn is_public(headers: &HeaderMap, mode: Cache) -> bool {
    if headers.contains_key(CACHE_CONTROL) {
        directives(headers).any(invites_sharing) && !directives(headers).any(forbids_sharing)
    } else {
        matches!(mode, Cache::Public(_))
    }
}

/// Whether a reply invites any cache to keep it. `has_not_expired` says whether its `Expires` is in the future.
#[cfg(feature = "proxy")]
pub(crate) fn is_cacheable(headers: &HeaderMap, has_not_expired: impl Fn() -> bool) -> bool {
    let is_age =
        |directive: &&[u8]| is_named(directive, "max-age") || is_named(directive, "s-maxage");
    let is_positive = |age: &[u8]| {
        !age.windows(2).any(|it| it == b"=-")
            && age.iter().any(|digit| (b'1'..=b'9').contains(digit))
    };
    let has_life = match directives(headers).any(|directive| is_age(&directive)) {
        true => directives(headers).filter(is_age).any(is_positive),
        false => has_not_expired(),
    };
    (has_life || directives(headers).any(|directive| is_named(directive, "public")))
        && !directives(headers).any(forbids_sharing)
}

/// The carrier of most sessions, as `Vary` names it.
#[allow(clippy::declare_interior_mutable_const)]
pub const BY_COOKIE: HeaderValue = HeaderValue::from_static("Cookie");

/// Whether this value of `Vary` covers the request header `carrier`.
pub fn varies_by(value: &[u8], carrier: &[u8]) -> bool {
    super::members_in(value).any(|name| name == b"*" || name.eq_ignore_ascii_case(carrier))
}

/// Marks a reply that used the session. `carrier` names the request header that chose the session.
pub fn apply(headers: &mut HeaderMap, mode: Cache, carrier: HeaderValue) {
    if mode == Cache::Off {
        return;
    }
    if !(headers.get_all(VARY).iter()).any(|line| varies_by(line.as_bytes(), carrier.as_bytes())) {
        headers.append(VARY, carrier);
    }
    let http::header::Entry::Vacant(entry) = headers.entry(CACHE_CONTROL) else {
        return;
    };
    let (scope, age) = match mode {
        Cache::NoCache | Cache::Off => {
            entry.insert(NO_STORE);
            return;
        }
        Cache::Private(age) | Cache::PrivateNoExpire(age) => ("private", age),
        Cache::Public(age) => ("public", age),
    };
    entry.insert(
        format!("{scope}, max-age={}", age.as_secs())
            .try_into()
            .unwrap_or(NO_STORE),
    );
    if matches!(mode, Cache::Private(_)) {
        headers.insert(
            EXPIRES,
            HeaderValue::from_static("Thu, 01 Jan 1970 00:00:00 GMT"),
        );
    }
}

#[allow(clippy::declare_interior_mutable_const)]
const NO_STORE: HeaderValue = HeaderValue::from_static("no-store");

/// Keeps a reply with an ID or a token out of shared caches, whatever the app asked for.
pub fn forbid_sharing(headers: &mut HeaderMap) {
    // These speak to proxies and CDNs only, and outrank `Cache-Control` there.
    let for_proxies = |name: &&HeaderName| {
        let name = name.as_str();
        name.ends_with("-cache-control")
            || matches!(
                name,
                "surrogate-control" | "edge-control" | "x-accel-expires"
            )
    };
    for name in headers
        .keys()
        .filter(for_proxies)
        .cloned()
        .collect::<Vec<_>>()
    {
        headers.remove(name);
    }
    // With a list, as in `private="Set-Cookie"`, these let the rest of the reply be shared.
    let partial =
        |d: &[u8]| d.contains(&b'=') && (is_named(d, "private") || is_named(d, "no-cache"));
    let mut kept: Vec<_> = directives(headers)
        .filter(|d| !partial(d) && !invites_sharing(d))
        .collect();
    if !kept.iter().any(|directive| forbids_sharing(directive)) {
        kept.insert(0, b"private");
    }
    let value = HeaderValue::try_from(kept.join(&b", "[..])).unwrap_or(NO_STORE);
    headers.insert(CACHE_CONTROL, value);
}
