//! What happens when a credential no longer works. A theft alarm is raised only if there is evidence of theft.

use super::{
    logins::{self, Login},
    theft, unclaimed_key,
    verdict::{self, Cookie, Doubt, Judged, Verdict},
};
use crate::{
    id::{Handle, Id},
    incident::TheftReason,
    life::{Absence, Authentication},
    lifecycle::{Stage, settling},
    login::list_of,
    plan::{Decision, Facts, Fate, Intent, Need, Notice, Plan, Scope, Step, Sweep},
    record::{KeyRecord, Record, SessionRecord},
    time::Moment,
};

/// The answer to a request none of whose credentials works.
pub(super) enum Answer {
    /// Take these steps. The reason is `Theft` if any credential showed one, and otherwise the first that was
    /// found.
    Given(Vec<Step>, Option<Absence>),
    /// It may be a slow upload. It is refused, and nothing else happens.
    SlowUpload,
}

pub(super) fn answer_all(dead: &[(&Id, Verdict)], facts: &Facts) -> Result<Answer, Need> {
    let mut steps = Vec::new();
    let mut reasons = Vec::new();
    for &(id, verdict) in dead {
        let handle = id.handle();
        let Some(record) = facts.record(handle)? else {
            continue;
        };
        let ended = record.life().and_then(|life| life.ended);
        let why = match (verdict, theft_shown(handle, record, verdict, facts)?, ended) {
            (Verdict::Over(why), ..) => why,
            (_, None, Some(ending)) => ending.why,
            _ if facts.caller.is_upload() => return Ok(Answer::SlowUpload),
            (_, Some(reason), _) => {
                steps.extend(theft::answer(id, record, reason, facts)?);
                Absence::Theft
            }
            (_, None, None) => {
                steps.extend(lapse(handle, record));
                Absence::Obsolete
            }
        };
        if let (Absence::Obsolete, Record::Session(session)) = (why, record) {
            steps.extend(unclaimed_key::end(handle, session, facts)?);
        }
        reasons.push(why);
    }
    let why = reasons.into_iter().min_by_key(|&why| why != Absence::Theft);
    Ok(Answer::Given(steps, why))
}

/// Checks the request's keys for theft even if it has a session, because the reply is about to drop their cookie.
pub(super) fn weigh_keys(facts: &Facts) -> Decision {
    let mut steps = Vec::new();
    match verdict::judge_all(Cookie::Key, facts)? {
        Judged::Refused(refusal) => return Ok(Plan::refuse(steps, refusal)),
        Judged::Dead(dead) if !facts.caller.is_upload() => {
            for (key, verdict) in dead {
                if let Some(record) = facts.record(key.handle())?
                    && let Some(reason) = theft_shown(key.handle(), record, verdict, facts)?
                {
                    steps.extend(theft::answer(key, record, reason, facts)?);
                }
            }
        }
        _ => {}
    }
    Ok(Plan::done(steps))
}

fn theft_shown(
    handle: Handle,
    record: &Record,
    verdict: Verdict,
    facts: &Facts,
) -> Result<Option<TheftReason>, Need> {
    let Verdict::Obsolete(doubt) = verdict else {
        return Ok(None);
    };
    let at = facts.at();
    let login = || logins::of_record(handle, record, facts);
    Ok(match (record, doubt) {
        (Record::Session(_), Doubt::Stolen) => Some(TheftReason::ObsoleteId),
        (Record::Session(session), Doubt::Outlived) => {
            let is_kept = login()?
                .successors(handle)
                .any(|next| is_kept(next, session, at));
            is_kept.then_some(TheftReason::ReplacedId)
        }
        (Record::Key(key), doubt) => {
            let is_stolen = match doubt {
                Doubt::Stolen => true,
                Doubt::Outlived => has_kept_another_key(&login()?, handle, key),
                Doubt::Lapsed => {
                    key.keys.stage == Stage::Seen(None) && is_long_in_use(&login()?, key, at)
                }
            };
            is_stolen.then_some(TheftReason::ReplayedKey)
        }
        _ => None,
    })
}

/// Whether a browser must have saved this successor of `old`. Any activity two grace periods after the replacement
/// counts too, so that a thief cannot hide by replacing the session again and again.
fn is_kept(next: &SessionRecord, old: &SessionRecord, at: Moment<'_>) -> bool {
    let is_late = |until| next.life.active >= at.graces_after(until, 1);
    let is_kept = match next.delivery {
        Some(line) => line.is_kept(),
        None => next.life.active >= next.life.created.saturating_add(settling(at)),
    };
    is_kept || old.replaced.is_some_and(|left| is_late(left.until))
}

fn has_kept_another_key(login: &Login<'_>, handle: Handle, retired: &KeyRecord) -> bool {
    login.keys.iter().any(|(other, key)| {
        let is_kept = key.keys.current > 1 || (key.keys.current == 1 && key.keys.is_kept());
        *other != handle && key.life.created >= retired.life.created && is_kept
    })
}

/// Format 1 did not record whether a key was kept, so the activity of the restored session is used instead.
fn is_long_in_use(login: &Login<'_>, key: &KeyRecord, at: Moment<'_>) -> bool {
    login.sessions.iter().any(|(_, session)| {
        let by = session.identity.as_ref().map(|identity| identity.by);
        by == Some(Authentication::Remembered)
            && session.life.active >= at.graces_after(key.keys.since, 2)
    })
}

/// Handles an obsolete credential without an alarm, since its browser may just have been killed. A thief may hold
/// the successor all the same, so an ID's session or a key's whole login is ended.
fn lapse(handle: Handle, record: &Record) -> Vec<Step> {
    let why = Absence::Obsolete;
    let mut steps = vec![Step::Tell(Notice::ObsoleteId(handle))];
    let scope = match record {
        Record::Key(key) => Scope::whole(key.login_id(handle)),
        _ => Scope::Descent(vec![handle]),
    };
    steps.extend(
        record
            .user()
            .map(|user| Step::run(Sweep::new(list_of(user), scope, why))),
    );
    steps.push(Step::Run(Intent::End(handle, Fate::Tombstone(why))));
    steps
}
