//! What an app keeps in a session.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    ops::Range,
};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    format::{self, Blob, FormatError},
    record::login_data::LoginData,
};

/// A message that is shown once.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flash {
    kind: String,
    text: String,
}

impl Flash {
    /// The app's own word for this sort of message, such as `"success"`.
    pub fn kind(&self) -> &str {
        &self.kind
    }

    /// The message. It is text: escape it when it goes into a page.
    pub fn text(&self) -> &str {
        &self.text
    }
}

/// What one request has stored so far.
#[derive(Default)]
pub struct Changes {
    keys: BTreeSet<Vec<u8>>,
    flashes: Vec<Flash>,
}

impl Changes {
    /// Adds later ones.
    pub fn extend(&mut self, later: Self) {
        self.keys.extend(later.keys);
        self.flashes.extend(later.flashes);
    }
}

/// The keys of a front's note, and of the app's name. They are no UTF-8, so no app can name or list them, in any release.
const COOKIE_END: &[u8] = b"\xff";
const APP: &[u8] = b"\xfe";
/// The key of what tells one place that holds the app's user from another.
const SOURCE: &[u8] = b"\xfd";

/// The key of where the app's cookie was sent.
const WIDENING: &[u8] = b"\xfc";
/// The key of what is known of the login.
const LOGIN: &[u8] = b"\xfb";

type Pair<'a> = (&'a [u8], &'a [u8]);

/// Values, flash messages and a front's opaque bytes. No key of the app's reaches the other two.
#[derive(Clone, Default)]
pub struct Data {
    stored: Bytes,
    /// The keys and values within `stored`, sorted by key.
    values: Vec<(Range<usize>, Range<usize>)>,
    /// What has been set or removed since. It is kept apart, so that no change moves all the others.
    changed: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    flashes: Vec<Flash>,
    /// How many of the flashes, from the first, were read from the store.
    stored_flashes: usize,
    /// What a front with a serializer of its own keeps, such as PHP's `$_SESSION`.
    pub opaque: Bytes,
}

impl Data {
    /// Reads stored data, sharing its buffer.
    pub fn decode(bytes: &Bytes) -> Result<Self, FormatError> {
        let (pairs, flashes, opaque): (Vec<(Blob<'_>, Blob<'_>)>, Vec<Flash>, Blob<'_>) =
            format::decode(bytes)?;
        if !pairs.is_sorted_by(|a, b| a.0.0 < b.0.0) {
            return Err(FormatError::Damaged);
        }
        let piece = |blob: Blob<'_>| {
            let start = blob.0.as_ptr().addr() - bytes.as_ptr().addr();
            start..start + blob.0.len()
        };
        let values = pairs
            .into_iter()
            .map(|(key, value)| (piece(key), piece(value)))
            .collect();
        Ok(Self {
            stored: bytes.clone(),
            values,
            changed: BTreeMap::new(),
            stored_flashes: flashes.len(),
            flashes,
            opaque: bytes.slice_ref(opaque.0),
        })
    }

    fn stored_value(&self, key: &[u8]) -> Option<&[u8]> {
        let index =
            (self.values).binary_search_by(|(other, _)| self.stored[other.clone()].cmp(key));
        Some(&self.stored[self.values[index.ok()?].1.clone()])
    }

    fn value(&self, key: &[u8]) -> Option<&[u8]> {
        match self.changed.get(key) {
            Some(value) => value.as_deref(),
            None => self.stored_value(key),
        }
    }

