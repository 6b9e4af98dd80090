//! Ends the logins whose credentials a browser gives up by logging in or out.
//!
//! The browser will never send those credentials again. If the logins went on, an old key could bring the last user
//! back, and a thief who had taken one over would never be noticed.

use crate::{
    credential::Handle,
    plan::{Facts, Need, Step, Sweep},
    record::{
        KeyRecord, Record, SessionRecord,
        lifespan::Absence,
        login::{LoginId, list_of},
    },
    report::cause::Cause,
    rules::{
        app_id::late,
        binding,
        credentials::verdict::{Doubt, Verdict, judge_id, judge_key},
        logins,
        theft::unclaimed_key,
        watch,
    },
};

/// A login that a request's credential belongs to, and its user.
pub(crate) type Shown<'a> = (&'a str, LoginId);

/// The logins of the request's keys, and of its IDs that another request has put out of use. A passenger gives up
/// nothing, since its browser still has them.
pub(crate) fn logins(facts: &Facts) -> Result<Vec<Shown<'_>>, Need> {
    Ok([by_keys(facts)?, by_ids(facts)?].concat())
}

fn by_keys(facts: &Facts) -> Result<Vec<Shown<'_>>, Need> {
    let at = facts.at();
    let limit = facts.settings.limits.cookies;
    let mut shown = Vec::new();
    for key in facts.caller.keys.ids.iter().take(limit) {
        let Some(record) = facts
            .key(key.handle())?
            .filter(|record| record.over(at).is_none())
        else {
            continue;
        };
        if facts.caller.is_passenger_of(&record.secret) {
            continue;
        }
        // A stolen key is left to the theft rules, which end only what `on_theft` says.
        if !matches!(
            judge_key(record, key, at),
            Verdict::Forged | Verdict::Obsolete(Doubt::Stolen)
        ) && binding::missing_proof(record.binding.as_deref(), facts)?.is_none()
        {
            shown.push((&record.identity.user[..], record.login_id(key.handle())));
        }
    }
    Ok(shown)
}

fn by_ids(facts: &Facts) -> Result<Vec<Shown<'_>>, Need> {
    let (at, limit) = (facts.at(), facts.settings.limits.cookies);
    let mut shown = Vec::new();
    for id in facts.caller.ids.ids.iter().take(limit) {
        let Some(session) = facts.session(id.handle())? else {
            continue;
        };
        let is_emptied = session
            .replaced
            .is_some_and(|left| left.emptied.is_some() && !left.by_login);
        let is_shut_out =
            session.rival_from.is_some() || (is_emptied && session.life.ended.is_none());
        if is_shut_out
            && !facts.caller.is_passenger_of(&session.secret)
            && matches!(judge_id(session, id, at), Verdict::Over(why) if why != Absence::Theft)
            && binding::missing_proof(session.binding.as_deref(), facts)?.is_none()
        {
            shown.extend(
                session
                    .user()
                    .map(|user| (user, session.login_id(id.handle()))),
            );
        }
    }
    Ok(shown)
}

/// The logins for which this browser has no proof any more. The login page may have given it an anonymous session in
/// place of such a login's cookie, so that session remembers the login.
pub(crate) fn lost_logins(
    own: Option<&SessionRecord>,
    facts: &Facts,
) -> Result<Vec<LoginId>, Need> {
    let (at, limit) = (facts.at(), facts.settings.limits.cookies);
    let anonymous = own.filter(|own| own.identity.is_none());
    let mut logins = Vec::from_iter(anonymous.and_then(|own| own.joined));
    for presented in [&facts.caller.ids, &facts.caller.keys] {
        for id in (presented.ids.iter().take(limit)).filter(|_| facts.settings.binding.is_some()) {
            let handle = id.handle();
            let (verdict, login, binding) = match facts.record(handle)? {
                Some(Record::Session(own)) => {
                    (judge_id(own, id, at), own.login_id(handle), &own.binding)
                }
                Some(Record::Key(own)) => {
                    (judge_key(own, id, at), own.login_id(handle), &own.binding)
                }
                _ => continue,
            };
            if verdict == Verdict::Open
                && binding::missing_proof(binding.as_deref(), facts)?.is_some()
            {
                logins.push(login);
            }
        }
    }
    Ok(logins)
}

/// [`logins`] without the login of `session`, each with the step that ends it.
pub(crate) fn end_other_logins<'a>(
    session: &SessionRecord,
    handle: Handle,
    facts: &'a Facts,
) -> Result<Vec<(Shown<'a>, Step)>, Need> {
    let mut shown = logins(facts)?;
    if let Some(user) = session.user().filter(|_| !shown.is_empty()) {
        let own = logins::find(facts.list(list_of(user))?, session.login_id(handle));
        let is_own =
            |owner, login| login == session.login_id(handle) || (owner == user && own.has(login));
        shown.retain(|&(owner, login)| !is_own(owner, login));
    }
    let by_keys = match facts.settings.is_watching {
        true => by_keys(facts)?,
        false => Vec::new(),
    };
    let end = |(user, login)| {
        // The app alone would know nothing of whoever has the successor.
        if facts.settings.is_watching && !by_keys.contains(&(user, login)) {
            return ((user, login), watch::note(Cause::ObsoleteId));
        }
        let mut sweep = Sweep::login(list_of(user), login, Absence::LoggedOut);
        sweep.spare.extend(session.predecessor);
        ((user, login), Step::run(sweep))
    };
    Ok(shown.into_iter().map(end).collect())
}

/// Whether the request must not get a new anonymous session, because its own login has just withdrawn its
/// credential. The new cookie would overwrite either the successor that an honest browser is about to get, or the
/// cookie with which a robbed owner will expose the thief.
pub(crate) fn must_keep_cookie(facts: &Facts) -> Result<bool, Need> {
    let at = facts.at();
    // This browser has the successor already.
    if late::successor(facts)?.is_some() {
        return Ok(false);
    }
    for id in facts
        .caller
        .ids
        .ids
        .iter()
        .take(facts.settings.limits.cookies)
    {
        let Some(session) = facts.session(id.handle())? else {
            continue;
        };
        let until = match judge_id(session, id, at) {
            Verdict::Over(Absence::Revoked) => session.replaced.map(|left| left.until),
            Verdict::Over(Absence::Obsolete)
                if unclaimed_key::is_suspected(id.handle(), session, facts)? =>
            {
                return Ok(true);
            }
            Verdict::Over(Absence::Obsolete) => session.rival_from,
            _ => None,
        };
        if until.is_some_and(|until| at.arrived < until) {
            return Ok(true);
        }
    }
    for key in facts
        .caller
        .keys
        .ids
        .iter()
        .take(facts.settings.limits.cookies)
    {
        let is_retired = |record: &KeyRecord| {
            record.retired.is_some()
                && judge_key(record, key, at) == Verdict::Over(Absence::Obsolete)
        };
        if facts.key(key.handle())?.is_some_and(is_retired) {
            return Ok(true);
        }
    }
    Ok(false)
}
