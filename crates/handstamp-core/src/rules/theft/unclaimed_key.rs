//! Catches a thief who uses a copied ID to ask for a remember-me key, and then restores a session with that key.
//!
//! The owner then returns with an obsolete ID and no key, although the login has a key that was issued without
//! credentials. That login is ended.

use crate::{
    credential::{Handle, lifecycle::settling},
    plan::{Facts, Need, Step, Sweep},
    record::{
        KeyRecord, SessionRecord,
        lifespan::{Absence, Authentication},
        login::list_of,
    },
    rules::{binding, logins},
};

/// Whether a request with an obsolete ID of this session looks like the owner in that attack.
pub(crate) fn is_suspected(
    handle: Handle,
    session: &SessionRecord,
    facts: &Facts,
) -> Result<bool, Need> {
    let Some(user) = session.user().filter(|_| !facts.caller.keys.any) else {
        return Ok(false);
    };
    if binding::missing_proof(session.binding.as_deref(), facts)?.is_some() {
        return Ok(false);
    }
    let login = logins::find(facts.list(list_of(user))?, session.login_id(handle));
    let at = facts.at();
    let is_earned = |key: &KeyRecord| key.identity.by != Authentication::Remembered;
    let has_earned_key = login.live_keys(at).any(|(_, key)| is_earned(key));
    // A key that has restored a session counts even if it has ended, so the thief cannot hide by giving it up.
    let has_asked_for_key = (login.keys.iter())
        .any(|(_, key)| !is_earned(key) && (key.is_live(at) || key.started.is_some()));
    Ok(has_asked_for_key && !has_earned_key)
}

/// Ends that login, once no request from before an honest restart can still be on its way.
pub(crate) fn end(
    handle: Handle,
    session: &SessionRecord,
    facts: &Facts,
) -> Result<Option<Step>, Need> {
    let at = facts.at();
    let is_early = (session.life.ended)
        .is_some_and(|ending| at.arrived < ending.at.saturating_add(settling(at)));
    let ends = !is_early && is_suspected(handle, session, facts)?;
    let sweep = |user| Sweep::login(list_of(user), session.login_id(handle), Absence::Obsolete);
    Ok(session.user().filter(|_| ends).map(sweep).map(Step::run))
}
