//! Whether the app may see the data that it has read under an ID.

use bytes::Bytes;

use super::{
    adoption::{self, Chance},
    owner, payload,
    start::{Choice, Visitor},
    state::{Opened, Ownership, Role, State},
    user::Found,
};
use crate::plan::{Facts, Need};

/// What becomes of data that has been read.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Verdict {
    /// The app sees it.
    Show,
    /// The app sees none of it, and starts again.
    StartAgain,
    /// The app's handler deletes it, and the app starts again.
    Delete,
}

/// What the data of an ID that no session owns is good for.
#[derive(PartialEq)]
pub enum Unowned {
    /// It becomes the visitor's session.
    Adopt,
    /// The script may use it beside the visitor's session, if this request is the one that marks it.
    Lend,
    /// Its user's logins were ended, so it is marked and refused.
    Barred,
    /// This, at once.
    Decided(Verdict),
}

impl State {
    /// Whether the app's handler has turned down the visitor's own ID, as strict mode does with one that has no data.
    pub fn has_lost_own_id(&self, read: &str) -> bool {
        let Opened { id, role, .. } = &self.opened;
        *role == Role::Own && id != read && !id.is_empty() && *id == self.stored_id
    }

    /// Notes what has been read. The ID is not the opened one if the app was to make one, or has turned that one down.
    /// For the visitor's own, `instead` is the answer of [`without_data`](super::start::without_data).
    pub fn read(&mut self, id: &str, data: Bytes, instead: Option<Choice>) {
        let opened = &mut self.opened;
        if opened.id != id {
            opened.id = id.into();
            opened.role = match (opened.role, instead) {
                (_, Some(choice)) => {
                    self.hides_session |= choice.hides_session;
                    choice.role
                }
                (Role::Brought, _) => Role::Own,
                (Role::Chosen | Role::Other(Ownership::Earlier), _) => Role::Other(Ownership::Free),
                (role, _) => role,
            };
            if opened.role == Role::Own {
                self.payload.id = id.into();
            }
        }
        if opened.role == Role::Own {
            self.first_read.get_or_insert_with(|| data.clone());
        }
        opened.data = data;
    }

    /// Whether the app has opened the ID of the visitor's stored session.
    pub fn has_stored_open(&self) -> bool {
        self.opened.role == Role::Own && self.opened.id == self.stored_id
    }

    /// Whether the data has another user than our session. Another request may then have logged in or out while this one
    /// waited for the lock of the app's handler, so our session must be read again.
    pub fn is_unexpected(
        &self,
        found: Option<&Found<'_>>,
        source: impl Fn() -> payload::Source,
    ) -> bool {
        match found {
            Some(Found::User(user)) => self.user.as_deref() != Some(user),
            Some(Found::Nobody) => self.misses_user(source),
            _ => false,
        }
    }

    /// A leftover shows the data under its ID only if that is still as the leftover left it.
    pub fn verdict_for_leftover(&mut self, is_unexpected: bool) -> Verdict {
        if is_unexpected || payload::is_empty(&self.opened.data) {
            self.refused.push(self.opened.id.clone());
            return Verdict::StartAgain;
        }
        Verdict::Show
    }

    /// Decides about the data of an ID that was brought or chosen.
    pub fn judge_unowned(
        &self,
        key: &str,
        found: Option<&Found<'_>>,
        visitor: Visitor<'_>,
        facts: &Facts,
    ) -> Result<Unowned, Need> {
        let Opened { id, role, data, .. } = &self.opened;
        let is_chosen = *role == Role::Chosen;
        // An app's handler has empty data for any ID. An empty file is one that PHP has made.
        if self.is_guarded() && payload::is_empty(data) {
            return Ok(Unowned::Decided(if is_chosen {
                Verdict::Show
            } else {
                Verdict::StartAgain
            }));
        }
        let may_adopt = match adoption::chance(self, id, key, facts)? {
            Chance::Adoption if found != Some(&Found::Damaged) => true,
            Chance::None => false,
            Chance::Adoption | Chance::Join(_) => return Ok(Unowned::Decided(Verdict::StartAgain)),
        };
        let is_ended = || {
            Ok::<_, Need>(
                facts.entry(adoption::mark_handle(id))?.is_some()
                    && owner::in_the_way(id, self.protocol, facts)?.is_none(),
            )
        };
        Ok(match may_adopt {
            true if adoption::is_barred(found.and_then(Found::user), facts)? => Unowned::Barred,
            // A script that only looks at another visitor's session must not use up that visitor's adoption.
            true if is_chosen && matches!(visitor, Visitor::Has(..)) => match self.is_open {
                true => Unowned::Lend,
                false => Unowned::Decided(Verdict::StartAgain),
            },
            true => Unowned::Adopt,
            // An app may compute its IDs, so data that an ended session has left must not block an ID for ever.
            false
                if is_chosen
                    && self.is_guarded()
                    && self.is_open
                    && !self.has_deleted
                    && is_ended()? =>
            {
                Unowned::Decided(Verdict::Delete)
            }
            false => Unowned::Decided(Verdict::StartAgain),
        })
    }

    /// Acts on the verdict about an ID that was brought or chosen, and was not adopted as the visitor's.
    pub fn conclude(&mut self, verdict: Verdict, found: Option<&Found<'_>>) -> Verdict {
        match verdict {
            Verdict::Show if payload::is_empty(&self.opened.data) => {
                self.opened.role = Role::Other(Ownership::Free)
            }
            Verdict::Show => {
                self.opened.role = Role::Other(Ownership::Adopted);
                self.opened.adopted_user = found.and_then(Found::user).map(Into::into);
            }
            Verdict::StartAgain => self.refused.push(self.opened.id.clone()),
            Verdict::Delete => self.has_deleted = true,
        }
        verdict
    }
}
