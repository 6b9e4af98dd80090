//! What happens when a credential no longer works. A theft alarm is raised only if there is evidence of theft.

use super::{
    response, unclaimed_key,
    went_back::{self, Past},
};
use crate::{
    credential::{Handle, Id, lifecycle::settling},
    plan::{Decision, Facts, Fate, Intent, Need, Notice, Plan, Scope, Step, Sweep},
    record::{
        KeyRecord, Record, SessionRecord, incident::TheftReason, lifespan::Absence, login::list_of,
    },
    report::cause::Cause,
    rules::earlier_releases,
    rules::{
        credentials::verdict::{self, Cookie, Doubt, Judged, Verdict},
        logins::{self, Login},
        watch,
    },
    time::Moment,
};

/// The answer to a request none of whose credentials works.
pub(crate) enum Answer {
    /// Take these steps. The reason is `Theft` if any credential showed one, and otherwise the first that was
    /// found.
    Given(Vec<Step>, Option<Absence>),
    /// It may be a slow upload. It is refused, and nothing else happens.
    SlowUpload,
}

/// What a credential that does not work shows.
#[derive(Clone, Copy)]
pub(crate) enum Finding {
    /// Nothing. It has ended for this reason.
    Over(Absence),
    /// A passenger has been left behind, which ends nothing.
    Passenger,
    SlowUpload,
    /// A browser has gone back in time. It is suspect if that would otherwise have been theft.
    WentBack {
        is_suspect: bool,
    },
    Theft(TheftReason),
    /// A browser may have been killed.
    Lapse,
}

impl Finding {
    pub(crate) fn cause(self) -> Option<Cause> {
        Some(match self {
            Self::Over(_) => return None,
            Self::Passenger => Cause::Passenger,
            Self::SlowUpload => Cause::Ended,
            Self::WentBack { .. } => Cause::WentBack,
            Self::Theft(_) => Cause::Theft,
            Self::Lapse => Cause::ObsoleteId,
        })
    }
}

pub(crate) fn examine(
    id: &Id,
    record: &Record,
    verdict: Verdict,
    facts: &Facts,
) -> Result<Finding, Need> {
    let is_obsolete = matches!(
        verdict,
        Verdict::Obsolete(_) | Verdict::Over(Absence::Obsolete)
    );
    if is_obsolete
        && record
            .secret()
            .is_some_and(|secret| facts.caller.is_passenger_of(secret))
    {
        return Ok(Finding::Passenger);
    }
    let past = match record.as_session().filter(|_| is_obsolete) {
        Some(session) => went_back::judge(id, session, facts)?,
        None => Past::Unknown,
    };
    let theft = match past {
        Past::Forgiven => return Ok(Finding::Over(Absence::Obsolete)),
        Past::Refuted => Some(TheftReason::ObsoleteId),
        _ => theft_shown(id.handle(), record, verdict, facts)?,
    };
    Ok(
        match (verdict, theft, record.life().and_then(|life| life.ended)) {
            (Verdict::Over(why), None, _) => Finding::Over(why),
            (_, None, Some(ending)) => Finding::Over(ending.why),
            _ if facts.caller.is_upload() => Finding::SlowUpload,
            _ if past == Past::Likely => Finding::WentBack {
                is_suspect: theft.is_some(),
            },
            (_, Some(reason), _) => Finding::Theft(reason),
            (_, None, None) => Finding::Lapse,
        },
    )
}

pub(crate) fn answer_all(dead: &[(&Id, Verdict)], facts: &Facts) -> Result<Answer, Need> {
    let mut steps = Vec::new();
    let mut reasons = Vec::new();
    for &(id, verdict) in dead {
        let Some(record) = facts.record(id.handle())? else {
            continue;
        };
        let finding = examine(id, record, verdict, facts)?;
        steps.extend(answer(id, record, finding, facts)?);
        reasons.push(match finding {
            Finding::Over(why) => why,
            Finding::SlowUpload => return Ok(Answer::SlowUpload),
            Finding::Theft(_) if !facts.settings.is_watching => Absence::Theft,
            _ => Absence::Obsolete,
        });
    }
    let why = reasons.into_iter().min_by_key(|&why| why != Absence::Theft);
    Ok(Answer::Given(steps, why))
}

fn answer(id: &Id, record: &Record, finding: Finding, facts: &Facts) -> Result<Vec<Step>, Need> {
    let (handle, session) = (id.handle(), record.as_session());
    let tell = |cause| Step::Tell(Notice::ObsoleteId(handle, cause));
    let mut steps = match (finding, session) {
        (Finding::Over(Absence::Expired), Some(session)) => {
            return Ok(vec![Step::Tell(Notice::Met(limit_of(session, facts.at())))]);
        }
        _ if facts.settings.is_watching => {
            return Ok(Vec::from_iter(finding.cause().map(watch::note)));
        }
        (Finding::Theft(reason), _) => return response::answer(id, record, reason, facts),
        (Finding::Passenger, _) => return Ok(vec![tell(Cause::Passenger)]),
        (Finding::WentBack { is_suspect }, Some(session)) => {
            let mut steps = went_back::forgive(id, session, is_suspect, facts)?;
            steps.push(tell(Cause::WentBack));
            steps
        }
        (Finding::Lapse, _) => [tell(Cause::ObsoleteId)]
            .into_iter()
            .chain(lapse(handle, record))
            .collect(),
        (Finding::Over(Absence::Obsolete), _) => Vec::new(),
        _ => return Ok(Vec::new()),
    };
    if let Some(session) = session {
        steps.extend(unclaimed_key::end(handle, session, facts)?);
    }
    Ok(steps)
}

/// The limit that has ended a session.
fn limit_of(session: &SessionRecord, at: Moment<'_>) -> Cause {
    let idle = session.life.idle.min(session.limits.idle(at.timing));
    match session.expires(at.timing) < session.life.active.saturating_add(idle) {
        true => Cause::AbsoluteLimit,
        false => Cause::IdleLimit,
    }
}

/// Checks the request's keys for theft even if it has a session, because the reply is about to drop their cookie.
pub(crate) fn check_keys(facts: &Facts) -> Decision {
    let mut steps = Vec::new();
    match verdict::judge_all(Cookie::Key, facts)? {
        Judged::Refused(refusal) => return Ok(Plan::refuse(steps, refusal)),
        Judged::Dead(dead) => {
            for (key, verdict) in dead {
                if let Some(record) = facts.record(key.handle())?
                    && let theft @ Finding::Theft(_) = examine(key, record, verdict, facts)?
                {
                    steps.extend(answer(key, record, theft, facts)?);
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
                Doubt::Lapsed => earlier_releases::is_key_long_in_use(key, login, at)?,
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

/// Handles an obsolete credential without an alarm, since its browser may just have been killed. A thief may hold
/// the successor all the same, so an ID's session or a key's whole login is ended.
fn lapse(handle: Handle, record: &Record) -> Vec<Step> {
    let why = Absence::Obsolete;
    let mut steps = Vec::new();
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
