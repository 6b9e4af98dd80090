//! Why Handstamp refuses, ends or warns, and which setting changes that. The log and the report both take it from here.

use crate::csrf::CsrfReason;

/// Whose settings a message names. The order of variants is the stored format.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Front {
    /// A Rust app's.
    #[default]
    Rust,
    /// Those of php.ini.
    Php,
    /// The options of `handstamp proxy`.
    Proxy,
}

macro_rules! causes {
    ($($variant:ident $name:literal $what:literal, $rust:expr, $php:expr;)*) => {
        /// A cause of a refusal, an ending or a warning.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum Cause {
            $(#[doc = $what] $variant,)*
        }

        impl Cause {
            /// All of them.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// A stable word for the store, logs and scripts.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// What has happened.
            pub fn what(self) -> &'static str {
                match self { $(Self::$variant => $what,)* }
            }

            /// What the operator can do about it.
            pub fn remedy(self, front: Front) -> &'static str {
                match (self, front) {
                    $((Self::$variant, Front::Rust) => $rust, (Self::$variant, Front::Php) => $php,)* (_, Front::Proxy) => self.remedy_for_proxy(),
                }
            }
        }
    };
}

macro_rules! innocent {
    ($on_theft:literal, $renewal:literal $(, $more:literal)?) => {
        concat!(
            "if a WebView or a second client shares the cookie, choose a milder ", $on_theft,
            "; if saved cookies are replayed, as in a test suite, set ", $renewal, " to zero" $(, $more)?
        )
    };
}

const RUST_TOKEN: &str = "have the client send Origin, which a referrer policy of no-referrer hides over plain HTTP, \
    or this session's token; or use Csrf::exempt";
const PHP_TOKEN: &str = "have the client send Origin, which a referrer policy of no-referrer hides over plain HTTP, \
    or this session's token; or list the path in handstamp.csrf_exempt";
const RUST_SAME_SITE: &str = "if it needs the session, give the cookie SameSite=None with Config::cookie; \
    if it is a single sign-on, name its route with Csrf::sso_route";
const PHP_SAME_SITE: &str = "if it needs the session, set session.cookie_samesite to None, which needs HTTPS; \
    if it is a single sign-on, list its path in handstamp.sso_paths";
const RETURN: &str = "make sure that every front and proxy passes Set-Cookie on";
const REPEAT: &str =
    "no setting lets a write into a session that has ended; the client can repeat the request";
const ONLY_PROXY: &str = "this concerns only the proxy";
const ONLY_PHP: &str = "this concerns only PHP";

