//! The facts about a request that the rules need, kept after the request has gone to its handler.

use std::net::IpAddr;

use http::{HeaderMap, HeaderValue, Method, Uri, header};

use crate::{
    carriers::InHeaders, cookie, csrf::Target, header::members, life::Client, settings::Settings,
    site::Forwarded,
};

/// The value of `Sec-Fetch-Site`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FetchSite {
    /// `same-origin`, or `none` for what the user started.
    Ours,
    SameSite,
    /// `cross-site`, or anything unknown.
    Other,
}

/// What is kept of a request. It has no `Debug`: cookies and queries hold secrets.
pub struct Request {
    /// The method.
    pub method: Method,
    /// The target.
    pub uri: Uri,
    pub(crate) peer: Option<IpAddr>,
    cookie: Option<HeaderValue>,
    more_cookies: Vec<HeaderValue>,
    pub(crate) host: Option<HeaderValue>,
    /// `Origin`.
    pub origin: Option<HeaderValue>,
    /// `Accept`.
    pub accept: Option<HeaderValue>,
    pub(crate) referer: Option<HeaderValue>,
    agent: Option<HeaderValue>,
    pub(crate) in_headers: Option<Box<InHeaders>>,
    pub(crate) token: Option<HeaderValue>,
    pub(crate) forwarded: Option<Box<Forwarded>>,
    pub(crate) fetch_site: Option<FetchSite>,
    /// Whether that says `same-origin`, so that one of our own pages started it.
    pub(crate) is_from_our_page: bool,
    /// The length of its body, if that is stated.
    pub body_length: Option<u64>,
    subresource: bool,
    pub(crate) has_fetch_dest: bool,
    /// Whether the browser says that its refresh of a proof failed on the way, or on our side.
    pub(crate) had_refresh_outage: bool,
    pub(crate) websocket: bool,
    pub(crate) asks_for_https: bool,
    has_fetch_mode: bool,
    /// Whether a page of another origin could have sent it only after a preflight.
    pub(crate) needs_preflight: bool,
    /// Whether its front has found a second value, outside the query, for a parameter that a route names.
    pub has_rival_parameter: bool,
    /// Whether a `__Host-` cookie stands in for the `__Secure-` one of the same name.
    reads_host_cookies: bool,
}

/// Whether no form, beacon or report can have this `Content-Type`.
fn needs_preflight(headers: &HeaderMap) -> bool {
    const SENT_FREELY: [&str; 9] = [
        "application/x-www-form-urlencoded",
        "multipart/form-data",
        "text/plain",
        "text/ping",
        "application/csp-report",
        "application/reports+json",
        "application/expect-ct-report+json",
        "application/xss-auditor-report",
        "application/ocsp-request",
    ];
    headers.get_all(header::CONTENT_TYPE).iter().all(|value| {
        let text = String::from_utf8_lossy(value.as_bytes()).to_ascii_lowercase();
        // Browsers and servers read lists and parameters differently, so the name must be nowhere in it.
        text.contains('/') && !SENT_FREELY.iter().any(|free| text.contains(free))
    })
}

