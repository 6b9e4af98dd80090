//! What our session stores for the app. It is beside the app's data, so no key of the app's can reach it.

use bytes::Bytes;

use crate::{
    cookie::Widening,
    format::{self, Blob, FormatError},
    record::data::Data,
    settings::Settings,
    time::Millis,
};

/// How long a browser keeps the app's cookie.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum CookieLife {
    /// Until the browser is closed.
    #[default]
    UntilClosed,
    /// Until then.
    Until(Millis),
}

impl CookieLife {
    /// Whether the two differ by more than an expiry that slides with each request is worth a write for.
    pub(super) fn differs_from(self, other: Self, now: Millis) -> bool {
        match (self, other) {
            (Self::Until(own), Self::Until(other)) => {
                own.abs_diff(other) > (own.saturating_sub(now) / 20).min(60_000)
            }
            _ => self != other,
        }
    }
}

/// A short hash of the handler that keeps the app's data, and of the place in that data which holds the user.
pub type Source = [u8; 4];

/// What a session holds for the app.
#[derive(Clone, Default, PartialEq)]
pub struct Payload {
    /// The app ID.
    pub id: String,
    /// Whether the user was taken from the app's data, so that its removal there is a logout.
    pub user_from_key: bool,
    /// Which data that was. Pages can share a session and yet have other handlers, or keep their users elsewhere.
    pub source: Option<Source>,
    /// The app's data, if our handler keeps it.
    pub data: Bytes,
    /// That of the app's cookie, when it was last set.
    pub cookie_life: CookieLife,
    /// Where that cookie was sent, if ours does not go there by itself.
    pub widening: Option<Box<Widening>>,
}

impl Payload {
    pub(super) fn named(id: String) -> Self {
        Self {
            id,
            ..Self::default()
        }
    }

    /// The payload in a session's data. One that Rust or a remember-me key has started has none.
    pub fn of(data: &Data) -> Result<Option<Self>, FormatError> {
        if data.opaque.is_empty() {
            return Ok(None);
        }
        let (id, user_from_key, own): (String, bool, &[u8]) = format::decode(&data.opaque)?;
        let end = data.cookie_end().and_then(|note| format::decode(note).ok());
        Ok(Some(Self {
            id,
            user_from_key,
            source: data.source(),
            data: data.opaque.slice_ref(own),
            cookie_life: end.map_or(CookieLife::UntilClosed, CookieLife::Until),
            widening: data.widening().and_then(|it| format::decode(it).ok()),
        }))
    }

    /// The same for stored bytes. What cannot be read has none.
    pub fn in_bytes(stored: &Bytes) -> Option<Self> {
        Self::of(&Data::decode(stored).ok()?).ok()?
    }

    /// Puts it into a session's data.
    pub fn put(&self, data: &mut Data) {
        let fields = (&self.id, self.user_from_key, Blob(&self.data));
        data.opaque = format::encode(&fields, self.id.len() + self.data.len() + 16);
        data.set_source(self.source.filter(|_| self.user_from_key));
        self.put_cookie(data);
    }

    /// The same, with the name of the app that these settings are for.
    pub fn put_for_app(&self, data: &mut Data, settings: &Settings) {
        self.put(data);
        data.set_app(settings.app.as_ref().map(|app| &app.name[..]));
    }

    /// Changes only what a session's data says of the app's cookie.
    pub fn put_cookie(&self, data: &mut Data) {
        data.set_cookie_end(match self.cookie_life {
            CookieLife::UntilClosed => None,
            CookieLife::Until(end) => Some(format::encode(&end, 16).into()),
        });
        data.set_widening(
            self.widening
                .as_ref()
                .map(|it| format::encode(it, 32).into()),
        );
    }
}

/// Whether this is `$_SESSION` with nothing in it, in any serializer's form.
pub fn is_empty(data: &[u8]) -> bool {
    matches!(data, b"" | b"a:0:{}" | b"\0\0\0\x02\x14\0")
}