causes! {
    CrossSite "csrf_cross_site" "a request came from another site",
        "if that origin is yours, list it with Csrf::trusted_origin; if the route takes other sites' requests, use Csrf::exempt",
        "if that origin is yours, list it in handstamp.csrf_trusted_origins; if the path takes other sites' requests, \
         list it in handstamp.csrf_exempt";
    ForeignOrigin "csrf_foreign_origin" "a request came from another origin",
        "if that origin is this app's own, set Config::origin or Config::trusted_proxy; if it is another of yours, \
         list it with Csrf::trusted_origin",
        "if that origin is this app's own, set handstamp.origin or handstamp.trusted_proxies; if it is another of yours, \
         list it in handstamp.csrf_trusted_origins";
    TokenMissing "csrf_token_missing" "a request had no CSRF token", RUST_TOKEN, PHP_TOKEN;
    TokenInvalid "csrf_token_invalid" "a request had a wrong CSRF token", RUST_TOKEN, PHP_TOKEN;
    NoSession "csrf_no_session" "a CSRF token came without its session", RUST_TOKEN, PHP_TOKEN;
    TokenExpired "csrf_token_expired" "a CSRF token was too old",
        "if pages stay open for longer, raise Csrf::token_life",
        "if pages stay open for longer, raise session.csrf_ttl";
    Theft "theft" "two parties held one session",
        innocent!("Config::on_theft", "Config::renew_every"),
        innocent!("handstamp.on_theft", "session.regenerate_id");
    ObsoleteId "obsolete_id" "an obsolete ID ends its session, without an alarm",
        innocent!("Config::on_theft", "Config::renew_every", "; if honest clients are this late, raise Config::grace"),
        innocent!("handstamp.on_theft", "session.regenerate_id", "; if honest clients are this late, raise session.destroy_ttl");
    WentBack "went_back" "a browser came back with an obsolete ID, as after a crash, which ends its session without an alarm",
        innocent!("Config::on_theft", "Config::renew_every"),
        innocent!("handstamp.on_theft", "session.regenerate_id");
    Passenger "passenger" "a program such as a download manager had an obsolete copy of a browser's cookie",
        "the browser stays logged in; if such programs must work for longer, raise Config::renew_every",
        "the browser stays logged in; if such programs must work for longer, raise session.regenerate_id";
    MissingCookie "missing_cookie" "PHP's cookie of a live session came without Handstamp's", ONLY_PHP,
        "let every cache, proxy and client pass on the cookies whose names contain -hs; \
         or set handstamp.dangerous_open_by_session_id";
    OpenedById "opened_by_id" "a script asked for a session that is not its visitor's", ONLY_PHP,
        "it gets an empty one, unless handstamp.dangerous_open_by_session_id is set";
    SameSite "same_site" "a request from another site came without Handstamp's cookie", RUST_SAME_SITE, PHP_SAME_SITE;
    NoSessionAcrossSites "no_session_across_sites" "a request from another site came without its cookie, and gets no new session",
        RUST_SAME_SITE, PHP_SAME_SITE;
    ProofMissing "proof_missing" "a cookie of a bound login came without its proof",
        "if that happens to honest users, check DeviceBinding::refresh_path",
        "if that happens to honest users, check handstamp.refresh_path";
    Cap "cap" "a user had more logins than the cap allows",
        "Config::max_sessions_per_user sets the cap", "handstamp.max_sessions_per_user sets the cap";
    IdleLimit "idle_limit" "a session had been idle for too long",
        "Config::idle_timeout sets the limit", "session.gc_maxlifetime sets the limit";
    AbsoluteLimit "absolute_limit" "a session reached the absolute limit",
        "Config::absolute_timeout sets the limit", "handstamp.absolute_timeout sets the limit";
    ConflictingCookies "conflicting_cookies" "a request had cookies of different sessions",
        "use a __Host- cookie, or Config::clean_planted_cookies", "use HTTPS without a cookie domain, or session.safe_session_cookie";
    TooManyCookies "too_many_cookies" "a request had too many session cookies",
        "Config::max_cookies sets the limit", "session.safe_session_cookie clears planted ones away";
    Ended "ended" "a session ended while a request changed it", REPEAT, REPEAT;
    TooLarge "too_large" "a session grew too large",
        "Config::max_session_size sets the limit", "handstamp.max_session_size sets the limit";
    LockTimeout "lock_timeout" "a session's lock stayed taken",
        "free the lock before slow work, or raise Config::lock_wait",
        "call session_write_close() before slow work, or raise handstamp.lock_wait";
    TooManyWaiters "too_many_waiters" "too many requests waited for one session",
        "Config::max_waiters sets the limit", "call session_write_close() before slow work";
    LockLost "lock_lost" "a session's lock ran out",
        "if the process can stall, raise Config::lock_lease", "if the process can stall, raise handstamp.lock_lease";
    StoreError "store_error" "the session store failed",
        "check the store; if it is only slow, raise Config::store_timeout",
        "check the store; if it is only slow, raise handstamp.store_timeout";
    ProofUnavailable "proof_unavailable" "a browser could not fetch its proof",
        "if this goes on, check that DeviceBinding::refresh_path reaches the app",
        "if this goes on, check that handstamp.refresh_path reaches the app";
    CookieNotReturned "cookie_not_returned" "a new cookie does not come back, so a copy of the old one would go unnoticed",
        RETURN, RETURN;
    PlainHttp "plain_http" "this site is served over plain HTTP, so browsers will not send the Secure session cookie back",
        "serve it over HTTPS, or use Config::insecure_http_for_development",
        "serve it over HTTPS, or turn session.cookie_secure off";
    CompressedPage "compressed_page" "a page was compressed before it could be given CSRF tokens",
        "add the compression layer after the session layer", "use gzip or deflate, or leave compression to the web server";
    CookieDomain "cookie_domain" "the app shares PHP's cookie with other hosts, where Handstamp's cannot follow", ONLY_PHP,
        "set session.cookie_domain to the same domain";
    NotAdopted "not_adopted" "a visitor's session from before Handstamp was not found", ONLY_PHP,
        "it may have expired; if this happens to everyone, handstamp.adopt_files names the wrong folder";
    TwoSites "two_sites" "two sites share a session name and a store, so they count as one app, and a user of one can list \
            and end the logins of her namesake on the other", ONLY_PHP,
        "set handstamp.app to another name on each, or to the same name if they are one app";
    EarlierCopy "earlier_copy" "cookies from before a login or a logout came after their grace, which ends the session without an alarm",
        ONLY_PROXY, ONLY_PROXY;
    MissingId "missing_id" "sealed cookies of a live session came without Handstamp's own, and were withheld", ONLY_PROXY, ONLY_PROXY;
    NotSealed "not_sealed" "a cookie's name left no room for a seal, so it has passed untouched", ONLY_PROXY, ONLY_PROXY;
}