impl Request {
    /// Takes the facts from a request. `peer` is the other end of its connection.
    pub fn new(
        (method, uri, headers): (&Method, &Uri, &HeaderMap),
        peer: Option<IpAddr>,
        settings: &Settings,
    ) -> Self {
        let peer = peer.map(|ip| ip.to_canonical());
        let mut request = Self {
            method: method.clone(),
            uri: uri.clone(),
            peer,
            cookie: None,
            more_cookies: Vec::new(),
            host: None,
            origin: None,
            accept: None,
            referer: None,
            agent: None,
            in_headers: (settings.carriers.header.as_ref()).and_then(|names| names.read(headers)),
            forwarded: settings.site.forwarded(peer, headers),
            token: None,
            fetch_site: None,
            is_from_our_page: false,
            body_length: None,
            subresource: false,
            has_fetch_dest: false,
            had_refresh_outage: false,
            websocket: false,
            asks_for_https: false,
            has_fetch_mode: false,
            needs_preflight: !matches!(*method, Method::GET | Method::HEAD | Method::POST),
            has_rival_parameter: false,
            reads_host_cookies: settings.may_have_host_cookies() && settings.cookie.path() == "/",
        };
        for (name, value) in headers {
            let bytes = value.as_bytes();
            match name.as_str() {
                own if !bytes.is_empty() && own.eq_ignore_ascii_case(&settings.csrf.name) => {
                    request.token = Some(value.clone())
                }
                "x-csrf-token" if !bytes.is_empty() && request.token.is_none() => {
                    request.token = Some(value.clone())
                }
                "cookie" if request.cookie.is_some() => request.more_cookies.push(value.clone()),
                "cookie" => request.cookie = Some(value.clone()),
                "host" => request.host = Some(value.clone()),
                // No browser sends two; a value that is nobody's origin gets both refused.
                "origin" if request.origin.is_some() => {
                    request.origin = Some(HeaderValue::from_static("ambiguous"));
                }
                "origin" => request.origin = Some(value.clone()),
                "content-length" => {
                    request.body_length = value.to_str().ok().and_then(|text| text.parse().ok());
                }
                "accept" => request.accept = Some(value.clone()),
                "referer" => request.referer = Some(value.clone()),
                "user-agent" => request.agent = Some(value.clone()),
                "sec-fetch-site" => {
                    request.is_from_our_page =
                        request.fetch_site.is_none() && bytes == b"same-origin";
                    request.fetch_site = Some(match (request.fetch_site, bytes) {
                        (None, b"same-origin" | b"none") => FetchSite::Ours,
                        (None, b"same-site") => FetchSite::SameSite,
                        _ => FetchSite::Other,
                    });
                }
                "sec-fetch-mode" => request.has_fetch_mode = true,
                "content-type" => request.needs_preflight |= needs_preflight(headers),
                // Android's WebView sends it with an app's name in every request.
                "x-requested-with" => {
                    request.needs_preflight |= bytes.eq_ignore_ascii_case(b"XMLHttpRequest")
                }
                "sec-fetch-dest" => {
                    request.has_fetch_dest = true;
                    request.subresource = bytes != b"document";
                }
                // A spent quota lasts for minutes, and a 503 would keep the user from the login page.
                "secure-session-skipped" => {
                    request.had_refresh_outage = !bytes.starts_with(b"quota_exceeded")
                }
                "upgrade-insecure-requests" => request.asks_for_https = true,
                "upgrade" => {
                    let mut protocols = members(headers.get_all(header::UPGRADE));
                    request.websocket = protocols.any(|p| p.eq_ignore_ascii_case(b"websocket"));
                }
                _ => {}
            }
        }
        request
    }

    /// The values of the cookies with this name.
    pub fn cookies<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a [u8]> {
        let headers = || self.cookie.iter().chain(&self.more_cookies);
        let earlier = name
            .strip_prefix("__Secure-")
            .filter(|_| self.reads_host_cookies);
        let earlier = earlier
            .into_iter()
            .flat_map(move |rest| cookie::prefixed_values(headers(), "__Host-", rest));
        cookie::values(headers(), name).chain(earlier)
    }

    /// Whether a browser has sent it, with the Fetch Metadata that it will send from now on.
    pub fn is_from_browser(&self) -> bool {
        self.fetch_site.is_some() && self.has_fetch_mode
    }

    /// Whether it has neither header, one of which such a browser always sends.
    pub(crate) fn is_bare(&self) -> bool {
        self.fetch_site.is_none() && self.origin.is_none()
    }

    /// Safari keeps no `Secure` cookie from `http://localhost`.
    pub(crate) fn is_from_safari(&self) -> bool {
        let agent = self.agent.as_ref().and_then(|agent| agent.to_str().ok());
        agent.is_some_and(|agent| agent.contains("Safari/") && !agent.contains("Chrom"))
    }

    /// Its target, as routes see it.
    pub(crate) fn target(&self) -> Target<'_> {
        Target {
            path: self.uri.path(),
            query: self.uri.query().unwrap_or_default(),
            has_rival: self.has_rival_parameter,
        }
    }

    /// The first value of this name in the query.
    pub fn query(&self, name: &str) -> Option<String> {
        let mut pairs = form_urlencoded::parse(self.uri.query()?.as_bytes());
        pairs
            .find(|(key, _)| key == name)
            .map(|(_, value)| value.into_owned())
    }

    /// The address and agent to write down.
    pub fn client(&self) -> Client {
        let agent = self.agent.as_ref().map_or(&[][..], HeaderValue::as_bytes);
        Client {
            ip: self
                .forwarded
                .as_ref()
                .and_then(|forwarded| forwarded.client)
                .or(self.peer),
            agent: crate::agent::pack(agent),
        }
    }

    pub(crate) fn is_subresource(&self) -> bool {
        self.subresource
    }
}
