//! The cap on logins per user. One user's logins take turns on the *user lock*, so the count is exact.

use crate::{
    credential::named_handle,
    plan::{Facts, Need, Notice, Step, Sweep},
    record::{
        SessionRecord,
        lifespan::{Absence, Authentication, Identity},
        login::{LoginId, list_of},
    },
    report::cause::Cause,
    rules::{endings::abandoned, logins, watch},
    settings::AtCap,
};

/// Returns the steps that end the logins which a new one displaces, or `None` if the new one is refused. `own` are
/// this browser's earlier logins, which are not counted.
pub(crate) fn displace(
    Identity { user, by, .. }: &Identity,
    own: &[LoginId],
    replaced: Option<&SessionRecord>,
    facts: &Facts,
) -> Result<Option<Vec<Step>>, Need> {
    let Some((max, at_cap)) = facts
        .settings
        .limits
        .per_user
        .filter(|_| *by != Authentication::Assumed)
    else {
        return Ok(Some(Vec::new()));
    };
    let user_lock = named_handle("gate", user.as_bytes());
    if !facts.locked.contains(&user_lock) {
        return Err(Need::UserLock(user_lock));
    }
    let at = facts.at();
    let mut others = logins::group(facts.list(list_of(user))?);
    let has_session = |login: &logins::Login<'_>| login.live_sessions(at).next().is_some();
    others.retain(|login| has_session(login) || login.key_deadline(at).is_some());
    // A browser that has lost its binding must not be shut out by the login that it cannot use.
    let lost = match by {
        Authentication::Credentials => abandoned::lost_logins(replaced, facts)?,
        _ => Vec::new(),
    };
    let is_live =
        |login: &logins::Login<'_>| has_session(login) && !lost.iter().any(|&id| login.has(id));
    others.retain(|login| !login.is_assumed(at));
    others.retain(|login| !own.iter().any(|&id| login.has(id)));
    // Logins without a live session are ended first, and never cause a refusal.
    others.sort_by_cached_key(|login| (is_live(login), login.began()));
    others.truncate((others.len() + 1).saturating_sub(max));
    if others.is_empty() {
        return Ok(Some(Vec::new()));
    } else if facts.settings.is_watching {
        return Ok(Some(vec![watch::note(Cause::Cap)]));
    } else if at_cap == AtCap::RefuseNewest && others.iter().any(is_live) {
        return Ok(None);
    }
    let displace = |id| Step::run(Sweep::login(list_of(user), id, Absence::Displaced));
    let displaced = others.iter().filter_map(logins::Login::id).map(displace);
    Ok(Some(
        displaced
            .chain([Step::Tell(Notice::Met(Cause::Cap))])
            .collect(),
    ))
}
