//! What a remember-me key opens.

use super::{
    remember,
    spend::{Accepted, is_spendable, locator, start, was_just_opened},
};
use crate::{
    credential::{Handle, Id, Serial},
    plan::{
        Consent, Decision, Facts, Fate, Held, Intent, Need, Notice, Outgoing, Phase, Plan, Refusal,
        Source, Step, Sweep,
    },
    record::{KeyRecord, Record, SessionRecord, Started, lifespan::Absence, login::list_of},
    report::cause::Cause,
    rules::{
        binding,
        credentials::verdict::{self, Cookie, Judged, Verdict},
        theft::evidence::{self, Answer},
        watch::{self, CurrentKey},
    },
    time::Moment,
};

/// Limits the sessions that one request starts. More are needed only if the store loses writes, or if the limits
/// end a session at once.
const MAX_STARTS: usize = 4;

pub(crate) fn restore(why: Option<Absence>, facts: &Facts) -> Decision {
    if facts.caller.is_passive || facts.caller.phase == Phase::Replied {
        return Ok(Plan::done(vec![Step::HoldNothing(why)]));
    }
    let is_watching = facts.settings.is_watching;
    let accepted = match verdict::judge_all(Cookie::Key, facts)? {
        Judged::Refused(refusal) => return Ok(Plan::refused(refusal)),
        Judged::Unproven(handle, missing_proof) => {
            return Ok(binding::answer(handle, missing_proof));
        }
        Judged::Open(key) if is_passengers(key, facts)? => match is_watching {
            true => accept(key, why, facts)?.with(vec![watch::note(Cause::Passenger)]),
            false => return Ok(Plan::done(vec![Step::HoldNothing(why)])),
        },
        Judged::Open(key) => {
            let proof =
                watch::missing_proof(facts.record(key.handle())?.and_then(Record::binding), facts)?;
            accept(key, why, facts)?.with(proof.into_iter().collect())
        }
        Judged::Conflict(_, first) if is_watching => {
            accept(first, why, facts)?.with(vec![watch::note(Cause::ConflictingCookies)])
        }
        Judged::Conflict(handles, _) => Accepted::Declined(
            vec![Step::Tell(Notice::ConflictingCookies(handles))],
            Some(Absence::ConflictingCookies),
        ),
        Judged::Dead(dead) => match watch::current_key(&dead, facts)? {
            Some(CurrentKey { key, steps }) => accept(&key, why, facts)?.with(steps),
            None => decline(&dead, facts)?,
        },
    };
    let (mut steps, refusal) = match accepted {
        Accepted::Plan(plan) => return Ok(plan),
        Accepted::Declined(steps, refusal) => (steps, refusal),
    };
    steps.extend(end_unused(None, facts));
    let is_vague = matches!(why, None | Some(Absence::Unknown | Absence::Expired));
    let telling = refusal.filter(|&refusal| is_vague || refusal == Absence::Theft);
    steps.push(Step::HoldNothing(telling.or(why)));
    Ok(Plan::done(steps))
}

/// A passenger never restores. That would spend the key, and the browser would not get the next one.
fn is_passengers(key: &Id, facts: &Facts) -> Result<bool, Need> {
    Ok((facts.key(key.handle())?)
        .is_some_and(|record| facts.caller.is_passenger_of(&record.secret)))
}

fn decline(dead: &[(&Id, Verdict)], facts: &Facts) -> Result<Accepted, Need> {
    let Answer::Given(mut steps, refusal) = evidence::answer_all(dead, facts)? else {
        return Ok(Accepted::Plan(Plan::refused(Refusal::Ended)));
    };
    if may_clear(dead, facts)? {
        steps.push(Step::SendKey(Outgoing::Clear));
    }
    Ok(Accepted::Declined(steps, refusal))
}