    /// The keys and values, in order.
    fn pairs(&self) -> impl Iterator<Item = Pair<'_>> {
        let mut stored = (self.values.iter())
            .map(|(key, value)| (&self.stored[key.clone()], &self.stored[value.clone()]))
            .filter(|(key, _)| !self.changed.contains_key(*key))
            .peekable();
        let mut new = (self.changed.iter())
            .filter_map(|(key, value)| Some((&key[..], value.as_deref()?)))
            .peekable();
        std::iter::from_fn(move || match (stored.peek(), new.peek()) {
            (Some(first), Some(second)) if second.0 < first.0 => new.next(),
            (Some(_), _) => stored.next(),
            (None, _) => new.next(),
        })
    }

    /// The bytes to store. Equal data gives equal bytes.
    pub fn encode(&self) -> Bytes {
        let pairs: Vec<_> = self.pairs().map(|(k, v)| (Blob(k), Blob(v))).collect();
        let size: usize = pairs.iter().map(|(k, v)| k.0.len() + v.0.len() + 6).sum();
        format::encode(
            &(pairs, &self.flashes, Blob(&self.opaque)),
            size + self.opaque.len() + 16,
        )
    }

    /// Whether there is nothing to keep.
    pub fn is_empty(&self) -> bool {
        self.pairs().next().is_none() && self.flashes.is_empty() && self.opaque.is_empty()
    }

    /// The serialized value at `key`.
    pub fn get(&self, key: &str) -> Option<&[u8]> {
        self.value(key.as_bytes())
    }

    /// The keys, in order.
    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.pairs().filter_map(|(key, _)| str::from_utf8(key).ok())
    }

    /// Sets the serialized value at `key`.
    pub fn insert(&mut self, key: &str, value: Vec<u8>) {
        self.changed.insert(key.into(), Some(value));
    }

    /// Removes `key`, and says whether it was there.
    pub fn remove(&mut self, key: &str) -> bool {
        let was_there = self.get(key).is_some();
        if was_there {
            self.changed.insert(key.into(), None);
        }
        was_there
    }

    /// Removes every value.
    pub fn clear(&mut self) {
        let login = self.value(LOGIN).map(Vec::from);
        self.values.clear();
        self.changed.clear();
        self.changed
            .extend(login.map(|login| (LOGIN.into(), Some(login))));
    }

    /// What a front has noted beside its opaque bytes.
    pub fn cookie_end(&self) -> Option<&[u8]> {
        self.value(COOKIE_END)
    }

    /// Sets or removes that note.
    pub fn set_cookie_end(&mut self, cookie_end: Option<Vec<u8>>) {
        if self.cookie_end() != cookie_end.as_deref() {
            self.changed.insert(COOKIE_END.into(), cookie_end);
        }
    }

    /// The name of the app that the record belongs to, for an operator to read.
    pub fn app(&self) -> Option<&str> {
        str::from_utf8(self.value(APP)?).ok()
    }

    /// Sets that name. `None` leaves it as it is.
    pub fn set_app(&mut self, name: Option<&str>) {
        if let Some(name) = name.filter(|&name| self.value(APP) != Some(name.as_bytes())) {
            self.changed.insert(APP.into(), Some(name.into()));
        }
    }

    /// Where the user was found.
    pub(crate) fn source(&self) -> Option<[u8; 4]> {
        self.value(SOURCE)?.try_into().ok()
    }

    pub(crate) fn set_source(&mut self, source: Option<[u8; 4]>) {
        if self.source() != source {
            self.changed.insert(SOURCE.into(), source.map(Into::into));
        }
    }

    pub(crate) fn widening(&self) -> Option<&[u8]> {
        self.value(WIDENING)
    }

    pub(crate) fn set_widening(&mut self, widening: Option<Vec<u8>>) {
        if self.widening() != widening.as_deref() {
            self.changed.insert(WIDENING.into(), widening);
        }
    }

    /// What is known of the login.
    pub fn login(&self) -> Result<LoginData, FormatError> {
        self.value(LOGIN)
            .map_or(Ok(LoginData::default()), format::decode)
    }

    /// The same for stored data. A key may have none at all.
    pub fn login_in(stored: &Bytes) -> Result<LoginData, FormatError> {
        if stored.is_empty() {
            Ok(LoginData::default())
        } else {
            Self::decode(stored)?.login()
        }
    }

    /// Sets that.
    pub fn set_login(&mut self, login: &LoginData) {
        let sealed = (*login != LoginData::default()).then(|| format::encode(login, 72).to_vec());
        if self.value(LOGIN) != sealed.as_deref() {
            self.changed.insert(LOGIN.into(), sealed);
        }
    }

    /// Queues a flash message.
    pub fn flash(&mut self, kind: String, text: String) {
        self.flashes.push(Flash { kind, text });
    }

    /// Whether flash messages wait.
    pub fn has_flashes(&self) -> bool {
        !self.flashes.is_empty()
    }

    /// Removes and returns the flash messages.
    pub fn take_flashes(&mut self) -> Vec<Flash> {
        self.stored_flashes = 0;
        std::mem::take(&mut self.flashes)
    }

    /// Removes one flash message like each of these, and says whether there were any.
    pub fn remove_flashes(&mut self, shown: &[Flash]) -> bool {
        let before = self.flashes.len();
        for flash in shown {
            if let Some(index) = self.flashes.iter().position(|own| own == flash) {
                self.flashes.remove(index);
                self.stored_flashes -= usize::from(index < self.stored_flashes);
            }
        }
        self.flashes.len() < before
    }

    /// What has been set since this was read.
    pub fn changes(&self) -> Changes {
        let new = self.changed.iter().filter(|(_, value)| value.is_some());
        Changes {
            keys: new.map(|(key, _)| key.clone()).collect(),
            flashes: self.flashes[self.stored_flashes..].to_vec(),
        }
    }

    /// Removes everything but what has been set since this was read, and what `earlier` names.
    pub(crate) fn keep_changes(&mut self, earlier: &Changes) {
        (self.values).retain(|(key, _)| earlier.keys.contains(&self.stored[key.clone()]));
        let new = self.flashes.split_off(self.stored_flashes);
        self.flashes.retain(|flash| earlier.flashes.contains(flash));
        self.stored_flashes = self.flashes.len();
        self.flashes.extend(new);
        self.opaque = Bytes::new();
    }
}

impl PartialEq for Data {
    fn eq(&self, other: &Self) -> bool {
        self.encode() == other.encode()
    }
}

impl fmt::Debug for Data {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Data({} values)", self.pairs().count())
    }
}
