//! The settings of CSRF protection.

use std::time::Duration;

use super::{
    Target, TokenKind,
    routes::{Protect, Routes},
    trusted::TrustedOrigin,
};
use crate::{
    error::ConfigError,
    site::{carriers::check_parameter, hosts::Hosts},
    time::{LONGEST, Millis, millis},
};

/// The default for how many bytes of a request's body are searched for a token.
pub const SCAN_LIMIT: usize = 2 << 20;

/// What the CSRF check relies on. Under either policy, a request is refused if its `Sec-Fetch-Site` or `Origin`
/// header shows that another origin started it, unless that origin is trusted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum CsrfPolicy {
    /// A token is needed only if those headers do not settle where the request started, or if it is a checked `GET`
    /// or `HEAD` request. This is the default.
    Origin,
    /// A token is needed even if those headers show that the request started on the app's own origin.
    Token,
}

/// What happens to a request that fails the CSRF check.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnFailure {
    /// It gets 403, and its handler does not run.
    Reject,
    /// The failure is logged, and the handler runs anyway.
    LogOnly,
    /// Nothing is logged and the handler runs, so the handler must check `Session::csrf_status` itself.
    LeaveToHandler,
}

/// The settings of CSRF protection. Pass them to `Config::csrf`.
///
/// A route is a whole path in axum's syntax, such as `/hooks/pay` or `/users/{id}/hook`, or a path that ends in
/// `/*` to cover everything below it. If several routes match, the most specific one decides: from left to right,
/// fixed text beats a parameter, and a parameter beats a wildcard.
///
/// A route may end in a query, as in `/index?route=paid`. It then exempts a request only if that has these parameters
/// and no second value for any of them.
#[derive(Debug, Clone)]
#[must_use]
pub struct Csrf {
    policy: CsrfPolicy,
    protect: Protect,
    routes: Vec<(String, Protect)>,
    sso_routes: Vec<String>,
    origins: Vec<String>,
    domains: Vec<String>,
    name: String,
    life: Duration,
    scan_limit: usize,
    on_failure: OnFailure,
    meta_tag: bool,
    keep_field: bool,
    rewrite: bool,
}

impl Default for Csrf {
    fn default() -> Self {
        Self {
            policy: CsrfPolicy::Origin,
            protect: Protect::Post,
            routes: Vec::new(),
            sso_routes: Vec::new(),
            origins: Vec::new(),
            domains: Vec::new(),
            name: "SESSCSRF".into(),
            life: Duration::from_secs(3600),
            scan_limit: SCAN_LIMIT,
            on_failure: OnFailure::Reject,
            meta_tag: false,
            keep_field: false,
            rewrite: true,
        }
    }
}

impl Csrf {
    /// Returns the defaults. Unsafe methods and WebSocket handshakes are checked by their origin, and forms get a
    /// token only in browsers that send no `Sec-Fetch-Site`.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets whether a checked request always needs a token. Default: [`CsrfPolicy::Origin`].
    pub fn policy(mut self, policy: CsrfPolicy) -> Self {
        self.policy = policy;
        self
    }

    /// Sets which requests are checked, unless a [`route`](Self::route) says otherwise. Default: [`Protect::Post`].
    pub fn protect(mut self, protect: Protect) -> Self {
        self.protect = protect;
        self
    }

    /// Sets which requests are checked on one route.
    pub fn route(mut self, route: impl Into<String>, protect: Protect) -> Self {
        self.routes.push((route.into(), protect));
        self
    }

    /// Turns the check off for this route, such as a webhook, a payment return or an entry page.
    pub fn exempt(self, route: impl Into<String>) -> Self {
        self.route(route, Protect::None)
    }

    /// Exempts a single sign-on route to which an identity provider posts, and lets such a request start a session.
    ///
    /// The request comes without the visitor's cookie, so the new session's cookie overwrites any earlier one.
    pub fn sso_route(mut self, route: impl Into<String>) -> Self {
        let route = route.into();
        self.sso_routes.push(route.clone());
        self.exempt(route)
    }

    /// Lets every request from this origin pass, such as `https://admin.example`.
    ///
    /// `https://*.app.example` trusts every subdomain, so use it only if you control all of them.
    pub fn trusted_origin(mut self, origin: impl Into<String>) -> Self {
        self.origins.push(origin.into());
        self
    }

    /// Adds tokens to the forms and links that lead to this host too, such as `shop.example`. To accept requests
    /// from there, use [`trusted_origin`](Self::trusted_origin).
    pub fn trusted_domain(mut self, host: impl Into<String>) -> Self {
        self.domains.push(host.into());
        self
    }

