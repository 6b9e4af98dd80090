//! Which session owns an app ID. A pointer leads from the ID to that session, and leaves the store with it.

use super::{payload::Payload, shape, state::Protocol};
use crate::{
    credential::{Handle, named_handle},
    plan::{Decision, Entry, Facts, Need, Plan, Pointer, Refusal, Retention, Step},
    record::{Record, SessionRecord},
};

/// The pointer from an app ID to the session that last had it.
pub fn pointer(id: &str) -> Handle {
    named_handle("php", id.as_bytes())
}

/// All pointers that lead from an ID to its session. An app's handler may ignore case and punctuation, so an ID that a
/// script could choose in another spelling is also found by its plain form.
pub fn pointers(id: &str) -> impl Iterator<Item = Handle> + use<> {
    let plain =
        Some(shape::plain(id)).filter(|plain| plain != id.as_bytes() && !shape::is_stamped(id));
    [pointer(id)]
        .into_iter()
        .chain(plain.map(|plain| named_handle("php", &plain)))
}

/// The pointer which says that a session's random ID stands in for one that the script had asked for.
pub fn stand_in(random: &str, asked: &str) -> Handle {
    named_handle("php stand-in", format!("{random} {asked}").as_bytes())
}

pub(in crate::rules) fn target(pointer: Handle, facts: &Facts) -> Result<Option<Handle>, Need> {
    Ok(match facts.record(pointer)? {
        Some(Record::Pointer(target)) => *target,
        _ => None,
    })
}

/// The session that has this ID, in any app, whether or not it is still open.
pub(super) fn of<'a>(
    id: &str,
    facts: &'a Facts,
) -> Result<Option<(Handle, &'a SessionRecord, Payload)>, Need> {
    let Some(handle) = target(pointer(id), facts)? else {
        return Ok(None);
    };
    Ok(facts.entry(handle)?.and_then(|entry| {
        let payload = Payload::in_bytes(&entry.data).filter(|payload| payload.id == id)?;
        Some((handle, entry.record.as_ref().ok()?.as_session()?, payload))
    }))
}

/// The live session that has this ID, and its payload.
pub fn live(id: &str, facts: &Facts) -> Result<Option<(Handle, Payload)>, Need> {
    let owner = of(id, facts)?.filter(|(_, session, _)| session.is_live(facts.at()));
    Ok(owner.map(|(handle, _, payload)| (handle, payload)))
}

/// The live session whose data a script would reach, or whose ID it would take, by choosing this ID.
pub(super) fn in_the_way(
    id: &str,
    protocol: Protocol,
    facts: &Facts,
) -> Result<Option<Handle>, Need> {
    if protocol == Protocol::Handler {
        // Our handler keeps each app's data apart, so apps may compute the same IDs.
        let owner = of(id, facts)?.filter(|(_, session, payload)| {
            session.is_live(facts.at())
                && (payload.data.is_empty() || !facts.settings.is_foreign(&session.secret))
        });
        return Ok(owner.map(|(handle, ..)| handle));
    }
    for name in pointers(id) {
        if let Some(handle) = target(name, facts)?
            && let Some(Entry {
                record: Ok(Record::Session(session)),
                data,
                ..
            }) = facts.entry(handle)?
            && session.is_live(facts.at())
            && Payload::in_bytes(data)
                .is_some_and(|payload| shape::plain(&payload.id) == shape::plain(id))
        {
            return Ok(Some(handle));
        }
    }
    Ok(None)
}

fn lead(name: Handle, to: Handle, session: &SessionRecord, facts: &Facts) -> Result<Step, Need> {
    let retention = Retention::of(&session.clone().into(), &facts.settings.timing);
    facts.point(Pointer::new(name, Some(to), retention))
}

pub(super) fn give(name: Handle, to: Handle, facts: &Facts) -> Decision {
    let step = facts
        .session(to)?
        .map(|session| lead(name, to, session, facts));
    Ok(Plan::done(Vec::from_iter(step.transpose()?)))
}

pub(super) fn give_if_free(name: Handle, to: Handle, facts: &Facts) -> Decision {
    if let Some(other) = target(name, facts)?.filter(|&other| other != to)
        && (facts.session(other)?).is_some_and(|session| session.closed(facts.at()).is_none())
    {
        return Ok(Plan::refused(Refusal::Ended));
    }
    give(name, to, facts)
}

/// Makes a session's pointers last as long as the session does after this activity.
pub(in crate::rules) fn keep(
    handle: Handle,
    before: &SessionRecord,
    after: &SessionRecord,
    facts: &Facts,
) -> Result<Vec<Step>, Need> {
    let entry = (facts.entry(handle)?).filter(|_| after.life.active != before.life.active);
    let payload = entry.and_then(|entry| Payload::in_bytes(&entry.data));
    let mut steps = Vec::new();
    for name in payload.iter().flat_map(|payload| pointers(&payload.id)) {
        if target(name, facts)?.is_none_or(|owner| owner == handle) {
            steps.push(lead(name, handle, after, facts)?);
        }
    }
    Ok(steps)
}
