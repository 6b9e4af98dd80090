//! What becomes of the visitor's session when its app ID changes.

use bytes::Bytes;

use super::{
    owner,
    payload::{self, Payload, Source},
    start::Visitor,
    state::{NextUser, Ownership, Role, State},
};
use crate::{
    credential::Handle,
    plan::{Facts, Need, Refusal, Replace},
};

impl State {
    /// Asks for a replacement before the app's handler deletes the old ID's data, and says whether it did. Otherwise a
    /// concurrent request would find no user in that data, and take it for a logout.
    pub fn replace_early(&mut self) -> bool {
        self.is_replaced_early =
            self.opened.role == Role::Own && self.user.is_some() && self.pending.is_none();
        if self.is_replaced_early {
            self.change().replace = Replace::RegenerateAndDelete;
        }
        self.is_replaced_early
    }

    /// The app has given the open session this new ID, and has kept or deleted the old one's data.
    pub fn regenerated(&mut self, id: String, deletes: bool) {
        let earlier = std::mem::replace(&mut self.opened.id, id.clone());
        // The new session is empty until the app writes it.
        let data = std::mem::take(&mut self.opened.data);
        match self.opened.role {
            Role::Own => self.payload.id = id,
            Role::Placeholder => self.keep_placeholder(),
            _ => {
                // The ID is now a fresh one, so the script may give it to its visitor.
                (self.opened.asked, self.opened.role) = (id, Role::Other(Ownership::Free));
                return;
            }
        }
        self.note_earlier(earlier, if deletes { Bytes::new() } else { data });
        let is_replaced = std::mem::take(&mut self.is_replaced_early);
        let renews = !deletes && self.options.regenerate_renews;
        if self.is_guarded() && self.stored_id.is_empty() {
            return;
        }
        let change = self.change();
        match (is_replaced, renews, deletes) {
            (true, ..) => {}
            (_, true, _) => change.renews = true,
            (_, _, true) => change.replace = Replace::RegenerateAndDelete,
            _ => change.replace = change.replace.max(Replace::Regenerate),
        }
    }

    /// Gives the visitor's session a new ID, for a login that replaces the session in any case.
    pub fn rename(&mut self, id: String) {
        self.payload.id.clone_from(&id);
        self.opened.id = id;
    }

    /// Makes a placeholder the visitor's session.
    pub fn keep_placeholder(&mut self) {
        self.opened.role = Role::Own;
        self.hides_session = false;
        self.payload.id.clone_from(&self.opened.id);
    }

    /// Makes the session that the script has named the visitor's. The earlier one is replaced.
    pub fn give_to_visitor(&mut self, source: impl Fn() -> Source) -> Result<(), Refusal> {
        let earlier = std::mem::replace(&mut self.payload, Payload::named(self.opened.id.clone()));
        self.note_earlier(earlier.id, earlier.data);
        self.opened.role = Role::Own;
        self.first_read = Some(Bytes::new());
        (self.has_started, self.is_written) = (true, true);
        // A script that moves its user's data to a new ID by hand has checked no password.
        let is_moved = self.user.is_some() && self.opened.last_user.as_ref() == Some(&self.user);
        let is_replaced = !self.stored_id.is_empty();
        let change = self.change();
        // A session that a remember-me key has just started has no ID yet, and keeps its user.
        if is_replaced && is_moved {
            change.replace = change.replace.max(Replace::Regenerate);
        } else if is_replaced {
            self.unset_user();
        }
        if let Some(user) = self.opened.adopted_user.take() {
            self.user = Some(user.clone());
            let change = self.change();
            (change.user, change.replace) =
                (NextUser::Adopted(user), change.replace.max(Replace::Yes));
        }
        match self.opened.last_user.take() {
            Some(user) => self.follow_user(user.as_deref(), source),
            None => Ok(()),
        }
    }

    /// Whether another request has been given the opened ID since this one started with it under the guard.
    pub fn has_lost_race(&self, own: Option<Handle>, facts: &Facts) -> Result<bool, Need> {
        Ok(owner::in_the_way(&self.opened.id, self.protocol, facts)?
            .is_some_and(|owner| Some(owner) != own))
    }

    /// Whether the guard may store its change, now that it has the lock. A session that has ended meanwhile stays so.
    pub fn may_store(
        &self,
        visitor: Visitor<'_>,
        next: &NextUser,
        facts: &Facts,
    ) -> Result<bool, Need> {
        // If the app's handler had lost the data already, this request has logged nobody out, and must not end a later login.
        let has_only_missed_user =
            *next == NextUser::Nobody && self.first_read.as_deref().is_some_and(payload::is_empty);
        match visitor {
            Visitor::Has(_, session) if session.replaced.is_some() && has_only_missed_user => {
                Ok(false)
            }
            Visitor::Has(leftover, session) if session.replaced.is_some() => {
                self.may_keep_id(leftover, next, facts)
            }
            Visitor::Has(..) => Ok(true),
            Visitor::New | Visitor::Gone => Ok(self.stored_id.is_empty()),
        }
    }

    /// Whether a request under the guard whose session has already been replaced may give its ID to another successor.
    /// If an earlier successor has that ID, only a login of the same user may share it, as after a double click.
    fn may_keep_id(&self, leftover: Handle, next: &NextUser, facts: &Facts) -> Result<bool, Need> {
        let owner = owner::target(owner::pointer(&self.payload.id), facts)?;
        let Some(owner) = owner.filter(|&owner| owner != leftover) else {
            return Ok(owner.is_some() || self.payload.id != self.stored_id);
        };
        let owner = facts
            .session(owner)?
            .filter(|owner| owner.is_live(facts.at()));
        Ok(
            matches!(next, NextUser::LoggedIn(user) if owner.is_some_and(|it| it.user() == Some(user))),
        )
    }
}
