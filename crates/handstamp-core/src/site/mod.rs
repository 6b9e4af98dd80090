//! Our own origin, and which proxies may speak for a client.

pub mod app;
pub mod carriers;
pub mod hosts;

use std::{
    borrow::Cow,
    net::{IpAddr, SocketAddr},
};

use http::{HeaderMap, HeaderValue};
use ipnet::IpNet;
use url::Url;

use crate::{
    error::{ConfigError, invalid},
    header::members,
};

/// What a trusted proxy said of a request.
pub(crate) struct Forwarded {
    pub(crate) client: Option<IpAddr>,
    pub(crate) host: Option<String>,
    pub(crate) https: Option<bool>,
}

/// Where the app is served.
#[derive(Debug)]
pub struct Site {
    pub(crate) origin: Option<Url>,
    proxies: Vec<IpNet>,
    pub(crate) expects_https: bool,
}

impl Site {
    pub(crate) fn new(
        origin: Option<&str>,
        proxies: &[String],
        expects_https: bool,
    ) -> Result<Self, ConfigError> {
        let network = |text: &String| {
            let address = || {
                text.parse::<IpAddr>()
                    .map(|address| address.to_canonical().into())
            };
            text.parse().or_else(|_| address()).or_else(|_| {
                invalid(format!(
                    "trusted proxy {text:?} is not an address or a network like 10.0.0.0/8"
                ))
            })
        };
        let origin = origin.map(configured_origin).transpose()?;
        if let Some(origin) = origin.as_ref().filter(|origin| !is_web(origin)) {
            return invalid(format!(
                "the app's origin {:?} must be http or https",
                origin.as_str()
            ));
        }
        Ok(Self {
            origin,
            proxies: proxies.iter().map(network).collect::<Result<_, _>>()?,
            expects_https,
        })
    }

    /// The host that browsers see, if it is configured.
    pub(crate) fn host(&self) -> Option<&str> {
        self.origin.as_ref()?.host_str()
    }

    /// Whether any proxy is trusted.
    pub fn has_proxies(&self) -> bool {
        !self.proxies.is_empty()
    }

    /// Whether this is a trusted proxy.
    pub fn trusts(&self, address: IpAddr) -> bool {
        self.proxies
            .iter()
            .any(|network| network.contains(&address))
    }

    pub(crate) fn forwarded(
        &self,
        peer: Option<IpAddr>,
        headers: &HeaderMap,
    ) -> Option<Box<Forwarded>> {
        peer.filter(|&peer| self.trusts(peer))?;
        let list = |name| members(headers.get_all(name)).map(String::from_utf8_lossy);
        // Each proxy appends to the list, and the client can forge its start. So it is read from the end.
        let hops: Vec<_> = list("x-forwarded-for").collect();
        let mut client = None;
        let mut proxies = 1;
        for address in hops.iter().rev().map_while(|hop| address_in(hop)) {
            if !self.trusts(*client.insert(address)) {
                break;
            }
            proxies += 1;
        }
        let hosts: Vec<_> = list("x-forwarded-host").collect();
        // The first scheme is the browser's. No page can forge it, and a client gains nothing by forging it. Some
        // proxies say `wss` for a WebSocket handshake.
        let is_https =
            |scheme: Cow<'_, str>| matches!(&*scheme.to_ascii_lowercase(), "https" | "wss");
        Some(Box::new(Forwarded {
            client,
            host: hosts
                .iter()
                .rev()
                .take(proxies)
                .next_back()
                .map(|host| host.to_string()),
            https: list("x-forwarded-proto").next().map(is_https),
        }))
    }
}

/// Reads an address that may have a port, brackets or quotes.
fn address_in(hop: &str) -> Option<IpAddr> {
    let hop = hop.trim_matches('"');
    let with_port = || hop.parse::<SocketAddr>().map(|address| address.ip());
    let bare = hop.trim_matches(['[', ']']).parse::<IpAddr>();
    Some(bare.or_else(|_| with_port()).ok()?.to_canonical())
}

pub(crate) fn header_url(header: &HeaderValue) -> Option<Url> {
    Url::parse(header.to_str().ok()?).ok()
}

pub(crate) fn is_web(url: &Url) -> bool {
    matches!(url.scheme(), "http" | "https")
}

/// Parses a scheme, host and port with nothing else.
pub(crate) fn bare_origin(text: &str) -> Option<Url> {
    let url = Url::parse(text).ok()?;
    let bare = matches!(&url[url::Position::BeforePath..], "" | "/")
        && url.host().is_some()
        && url.username().is_empty()
        && url.password().is_none();
    bare.then_some(url)
}

pub(crate) fn configured_origin(text: &str) -> Result<Url, ConfigError> {
    match bare_origin(text).filter(|_| !text.contains('*')) {
        Some(url) => Ok(url),
        None => invalid(format!(
            "{text:?} is not an origin; write scheme, host and port alone, like https://app.example"
        )),
    }
}

pub(crate) fn same_origin(a: &Url, b: &Url) -> bool {
    (a.scheme(), a.host(), a.port()) == (b.scheme(), b.host(), b.port())
}
