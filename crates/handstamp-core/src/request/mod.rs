//! The facts about a request that the rules need, kept after the request has gone to its handler.

pub mod device;
mod origin;
pub mod presented;

use std::{ffi::CStr, net::IpAddr};

use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri, header};

use crate::{
    cookie,
    csrf::Target,
    header::members,
    record::lifespan::Client,
    settings::Settings,
    site::{Forwarded, carriers::InHeaders},
};

macro_rules! known_headers {
    ($($(#[$doc:meta])* $list:ident: $($variant:ident $name:literal $variable:literal),*;)*) => {
        /// A request header that a rule reads.
        #[derive(Clone, Copy)]
        #[allow(missing_docs)]
        pub enum Known { $($($variant,)*)* }

        impl Known {
            /// Its name.
            pub const fn name(self) -> &'static str {
                match self { $($(Self::$variant => $name,)*)* }
            }

            fn of(name: &str) -> Option<Self> {
                match name { $($($name => Some(Self::$variant),)*)* _ => None }
            }
        }

        $($(#[$doc])*
        pub static $list: [(&CStr, HeaderName); [$($name),*].len()] =
            [$(($variable, HeaderName::from_static($name))),*];)*
    };
}

known_headers! {
    /// The headers that rules read, each with its CGI variable.
    HEADERS:
        ContentType "content-type" c"CONTENT_TYPE",
        ContentLength "content-length" c"CONTENT_LENGTH",
        Cookie "cookie" c"HTTP_COOKIE",
        Host "host" c"HTTP_HOST",
        Origin "origin" c"HTTP_ORIGIN",
        Referer "referer" c"HTTP_REFERER",
        UserAgent "user-agent" c"HTTP_USER_AGENT",
        Accept "accept" c"HTTP_ACCEPT",
        Upgrade "upgrade" c"HTTP_UPGRADE",
        AsksForHttps "upgrade-insecure-requests" c"HTTP_UPGRADE_INSECURE_REQUESTS",
        FetchSite "sec-fetch-site" c"HTTP_SEC_FETCH_SITE",
        FetchDest "sec-fetch-dest" c"HTTP_SEC_FETCH_DEST",
        FetchMode "sec-fetch-mode" c"HTTP_SEC_FETCH_MODE",
        RequestedWith "x-requested-with" c"HTTP_X_REQUESTED_WITH",
        CsrfToken "x-csrf-token" c"HTTP_X_CSRF_TOKEN",
        ForwardedFor "x-forwarded-for" c"HTTP_X_FORWARDED_FOR",
        ForwardedHost "x-forwarded-host" c"HTTP_X_FORWARDED_HOST",
        ForwardedProto "x-forwarded-proto" c"HTTP_X_FORWARDED_PROTO";
    /// The same for device binding.
    BINDING_HEADERS:
        RefreshSkipped "secure-session-skipped" c"HTTP_SECURE_SESSION_SKIPPED",
        DeviceToken "secure-session-response" c"HTTP_SECURE_SESSION_RESPONSE",
        BindingId "sec-secure-session-id" c"HTTP_SEC_SECURE_SESSION_ID";
}

/// The value of `Sec-Fetch-Mode`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FetchMode {
    Navigate,
    Cors,
    Other,
}

/// The value of `Sec-Fetch-Site`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FetchSite {
    /// `same-origin`, or `none` for what the user started.
    Ours,
    SameSite,
    /// `cross-site`, or anything unknown.
    Other,
}

impl FetchSite {
    pub(crate) fn of(value: &[u8]) -> Self {
        match value {
            b"same-origin" | b"none" => Self::Ours,
            b"same-site" => Self::SameSite,
            _ => Self::Other,
        }
    }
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
    pub(crate) is_subresource: bool,
    pub(crate) has_fetch_dest: bool,
    /// Whether the browser says that its refresh of a proof failed on the way, or on our side.
    pub(crate) had_refresh_outage: bool,
    pub(crate) websocket: bool,
    pub(crate) asks_for_https: bool,
    pub(crate) fetch_mode: Option<FetchMode>,
    /// Whether a page of another origin could have sent its method or its type only after a preflight.
    pub(crate) needs_preflight: bool,
    /// The same for its `X-Requested-With`.
    pub(crate) is_xhr: bool,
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
            is_subresource: false,
            has_fetch_dest: false,
            had_refresh_outage: false,
            websocket: false,
            asks_for_https: false,
            fetch_mode: None,
            needs_preflight: !matches!(*method, Method::GET | Method::HEAD | Method::POST),
            is_xhr: false,
            has_rival_parameter: false,
            reads_host_cookies: settings.reads_host_cookies(),
        };
        for (name, value) in headers {
            let bytes = value.as_bytes();
            if !bytes.is_empty() && name.as_str().eq_ignore_ascii_case(&settings.csrf.name) {
                request.token = Some(value.clone());
                continue;
            }
            let Some(known) = Known::of(name.as_str()) else {
                continue;
            };
            match known {
                Known::CsrfToken if !bytes.is_empty() && request.token.is_none() => {
                    request.token = Some(value.clone())
                }
                Known::Cookie if request.cookie.is_some() => {
                    request.more_cookies.push(value.clone())
                }
                Known::Cookie => request.cookie = Some(value.clone()),
                Known::Host => request.host = Some(value.clone()),
                // No browser sends two; a value that is nobody's origin gets both refused.
                Known::Origin if request.origin.is_some() => {
                    request.origin = Some(HeaderValue::from_static("ambiguous"));
                }
                Known::Origin => request.origin = Some(value.clone()),
                Known::ContentLength => {
                    request.body_length = value.to_str().ok().and_then(|text| text.parse().ok());
                }
                Known::Accept => request.accept = Some(value.clone()),
                Known::Referer => request.referer = Some(value.clone()),
                Known::UserAgent => request.agent = Some(value.clone()),
                Known::FetchSite => {
                    request.is_from_our_page =
                        request.fetch_site.is_none() && bytes == b"same-origin";
                    request.fetch_site = Some(match request.fetch_site {
                        None => FetchSite::of(bytes),
                        Some(_) => FetchSite::Other,
                    });
                }
                Known::FetchMode => {
                    request.fetch_mode = Some(match bytes {
                        b"navigate" => FetchMode::Navigate,
                        b"cors" => FetchMode::Cors,
                        _ => FetchMode::Other,
                    })
                }
                Known::ContentType => request.needs_preflight |= needs_preflight(headers),
                // Android's WebView sends it with an app's name in every request.
                Known::RequestedWith => {
                    request.is_xhr |= bytes.eq_ignore_ascii_case(b"XMLHttpRequest")
                }
                Known::FetchDest => {
                    request.has_fetch_dest = true;
                    request.is_subresource = bytes != b"document";
                }
                // A spent quota lasts for minutes, and a 503 would keep the user from the login page.
                Known::RefreshSkipped => {
                    request.had_refresh_outage = !bytes.starts_with(b"quota_exceeded")
                }
                Known::AsksForHttps => request.asks_for_https = true,
                Known::Upgrade => {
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
        let headers = || {
            self.cookie
                .iter()
                .chain(&self.more_cookies)
                .map(HeaderValue::as_bytes)
        };
        cookie::own_values(headers, name, self.reads_host_cookies)
    }

    /// Whether a browser has sent it, with the Fetch Metadata that it will send from now on.
    pub fn is_from_browser(&self) -> bool {
        self.fetch_site.is_some() && self.fetch_mode.is_some()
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
            agent: crate::record::agent::pack(agent),
        }
    }
}
