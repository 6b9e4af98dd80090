//! The proxy's CSRF check. It cannot put tokens into pages, and a request that fails it only loses its sealed cookies.

use http::{HeaderMap, Method, StatusCode, header::LOCATION};
use percent_encoding::percent_decode;
use url::Url;

use crate::{
    credential::named_handle,
    csrf::{CsrfReason, CsrfStatus, TokenKind},
    plan::Forgery,
    record::{Detour, Sealed},
    request::{FetchMode, FetchSite, Request},
    settings::Settings,
    site::{bare_origin, header_url, is_web},
    time::Millis,
};

/// How long a payment or a single sign-on may take.
const DETOUR: Millis = 600_000;

fn origin(request: &Request) -> Option<Url> {
    bare_origin(request.origin.as_ref()?.to_str().ok()?)
}

fn hash(url: &Url) -> [u8; 8] {
    let hash = named_handle("origin", url.origin().ascii_serialization().as_bytes());
    std::array::from_fn(|i| hash.as_bytes()[i])
}

/// Checks a request's headers.
pub(in crate::rules) fn check(settings: &Settings, request: &Request) -> CsrfStatus {
    let rules = &settings.csrf;
    if (request.method.is_safe() && !request.websocket)
        || !rules.routes.covers(request.target(), TokenKind::Post)
    {
        return CsrfStatus::Disabled;
    }
    // The app has allowed it, or the browser would not have sent it. Reports and beacons have other modes.
    let had_preflight = request.needs_preflight
        && !request.websocket
        && request
            .fetch_mode
            .is_none_or(|mode| mode == FetchMode::Cors);
    let is_trusted = || {
        origin(request)
            .is_some_and(|origin| rules.origins.iter().any(|trusted| trusted.covers(&origin)))
    };
    match (request.fetch_site, &request.origin) {
        (Some(FetchSite::Ours), _) | (None, None) => CsrfStatus::Valid,
        _ if had_preflight || is_trusted() => CsrfStatus::Valid,
        (Some(_), _) => CsrfStatus::Invalid(CsrfReason::CrossSite),
        _ if origin(request).is_some_and(|origin| settings.site.may_be_own(request, &origin)) => {
            CsrfStatus::Valid
        }
        _ => CsrfStatus::Invalid(CsrfReason::ForeignOrigin),
    }
}

impl Forgery {
    /// That of a request which has failed the check.
    pub fn of(request: &Request) -> Self {
        let is_navigation = request.method == Method::POST
            && !request.websocket
            && request
                .fetch_mode
                .is_none_or(|mode| mode == FetchMode::Navigate);
        match origin(request) {
            Some(origin) if is_navigation => Self::From(hash(&origin)),
            None if is_navigation
                && request
                    .origin
                    .as_ref()
                    .is_some_and(|origin| origin == "null") =>
            {
                Self::FromNull
            }
            _ => Self::Other,
        }
    }

    pub(super) fn is_return_from(self, detour: &Detour, arrived: Millis) -> bool {
        arrived < detour.at.saturating_add(DETOUR)
            && (self == Self::From(detour.origin) || (self == Self::FromNull && detour.allows_null))
    }
}

/// Whether a request's URL has this host in it, however often that is encoded.
fn names(request: &Request, host: &str) -> bool {
    let mut target = request.uri.to_string().into_bytes();
    for _ in 0..4 {
        target = percent_decode(&target).collect();
    }
    let target = String::from_utf8_lossy(&target).to_lowercase();
    // A name in Unicode, or with a tab in it, still leads to its host.
    let words = target.replace(['\t', '\r', '\n'], "");
    words.contains(host)
        || (words.split(|c: char| c.is_ascii() && !c.is_alphanumeric() && !".-".contains(c)))
            .any(|word| url::Host::parse(word).is_ok_and(|it| it.to_string() == host))
}

/// Where a reply sends its browser, if that is another origin, and the app has chosen it.
pub(super) fn detour(
    settings: &Settings,
    request: &Request,
    (status, reply): (StatusCode, &HeaderMap),
    now: Millis,
) -> Option<Detour> {
    let location = reply.get(LOCATION).filter(|_| status.is_redirection())?;
    let target = settings
        .site
        .page(request)?
        .join(&String::from_utf8_lossy(location.as_bytes()))
        .ok()?;
    let is_foreign = |url: &Url| !settings.site.may_be_own(request, url);
    let came_from_afar = match request.fetch_site {
        Some(site) => site != FetchSite::Ours,
        None => (request.origin.iter().chain(&request.referer))
            .any(|url| header_url(url).is_none_or(|url| is_foreign(&url))),
    };
    // Another site could use an open redirect to make itself expected.
    let is_suggested = came_from_afar && names(request, target.host_str()?);
    (is_web(&target) && is_foreign(&target) && !is_suggested).then(|| Detour {
        origin: hash(&target),
        at: now,
        allows_null: !came_from_afar,
    })
}

/// What is left of a session's detours, if this request is the return from one. `first` are those in first seals.
pub(super) fn after_return(
    sealed: &Sealed,
    first: &[Detour],
    forgery: Forgery,
    arrived: Millis,
) -> Option<Sealed> {
    let is_meant = |detour: &Detour| forgery.is_return_from(detour, arrived);
    let mut rest = sealed.clone();
    match sealed.detours.iter().position(is_meant) {
        Some(index) => _ = rest.detours.remove(index),
        None => {
            rest.returned = first
                .iter()
                .find(|detour| detour.at > sealed.returned && is_meant(detour))?
                .at
        }
    }
    Some(rest)
}