impl Cause {
    fn remedy_for_proxy(self) -> &'static str {
        match self {
            Self::CrossSite => {
                "such a request loses its guarded cookies; if that origin is yours, list it with --trusted-origin; \
                    if the path takes other sites' requests, list it with --exempt"
            }
            Self::ForeignOrigin => {
                "such a request loses its guarded cookies; if that origin is this app's own, have the server in \
                        front pass Host on unchanged; if it is another of yours, list it with --trusted-origin; \
                        if the path takes such requests, list it with --exempt"
            }
            Self::Theft | Self::WentBack => innocent!("--on-theft", "--renew-every"),
            Self::ObsoleteId => innocent!(
                "--on-theft",
                "--renew-every",
                "; if honest clients are this late, raise --grace"
            ),
            Self::EarlierCopy | Self::Ended => "if honest clients are this late, raise --grace",
            Self::Passenger => {
                "the browser stays logged in; if such programs must work for longer, raise --renew-every and --grace"
            }
            Self::MissingId | Self::CookieNotReturned => {
                "serve the whole site over HTTPS, and let every cache and server in front pass on \
                        the cookies whose names start with __Host-hs-"
            }
            Self::PlainHttp => {
                "users stay logged in and can be revoked, but a copy of their cookies goes unnoticed; serve it over HTTPS, \
                    and name the server in front with --trusted-proxy"
            }
            Self::ProofMissing | Self::ProofUnavailable => {
                "if that happens to honest users, check that /_handstamp reaches the proxy"
            }
            Self::IdleLimit => "--idle-timeout sets the limit",
            Self::AbsoluteLimit => "--absolute-timeout sets the limit",
            Self::StoreError => "run handstamp check on the store",
            Self::NotSealed => "give the cookie a shorter name, or list it with --leave",
            _ => "no option of the proxy changes this",
        }
    }

    /// The cause with this name. A later release may count others.
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|cause| cause.name() == name)
    }

    /// Whether it is part of normal use, and so is worth a count but no line in the log.
    pub fn is_routine(self) -> bool {
        matches!(self, Self::IdleLimit | Self::AbsoluteLimit | Self::Cap)
    }

    /// Whether it lasts until the operator acts, so that one line in the log says all.
    pub fn is_logged_once(self) -> bool {
        matches!(
            self,
            Self::PlainHttp
                | Self::CompressedPage
                | Self::CookieDomain
                | Self::NotAdopted
                | Self::OpenedById
                | Self::NotSealed
        )
    }

    /// Its place in a set of causes.
    pub fn bit(self) -> u64 {
        const { assert!(Self::ALL.len() <= 64) };
        1 << self as u8
    }
}

impl From<CsrfReason> for Cause {
    fn from(reason: CsrfReason) -> Self {
        match reason {
            CsrfReason::CrossSite => Self::CrossSite,
            CsrfReason::ForeignOrigin => Self::ForeignOrigin,
            CsrfReason::TokenMissing => Self::TokenMissing,
            CsrfReason::TokenInvalid => Self::TokenInvalid,
            CsrfReason::TokenExpired => Self::TokenExpired,
            CsrfReason::NoSession => Self::NoSession,
        }
    }
}
