//! What a change of the user in the app's data means.

use std::{borrow::Cow, fmt::Write};

use bytes::Bytes;

use super::{
    payload::Source,
    state::{NextUser, Role, State},
};
use crate::plan::{Refusal, Remember};

/// What is at the place where the app keeps its user.
#[derive(Debug, PartialEq)]
pub enum Found<'a> {
    /// No user.
    Nobody,
    /// This user.
    User(Cow<'a, str>),
    /// Something that is neither a name nor nothing. It is no logout.
    Unfit,
    /// A serialized text that cannot be read. It is no logout, and may hide a login.
    Damaged,
}

impl Found<'_> {
    pub(super) fn user(&self) -> Option<&str> {
        match self {
            Self::User(user) => Some(user),
            _ => None,
        }
    }
}

const ESCAPE: char = char::REPLACEMENT_CHARACTER;

/// The byte that this text begins with an escape of.
fn escaped(text: &str) -> Option<u8> {
    let digits = text.strip_prefix(ESCAPE)?.get(..2)?;
    let byte = u8::from_str_radix(digits, 16).ok()?;
    (byte >= 0x80 && digits == format!("{byte:02x}")).then_some(byte)
}

/// A user's name as text. Each byte that is no UTF-8 becomes U+FFFD and two digits, so that names stay distinct.
pub fn name_of(bytes: &[u8]) -> Cow<'_, str> {
    if let Some(text) = str::from_utf8(bytes)
        .ok()
        .filter(|text| text.is_ascii() || !text.contains(ESCAPE))
    {
        return text.into();
    }
    let escape = |name: &mut String, bytes: &[u8]| {
        for byte in bytes {
            let _ = write!(name, "{ESCAPE}{byte:02x}");
        }
    };
    let mut name = String::new();
    for chunk in bytes.utf8_chunks() {
        let text = chunk.valid();
        for (at, c) in text.char_indices() {
            match escaped(&text[at..]) {
                Some(_) => escape(&mut name, c.to_string().as_bytes()),
                None => name.push(c),
            }
        }
        escape(&mut name, chunk.invalid());
    }
    name.into()
}

/// The bytes that [`name_of`] was given.
pub fn bytes_of(mut name: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let Some(c) = name.chars().next() {
        let byte = escaped(name);
        let (first, rest) = name.split_at(c.len_utf8() + byte.map_or(0, |_| 2));
        bytes.extend_from_slice(byte.as_ref().map_or(first.as_bytes(), std::slice::from_ref));
        name = rest;
    }
    bytes
}

impl State {
    /// The session's user, with this request's changes.
    pub fn user(&self) -> Option<&str> {
        self.user.as_deref()
    }

    pub(super) fn unset_user(&mut self) {
        (self.user, self.payload.user_from_key) = (None, false);
        self.change().user = NextUser::Nobody;
    }

    fn set_user(&mut self, user: &str) {
        self.user = Some(user.into());
        self.change().user = NextUser::LoggedIn(user.into());
    }

    /// Notes the user in the data of the open session. What cannot be read changes nothing.
    pub fn note_user(
        &mut self,
        found: &Found<'_>,
        source: impl Fn() -> Source,
    ) -> Result<(), Refusal> {
        if !self.is_open || matches!(found, Found::Unfit | Found::Damaged) {
            return Ok(());
        }
        match (self.opened.role, found.user()) {
            (Role::Own, user) => self.follow_user(user, source),
            // This is taken for the second click of a double click, and gets a session as the first did.
            (Role::Placeholder, Some(user)) => {
                self.user = None;
                self.keep_placeholder();
                self.follow_user(Some(user), source)
            }
            (_, user) => {
                self.opened.last_user = Some(user.map(Into::into));
                Ok(())
            }
        }
    }

    /// Whether it is a logout that this data has no user. It is only in the data that the user was found in.
    pub(super) fn misses_user(&self, source: impl Fn() -> Source) -> bool {
        self.user.is_some()
            && self.payload.user_from_key
            && self.payload.source.is_none_or(|known| known == source())
    }

    /// A change of user is a change of privilege, and replaces the session.
    pub(super) fn follow_user(
        &mut self,
        user: Option<&str>,
        source: impl Fn() -> Source,
    ) -> Result<(), Refusal> {
        match user {
            None if self.misses_user(&source) => self.unset_user(),
            None => {}
            // A script that carries its data over to a new session must not undo an ending that it has missed.
            Some(_) if user == self.ended_user.as_deref() => return Err(Refusal::Ended),
            Some(_) if user == self.user() && self.payload.user_from_key => {}
            Some(name) => {
                if user != self.user() {
                    self.set_user(name);
                }
                (self.payload.user_from_key, self.payload.source) = (true, Some(source()));
                self.change();
            }
        }
        Ok(())
    }

    /// Whether the visitor's session would go unchecked with this data, since it may hide a login.
    pub fn may_hide_login(&self, found: &Found<'_>, data: &[u8]) -> bool {
        *found == Found::Damaged && self.user.is_none() && self.opened.data != data
    }

    /// The app says that this user has logged in. If she follows another, this returns the data that the request found,
    /// of which nothing may stay.
    pub fn log_in(&mut self, user: &str, remember: Remember) -> Option<Bytes> {
        let follows_another = self.user().is_some_and(|earlier| earlier != user);
        self.set_user(user);
        self.payload.user_from_key = false;
        if remember != Remember::AsIs {
            self.change().remember = remember;
        }
        if !follows_another {
            return None;
        }
        // If the script aborts the session, this is what our handler stores.
        if !self.is_guarded() {
            self.opened.data = Bytes::new();
        }
        Some(self.first_read.replace(Bytes::new()).unwrap_or_default())
    }
}
