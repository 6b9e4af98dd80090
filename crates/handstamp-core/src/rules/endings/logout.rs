//! The endings that users and operators ask for. Each ends whole logins.

use super::abandoned;
use crate::{
    credential::Handle,
    plan::{
        Decision, Facts, Fate, Held, Intent, Outgoing, Phase, Plan, Refusal, Scope, Step, Sweep,
        Tombstone,
    },
    record::{
        Replacement, SessionRecord,
        lifespan::Absence,
        login::{LoginId, list_of},
    },
    rules::{
        app_id::adoption::with_bar,
        keys::remember::{self, KeyChange},
        logins::{self, Login},
        watch,
    },
    time::Moment,
};

/// Ends the request's login, and any other whose credentials it shows.
pub(crate) fn log_out(own: Option<Handle>, tombstone: Tombstone, facts: &Facts) -> Decision {
    let why = Absence::LoggedOut;
    let session = match own {
        Some(handle) => facts.session(handle)?.map(|session| (handle, session)),
        None => None,
    };
    if let Some(other) = own
        && watch::is_anothers(other, facts)?
    {
        let steps = vec![
            Step::Run(Intent::Revoke(other, None)),
            Step::HoldNothing(Some(why)),
        ];
        return Ok(Plan::done(steps));
    }
    let omits = tombstone == Tombstone::Omit;
    let is_evidence = session.is_some_and(|(handle, session)| may_expose_thief(handle, session));
    let told = if omits && is_evidence {
        Absence::Unknown
    } else {
        why
    };
    let mut logins = abandoned::logins(facts)?;
    logins.extend(
        session.and_then(|(handle, session)| Some((session.user()?, session.login_id(handle)))),
    );
    logins.dedup();
    // A long-lived connection still has the keys of its first request, which the browser has left behind.
    let mut steps = Vec::from_iter(
        (facts.caller.phase != Phase::Replied).then_some(Step::Run(Intent::CheckKeysForTheft)),
    );
    steps.extend(logins.into_iter().map(|(user, id)| {
        let mut sweep = Sweep::login(list_of(user), id, why);
        sweep.spare.extend(own.filter(|_| told != why));
        Step::run(sweep)
    }));
    steps.extend(own.map(|handle| Step::Run(Intent::End(handle, Fate::Tombstone(told)))));
    steps.extend(own.filter(|_| omits && !is_evidence).map(Step::Delete));
    // Clearing a leftover's cookie, or one that never came, could clear a later login's.
    let is_leftover = session.is_some_and(|(_, session)| session.replaced.is_some());
    let clear_if = |came| {
        if came {
            Outgoing::Clear
        } else {
            Outgoing::Nothing
        }
    };
    steps.extend([
        Step::SendId(clear_if(facts.caller.ids.any && !is_leftover)),
        Step::SendKey(clear_if(facts.caller.keys.any)),
        Step::HoldNothing(Some(why)),
    ]);
    Ok(Plan::done(steps))
}

/// Whether the login has had other IDs, one of which its owner may still hold. Its tombstone then stays even after
/// `destroy()`, and only passes for a missing record.
fn may_expose_thief(handle: Handle, session: &SessionRecord) -> bool {
    let has_joined = (session.joined).is_some_and(|login| login != LoginId::named_after(handle));
    let has_changed = session.ids.current > 0 || has_joined || session.replaced.is_some();
    session.identity.is_some() && has_changed
}

/// Ends the login that has this handle, or that this session is part of.
pub(crate) fn revoke(handle: Handle, only: Option<&str>, facts: &Facts) -> Decision {
    let why = Absence::Revoked;
    let mut steps = Vec::new();
    match facts.record(handle)? {
        Some(record) if only.is_some_and(|user| record.user() != Some(user)) => {}
        Some(record) => {
            let login = record.user().zip(logins::id_of(handle, record));
            steps.extend(login.map(|(user, id)| Step::run(Sweep::login(list_of(user), id, why))));
            steps.push(Step::Run(Intent::End(handle, Fate::Tombstone(why))));
        }
        None => {
            let (id, list) = LoginId::from_handle(handle);
            if only.is_none_or(|user| list_of(user) == list) {
                steps.push(Step::run(Sweep::login(list, id, why)));
            }
        }
    }
    Ok(Plan::done(steps))
}

