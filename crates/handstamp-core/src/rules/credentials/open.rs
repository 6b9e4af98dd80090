//! From the IDs that a request presents to the session that it has.

use super::{
    arrival,
    verdict::{self, Cookie, Judged},
};
use crate::{
    plan::{Activity, Decision, Facts, Intent, Notice, Plan, Refusal, Step},
    record::lifespan::Absence,
    report::cause::Cause,
    rules::{
        binding,
        theft::evidence::{self, Answer},
        watch,
    },
};

pub(crate) fn open(activity: Activity, facts: &Facts) -> Decision {
    let dead = match verdict::judge_all(Cookie::Id, facts)? {
        Judged::Open(id) => {
            let has_too_many = facts.caller.ids.ids.len() > facts.settings.limits.cookies;
            return Ok(arrival::admit(id, activity, facts)?
                .in_spite_of(has_too_many.then_some(Cause::TooManyCookies)));
        }
        Judged::Conflict(_, first) if facts.settings.is_watching => {
            return Ok(arrival::admit(first, activity, facts)?
                .in_spite_of(Some(Cause::ConflictingCookies)));
        }
        Judged::Refused(refusal) => return Ok(Plan::refused(refusal)),
        Judged::Conflict(handles, _) => {
            return Ok(Plan::done(vec![
                Step::Tell(Notice::ConflictingCookies(handles)),
                Step::HoldNothing(Some(Absence::ConflictingCookies)),
            ]));
        }
        Judged::Unproven(handle, missing_proof) => {
            return Ok(binding::answer(handle, missing_proof));
        }
        Judged::Dead(dead) => dead,
    };
    if let Some(plan) = watch::open(&dead, activity, facts)? {
        return Ok(plan);
    }
    let Answer::Given(mut steps, mut why) = evidence::answer_all(&dead, facts)? else {
        return Ok(Plan::refused(Refusal::Ended));
    };
    if why.is_none() && facts.caller.ids.any {
        steps.push(Step::Tell(Notice::UnknownId));
        why = Some(Absence::Unknown);
    }
    // A request that has just shown a stolen ID must not get in with its remember-me key instead.
    if why == Some(Absence::Theft) {
        steps.push(Step::HoldNothing(why));
        return Ok(Plan::done(steps));
    }
    Ok(Plan::next(steps, Intent::Restore(why)))
}