/// Whether the reply may clear the key's cookie. If the browser has only just given the key up, another reply may
/// be bringing its next one, and clearing could delete that.
fn may_clear(dead: &[(&Id, Verdict)], facts: &Facts) -> Result<bool, Need> {
    let at = facts.at();
    for (key, verdict) in dead {
        let Some(record) = facts.key(key.handle())? else {
            continue;
        };
        let is_racing = match record.life.ended {
            Some(ending) => {
                ending.why == Absence::LoggedOut && at.now < at.graces_after(ending.at, 1)
            }
            None => record.over(at).is_none(),
        };
        if !is_racing || matches!(verdict, Verdict::Obsolete(_)) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Ends the sessions that this request created but the key does not lead to, because another request was faster.
fn end_unused(taken: Option<Handle>, facts: &Facts) -> impl Iterator<Item = Step> {
    let unused = facts
        .created
        .iter()
        .filter(move |&&made| Some(made) != taken);
    unused.map(|&made| Step::Run(Intent::End(made, Fate::Tombstone(Absence::Obsolete))))
}

fn accept(key: &Id, why: Option<Absence>, facts: &Facts) -> Result<Accepted, Need> {
    let handle = key.handle();
    let Some(record) = facts
        .key(handle)?
        .filter(|_| facts.created.len() <= MAX_STARTS)
    else {
        return Ok(Accepted::Declined(Vec::new(), Some(Absence::Unknown)));
    };
    let user = &record.identity.user;
    if facts.consent.ok_or_else(|| Need::Consent(user.clone()))? == Consent::Refused {
        let login = Sweep::login(list_of(user), record.login_id(handle), Absence::Revoked);
        return Ok(Accepted::Declined(
            vec![Step::run(login), Step::SendKey(Outgoing::Clear)],
            Some(Absence::Revoked),
        ));
    }
    // Watch mode ends no session, so it does not move one on that other tabs may be using.
    let must_wait = !is_spendable(record, key, facts.at())
        || (facts.settings.is_watching && was_just_opened(record, facts.at()));
    if let Some(started) = record
        .started
        .filter(|_| must_wait || was_just_opened(record, facts.at()))
    {
        let first = Id::mint(
            &record.secret,
            locator(record, key, started.number),
            Serial::default(),
        );
        if let Some(damage) = facts.damage(first.handle())? {
            return Ok(Accepted::Plan(Plan::refused(Refusal::Unreadable(
                first.handle(),
                damage,
            ))));
        }
        // Spending the key now would end the successor that a neighbouring tab has just made.
        let session = facts
            .session(first.handle())?
            .filter(|session| must_wait || session.replaced.is_some());
        if let Some(session) = session.filter(|session| opens(session, started, key, facts.at())) {
            let id = first.with_serial(&session.secret, session.ids.latest());
            return share(key, record, id, session, facts).map(Accepted::Plan);
        }
    }
    start(key, record, why, facts)
}

/// Whether this key may open the session that was restored earlier. A leftover opens only for tabs of the same
/// browser restart; a key of a later generation means a later restart.
fn opens(session: &SessionRecord, started: Started, key: &Id, at: Moment<'_>) -> bool {
    let is_peer = key.serial().generation <= started.by;
    session.closed(at).is_none() && (session.replaced.is_none() || is_peer)
}

/// Opens the session that the key has started.
fn share(key: &Id, record: &KeyRecord, id: Id, session: &SessionRecord, facts: &Facts) -> Decision {
    let at = facts.at();
    let mut noted = record.clone();
    noted.keys = record.keys.after(key.serial(), at);
    if let Some(started) = &mut noted.started {
        started.by = started.by.max(key.serial().generation);
    }
    if record
        .opened
        .is_none_or(|opened| at.is_worth_rewriting(opened))
    {
        // A racing request that is starting an empty session must decide again, or this session's data is lost.
        noted.opened = Some(at.now);
        noted.next_number = record.next_number.wrapping_add(1);
    }
    let starts_to_be_ignored = noted.keys.is_ignored() && !record.keys.is_ignored();
    let mut steps = Vec::new();
    if noted != *record {
        steps.push(facts.update_head(key.handle(), noted)?);
    }
    if starts_to_be_ignored {
        steps.push(Step::Tell(Notice::CookieNotReturned(key.handle())));
    }
    steps.extend(end_unused(Some(id.handle()), facts));
    steps.push(Step::SendKey(remember::answer(record, key, facts)?));
    if session.replaced.is_none() {
        steps.push(Step::SendId(Outgoing::Set {
            credential: id.clone(),
            ends: None,
            source: Source::Key(Box::new(key.clone())),
        }));
    }
    let held = Held {
        handle: id.handle(),
        id: Some(id),
        by_key: true,
    };
    Ok(Plan::next(steps, Intent::Touch(held)))
}
