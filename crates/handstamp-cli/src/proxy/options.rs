//! The proxy's command line. Each value is checked as it is read, so that an error names its option.

use std::{
    net::{SocketAddr, ToSocketAddrs},
    path::PathBuf,
    time::Duration,
};

use handstamp::{Config, Csrf, DeviceBinding, TheftResponse};
use handstamp_core::{config::text, seal, settings::Settings};
use http::uri::PathAndQuery;
use regex::Regex;

use super::upstream::Address;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Where to take requests
    #[arg(long, env = "HANDSTAMP_LISTEN", value_name = "ADDRESS", default_value = "127.0.0.1:8080", value_parser = address)]
    pub(super) listen: SocketAddr,
    /// The app: http://HOST:PORT, https://HOST:PORT or unix:PATH
    #[arg(long, env = "HANDSTAMP_UPSTREAM", value_name = "URL", hide_env_values = true, value_parser = Address::parse)]
    pub(super) upstream: Address,
    /// The certificates that vouch for an https upstream [default: the system's]
    #[arg(long, env = "HANDSTAMP_UPSTREAM_CA", value_name = "FILE")]
    pub(super) upstream_ca: Option<PathBuf>,
    /// Believe X-Forwarded-For, -Host and -Proto from this address or network
    #[arg(long, env = "HANDSTAMP_TRUSTED_PROXY", value_name = "NETWORK", value_delimiter = ',', value_parser = network)]
    trusted_proxy: Vec<String>,

    /// Guard the cookies with this name or pattern, even without HttpOnly or with a Domain
    #[arg(long, env = "HANDSTAMP_GUARD", value_name = "NAME", value_delimiter = ',', value_parser = trimmed)]
    guard: Vec<String>,
    /// Leave the cookies with this name or pattern untouched
    #[arg(long, env = "HANDSTAMP_LEAVE", value_name = "NAME", value_delimiter = ',', value_parser = trimmed)]
    leave: Vec<String>,
    /// Let this origin's requests keep their cookies
    #[arg(long, env = "HANDSTAMP_TRUSTED_ORIGIN", value_name = "ORIGIN", value_delimiter = ',', value_parser = origin)]
    trusted_origin: Vec<String>,
    /// Let any site's requests to this path, or to those below PATH/*, keep their cookies
    #[arg(long, env = "HANDSTAMP_EXEMPT", value_name = "PATH", value_delimiter = ',', value_parser = route)]
    exempt: Vec<String>,

    /// A page of the app that shows who is logged in
    #[arg(long, env = "HANDSTAMP_USER_URL", value_name = "PATH", requires = "user_pattern", value_parser = path)]
    pub(super) user_url: Option<PathAndQuery>,
    /// A regular expression whose first group finds the user's name on that page
    #[arg(long, env = "HANDSTAMP_USER_PATTERN", value_name = "REGEX", requires = "user_url", value_parser = pattern)]
    pub(super) user_pattern: Option<Regex>,
    /// What a theft ends [default: end-all-sessions]
    #[arg(long, env = "HANDSTAMP_ON_THEFT", value_name = "WHAT")]
    on_theft: Option<OnTheft>,
    /// Bind each login to its browser's device, if the browser can do that
    #[arg(long, env = "HANDSTAMP_BIND_TO_DEVICE", value_parser = switch)]
    bind_to_device: bool,

    /// End a session after this long without a request [default: the app's own limit]
    #[arg(long, env = "HANDSTAMP_IDLE_TIMEOUT", value_name = "TIME", value_parser = span)]
    idle_timeout: Option<Duration>,
    /// End a session this long after its first cookie [default: the app's own limit]
    #[arg(long, env = "HANDSTAMP_ABSOLUTE_TIMEOUT", value_name = "TIME", value_parser = span)]
    absolute_timeout: Option<Duration>,
    /// How long superseded cookies go on working [default: 5m]
    #[arg(long, env = "HANDSTAMP_GRACE", value_name = "TIME", value_parser = span)]
    grace: Option<Duration>,
    /// How often a session's ID changes; 0 turns that off, and with it the detection of copies [default: 15m]
    #[arg(long, env = "HANDSTAMP_RENEW_EVERY", value_name = "TIME", value_parser = time)]
    renew_every: Option<Duration>,
    /// How long a client may be idle, take for its headers, or stall
    #[arg(long, env = "HANDSTAMP_CLIENT_TIMEOUT", value_name = "TIME", default_value = "65s", value_parser = span)]
    pub(super) client_timeout: Duration,
    /// How long the app may take to begin its reply
    #[arg(long, env = "HANDSTAMP_UPSTREAM_TIMEOUT", value_name = "TIME", default_value = "60s", value_parser = span)]
    pub(super) upstream_timeout: Duration,

    /// Seal nothing, and give browsers their plain cookies back, so that the proxy can be removed
    #[arg(long, env = "HANDSTAMP_RELEASE", value_parser = switch)]
    pub(super) release: bool,
    /// Like --release, and only count what the CSRF check would do; see `handstamp report`
    #[arg(long, env = "HANDSTAMP_WATCH", value_parser = switch)]
    pub(super) watch: bool,
    /// Where to answer /ready and /metrics
    #[arg(long, env = "HANDSTAMP_ADMIN_LISTEN", value_name = "ADDRESS", value_parser = address)]
    pub(super) admin_listen: Option<SocketAddr>,
    /// Add a line for each request to this file, or with - to the standard output
    #[arg(long, env = "HANDSTAMP_ACCESS_LOG", value_name = "FILE")]
    pub(super) access_log: Option<PathBuf>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum OnTheft {
    EndAllSessions,
    EndThisSession,
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let found = text
        .to_socket_addrs()
        .ok()
        .and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
    found.ok_or("write an address and a port, like 127.0.0.1:8080 or [::]:8080")
}

