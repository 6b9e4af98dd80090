//! What is recorded when a working ID arrives. Most requests show nothing new, and cause no write.

use super::verdict::{Verdict, judge_id};
use crate::{
    credential::{Id, Serial, lifecycle::Generations},
    plan::{Activity, Decision, Facts, Held, Need, Notice, Plan, Step},
    record::SessionRecord,
    rules::{
        app_id::{late, owner},
        binding,
        keys::key_use,
        sessions::activity,
        theft::rivals,
        watch,
    },
    time::Moment,
};

/// Whether the ID works and proves nothing new, so that its request needs no plan.
pub fn is_routine(session: &SessionRecord, id: &Id, activity: Activity, at: Moment<'_>) -> bool {
    session.ids.after_with_pin(id.serial(), at) == session.ids
        && delivery(session, at) == session.delivery
        && session.key_use.is_none()
        && session.replaced.is_none()
        && !(activity == Activity::Counts && activity::is_due(session, at))
        && judge_id(session, id, at) == Verdict::Open
}

/// Any ID of a new session shows that the browser has left the old one.
fn delivery(session: &SessionRecord, at: Moment<'_>) -> Option<Generations> {
    Some(session.delivery?.after_with_pin(Serial::default(), at))
}

/// Notes in `noted` what the ID shows of the browser's cookies, and returns the steps that follow from that.
fn move_on(
    id: &Id,
    session: &SessionRecord,
    noted: &mut SessionRecord,
    facts: &Facts,
) -> Result<Vec<Step>, Need> {
    let (handle, at) = (id.handle(), facts.at());
    let mut steps = Vec::new();
    // A slow upload's sibling may be one that the browser has since given up.
    noted.ids = if facts.caller.is_upload() {
        session.ids.after(id.serial(), at)
    } else {
        session.ids.after_with_pin(id.serial(), at)
    };
    noted.delivery = delivery(session, at);
    // Whoever moves the ID on is its last user, or an owner who is left behind would seem to have gone back in time.
    if (noted.ids, noted.delivery) != (session.ids, session.delivery)
        && id.serial().generation >= session.ids.current
    {
        noted.client = facts.caller.client.clone();
    }
    if late::successor(facts)? == Some(id) {
        binding::offer_late(noted.binding.as_deref_mut(), at.now);
        steps.extend(late::send_successor(id));
    }
    steps.extend(binding::note(&mut noted.binding, handle, facts)?);
    steps.extend(binding::tell_key(session, noted, facts)?);
    steps.extend(key_use::note(noted, handle, facts)?);
    if noted.delivery != session.delivery && noted.delivery.is_some_and(|line| line.is_kept()) {
        steps.extend(rivals::end(handle, session, facts)?);
    }
    Ok(steps)
}

pub(crate) fn admit(id: &Id, activity: Activity, facts: &Facts) -> Decision {
    let handle = id.handle();
    let at = facts.at();
    let mut steps = Vec::new();
    // A leftover stays as it was when it was replaced.
    if let Some(session) = facts.session(handle)?.filter(|session| session.is_live(at)) {
        let mut noted = session.clone();
        if activity == Activity::Counts {
            activity::note(&mut noted, facts);
        }
        // These come first, so that the next request tries again if one of them fails.
        steps.extend(owner::keep(handle, session, &noted, facts)?);
        if !facts.caller.is_passenger_of(&session.secret) {
            steps.extend(move_on(id, session, &mut noted, facts)?);
        }
        steps.extend(watch::passed_limit(session, &noted, at));
        steps.extend(watch::missing_proof(session.binding.as_deref(), facts)?);
        let starts_to_be_ignored = noted.ids.is_ignored() && !session.ids.is_ignored();
        if noted != *session {
            steps.push(facts.update_head(handle, noted)?);
        }
        if starts_to_be_ignored {
            steps.push(Step::Tell(Notice::CookieNotReturned(handle)));
        }
    }
    steps.push(Step::Hold(Held {
        handle,
        id: Some(id.clone()),
        by_key: false,
    }));
    Ok(Plan::done(steps))
}
