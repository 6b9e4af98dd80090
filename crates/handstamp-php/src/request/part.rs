//! What is stored for PHP. It is beside `$_SESSION`, so no key of the app's can reach it.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use handstamp::{
    Session, SessionMut,
    pipeline::{Hosted, HostedMut},
};
use handstamp_core::{format, time::millis};

use super::php_cookie::Life;
use crate::failure::Failure;

#[derive(Clone, Default, PartialEq)]
pub(super) struct PhpPart {
    /// What `session_id()` gives.
    pub(super) name: String,
    /// Whether the user was taken from `$_SESSION`, so that its removal there is a logout.
    pub(super) user_from_key: bool,
    pub(super) data: Bytes,
    /// That of PHP's cookie, when it was last set.
    pub(super) cookie_life: Life,
}

impl PhpPart {
    pub(super) fn named(name: String) -> Self {
        Self {
            name,
            ..Self::default()
        }
    }

    pub(super) fn decode(bytes: &Bytes) -> Result<Option<Self>, Failure> {
        if bytes.is_empty() {
            return Ok(None);
        }
        let unreadable =
            |error| Failure::Setting(format!("cannot read a session's PHP data: {error}"));
        let (name, user_from_key, data): (String, bool, &[u8]) =
            format::open(bytes).map_err(unreadable)?;
        Ok(Some(Self {
            user_from_key,
            data: bytes.slice_ref(data),
            ..Self::named(name)
        }))
    }

    pub(super) fn of(session: &Session) -> Result<Option<Self>, Failure> {
        Ok(Self::decode(session.opaque())?.map(|part| Self {
            cookie_life: noted_life(session),
            ..part
        }))
    }

    pub(super) fn put(&self, session: &mut SessionMut) {
        let fields = (&self.name, self.user_from_key, format::Blob(&self.data));
        session.set_opaque(format::seal(
            &fields,
            self.name.len() + self.data.len() + 16,
        ));
        note_life(session, self.cookie_life);
    }
}

/// Whether this is `$_SESSION` with nothing in it, in any serializer's form.
pub(super) fn is_empty(data: &[u8]) -> bool {
    matches!(data, b"" | b"a:0:{}" | b"\0\0\0\x02\x14\0")
}

pub(super) fn noted_life(session: &Session) -> Life {
    let end = session.note().and_then(|note| format::open(note).ok());
    let end = end.and_then(|end| SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(end)));
    end.map_or(Life::UntilClosed, Life::Until)
}

pub(super) fn note_life(session: &mut SessionMut, life: Life) {
    session.set_note(match life {
        Life::UntilClosed => None,
        Life::Until(end) => {
            let end = millis(
                end.duration_since(SystemTime::UNIX_EPOCH)
                    .unwrap_or_default(),
            );
            Some(format::seal(&end, 16).into())
        }
    });
}
