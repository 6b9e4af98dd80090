//! Configuration: a builder for users, checked once into the settings that the rules read.

mod check;
mod keys;
pub mod text;

use std::time::Duration;

use crate::{
    binding::DeviceBinding,
    cookie::CookieOptions,
    csrf::Csrf,
    header::cache::Cache,
    report::cause::Front,
    settings::{AtCap, Limits, TheftResponse},
    site::carriers::UrlIds,
};

/// Every setting of a session manager. The defaults are the secure ones.
///
/// The settings are checked when the manager is built. A bad one makes that fail, with the reason.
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
    is_watching: bool,
    pub(crate) front: Front,
    pub(crate) user_key: String,
}

impl Config {
    /// Returns the default settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes these the settings of the proxy, whose ID travels in the cookie with this name.
    #[doc(hidden)]
    #[cfg(feature = "proxy")]
    pub fn for_proxy(mut self, cookie: String) -> Self {
        self.front = Front::Proxy;
        self.cookie = CookieOptions::named(cookie).with_same_site(crate::cookie::SameSite::None);
        self.cache = Cache::Off;
        self.csrf = self.csrf.on_failure(crate::csrf::OnFailure::LogOnly);
        // Time limits are the app's own. No cookie lives for more than 400 days after its last use.
        self.idle.get_or_insert(Duration::from_secs(400 * 86_400));
        self.absolute.get_or_insert(crate::time::LONGEST);
        self
    }

    /// Turns watch mode on, for trying Handstamp on a live site. **It then protects nothing.** Default: off.
    ///
    /// Handstamp decides as usual, counts what it would have refused or ended, and lets the request go on.
    /// `handstamp report` shows the counts. Logouts, revocations and the time limits that you have set still act.
    pub fn watch(mut self, on: bool) -> Self {
        self.is_watching = on;
        self
    }

    /// Sets the grace period: how long an old ID or remember-me key keeps working after the browser has first sent
    /// the new one, so that requests under way do not fail.
    ///
    /// Default: 300 s, or a third of the renewal interval if that is shorter.
    pub fn grace(mut self, grace: Duration) -> Self {
        self.grace = Some(grace);
        self
    }

    /// Starts the grace period when a new ID or key is sent, instead of when the browser first sends it back.
    ///
    /// The old one then stops working sooner, but a browser that misses the reply and pauses for one grace period
    /// is logged out.
    pub fn fixed_deadline(mut self) -> Self {
        self.fixed_deadline = true;
        self
    }

    /// Sets how often the session ID changes automatically. The interval must exceed two grace periods. Zero turns
    /// renewal off, and with it the detection of copied session cookies.
    ///
    /// Default: 15 min, or three grace periods if that is longer.
    pub fn renew_every(mut self, interval: Duration) -> Self {
        self.renew = Some(interval);
        self
    }

    /// Ends a session after this long without a request. Default: 30 min.
    pub fn idle_timeout(mut self, limit: Duration) -> Self {
        self.idle = Some(limit);
        self
    }

    /// Ends a session this long after it started or the user last logged in, however active it is. Default: 12 h.
    pub fn absolute_timeout(mut self, limit: Duration) -> Self {
        self.absolute = Some(limit);
        self
    }

    /// Sets how long remember-me keys work after the user logged in with credentials. Default: 30 days.
    pub fn remember_for(mut self, life: Duration) -> Self {
        self.remember = Some(life);
        self
    }

    /// Sets what happens when a stolen cookie is detected. Default: [`TheftResponse::EndAllSessions`].
    pub fn on_theft(mut self, response: TheftResponse) -> Self {
        self.on_theft = response;
        self
    }

    /// Binds each login to its browser's device, if the browser supports that. It needs HTTPS. Default: off.
    ///
    /// A copy of the login's cookies then stops working within [`DeviceBinding::proof_life`], which is ten minutes
    /// by default.
    #[cfg(feature = "device-binding")]
    pub fn bind_to_device(mut self, options: DeviceBinding) -> Self {
        self.binding = Some(options);
        self
    }

    /// Limits how many logins one user may have at a time. Default: no cap.
    ///
    /// Logins that have only a remember-me key, and no live session, are ended first and never cause a refusal.
    pub fn max_sessions_per_user(mut self, max: usize, at_cap: AtCap) -> Self {
        self.limits.per_user = Some((max, at_cap));
        self
    }

    /// Sets how long the records of detected thefts are kept, and how many. Default: 30 days, 1,000.
    pub fn keep_incidents(mut self, life: Duration, max: usize) -> Self {
        self.limits.incident_life = life;
        self.limits.incidents = max;
        self
    }

    /// Limits the size of one session's data. A request that exceeds it gets 413. Default: 32 MiB.
    pub fn max_session_size(mut self, bytes: usize) -> Self {
        self.limits.size = bytes;
        self
    }

