//! What the other rules need only for the records of earlier releases.

use super::logins::Login;
use crate::{
    credential::{Handle, Serial, lifecycle::Stage},
    plan::{Facts, Need},
    record::{KeyRecord, Record, incident, lifespan::Authentication},
    settings::TheftResponse,
    time::Moment,
};

/// Format 1 let a key be spent twice within one grace period, so the key before the previous one may still be on its way.
pub(super) fn is_key_overtaken(record: &KeyRecord, shown: Serial, at: Moment<'_>) -> bool {
    record.keys.current.checked_sub(2) == Some(shown.generation)
        && at.arrived < at.graces_after(record.overtaken, 1)
}

/// Format 1 did not record whether a key was kept, so the activity of the restored session is used instead.
pub(super) fn is_key_long_in_use<'a>(
    key: &KeyRecord,
    login: impl FnOnce() -> Result<Login<'a>, Need>,
    at: Moment<'_>,
) -> Result<bool, Need> {
    Ok(key.keys.stage == Stage::Seen(None)
        && login()?.sessions.iter().any(|(_, session)| {
            let by = session.identity.as_ref().map(|identity| identity.by);
            by == Some(Authentication::Remembered)
                && session.life.active >= at.graces_after(key.keys.since, 2)
        }))
}

/// Whether the key has restored this session, which does not say what generation of the key came with it.
pub(super) fn has_restored(key: &KeyRecord, session: Handle) -> bool {
    key.session == session && key.started.is_some()
}

/// A theft that release 0c2d3f2 found has left no bar, only its incident.
pub(super) fn has_theft_ended_all(user: &str, facts: &Facts) -> Result<bool, Need> {
    let is_hers = |(_, record): &(_, Record)| matches!(record, Record::Incident(report) if report.user.as_deref() == Some(user));
    Ok(facts.settings.on_theft == TheftResponse::EndAllSessions
        && facts.list(incident::list())?.iter().any(is_hers))
}
