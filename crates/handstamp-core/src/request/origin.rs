//! Our own origin, as one request shows it.

use http::HeaderValue;
use url::{Host, Url};

use crate::{
    request::{FetchSite, Request},
    site::{Site, bare_origin, header_url},
};

impl Site {
    /// Whether the browser used HTTPS, if the request says so.
    fn stated_https(request: &Request) -> Option<bool> {
        let forwarded = request
            .forwarded
            .as_ref()
            .and_then(|forwarded| forwarded.https);
        // `http` in the target may be a proxy's own hop, so only `https` counts.
        forwarded.or((request.uri.scheme_str() == Some("https")).then_some(true))
    }

    /// Returns our origin for this request, as a URL with the path `/`.
    ///
    /// Behind a TLS proxy the request may not state its scheme. HTTPS is then assumed if our cookie is `Secure`. A
    /// loopback host is taken to use plain HTTP, unless `Origin` names it with HTTPS.
    pub fn origin(&self, request: &Request) -> Option<Url> {
        if let Some(origin) = &self.origin {
            return Some(origin.clone());
        }
        let host = (request
            .forwarded
            .as_ref()
            .and_then(|forwarded| forwarded.host.as_deref()))
        .or(request.uri.authority().map(|authority| authority.as_str()))
        .or(request.host.as_ref().and_then(|host| host.to_str().ok()))?;
        let plain = bare_origin(&format!("http://{host}"))?;
        let secure = || bare_origin(&format!("https://{host}"));
        let https = Self::stated_https(request).unwrap_or_else(|| match is_loopback(&plain) {
            true => request
                .origin
                .as_ref()
                .is_some_and(|origin| header_url(origin) == secure()),
            false => self.expects_https,
        });
        if https { secure() } else { Some(plain) }
    }

    /// Whether this URL is on our origin. Where nothing states our scheme, both count.
    #[cfg(feature = "proxy")]
    pub(crate) fn may_be_own(&self, request: &Request, url: &Url) -> bool {
        self.origin(request).is_some_and(|mut ours| {
            let is_open = self.origin.is_none() && Self::stated_https(request).is_none();
            (!is_open || ours.set_scheme(url.scheme()).is_ok())
                && crate::site::same_origin(&ours, url)
        })
    }

    /// The URL that the browser asked for.
    pub fn page(&self, request: &Request) -> Option<Url> {
        let mut page = self.origin(request)?;
        page.set_path(request.uri.path());
        page.set_query(request.uri.query());
        Some(page)
    }

    /// Whether another site started the request, as far as it says.
    pub(crate) fn is_across_sites(&self, request: &Request) -> bool {
        match (request.fetch_site, &request.origin) {
            (Some(fetch_site), _) => fetch_site == FetchSite::Other,
            // `null` is also what our own pages send under `Referrer-Policy: no-referrer`.
            (None, Some(origin)) => origin != "null" && !self.shares_host(request, origin),
            (None, None) => false,
        }
    }

    fn shares_host(&self, request: &Request, url: &HeaderValue) -> bool {
        let pair = header_url(url).zip(self.origin(request));
        pair.is_some_and(|(theirs, ours)| theirs.host() == ours.host())
    }

    /// Whether the request shows plain HTTP, at a host for which its browser drops a `Secure` cookie.
    pub fn is_evidently_plain(&self, request: &Request) -> bool {
        let Some(origin) = self.origin(request) else {
            return false;
        };
        if is_loopback(&origin) {
            return origin.scheme() == "http" && request.is_from_safari();
        } else if self.origin.is_some() && origin.scheme() == "http" {
            return true;
        }
        let mut own_pages = (request.origin.iter().chain(&request.referer))
            .filter(|url| self.shares_host(request, url));
        match (Self::stated_https(request), own_pages.next()) {
            (Some(https), _) => !https,
            // Browsers send Fetch Metadata over HTTPS alone.
            _ if request.fetch_site.is_some() => false,
            (None, Some(page)) => page.as_bytes().starts_with(b"http:"),
            (None, None) => request.asks_for_https,
        }
    }
}

fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost" || name.ends_with(".localhost"),
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}
