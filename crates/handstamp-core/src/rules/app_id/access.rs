//! What is written, what is destroyed, and what the reply carries.

use bytes::Bytes;

use super::{
    payload::{self, CookieLife},
    shape,
    state::{Opened, Ownership, Role, State},
};
use crate::{
    cookie::{CookieOptions, Widening},
    credential::Handle,
    time::Millis,
};

/// What must be so before the app's own handler may write.
#[derive(PartialEq)]
pub enum Permit {
    /// Nothing.
    Given,
    /// The pending change is stored.
    AfterChange,
    /// Our session is still live.
    WhileLive,
    /// It may not.
    Denied,
}

/// What a write comes to.
pub struct Write {
    /// Whether the data differs from what was read.
    pub is_changed: bool,
    /// Whether the ID gets its first data, and so could be adopted later unless it is marked.
    pub needs_mark: bool,
    /// What must be so first.
    pub permit: Permit,
}

/// Our handler's locked session when the app closes it.
pub struct Closing {
    /// Whether storing it would send a cookie.
    pub sends_cookie: bool,
    /// Whether it is not stored yet, and its cookie could overwrite one that the browser has held back.
    pub is_blind: bool,
    /// Whether it has been replaced.
    pub is_leftover: bool,
}

/// What the destruction of the open session ends.
#[derive(PartialEq)]
pub enum Destroyed {
    /// Nothing of ours.
    Nothing,
    /// The visitor's login.
    Own,
    /// This other session, which has this ID.
    Other(Handle, String),
    /// The session that has this ID from before Handstamp, if there is one.
    Unadopted(String),
}

/// What becomes of a line of the reply that sets or deletes the app's cookie.
#[derive(PartialEq)]
pub enum AppCookie {
    /// It stays.
    Keep,
    /// It is taken out.
    Drop,
    /// It gets the visitor's own ID.
    SetOwn,
}

impl State {
    /// Notes the data that the app writes.
    pub fn write(&mut self, data: &[u8]) -> Write {
        let opened = &mut self.opened;
        let was_empty = payload::is_empty(&opened.data);
        let differs = opened.data != data;
        let is_changed = differs && !(was_empty && payload::is_empty(data));
        if differs {
            opened.data = Bytes::copy_from_slice(data);
        }
        self.is_written = true;
        let is_guarded = self.is_guarded();
        Write {
            is_changed,
            needs_mark: is_guarded
                && is_changed
                && was_empty
                && !shape::is_stamped(&self.opened.id),
            permit: match self.opened.role {
                Role::Brought | Role::Chosen | Role::Placeholder => Permit::Denied,
                Role::Own if is_guarded && self.pending.is_some() => Permit::AfterChange,
                Role::Own if is_guarded && !self.stored_id.is_empty() => Permit::WhileLive,
                Role::Own | Role::Other(_) => Permit::Given,
            },
        }
    }

    /// Whether an ID of our handler's needs a mark, since a cache of the app's may keep data under it.
    pub fn needs_mark_as_owner(&self, now: Millis) -> bool {
        !self.is_guarded() && self.options.adopts_any(now) && !shape::is_stamped(&self.payload.id)
    }

    /// Whether our handler has anything to store. An abort keeps the data as it was read, but takes back neither a new
    /// ID nor a login.
    pub fn must_store(&self, closing: &Closing) -> bool {
        if self.user.is_none() && self.is_worthless(closing.is_blind) {
            return false;
        }
        // A leftover refuses writes, and must not refuse a script that has changed nothing.
        let has_news = !closing.is_leftover && (self.has_news || self.stored_id != self.payload.id);
        closing.sends_cookie
            || (self.is_written && (has_news || self.opened.data != self.payload.data))
    }

    /// An empty session is not worth overwriting a cookie that the browser has held back. PHP alone would do so.
    fn is_worthless(&self, is_blind: bool) -> bool {
        is_blind && !self.options.is_watching && payload::is_empty(&self.opened.data)
    }

    /// Notes that `payload` has been stored.
    pub fn note_stored(&mut self) {
        self.has_news = false;
    }

