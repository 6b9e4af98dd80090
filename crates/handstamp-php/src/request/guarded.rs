//! What a request knows of a session whose data the app's own handler keeps.

use bytes::Bytes;
use handstamp_core::plan::{Remember, Replace};

use super::aside::Claim;

/// How the ID that PHP has open relates to this request's visitor.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Role {
    /// It is the visitor's own ID.
    #[default]
    Own,
    /// The client brought it without our cookie. It is adopted if the handler has data for it.
    Brought,
    /// The script chose it. The script may give it to its visitor if the handler has no data for it.
    Chosen,
    /// It is a throwaway ID for a request whose own ID a login has just taken over. Nothing is saved under
    /// it, unless this request logs in too or regenerates the ID.
    StandIn,
    /// The script uses it beside the visitor's ID. The last aside may become the visitor's session.
    Aside(Claim),
}

/// One of PHP's IDs, as this request has used it.
#[derive(Clone, Default)]
pub(super) struct Opened {
    /// The ID that PHP started with.
    pub(super) asked: String,
    /// The ID that the handler is given. If PHP is to make a new one, this is empty until it has.
    pub(super) id: String,
    pub(super) role: Role,
    /// `$_SESSION` as it was last read or written.
    pub(super) data: Bytes,
    /// For an aside, the user that was last seen at `handstamp.user_key`.
    pub(super) user: Option<Vec<u8>>,
    /// Whether it was ever started without `read_and_close`.
    pub(super) was_writable: bool,
}

/// The user that the session is to have once it is stored.
#[derive(Default, PartialEq)]
pub(super) enum Whose {
    #[default]
    AsIs,
    Nobodys,
    Users(String),
}

/// A change to our session that is not stored yet. It waits here, since the guard holds no lock.
#[derive(Default)]
pub(super) struct Wish {
    pub(super) replace: Replace,
    pub(super) user: Whose,
    pub(super) remember: Remember,
}

#[derive(Default)]
pub(super) struct Guarded {
    pub(super) opened: Opened,
    /// Whether PHP has `opened` open for writing.
    pub(super) is_open: bool,
    /// Whether the request has had any session open for writing.
    pub(super) was_writable: bool,
    /// The asides that the script has left, and the visitor's IDs from before a change.
    pub(super) others: Vec<Opened>,
    /// The IDs that were refused after the handler had read their data.
    pub(super) refused: Vec<String>,
    /// Whether the handler has been told to delete what an ended session left.
    pub(super) has_deleted: bool,
    pub(super) wish: Option<Wish>,
    /// Whether the session has been replaced for a `session_regenerate_id()` that has not returned yet.
    pub(super) is_replaced_early: bool,
    /// The session's user, once the wish is stored.
    pub(super) user: Option<String>,
    /// Whether the browser may have a session that the app is not shown. If so, the app must not delete PHP's cookie.
    pub(super) hides_session: bool,
}

impl Guarded {
    pub(super) fn wish(&mut self) -> &mut Wish {
        self.wish.get_or_insert_default()
    }

    pub(super) fn log_in(&mut self, user: String) {
        self.user = Some(user.clone());
        self.wish().user = Whose::Users(user);
    }

    pub(super) fn unset_user(&mut self) {
        self.user = None;
        self.wish().user = Whose::Nobodys;
    }

    pub(super) fn replace(&mut self, how: Replace) {
        let wish = self.wish();
        wish.replace = wish.replace.max(how);
    }

    /// Goes on to another ID, and keeps the last one if it was an aside.
    pub(super) fn open(&mut self, next: Opened) {
        let last = std::mem::replace(&mut self.opened, next);
        if matches!(last.role, Role::Aside(_)) && last.id != self.opened.id {
            self.others.push(last);
        }
    }

    /// Notes an ID that the visitor's session had before, so that the script can go back to it.
    pub(super) fn note_earlier(&mut self, id: String) {
        self.others.push(Opened {
            asked: id.clone(),
            id,
            role: Role::Aside(Claim::Earlier),
            ..Opened::default()
        });
    }

    /// The aside that this request knows by this ID.
    pub(super) fn aside(&self, id: &str) -> Option<&Opened> {
        let mut all = [&self.opened].into_iter().chain(self.others.iter().rev());
        all.find(|it| matches!(it.role, Role::Aside(_)) && (it.asked == id || it.id == id))
    }
}
