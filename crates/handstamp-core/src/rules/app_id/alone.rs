//! An app ID that comes without our cookie, or that a script names, although a session owns it.
//!
//! It opens nothing, and a site on which that happens to honest visitors must be told why. In watch mode it opens that
//! session, as it would without us.

use super::{
    adoption::Chance,
    owner,
    payload::Payload,
    start::{Origin, Start},
};
use crate::{
    credential::Handle,
    plan::{Facts, Need},
    report::cause::Cause,
};

/// The session that the ID would open without us, and why our cookie does not lead there.
pub(super) fn owner(start: Start<'_>, facts: &Facts) -> Result<Option<(Handle, Cause)>, Need> {
    let Start { state, asked, .. } = start;
    let (id, caller) = (asked.id, &facts.caller);
    let is_named = matches!(asked.origin, Origin::Preset | Origin::Found)
        && !id.is_empty()
        && !asked.is_foreign_link;
    let matters = facts.settings.is_watching || (asked.is_cookie && !caller.ids.any);
    if !is_named
        || !matters
        || id == state.payload.id
        || state.has_other(id)
        || state.options.opens_by_id
    {
        return Ok(None);
    }
    let is_open = |session: &crate::record::SessionRecord| {
        session.closed(facts.at()).is_none() && !facts.settings.is_foreign(&session.secret)
    };
    let Some((handle, session, _)) =
        owner::of(id, facts)?.filter(|(_, session, _)| is_open(session))
    else {
        return Ok(None);
    };
    // The cookie from before a login that kept the app ID may have been planted.
    let earlier =
        (session.predecessor).filter(|&old| caller.ids.ids.iter().any(|ours| ours.handle() == old));
    if let Some(entry) = earlier.map(|old| facts.entry(old)).transpose()?.flatten()
        && Payload::in_bytes(&entry.data).is_some_and(|payload| payload.id == id)
    {
        return Ok(None);
    }
    Ok(match start.chance(facts)? {
        Chance::Join(_) => None,
        _ if !asked.is_cookie => Some((handle, Cause::OpenedById)),
        _ if caller.may_overwrite_unseen_cookie() => Some((handle, Cause::SameSite)),
        _ => Some((handle, Cause::MissingCookie)),
    })
}
