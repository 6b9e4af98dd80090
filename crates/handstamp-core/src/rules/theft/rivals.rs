//! A session can be replaced twice, by a double click or by a thief who has its ID. The successors are *rivals*. A
//! browser keeps only one of them, so two grace periods later the one that is in use ends the others.

use crate::{
    credential::Handle,
    plan::{Facts, Fate, Intent, Need, Step},
    record::SessionRecord,
    report::cause::Cause,
    rules::{
        logins::{self, Login},
        watch,
    },
    time::Millis,
};

/// Ends the rivals of a session that the browser has kept. Showing one of their IDs is then theft.
pub(crate) fn end(
    handle: Handle,
    session: &SessionRecord,
    facts: &Facts,
) -> Result<Vec<Step>, Need> {
    let Some(user) = session.user() else {
        return Ok(Vec::new());
    };
    let at = facts.at();
    let login = logins::whole(user, session.login_id(handle), facts)?;
    let is_rival = |other: Handle| {
        parted(&login, handle, other).is_some_and(|since| at.arrived >= at.graces_after(since, 2))
    };
    let mut rivals =
        (login.live_sessions(at)).filter(|&(other, _)| other != handle && is_rival(other));
    if facts.settings.is_watching {
        let is_in_use = rivals.any(|(_, rival)| rival.delivery.is_some_and(|line| line.is_kept()));
        return Ok(Vec::from_iter(is_in_use.then(|| watch::note(Cause::Theft))));
    }
    Ok(rivals
        .map(|(rival, _)| Step::Run(Intent::End(rival, Fate::Rival(at.now))))
        .collect())
}

/// Returns when the histories of two sessions split, if both descend from the same session.
fn parted(login: &Login<'_>, one: Handle, other: Handle) -> Option<Millis> {
    login.line(one).find_map(|(ours, branch)| {
        let is_twin = |(theirs, twin): &(Handle, &SessionRecord)| {
            *theirs != ours && twin.predecessor.is_some() && twin.predecessor == branch.predecessor
        };
        let (_, twin) = login.line(other).find(is_twin)?;
        Some(branch.life.created.min(twin.life.created))
    })
}
