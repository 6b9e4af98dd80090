//! When a request counts against the idle limit.

use crate::{
    plan::{Decision, Facts, Held, Phase, Plan, Refusal, Step},
    record::{SessionRecord, lifespan::Absence},
    rules::{app_id::owner, watch},
    time::{Millis, Moment},
};

/// Activity is written at most this many times per idle limit.
const WRITES_PER_IDLE: Millis = 30;

/// Whether a request that counts as activity must be written down.
pub fn is_due(session: &SessionRecord, at: Moment<'_>) -> bool {
    // In watch mode too, this goes by the limit that enforcing would apply at once.
    let idle = session.limits.idle.unwrap_or(at.timing.idle);
    // The proxy's sessions have no idle limit of their own, and a list must still say when each was last used.
    let longest = session.sealed.as_ref().map_or(Millis::MAX, |_| 60_000);
    let step = (session.life.idle.min(idle) / WRITES_PER_IDLE).clamp(1, longest);
    session.replaced.is_none() && at.arrived >= session.life.active.saturating_add(step)
}

pub(crate) fn note(session: &mut SessionRecord, facts: &Facts) {
    if !facts.caller.is_passive && is_due(session, facts.at()) {
        session.life.active = facts.arrived;
        session.life.idle = session.limits.idle(&facts.settings.timing);
        // The browser must still be recognized if it goes back in time.
        if !facts.caller.is_passenger_of(&session.secret) {
            session.client = facts.caller.client.clone();
        }
    }
}

/// Returns why a running request has lost its session, if it has. A leftover still serves a request until its
/// reply. A connection that outlives the reply, such as a WebSocket, loses it when the grace period ends.
pub fn loss(session: &SessionRecord, phase: Phase, at: Moment<'_>) -> Option<Absence> {
    if phase == Phase::Replied {
        session.closed(at)
    } else {
        session.over(at)
    }
}

pub(crate) fn touch(held: &Held, facts: &Facts) -> Decision {
    if let Some(damage) = facts.damage(held.handle)? {
        return Ok(Plan::refused(Refusal::Unreadable(held.handle, damage)));
    }
    let Some(session) = facts.session(held.handle)? else {
        return Ok(Plan::done(Step::lose_session(Absence::Unknown)));
    };
    if let Some(why) = loss(session, facts.caller.phase, facts.at()) {
        return Ok(Plan::done(Step::lose_session(why)));
    }
    let mut noted = session.clone();
    note(&mut noted, facts);
    let mut steps = owner::keep(held.handle, session, &noted, facts)?;
    steps.extend(watch::passed_limit(session, &noted, facts.at()));
    if noted != *session {
        steps.push(facts.update_head(held.handle, noted)?);
    }
    steps.push(Step::Hold(held.clone()));
    Ok(Plan::done(steps))
}
