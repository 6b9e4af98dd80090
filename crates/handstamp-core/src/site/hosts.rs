//! Lists of hosts that the app trusts with its secrets.

use url::Url;

use crate::{
    error::{ConfigError, invalid},
    site::{bare_origin, is_web, same_origin},
};

/// Hosts other than ours that may be sent a token or an ID.
#[derive(Debug, Clone, Default)]
pub struct Hosts(Vec<(String, Option<u16>)>);

impl Hosts {
    pub(crate) fn new(names: &[String]) -> Result<Self, ConfigError> {
        let host = |name: &String| {
            // With a scheme that has no default port, a written port is always kept.
            let port = Url::parse(&format!("x://{name}"))
                .ok()
                .and_then(|url| url.port());
            let url = bare_origin(&format!("https://{name}")).filter(|_| !name.contains('*'));
            match url.as_ref().and_then(Url::host_str) {
                Some(host) => Ok((host.to_owned(), port)),
                None => invalid(format!(
                    "{name:?} is not a host like shop.example or shop.example:8443"
                )),
            }
        };
        names.iter().map(host).collect::<Result<_, _>>().map(Self)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether `target` is on the page's origin, or on a listed host with no step down from HTTPS.
    pub fn allow(&self, page: &Url, target: &Url) -> bool {
        let listed = |(host, port): &(String, Option<u16>)| {
            let actual = if port.is_some() {
                target.port_or_known_default()
            } else {
                target.port()
            };
            target.host_str() == Some(host) && actual == *port
        };
        let safe = target.scheme() == "https" || target.scheme() == page.scheme();
        is_web(target) && (same_origin(page, target) || (safe && self.0.iter().any(listed)))
    }
}
