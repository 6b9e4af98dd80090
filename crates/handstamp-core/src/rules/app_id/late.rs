//! A login or a logout that the app makes after its reply's headers have left.
//!
//! Such a change replaces the session like any other, but the new ID cannot be sent any more. So a reply that leaves
//! with its session open carries, in the *late cookie*, the ID of a successor that may never exist. Only the browser
//! which got that reply can come to the new session, and whoever has planted the old ID cannot.

use super::{
    payload,
    state::{Role, State},
    user::Found,
};
use crate::{
    credential::Id,
    plan::{Facts, Need, Outgoing, Refusal, Source, Step},
};

/// What becomes of a write after the headers have left.
#[derive(PartialEq)]
pub enum Late {
    /// Its user is followed as usual.
    Follow,
    /// It changes no user.
    Ignore,
    /// It is a logout that cannot get a new session, so the login ends with all its data.
    LogOut,
}

impl State {
    /// Without the late cookie, a login is refused. It cannot wait, since anyone with the old ID could make the next request.
    pub fn judge_late(
        &self,
        found: &Found<'_>,
        data: &[u8],
        has_cookie: bool,
        source: impl Fn() -> payload::Source,
    ) -> Result<Late, Refusal> {
        match found {
            _ if has_cookie => Ok(Late::Follow),
            _ if self.opened.role != Role::Own || self.opened.data == data => Ok(Late::Ignore),
            Found::User(user) if self.user() != Some(user) => Err(Refusal::ReplySent),
            Found::Nobody if self.misses_user(source) => Ok(Late::LogOut),
            _ => Ok(Late::Ignore),
        }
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

/// Puts that ID into the usual cookie. The late cookie stays, since removing it could remove another tab's newer one.
pub(in crate::rules) fn send_successor(id: &Id) -> [Step; 2] {
    let outgoing = Outgoing::Set {
        credential: id.clone(),
        ends: None,
        source: Source::Known,
    };
    [Step::SendId(outgoing), Step::OfferBinding]
}