pub(crate) fn revoke_all(user: &str) -> Plan {
    let sweep = Sweep::new(list_of(user), Scope::User, Absence::Revoked);
    Plan::done(with_bar(user, vec![Step::run(sweep)]))
}

/// Ends all of a user's other logins. This login's key may have been copied too, so it is exchanged for a new one.
pub(crate) fn end_others(user: &str, held: Option<&Held>, facts: &Facts) -> Decision {
    let own = held.map(|held| held.handle);
    let at = facts.at();
    let mut sweep = Sweep::new(
        list_of(user),
        own.map_or(Scope::User, Scope::AllBut),
        Absence::Revoked,
    );
    let mut steps = Vec::new();
    if let Some(handle) = own
        && let Some(session) = facts.session(handle)?
        && session.user() == Some(user)
    {
        let id = session.login_id(handle);
        let login = logins::whole(user, id, facts)?;
        if let Some((left, held)) = session.replaced.zip(held) {
            let steps = end_others_from_leftover(held, left, &login, sweep, at);
            return Ok(match steps {
                Some(steps) => Plan::done(with_bar(user, steps)),
                None => Plan::refused(Refusal::Ended),
            });
        }
        let may_issue = session.is_live(at)
            && facts.caller.phase != Phase::Replied
            && remember::shown_keys(&login, facts).next().is_some();
        let newest = login.live_keys(at).max_by_key(|(_, key)| key.life.created);
        if let Some((_, key)) = newest.filter(|_| may_issue) {
            let mut session = SessionRecord {
                joined: Some(id),
                ..session.clone()
            };
            let change = KeyChange::Issue(key.expires(at.timing), key.identity.by);
            let data = facts
                .entry(handle)?
                .map(|it| it.data.clone())
                .unwrap_or_default();
            let issued = remember::apply(change, &mut session, (handle, &data), facts)?;
            let note = facts.update_head(handle, session)?;
            steps.push(Step::Together(
                issued.create.into_iter().chain([note]).collect(),
            ));
            steps.extend(issued.cookie);
        }
        for (other, fate) in evidence_in(&login, handle, at) {
            sweep.spare.push(other);
            steps.push(Step::Run(Intent::End(other, fate)));
        }
    }
    steps.extend(with_bar(user, vec![Step::run(sweep)]));
    Ok(Plan::done(steps))
}

/// Ends the other logins for a request that has only a leftover. Its own login's sessions are spared, since the
/// browser is getting a successor. If the request cannot be the second click of a double click, it is refused.
fn end_others_from_leftover(
    held: &Held,
    left: Replacement,
    login: &Login<'_>,
    mut sweep: Sweep,
    at: Moment<'_>,
) -> Option<Vec<Step>> {
    if !left.by_login && (held.by_key || login.has_delivered_successor(held.handle)) {
        return None;
    }
    let mut steps = if left.by_login {
        Vec::new()
    } else {
        remember::retire_keys(login, None, at)
    };
    sweep
        .spare
        .extend(login.sessions.iter().map(|(handle, _)| *handle));
    sweep
        .spare
        .extend(login.keys.iter().map(|(handle, _)| *handle));
    steps.push(Step::run(sweep));
    Some(steps)
}

/// Returns the records of the asker's own login that must stay as evidence. The asker may be a thief, and the owner
/// may still hold them. Leftovers from before the last login with credentials need not stay.
fn evidence_in(login: &Login<'_>, asker: Handle, at: Moment<'_>) -> Vec<(Handle, Fate)> {
    let keys = login.keys.iter().map(|(key, _)| (*key, Fate::Retired));
    let leftovers = (login.line(asker).skip(1))
        .take_while(|(_, old)| old.replaced.is_some_and(|left| !left.by_login))
        .map(|(old, _)| (old, Fate::Retired));
    let rivals = (login.live_sessions(at))
        .filter(|(other, session)| *other != asker && session.delivery.is_some())
        .map(|(rival, _)| (rival, Fate::Rival(at.graces_after(at.now, 1))));
    keys.chain(leftovers).chain(rivals).collect()
}
