//! The facts about device binding that a request brings.

use crate::{
    binding::{BindingRules, SignedTime},
    credential::named_handle,
    record::ProofCookie,
    request::{Request, presented},
    settings::Settings,
};

/// Limits the work that planted proof cookies can cause.
const MAX_PROOFS: usize = 4;

/// What the rules know of a request's device. The default is for a site without device binding.
#[derive(Default)]
pub struct Device {
    /// Those of its proofs that have the right shape.
    pub proofs: Vec<SignedTime>,
    /// Whether the browser says that it could not reach us for a proof.
    pub had_outage: bool,
    /// Whether the request may be redirected for a proof: it is a browser's, and has not been redirected yet.
    pub may_retry: bool,
    /// Whether the request has already been redirected once for a proof.
    pub was_retried: bool,
    /// The cookie that a binding would have, if one can be offered.
    pub cookie: Option<ProofCookie>,
}

/// A request's proofs.
pub fn proofs(rules: &BindingRules, request: &Request) -> Vec<SignedTime> {
    let texts = request.cookies(rules.cookie.name());
    texts
        .filter_map(SignedTime::parse)
        .take(MAX_PROOFS)
        .collect()
}

/// The proof cookie that a binding would use, if there can be one.
fn cookie(rules: &BindingRules, settings: &Settings, request: &Request) -> Option<ProofCookie> {
    let origin = settings.site.origin(request).filter(|_| rules.can_bind())?;
    let line = rules.cookie.set_raw("").ok()?;
    let line = line.to_str().ok()?;
    // A browser keeps one binding per identifier for a whole site, so each app on the site needs its own. The
    // scheme is left out: behind a proxy it is a guess, which can differ from one login to the next.
    let (host, port) = (origin.host_str()?, origin.port().unwrap_or_default());
    let app = named_handle("binding", format!("{host}:{port} {line}").as_bytes());
    Some(ProofCookie {
        identifier: format!("hs-{app:.16}"),
        name: rules.cookie.name().into(),
        attributes: line.split_once("; ")?.1.into(),
    })
}

impl Device {
    pub(crate) fn of(settings: &Settings, request: &Request) -> Self {
        let Some(rules) = &settings.binding else {
            return Self::default();
        };
        let by_cookie = presented::by_cookie(settings, request);
        let was_retried = request.cookies(rules.retry_cookie.name()).next().is_some();
        Self {
            proofs: proofs(rules, request),
            had_outage: request.had_refresh_outage,
            may_retry: by_cookie && request.has_fetch_dest && !was_retried,
            was_retried,
            cookie: cookie(rules, settings, request).filter(|_| by_cookie),
        }
    }
}
