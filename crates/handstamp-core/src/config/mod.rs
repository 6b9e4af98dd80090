//! Configuration: a builder for users, checked once into the settings that the rules read.

mod check;

use std::time::Duration;

use crate::{
    binding::DeviceBinding,
    cache::Cache,
    carriers::UrlIds,
    cookie::CookieOptions,
    csrf::Csrf,
    settings::{AtCap, Limits, TheftResponse},
};

/// Every setting of a session manager. The defaults are the secure ones.
///
/// Nothing is checked until the manager is built, which fails with the reason.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Config {
    grace: Option<Duration>,
    renew: Option<Duration>,
    idle: Option<Duration>,
    absolute: Option<Duration>,
    remember: Option<Duration>,
    fixed_deadline: bool,
    limits: Limits,
    on_theft: TheftResponse,
    cookie: CookieOptions,
    insecure_http: bool,
    clean_planted: bool,
    cache: Cache,
    hsts: Option<(Duration, bool)>,
    csrf: Csrf,
    origin: Option<String>,
    proxies: Vec<String>,
    variables: Vec<(String, String)>,
    url_ids: Option<UrlIds>,
    no_cookies: bool,
    id_header: Option<String>,
    binding: Option<DeviceBinding>,
}

impl Config {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// How long an old ID or key keeps working once the new one has come back. Default: 300 s, or a
    /// third of a shorter renewal interval.
    pub fn grace(mut self, grace: Duration) -> Self {
        self.grace = Some(grace);
        self
    }

    /// Times grace from the sending of a new ID or key, not from its return. An old one then stops
    /// working sooner, but a browser that misses the reply and pauses for one grace is logged out.
    pub fn fixed_deadline(mut self) -> Self {
        self.fixed_deadline = true;
        self
    }

    /// How often the ID changes by itself; it must exceed two graces. Zero turns that off, and with
    /// it the detection of copied cookies. Default: 15 min, or three times a longer grace.
    pub fn renew_every(mut self, interval: Duration) -> Self {
        self.renew = Some(interval);
        self
    }

    /// Ends a session after this long without a request. Default: 30 min.
    pub fn idle_timeout(mut self, limit: Duration) -> Self {
        self.idle = Some(limit);
        self
    }

    /// Ends a session this long after its start or login, however busy. Default: 12 h.
    pub fn absolute_timeout(mut self, limit: Duration) -> Self {
        self.absolute = Some(limit);
        self
    }

    /// How long after a login its remember-me keys work. Default: 30 days.
    pub fn remember_for(mut self, life: Duration) -> Self {
        self.remember = Some(life);
        self
    }

    /// The answer to a copied cookie. Default: end all of the user's sessions.
    pub fn on_theft(mut self, response: TheftResponse) -> Self {
        self.on_theft = response;
        self
    }

    /// Binds each login to its browser's device, where the browser can do that. A copy of its cookies
    /// then stops working within ten minutes. It needs HTTPS. Default: off.
    #[cfg(feature = "device-binding")]
    pub fn bind_to_device(mut self, options: DeviceBinding) -> Self {
        self.binding = Some(options);
        self
    }

    /// Caps each user's logins. Those that are only remembered make way first, and never cause a
    /// refusal. Default: no cap.
    pub fn max_sessions_per_user(mut self, max: usize, at_cap: AtCap) -> Self {
        self.limits.per_user = Some((max, at_cap));
        self
    }

    /// How long incidents are kept, and how many. Default: 30 days, 1,000.
    pub fn keep_incidents(mut self, life: Duration, max: usize) -> Self {
        self.limits.incident_life = life;
        self.limits.incidents = max;
        self
    }

    /// The most bytes of data in a session. Default: 32 MiB.
    pub fn max_session_size(mut self, bytes: usize) -> Self {
        self.limits.size = bytes;
        self
    }

    /// The most different IDs that are judged for one request. Default: 16.
    pub fn max_cookies(mut self, count: usize) -> Self {
        self.limits.cookies = count;
        self
    }

