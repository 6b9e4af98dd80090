//! What one request knows of one session that an app names.

use bytes::Bytes;

use super::payload::Payload;
use crate::{
    credential::Handle,
    plan::{Remember, Replace},
    record::lifespan::Absence,
    time::Millis,
};

/// Who keeps the app's data.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Protocol {
    /// We do, in our session. It is locked for as long as the app has it open, so each thing is decided once.
    #[default]
    Handler,
    /// The app's own handler does, and we hold no lock. So our session is changed before that handler writes, and is
    /// read again whenever that handler has read something unexpected.
    Guard,
}

/// What the operator has chosen, beyond the manager's settings.
#[derive(Debug, Clone, Copy, Default)]
pub struct Options {
    /// Whether there is no browser, as for a command-line script.
    pub is_script: bool,
    /// Whether the app ID alone opens a session of our handler's.
    pub opens_by_id: bool,
    /// Whether a new app ID only renews our ID, and keeps the session.
    pub regenerate_renews: bool,
    /// Whether our handler adopts sessions from files.
    pub adopts_files: bool,
    /// Until when both protocols adopt.
    pub adopts_until: Millis,
    /// Whether watch mode is on, in which an ID from before Handstamp opens its data as it did.
    pub is_watching: bool,
}

/// Whom an ID belongs to that a script uses beside its visitor's.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Ownership {
    /// Nobody, so the script may give it to its visitor.
    Free,
    /// It is from before Handstamp, and this request has had its only adoption.
    Adopted,
    /// The visitor's own session had it, before this request changed its ID.
    Earlier,
    /// This other live session. The script can end that session, but not read it.
    Taken(Handle),
    /// The client may have chosen it, or a session has had it. So it is not used.
    Refused,
}

/// How an ID that the app has opened relates to this request's visitor.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Role {
    /// It is the visitor's own.
    #[default]
    Own,
    /// The client brought it without our cookie. It is adopted if it has data.
    Brought,
    /// The script chose it, and it may have data from before Handstamp.
    Chosen,
    /// It is a throwaway ID for a request whose own ID a login has just taken over. Nothing is saved under it, unless
    /// this request logs in too or regenerates the ID.
    Placeholder,
    /// The script uses it beside the visitor's. The last such session may become the visitor's.
    Other(Ownership),
}

/// An app ID, as this request has used it.
#[derive(Clone, Default)]
pub struct Opened {
    /// The ID that the app is given. If the app is to make a new one, this is empty until it has.
    pub id: String,
    /// Its role.
    pub role: Role,
    /// The app's data as it was last read or written.
    pub data: Bytes,
    /// The ID that the app started with, unless the role is `Own`.
    pub(super) asked: String,
    /// The user that the data had when it was adopted, and the user or nobody that it was last seen with.
    pub(super) adopted_user: Option<String>,
    pub(super) last_user: Option<Option<String>>,
    pub(super) was_writable: bool,
}

impl Opened {
    fn is_other_named(&self, id: &str) -> bool {
        matches!(self.role, Role::Other(_)) && !id.is_empty() && (self.asked == id || self.id == id)
    }
}

/// The user that our session is to have.
#[derive(Default, PartialEq)]
pub enum NextUser {
    /// The one that it has.
    #[default]
    AsIs,
    /// None.
    Nobody,
    /// This one, who has logged in.
    LoggedIn(String),
    /// This one, who had logged in before Handstamp.
    Adopted(String),
}

/// A change to our session. Our handler makes it at once, under its lock. Under the guard it waits for a write.
#[derive(Default)]
pub struct Pending {
    /// For the session.
    pub replace: Replace,
    /// Whether our ID is to be renewed.
    pub renews: bool,
    /// For its user.
    pub user: NextUser,
    /// For its remember-me key.
    pub remember: Remember,
}

/// One request's dealings with one named session.
#[derive(Default)]
pub struct State {
    /// The operator's choices.
    pub options: Options,
    /// The protocol of the last start.
    pub protocol: Protocol,
    /// What the visitor's session is to hold. Its data is as it was last read from that session, or saved to it.
    pub payload: Payload,
    /// The app ID that the stored session has, or nothing.
    pub stored_id: String,
    /// The ID that the app has started last.
    pub opened: Opened,
    /// Whether the app has that open.
    pub is_open: bool,
    /// What is still to be done to the visitor's session.
    pub pending: Option<Pending>,
    /// The app's data before this request's changes.
    pub first_read: Option<Bytes>,
    /// The ID that the script had asked for, if the new session's is a random stand-in for it.
    pub stand_in_for: Option<String>,
    /// Whether this request has given the app's cookie another life, or has sent it to other places.
    pub has_new_cookie_life: bool,
    /// The session's user, once nothing is pending.
    pub(super) user: Option<String>,
    /// The user of a session that was ended while this request had it.
    pub(super) ended_user: Option<String>,
    /// The other sessions that the script has left, and the visitor's IDs from before a change.
    pub(super) others: Vec<Opened>,
    /// The IDs that were refused after their data had been read.
    pub(super) refused: Vec<String>,
    /// Whether the visitor's own session has been started, and whether any session was open for writing.
    pub(super) has_started: bool,
    pub(super) was_writable: bool,
    /// Whether the app has written since it started. If not, closing is an abort.
    pub(super) is_written: bool,
    /// Whether `payload` differs from what is stored in more than its ID and data.
    pub(super) has_news: bool,
    /// Whether the browser may have a session that the app is not shown, and so must keep the app's cookie.
    pub(super) hides_session: bool,
    /// Whether the app's handler has been told to delete what an ended session left.
    pub(super) has_deleted: bool,
    /// Whether the session has been replaced for a regeneration that is still under way.
    pub(super) is_replaced_early: bool,
}

