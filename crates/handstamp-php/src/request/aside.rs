//! Asides: sessions that a script names with `session_id()`, and that are not its visitor's.
//!
//! An aside exists only during the request. A script may use it for a moment and go back, or destroy it. If it is
//! still current when the headers are sent, and was given data or a cookie, it replaces the visitor's session.

use bytes::Bytes;
use handstamp::Handle;

use super::{part, php_cookie};

/// Whom the PHP session ID that a script has named belongs to.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Claim {
    /// No session has it, so the script may give it to its visitor.
    Free,
    /// The visitor's own session had it, before this request changed its ID.
    Earlier,
    /// This other live session has it. The script can end that session, but not read it.
    Taken(Handle),
    /// The client may have chosen it, so it is not used.
    Clients,
}

pub(super) struct Aside {
    /// The ID that the script asked for.
    pub(super) asked: String,
    /// What `session_id()` gives.
    pub(super) name: String,
    pub(super) claim: Claim,
    pub(super) data: Bytes,
    /// The user at `handstamp.user_key` when the session was written.
    pub(super) user: Option<Vec<u8>>,
    /// Whether it was ever started without `read_and_close`.
    pub(super) was_writable: bool,
}

impl Aside {
    pub(super) fn new(asked: String, name: String, claim: Claim) -> Self {
        Self {
            asked,
            name,
            claim,
            data: Bytes::new(),
            user: None,
            was_writable: false,
        }
    }

    /// Whether the script means this to become the visitor's session: it is writable, and has data or is
    /// named in PHP's cookie. If not, the script only wanted to reach another session.
    pub(super) fn is_for_visitor(&self, cookie: &str) -> bool {
        let is_named = matches!(self.claim, Claim::Free | Claim::Earlier)
            && php_cookie::stated_life(cookie, &self.name).is_some();
        self.was_writable && (is_named || !part::is_empty(&self.data))
    }
}

#[derive(Default)]
pub(super) struct Asides {
    /// The aside that was started last, unless the visitor's session was started after it.
    pub(super) current: Option<Aside>,
    /// Whether PHP has `current` open.
    pub(super) is_open: bool,
    others: Vec<Aside>,
}

impl Asides {
    pub(super) fn open_one(&mut self) -> Option<&mut Aside> {
        self.current.as_mut().filter(|_| self.is_open)
    }

    /// Removes and returns the aside that this request knows by this ID.
    pub(super) fn take(&mut self, id: &str) -> Option<Aside> {
        let is_it = |aside: &Aside| aside.asked == id || aside.name == id;
        let other = self.others.iter().position(is_it);
        (self.current.take_if(|aside| is_it(aside)))
            .or_else(|| Some(self.others.swap_remove(other?)))
    }

    pub(super) fn open(&mut self, aside: Aside) {
        self.leave();
        self.current = Some(aside);
        self.is_open = true;
    }

    /// Notes that the script has gone on to another session.
    pub(super) fn leave(&mut self) {
        self.is_open = false;
        let Some(aside) = self.current.take() else {
            return;
        };
        if aside.claim != Claim::Earlier && !part::is_empty(&aside.data) {
            tracing::warn!(
                "what a script stored in a session that is not its visitor's is not kept; \
                 see handstamp.dangerous_open_by_session_id"
            );
        }
        self.others.push(aside);
    }

    /// Empties the current aside and leaves it. Returns whom its ID belonged to.
    pub(super) fn destroy(&mut self) -> Option<Claim> {
        let aside = self.current.as_mut()?;
        aside.data = Bytes::new();
        let claim = aside.claim;
        self.leave();
        Some(claim)
    }

    /// Notes the name and data that the visitor's session had before its ID changed.
    pub(super) fn note_earlier(&mut self, name: String, data: Bytes) {
        self.others.push(Aside {
            data,
            ..Aside::new(name.clone(), name, Claim::Earlier)
        });
    }

    /// After a logout, an earlier name must not bring the data back.
    pub(super) fn forget_earlier(&mut self) {
        self.others.retain(|aside| aside.claim != Claim::Earlier);
    }

    pub(super) fn has_name(&self, id: &str) -> bool {
        let mut all = self.current.iter().chain(&self.others);
        all.any(|aside| aside.asked == id || aside.name == id)
    }
}
