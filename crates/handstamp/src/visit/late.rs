//! The late cookie, which brings a browser the session of a login that was made after its reply's headers had left.

use handstamp_core::{header::cache, request::presented};
use http::{HeaderMap, header::SET_COOKIE};

use super::Visit;

impl Visit {
    /// Whether the request's session has been replaced, and its late cookie may lead on from there.
    pub(crate) fn may_have_late_successor(&self) -> bool {
        (self.state().open()).is_some_and(|open| open.record.replaced.is_some())
            && !presented::late_ids(self.settings(), &self.0.request).is_empty()
    }

    pub(super) fn send_late_cookie(&self, headers: &mut HeaderMap) {
        let (state, settings) = (self.state(), self.settings());
        let Some((seed, app)) = state.late.as_ref().zip(settings.app.as_ref()) else {
            return;
        };
        let earlier = presented::late_ids(settings, &self.0.request);
        let ids = [seed.first_id()]
            .into_iter()
            .chain(earlier)
            .take(presented::LATE_IDS);
        let value = ids.map(|id| id.expose()).collect::<Vec<_>>().join(".");
        if let Ok(line) = self
            .lasting(&app.late_cookie, state.id_cookie_ends)
            .set_raw(&value)
        {
            headers.append(SET_COOKIE, line);
            cache::forbid_sharing(headers);
        }
    }
}