impl State {
    /// The state before the first start.
    pub fn new(options: Options) -> Self {
        Self {
            options,
            ..Self::default()
        }
    }

    /// Whether the app's own handler keeps the data.
    pub fn is_guarded(&self) -> bool {
        self.protocol == Protocol::Guard
    }

    /// Goes on under this protocol. The IDs that were used under the other one mean nothing to it.
    pub fn switch_to(&mut self, protocol: Protocol) {
        if std::mem::replace(&mut self.protocol, protocol) != protocol {
            (self.opened, self.others, self.refused) = Default::default();
            (self.is_open, self.hides_session) = (false, false);
        }
    }

    /// Takes in our session as it has just been read, unless this request has changes that are not stored yet.
    pub fn follow(
        &mut self,
        stored: Option<Payload>,
        user: Option<&str>,
        absence: Option<Absence>,
    ) {
        if stored.is_none() && !self.stored_id.is_empty() {
            self.ended_user = self
                .user
                .take()
                .filter(|_| absence.is_some_and(|why| why != Absence::Expired));
            self.forget();
        }
        if self.pending.is_some() {
            return;
        }
        if self.user.as_deref() != user {
            self.user = user.map(Into::into);
        }
        if let Some(payload) = stored {
            // What another request has changed since is not this one's change.
            self.first_read
                .take_if(|_| payload.data != self.payload.data);
            self.stored_id.clone_from(&payload.id);
            self.payload = payload;
        }
    }

    /// Leaves the visitor's session. No ID that it has had leads to its data after this.
    pub fn forget(&mut self) {
        let is_unrelated = |it: &Opened| matches!(it.role, Role::Other(ownership) if ownership != Ownership::Earlier);
        if !is_unrelated(&self.opened) {
            self.opened = Opened::default();
        }
        self.others.retain(is_unrelated);
        self.stored_id.clear();
        (
            self.payload,
            self.user,
            self.pending,
            self.first_read,
            self.stand_in_for,
        ) = Default::default();
        (self.is_written, self.hides_session, self.is_replaced_early) = (false, false, false);
    }

    /// The change that is still to be made.
    pub fn change(&mut self) -> &mut Pending {
        self.has_news = true;
        self.pending.get_or_insert_default()
    }

    /// Whether the script has used this ID for a session beside the visitor's.
    pub(super) fn has_other(&self, id: &str) -> bool {
        self.opened.is_other_named(id) || self.others.iter().any(|it| it.is_other_named(id))
    }

    /// Goes on to another ID, and keeps the last one unless it was the visitor's.
    pub(super) fn leave_for(&mut self, next: Opened) {
        let last = std::mem::replace(&mut self.opened, next);
        if matches!(last.role, Role::Other(_)) {
            self.others.push(last);
        }
    }

    /// Goes back to an ID that the script has used beside the visitor's.
    pub(super) fn return_to(&mut self, id: &str) {
        if !self.opened.is_other_named(id)
            && let Some(index) = self.others.iter().rposition(|it| it.is_other_named(id))
        {
            let known = self.others.remove(index);
            self.leave_for(known);
        }
    }

    /// Notes an ID that the visitor's session had before, so that the script can go back to it.
    pub(super) fn note_earlier(&mut self, id: String, data: Bytes) {
        self.others.push(Opened {
            id,
            data,
            role: Role::Other(Ownership::Earlier),
            ..Opened::default()
        });
    }

    pub(super) fn was_refused(&self, id: &str) -> bool {
        self.refused.iter().any(|refused| refused == id)
    }

    /// Keeps the next start from trying this ID again.
    pub fn refuse(&mut self, id: &str) {
        self.refused.push(id.into());
    }

    /// Takes that back, since the ID has turned out to be that of a session which another tab has adopted.
    pub fn allow(&mut self, id: &str) {
        self.refused.retain(|refused| refused != id);
    }
}
