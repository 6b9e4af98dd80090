//! A login or a logout that the app makes after its reply's headers have left.
//!
//! Such a change replaces the session like any other, but the new ID cannot be sent any more. So a reply that leaves
//! with its session open carries, in the *late cookie*, the ID of a successor that may never exist. Only the browser
//! which got that reply can come to the new session, and whoever has planted the old ID cannot.

use super::{
    state::{Role, State},
    user::Found,
};
use crate::{
    id::Id,
    plan::{Facts, Need, Outgoing, Refusal, Source, Step},
};

impl State {
    /// Whether a change of user can be followed now that the headers have left. Without the late cookie, a logout waits
    /// for the next request. A login cannot, since anyone with the old ID could make that request.
    pub fn follows_late(
        &self,
        found: &Found<'_>,
        data: &[u8],
        has_cookie: bool,
    ) -> Result<bool, Refusal> {
        let is_login = found.user().is_some_and(|user| self.user() != Some(user));
        let is_new = self.opened.role == Role::Own && self.opened.data != data;
        if !has_cookie && is_login && is_new {
            return Err(Refusal::ReplySent);
        }
        Ok(has_cookie)
    }
}

/// The ID in the request's late cookie that has taken over from its other one, and so is judged in place of that.
pub(in crate::rules) fn successor(facts: &Facts) -> Result<Option<&Id>, Need> {
    let caller = &facts.caller;
    for old in caller
        .ids
        .ids
        .iter()
        .filter(|_| !caller.late_ids.is_empty())
    {
        if (facts.session(old.handle())?).is_some_and(|session| session.is_live(facts.at())) {
            return Ok(None);
        }
    }
    for id in &caller.late_ids {
        if let Some(session) = facts.session(id.handle())?
            && (caller.ids.ids.iter()).any(|old| session.predecessor == Some(old.handle()))
            && id.is_signed_by(&session.secret)
        {
            return Ok(Some(id));
        }
    }
    Ok(None)
}

/// Moves that ID to the usual cookie.
pub(in crate::rules) fn hand_over(id: &Id) -> [Step; 2] {
    let outgoing = Outgoing::Set {
        credential: id.clone(),
        ends: None,
        source: Source::Known,
    };
    [Step::SendId(outgoing), Step::CompleteLateLogin]
}
