//! The CSRF check, which runs before a handler.

pub mod next;
pub mod redirect;

use http::Method;

use crate::{
    csrf::{CsrfPolicy, CsrfReason, CsrfStatus, TokenKind},
    request::{FetchSite, Request, presented::has_cookie},
    settings::Settings,
    site::{bare_origin, same_origin},
};

/// How far a request's headers decide the check.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// The headers alone decide it.
    Decided(CsrfStatus),
    /// It passes if it has a valid token of this kind.
    NeedsToken(TokenKind),
}

/// Checks a request's headers.
pub fn check(settings: &Settings, request: &Request) -> Outcome {
    #[cfg(feature = "proxy")]
    if settings.front == crate::report::cause::Front::Proxy {
        return Outcome::Decided(super::sealed::csrf::check(settings, request));
    }
    let rules = &settings.csrf;
    let refuse = |reason| Outcome::Decided(CsrfStatus::Invalid(reason));
    let covers = |kind| rules.routes.covers(request.target(), kind);
    // A WebSocket handshake also reaches a GET handler, so it is checked as a GET where only GET is protected.
    let kind = if !request.method.is_safe() || (request.websocket && covers(TokenKind::Post)) {
        TokenKind::Post
    } else if matches!(request.method, Method::GET | Method::HEAD) {
        TokenKind::Get
    } else {
        return Outcome::Decided(CsrfStatus::Disabled);
    };
    if !covers(kind) {
        return Outcome::Decided(CsrfStatus::Disabled);
    }
    let origin = || bare_origin(request.origin.as_ref()?.to_str().ok()?);
    if !rules.origins.is_empty()
        && origin()
            .is_some_and(|origin| rules.origins.iter().any(|trusted| trusted.covers(&origin)))
    {
        return Outcome::Decided(CsrfStatus::Valid);
    }
    let vouched = match (request.fetch_site, &request.origin) {
        (Some(FetchSite::Ours), _) => true,
        // This includes `same-site`: a sibling subdomain gets our cookies sent, and an attacker may control it.
        (Some(_), _) => return refuse(CsrfReason::CrossSite),
        // Sandboxed frames and redirects send `null`, but so may our own pages. A token must decide.
        (None, Some(origin)) if origin == "null" => false,
        (None, Some(_)) => match origin().zip(settings.site.origin(request)) {
            Some((theirs, ours)) if same_origin(&theirs, &ours) => true,
            _ => return refuse(CsrfReason::ForeignOrigin),
        },
        // No other site can make a browser send either of these without `Origin`.
        (None, None) if request.websocket || request.needs_preflight || request.is_xhr => true,
        // With neither header and no cookie that opens a session, it is a webhook or a script, and has no session to abuse.
        (None, None) => {
            let apps = (settings.app.as_ref()).and_then(|app| app.lone_cookie.as_deref());
            let ours = [&settings.cookie, &settings.remember_cookie].map(|cookie| cookie.name());
            !(ours.into_iter().chain(apps)).any(|name| has_cookie(settings, request, name))
        }
    };
    if vouched && kind == TokenKind::Post && rules.policy == CsrfPolicy::Origin {
        Outcome::Decided(CsrfStatus::Valid)
    } else {
        Outcome::NeedsToken(kind)
    }
}

/// Whether `Sec-Fetch-Site` may replace the token that an app checks itself. Under the `Origin` policy, the page
/// may have been given no token field to send.
pub fn replaces_token(settings: &Settings, request: &Request, kind: TokenKind) -> bool {
    settings.csrf.policy == CsrfPolicy::Origin
        && kind == TokenKind::Post
        && !request.method.is_safe()
        && request.is_from_our_page
}

/// The token in a header, or in the query of a request that can have no body.
pub fn token_outside_body(settings: &Settings, request: &Request) -> Option<String> {
    match &request.token {
        Some(header) => Some(String::from_utf8_lossy(header.as_bytes()).into_owned()),
        None if request.method.is_safe() || request.method == Method::CONNECT => {
            request.query(&settings.csrf.name)
        }
        None => None,
    }
}