    /// Takes over the life that the reply gives the app's cookie, and says whether that is a change.
    pub fn follow_cookie_life(&mut self, stated: Option<CookieLife>, now: Millis) -> bool {
        let Some(life) = stated.filter(|life| life.differs_from(self.payload.cookie_life, now))
        else {
            return false;
        };
        self.payload.cookie_life = life;
        (self.has_news, self.has_new_cookie_life) = (true, true);
        true
    }

    /// Takes over where this `Set-Cookie` value sends the app's cookie. Says whether that is a change, and whether ours
    /// can go to the same hosts.
    pub fn follow_cookie_places(&mut self, line: &str, ours: &CookieOptions) -> (bool, bool) {
        let known = self
            .payload
            .widening
            .as_deref()
            .cloned()
            .unwrap_or_default();
        let (next, fits) = known.after(line, ours);
        let is_change = next != known;
        if is_change {
            self.payload.widening = (next != Widening::default()).then(|| next.into());
            (self.has_news, self.has_new_cookie_life) = (true, true);
        }
        (is_change, fits)
    }

    /// Leaves the open session, which the app destroys. Only a script that asks for it can end another visitor's.
    pub fn destroy(&mut self, is_asked: bool) -> Destroyed {
        let destroyed = match self.opened.role {
            Role::Other(Ownership::Taken(handle)) if is_asked => {
                Destroyed::Other(handle, self.opened.asked.clone())
            }
            Role::Other(Ownership::Free) if is_asked && !self.is_guarded() => {
                Destroyed::Unadopted(self.opened.asked.clone())
            }
            Role::Other(_) | Role::Brought | Role::Chosen => Destroyed::Nothing,
            Role::Own | Role::Placeholder => Destroyed::Own,
        };
        self.opened.data = Bytes::new();
        self.leave_for(Opened::default());
        destroyed
    }

    /// Whether the script has left data in a session that is not its visitor's, and which our handler does not keep.
    pub fn would_lose_data(&self, next: &str) -> bool {
        let Opened {
            id,
            asked,
            role,
            data,
            ..
        } = &self.opened;
        matches!(role, Role::Other(ownership) if *ownership != Ownership::Earlier)
            && !self.is_guarded()
            && !payload::is_empty(data)
            && ![id, asked].contains(&&next.to_owned())
    }

    /// Whether the script means another session to become the visitor's: it is writable, and has data or is named in the
    /// app's cookie. If not, the script only wanted to reach that session.
    pub fn is_for_visitor(&self, is_sent: impl FnOnce(&str) -> bool) -> bool {
        let Opened {
            id,
            role: Role::Other(ownership),
            data,
            was_writable: true,
            ..
        } = &self.opened
        else {
            return false;
        };
        !payload::is_empty(data)
            || (matches!(ownership, Ownership::Free | Ownership::Earlier) && is_sent(id))
    }

    /// Whether the guard must store a session for a new visitor. That is of use only if the browser gets its ID.
    pub fn wants_session(
        &self,
        has_live: bool,
        is_blind: bool,
        is_sent: impl FnOnce(&str) -> bool,
    ) -> bool {
        self.is_guarded()
            && self.stored_id.is_empty()
            && (has_live || (self.was_writable && !self.is_worthless(is_blind)))
            && is_sent(&self.payload.id)
    }

    /// Takes back the app's cookie where it would name no session of the visitor's. `id` is `None` for a deletion, and
    /// `is_held` says whether the browser has the visitor's ID already.
    pub fn app_cookie(
        &self,
        id: Option<&str>,
        has_live: bool,
        is_held: impl FnOnce() -> bool,
    ) -> AppCookie {
        match id {
            None if self.hides_session => AppCookie::Drop,
            None => AppCookie::Keep,
            // Without ours, it would overwrite a later login's.
            Some(_) if !has_live => AppCookie::Drop,
            Some(id) if id == self.payload.id || !self.has_other(id) => AppCookie::Keep,
            Some(_) if is_held() => AppCookie::Drop,
            Some(_) => AppCookie::SetOwn,
        }
    }
}