    /// Sets the name of the token's form field, query parameter and request header. Default: `SESSCSRF`.
    pub fn token_name(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }

    /// Sets how long a token works. With zero, it works for as long as its session. Default: 1 h.
    pub fn token_life(mut self, life: Duration) -> Self {
        self.life = life;
        self
    }

    /// Sets how much of a request's body is searched for the token. Default: 2 MiB.
    pub fn scan_limit(mut self, bytes: usize) -> Self {
        self.scan_limit = bytes;
        self
    }

    /// Sets what happens to a request that fails the check. Default: [`OnFailure::Reject`].
    pub fn on_failure(mut self, on_failure: OnFailure) -> Self {
        self.on_failure = on_failure;
        self
    }

    /// Adds `<meta name="SESSCSRF" content="…">` to each page's `<head>`, for scripts.
    pub fn meta_tag(mut self) -> Self {
        self.meta_tag = true;
        self
    }

    /// Adds the token field to forms in every browser, and leaves it in the request's body. Turn this on if your
    /// handlers pass the field to `Session::validate_csrf`.
    pub fn keep_field(mut self) -> Self {
        self.keep_field = true;
        self
    }

    /// Puts no token into pages, for apps whose templates do that themselves.
    pub fn without_rewriting(mut self) -> Self {
        self.rewrite = false;
        self
    }
}

/// A [`Csrf`] that has been checked.
#[derive(Debug)]
#[allow(missing_docs)]
pub struct CsrfRules {
    pub policy: CsrfPolicy,
    pub(crate) routes: Routes,
    /// Covers every path but those for single sign-on.
    outside_sso: Routes,
    pub(crate) origins: Vec<TrustedOrigin>,
    pub(crate) domains: Hosts,
    pub name: String,
    pub life: Option<Millis>,
    pub scan_limit: usize,
    pub on_failure: OnFailure,
    pub(crate) meta_tag: bool,
    pub(crate) rewrite: bool,
    /// Whether every form gets the token field and the field stays in the body. If not, it is added only for
    /// browsers that send no `Sec-Fetch-Site`, and is removed before the handler runs.
    pub keeps_field: bool,
    pub(crate) listed: Listed,
}

/// The lists of a [`Csrf`], as they were given.
#[derive(Debug)]
pub(crate) struct Listed {
    pub(crate) exempt: Vec<String>,
    pub(crate) sso_routes: Vec<String>,
    pub(crate) origins: Vec<String>,
}

impl CsrfRules {
    pub(crate) fn new(csrf: Csrf) -> Result<Self, ConfigError> {
        check_parameter("the CSRF token's name", &csrf.name)?;
        let is_exempt = |(route, protect): &&(String, Protect)| {
            *protect == Protect::None && !csrf.sso_routes.contains(route)
        };
        let listed = Listed {
            exempt: csrf
                .routes
                .iter()
                .filter(is_exempt)
                .map(|(route, _)| route.clone())
                .collect(),
            sso_routes: csrf.sso_routes.clone(),
            origins: csrf.origins.clone(),
        };
        let routes = Routes::new(csrf.protect, csrf.routes)?;
        let sso = csrf
            .sso_routes
            .into_iter()
            .map(|route| (route, Protect::None));
        Ok(Self {
            keeps_field: csrf.keep_field
                || csrf.meta_tag
                || csrf.policy == CsrfPolicy::Token
                || csrf.on_failure != OnFailure::Reject
                || routes.any(TokenKind::Get),
            listed,
            policy: csrf.policy,
            routes,
            outside_sso: Routes::new(Protect::Post, sso.collect())?,
            origins: csrf
                .origins
                .iter()
                .map(|o| TrustedOrigin::new(o))
                .collect::<Result<_, _>>()?,
            domains: Hosts::new(&csrf.domains)?,
            name: csrf.name,
            life: (!csrf.life.is_zero()).then_some(millis(csrf.life.min(LONGEST))),
            scan_limit: csrf.scan_limit,
            on_failure: csrf.on_failure,
            meta_tag: csrf.meta_tag,
            rewrite: csrf.rewrite,
        })
    }

    /// Whether any route needs this kind of token.
    pub fn protects(&self, kind: TokenKind) -> bool {
        self.routes.any(kind)
    }

    /// The names of the query parameters that routes depend on.
    pub fn parameters(&self) -> impl Iterator<Item = &str> {
        self.routes
            .parameters()
            .map(|parameter| &parameter.name[..])
    }

    pub(crate) fn is_sso(&self, target: Target<'_>) -> bool {
        !self.outside_sso.covers(target, TokenKind::Post)
    }
}