fn switch(text: &str) -> Result<bool, &'static str> {
    text::switch(text).ok_or("write on or off")
}

fn time(text: &str) -> Result<Duration, &'static str> {
    // In php.ini, those are multiples of 1,024.
    let time = text::seconds("", text)
        .ok()
        .filter(|_| !text.is_empty() && !text.ends_with(['k', 'K', 'M', 'g', 'G']));
    (time.map(|time| time.min(handstamp_core::time::LONGEST)))
        .ok_or("write a time like 30s, 15m, 12h or 30d")
}

fn span(text: &str) -> Result<Duration, &'static str> {
    Some(time(text)?)
        .filter(|span| span.as_millis() > 0)
        .ok_or("it must be longer than zero")
}

fn trimmed(text: &str) -> Result<String, String> {
    Ok(text.trim().into())
}

/// A member of a list, if the settings would take it. An empty variable is an empty list.
fn member(text: &str, config: fn(&str) -> Config) -> Result<String, String> {
    if !text.trim().is_empty() {
        Settings::new(config(text.trim())).map_err(|error| error.to_string())?;
    }
    trimmed(text)
}

fn network(text: &str) -> Result<String, String> {
    member(text, |text| Config::new().trusted_proxy(text))
}

fn origin(text: &str) -> Result<String, String> {
    member(text, |text| {
        Config::new().csrf(Csrf::new().trusted_origin(text))
    })
}

fn route(text: &str) -> Result<String, String> {
    member(text, |text| Config::new().csrf(Csrf::new().exempt(text)))
}

fn path(text: &str) -> Result<PathAndQuery, &'static str> {
    (text.parse().ok().filter(|_| text.starts_with('/')))
        .ok_or("write a path of the app, like /account")
}

fn pattern(text: &str) -> Result<Regex, String> {
    let pattern = Regex::new(text).map_err(|error| error.to_string())?;
    Some(pattern)
        .filter(|it| it.captures_len() > 1)
        .ok_or("put the part that finds the name in parentheses".into())
}

fn given(list: &[String]) -> Vec<String> {
    list.iter()
        .filter(|member| !member.is_empty())
        .cloned()
        .collect()
}

impl Options {
    /// The settings, once the options are known to fit each other.
    pub(super) fn checked(&self) -> Result<(Config, seal::Options), String> {
        let csrf = given(&self.exempt).iter().fold(Csrf::new(), Csrf::exempt);
        let csrf = given(&self.trusted_origin)
            .iter()
            .fold(csrf, Csrf::trusted_origin);
        let mut config = given(&self.trusted_proxy)
            .iter()
            .fold(Config::new(), Config::trusted_proxy);
        for (time, set) in [
            (self.idle_timeout, Config::idle_timeout as fn(_, _) -> _),
            (self.absolute_timeout, Config::absolute_timeout),
            (self.grace, Config::grace),
            (self.renew_every, Config::renew_every),
        ] {
            config = time.into_iter().fold(config, set);
        }
        if self.bind_to_device {
            config = config.bind_to_device(DeviceBinding::new());
        }
        if let Some(OnTheft::EndThisSession) = self.on_theft {
            config = config.on_theft(TheftResponse::EndThisSession);
        }
        config = config.csrf(csrf).watch(self.watch);
        Settings::new(config.clone())
            .map_err(|error| format!("--renew-every and --grace do not fit: {error}"))?;
        let cookies = seal::Options::new(
            &given(&self.guard),
            &given(&self.leave),
            self.release || self.watch,
        );
        Ok((config, cookies.map_err(|error| error.to_string())?))
    }
}
