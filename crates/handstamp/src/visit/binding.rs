//! The headers of device binding on ordinary replies.

use handstamp_core::{
    binding::{BindingRules, Kind, REGISTER, SignedTime, local},
    header::cache,
    plan::Refusal,
    record::BindingStage,
};
use http::{HeaderMap, HeaderValue, header};

use super::{Presence, Visit};
use crate::Absence;

impl Visit {
    /// Whether this is a browser's registration or refresh, which no handler is to see.
    #[cfg(any(feature = "door", feature = "device-binding"))]
    pub(crate) fn is_for_binding(&self) -> bool {
        let request = &self.0.request;
        self.settings().binding.is_some()
            && request.method == http::Method::POST
            && [REGISTER, handstamp_core::binding::REFRESH]
                .iter()
                .any(|name| request.query(name).is_some())
    }

    /// Asks the browser to register a key, if this request has logged it in.
    pub(super) fn offer_binding(&self, rules: &BindingRules, headers: &mut HeaderMap) {
        let state = self.state();
        let Some(open) = state.open().filter(|_| state.offers_binding) else {
            return;
        };
        let Some((secret, BindingStage::Offered(until, _))) = open
            .record
            .binding
            .as_ref()
            .map(|binding| (&binding.secret, &binding.stage))
        else {
            return;
        };
        let path = rules.path_for_keys(state.binding_path.as_deref());
        let offer = format!(
            "(ES256 RS256);path=\"{}?{REGISTER}={}\";challenge=\"{}\"",
            local(&path),
            open.held.handle,
            SignedTime::mint(secret, Kind::Registration, *until)
        );
        if let Ok(mut offer) = HeaderValue::try_from(offer) {
            offer.set_sensitive(true);
            headers.append("secure-session-registration", offer);
        }
    }

    /// A browser fetches a proof only when it has none. Each redirect changes a cookie, so none repeats.
    pub(super) fn ask_for_proof(&self, rules: &BindingRules, headers: &mut HeaderMap) {
        let state = self.state();
        let request = &self.0.request;
        let is_missing = matches!(
            state.presence,
            Some(Presence::Absent(Some(Absence::ProofMissing)))
        );
        let (deletes, marks) = match state.retry.as_deref() {
            Some(Refusal::ProofOnItsWay) => (false, true),
            Some(Refusal::ProofExpired) => (true, false),
            Some(Refusal::ProofExpiredInUpload) => (true, true),
            None if is_missing && request.cookies(rules.cookie.name()).next().is_some() => {
                (true, false)
            }
            _ => return,
        };
        let cookies = [
            deletes.then(|| rules.cookie.delete()),
            marks.then(|| rules.retry_cookie.set_raw("1")),
        ];
        for cookie in cookies.into_iter().flatten().flatten() {
            headers.append(header::SET_COOKIE, cookie);
            cache::forbid_sharing(headers);
        }
        let target = request
            .uri
            .path_and_query()
            .filter(|_| state.retry.is_some());
        if let Some(Ok(target)) = target.map(|target| local(target.as_str()).try_into()) {
            headers.entry(header::LOCATION).or_insert(target);
        }
    }
}