    /// How long a request waits for a session's lock before it gets 503. Default: 10 s.
    pub fn lock_wait(mut self, wait: Duration) -> Self {
        self.limits.lock_wait = wait;
        self
    }

    /// The most requests that wait for one session's lock in one process. Default: 1,024.
    pub fn max_waiters(mut self, count: usize) -> Self {
        self.limits.waiters = count;
        self
    }

    /// How long a lock outlives a dead process. A living one extends it. Default: 5 s.
    pub fn lock_lease(mut self, lease: Duration) -> Self {
        self.limits.lease = lease;
        self
    }

    /// How long one store call may take before the request gets 503. Default: 2 s.
    pub fn store_timeout(mut self, timeout: Duration) -> Self {
        self.limits.store_timeout = timeout;
        self
    }

    /// How often garbage is collected in the background; zero for never. Default: 60 s.
    pub fn gc_every(mut self, interval: Duration) -> Self {
        self.limits.gc_every = interval;
        self
    }

    /// How often a task that awaits the end of a session asks the store. Default: 1 s.
    pub fn watch_every(mut self, interval: Duration) -> Self {
        self.limits.watch_every = interval;
        self
    }

    /// The session cookie. The remember-me cookie has the same scope.
    pub fn cookie(mut self, options: CookieOptions) -> Self {
        self.cookie = options;
        self
    }

    /// For development over plain HTTP: drops `Secure`, and the default name's `__Host-` prefix.
    pub fn insecure_http_for_development(mut self) -> Self {
        self.insecure_http = true;
        self
    }

    /// Expires cookies with our name on every parent domain and path, whenever ours is set or comes
    /// twice. A `__Host-` cookie cannot be planted and needs none of this.
    pub fn clean_planted_cookies(mut self) -> Self {
        self.clean_planted = true;
        self
    }

    /// Caching of replies that used the session and set no `Cache-Control` of their own.
    pub fn cache(mut self, mode: Cache) -> Self {
        self.cache = mode;
        self
    }

    /// Sends `Strict-Transport-Security` with every reply.
    pub fn hsts(mut self, max_age: Duration, include_subdomains: bool) -> Self {
        self.hsts = Some((max_age, include_subdomains));
        self
    }

    /// CSRF protection. Default: on, for all unsafe methods.
    pub fn csrf(mut self, csrf: Csrf) -> Self {
        self.csrf = csrf;
        self
    }

    /// The origin that browsers see, such as `https://app.example`. Default: taken from `Host`.
    pub fn origin(mut self, origin: impl Into<String>) -> Self {
        self.origin = Some(origin.into());
        self
    }

    /// Believes `X-Forwarded-For`, `-Host` and `-Proto` from this address or network, such as
    /// `10.0.0.0/8`. Call it once for each.
    pub fn trusted_proxy(mut self, network: impl Into<String>) -> Self {
        self.proxies.push(network.into());
        self
    }

    /// Adds a variable to the links and forms of every HTML reply that lead to our own origin.
    pub fn rewrite_variable(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.variables.push((name.into(), value.into()));
        self
    }

    /// Carries the ID in links and forms for requests without our cookie. Such IDs end up in logs,
    /// histories and shared links, and anyone can be handed one.
    pub fn dangerous_id_in_urls(mut self, options: UrlIds) -> Self {
        self.url_ids = Some(options);
        self
    }

    /// Neither reads nor sets cookies, which gives up `HttpOnly`, `SameSite` and remember-me.
    pub fn dangerous_disable_cookies(mut self) -> Self {
        self.no_cookies = true;
        self
    }

    /// Lets API clients carry the ID in this header. A request that has it, even empty, is sent new
    /// IDs in the same header, and its cookies are ignored. `Bearer` may stand before the ID. A
    /// remember-me key travels in the header of this name plus `-remember`.
    pub fn id_header(mut self, name: impl Into<String>) -> Self {
        self.id_header = Some(name.into());
        self
    }
}