    /// Limits how many different session IDs, or remember-me keys, one request may bring, since each is looked up
    /// in the store. A request with more gets 400. Default: 16.
    pub fn max_cookies(mut self, count: usize) -> Self {
        self.limits.cookies = count;
        self
    }

    /// Sets how long a request waits for a session's lock before it gets 503. Default: 10 s.
    pub fn lock_wait(mut self, wait: Duration) -> Self {
        self.limits.lock_wait = wait;
        self
    }

    /// Limits how many requests in one process wait for the same session's lock. Further ones get 503 at once.
    /// Default: 1,024.
    pub fn max_waiters(mut self, count: usize) -> Self {
        self.limits.waiters = count;
        self
    }

    /// Sets how long a session stays locked after the process that holds the lock has died. A running process keeps
    /// extending this time. Default: 5 s.
    pub fn lock_lease(mut self, lease: Duration) -> Self {
        self.limits.lease = lease;
        self
    }

    /// Sets how long one call to the store may take before the request gets 503. Default: 2 s.
    pub fn store_timeout(mut self, timeout: Duration) -> Self {
        self.limits.store_timeout = timeout;
        self
    }

    /// Sets how often a background task deletes expired records. Zero turns that off; sessions still expire on
    /// time. Default: 60 s.
    pub fn gc_every(mut self, interval: Duration) -> Self {
        self.limits.gc_every = interval;
        self
    }

    /// Sets how often `Session::ended` asks the store whether the session has ended. Default: 1 s.
    pub fn watch_every(mut self, interval: Duration) -> Self {
        self.limits.watch_every = interval;
        self
    }

    /// Sets the session cookie's name and attributes. The remember-me cookie gets the same path and domain, and the
    /// same name plus `-remember`.
    pub fn cookie(mut self, options: CookieOptions) -> Self {
        self.cookie = options;
        self
    }

    /// Allows development over plain HTTP, by dropping `Secure` and the default name's `__Host-` prefix.
    pub fn insecure_http_for_development(mut self) -> Self {
        self.insecure_http = true;
        self
    }

    /// Deletes cookies with the session cookie's name from every parent domain and path, where an attacker may have
    /// planted one. This happens whenever the cookie is set, or comes twice in a request.
    ///
    /// A `__Host-` cookie, which is the default, cannot be planted and does not need this.
    pub fn clean_planted_cookies(mut self) -> Self {
        self.clean_planted = true;
        self
    }

    /// Sets the caching of replies that used the session and have no `Cache-Control` of their own. Default:
    /// [`Cache::NoCache`].
    pub fn cache(mut self, mode: Cache) -> Self {
        self.cache = mode;
        self
    }

    /// Sends `Strict-Transport-Security` with every reply.
    pub fn hsts(mut self, max_age: Duration, include_subdomains: bool) -> Self {
        self.hsts = Some((max_age, include_subdomains));
        self
    }

    /// Sets up CSRF protection. Default: on, for all unsafe methods and WebSocket handshakes.
    pub fn csrf(mut self, csrf: Csrf) -> Self {
        self.csrf = csrf;
        self
    }

    /// Sets the app's origin as browsers see it, such as `https://app.example`. Default: taken from `Host`.
    pub fn origin(mut self, origin: impl Into<String>) -> Self {
        self.origin = Some(origin.into());
        self
    }

    /// Trusts `X-Forwarded-For`, `X-Forwarded-Host` and `X-Forwarded-Proto` from this address or network, such as
    /// `10.0.0.0/8`. Call it once for each.
    pub fn trusted_proxy(mut self, network: impl Into<String>) -> Self {
        self.proxies.push(network.into());
        self
    }

    /// Adds a parameter to the links and forms that lead to the app's own origin, in every HTML reply.
    pub fn rewrite_variable(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.variables.push((name.into(), value.into()));
        self
    }

    /// Carries the session ID in links and forms when a request has no session cookie.
    ///
    /// Such IDs leak into logs, browser histories and shared links, and an attacker can send a victim a link with
    /// an ID that he knows.
    pub fn dangerous_id_in_urls(mut self, options: UrlIds) -> Self {
        self.url_ids = Some(options);
        self
    }

    /// Stops reading and setting cookies, so IDs must travel in a header or in URLs.
    ///
    /// This gives up `HttpOnly` and `SameSite`. Remember-me keys then work only with
    /// [`id_header`](Self::id_header).
    pub fn dangerous_disable_cookies(mut self) -> Self {
        self.no_cookies = true;
        self
    }

    /// Lets API clients carry the session ID in this header, with or without `Bearer` before it.
    ///
    /// If a request has the header, even with an empty value, its cookies are ignored and new IDs are sent in the
    /// same header. A remember-me key travels in the header of this name plus `-remember`.
    pub fn id_header(mut self, name: impl Into<String>) -> Self {
        self.id_header = Some(name.into());
        self
    }
}
