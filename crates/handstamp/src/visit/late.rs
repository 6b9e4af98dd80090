//! The late cookie, which brings a browser the session of a login that was made after its reply's headers had left.

use handstamp_core::{cache, carry, id::Seed, plan::Outgoing};
use http::{HeaderMap, header::SET_COOKIE};

use super::Visit;
use crate::Handle;

/// What a reply does to the late cookie.
#[derive(Default)]
pub(crate) enum Late {
    #[default]
    Nothing,
    /// It carries the ID of this session, which the request may still start.
    #[cfg_attr(not(feature = "internal"), expect(dead_code))]
    Promised(Box<Seed>),
    /// It removes the cookie, whose ID has moved to the usual one.
    Completed,
}

impl Late {
    pub(super) fn promised(&self) -> Option<Handle> {
        match self {
            Self::Promised(seed) => Some(seed.first_id().handle()),
            _ => None,
        }
    }
}

impl Visit {
    /// Whether the request's session has been replaced, and its late cookie may lead on from there.
    pub(crate) fn may_have_late_successor(&self) -> bool {
        (self.state().open()).is_some_and(|open| open.record.replaced.is_some())
            && !carry::late_ids(self.settings(), &self.0.request).is_empty()
    }

    pub(super) fn send_late_cookie(&self, headers: &mut HeaderMap) {
        let (state, settings) = (self.state(), self.settings());
        let Some(options) = settings.app.as_ref().map(|app| &app.late_cookie) else {
            return;
        };
        let line = match &state.late {
            Late::Promised(seed) => {
                let earlier = carry::late_ids(settings, &self.0.request);
                let ids = [seed.first_id()]
                    .into_iter()
                    .chain(earlier)
                    .take(carry::LATE_IDS);
                let value = ids.map(|id| id.expose()).collect::<Vec<_>>().join(".");
                self.lasting(options, state.id_cookie_ends).set_raw(&value)
            }
            Late::Completed if matches!(state.cookies.id, Outgoing::Set { .. }) => options.delete(),
            Late::Completed | Late::Nothing => return,
        };
        if let Ok(line) = line {
            headers.append(SET_COOKIE, line);
            cache::forbid_sharing(headers);
        }
    }
}
