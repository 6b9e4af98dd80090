//! The format of a seal: `hs1 | the store's tag (4) | key (2) | kind (1) | encoded ciphertext`.
//!
//! The cipher is AES-SIV (RFC 5297), which needs no nonce, so no number of seals wears a key out. It binds the cookie's
//! name, and holds the session's locator. What does not fit one cookie goes on in cookies named `NAME.hsTAG1`, and so on.

use aes_siv::{KeyInit, siv::Aes128Siv};
use http::HeaderValue;
use serde::{Deserialize, Serialize};

use super::{
    Attributes, First, Keys, Line,
    keys::Key,
    radix::{DENSE, PACKINGS, PLAIN},
};
use crate::{credential::Locator, format::Blob};

const START: &[u8] = b"hs1";
const HEAD: usize = 10;
/// A longer value is written densely.
const SHORT: usize = 64;
const MAX_COOKIE: usize = 4096;
const MAX_PARTS: usize = 9;
/// The kind of a short seal. The next letters stand for a dense one of one part, of two, and so on.
const KIND: u8 = b'a';

/// The order of fields is the format. The packed value follows.
#[derive(Serialize, Deserialize)]
struct Inside<'a> {
    locator: Locator,
    /// The cookie's flags, and in the two highest bits the packing.
    flags: u8,
    /// In seconds, or 0.
    expires: u64,
    #[serde(borrow)]
    path: Blob<'a>,
    #[serde(borrow)]
    domain: Blob<'a>,
    first: Option<First>,
    length: usize,
}

/// A seal that has been opened. It has no `Debug`, since its value is a secret.
pub struct Seal {
    /// The cookie's name.
    pub name: Vec<u8>,
    /// What the app has set it to.
    pub value: Vec<u8>,
    /// With what.
    pub attributes: Attributes,
    /// Its session.
    pub locator: Locator,
    /// If it is from that session's first reply: what that says, and its key.
    pub first: Option<Box<(First, Key)>>,
}

fn cipher(key: &Key) -> Aes128Siv {
    Aes128Siv::new((&key.cipher.0).into())
}

impl Keys {
    /// Whether this value claims to be one of this store's seals.
    pub(super) fn is_seal(&self, value: &[u8]) -> bool {
        value.len() >= HEAD
            && (value.strip_prefix(START)).is_some_and(|rest| rest.starts_with(self.tag()))
    }

    pub(super) fn has_key_for(&self, seal: &[u8]) -> bool {
        seal.get(7..9).and_then(|name| self.named(name)).is_some()
    }

    /// The name of a seal's second part, its third, and so on from 1.
    pub(super) fn part_name(&self, name: &[u8], number: usize) -> Vec<u8> {
        [name, b".hs", self.tag(), &[b'0' + number as u8]].concat()
    }

    /// The cookie that a part with this name belongs to.
    pub(super) fn whole_name<'a>(&self, part: &'a [u8]) -> Option<&'a [u8]> {
        let (_, start) = part
            .split_last()
            .filter(|(last, _)| last.is_ascii_digit())?;
        start.strip_suffix(self.tag())?.strip_suffix(b".hs")
    }

    /// The lines that take this one's place. `None` if its name leaves no room for a seal.
    pub fn seal(
        &self,
        line: &Line<'_>,
        locator: Locator,
        first: Option<&First>,
    ) -> Option<Vec<HeaderValue>> {
        let (key, attributes) = (self.present(), &line.attributes);
        let (packing, packed) = (PACKINGS.iter().enumerate())
            .find_map(|(index, alphabet)| Some((index, alphabet.pack(line.value)?)))
            .unwrap_or_else(|| (PACKINGS.len(), line.value.into()));
        let inside = Inside {
            locator,
            flags: attributes.flags | (packing as u8) << 6,
            expires: attributes.expires.map_or(0, |end| end.div_ceil(1000)),
            path: Blob(&attributes.path),
            domain: Blob(&attributes.domain),
            first: first.cloned(),
            length: line.value.len(),
        };
        let mut plain = postcard::to_extend(&inside, Vec::with_capacity(64 + packed.len())).ok()?;
        plain.extend(packed);
        let mut head = [START, self.tag(), &key.name()].concat();
        let sealed = cipher(key).encrypt([&head[..], line.name], &plain).ok()?;
        // Some clients count the attributes too.
        let room =
            MAX_COOKIE.checked_sub(line.name.len() + line.rest.len().min(1024) + 1 + HEAD)?;
        let is_short = line.value.len() <= SHORT && sealed.len() * 2 <= room;
        let text = if is_short { &PLAIN } else { &DENSE }.encode(&sealed);
        let mut parts = text.chunks(room.max(1));
        let count = Some(parts.len()).filter(|&count| count <= MAX_PARTS)?;
        head.push(KIND + if is_short { 0 } else { count as u8 });
        let start = line.with(line.name, &[&head[..], parts.next()?].concat());
        let rest = (parts.enumerate())
            .map(|(index, part)| line.with(&self.part_name(line.name, index + 1), part));
        [start].into_iter().chain(rest).collect()
    }

    /// Opens the seal in a cookie. `part` finds a cookie by its name.
    pub fn unseal<'a>(
        &self,
        name: &[u8],
        value: &[u8],
        mut part: impl FnMut(&[u8]) -> Option<&'a [u8]>,
    ) -> Option<Seal> {
        let (head, text) = value
            .split_at_checked(HEAD)
            .filter(|_| self.is_seal(value))?;
        let key = self.named(&head[7..9])?;
        let sealed = match usize::from(head[9].checked_sub(KIND)?) {
            0 => PLAIN.decode(text)?,
            count @ ..=MAX_PARTS => {
                let mut text = text.to_vec();
                for number in 1..count {
                    text.extend(part(&self.part_name(name, number))?);
                }
                DENSE.decode(&text)?
            }
            _ => return None,
        };
        let plain = cipher(key).decrypt([&head[..9], name], &sealed).ok()?;
        let (inside, packed) = postcard::take_from_bytes::<Inside<'_>>(&plain).ok()?;
        let value = match PACKINGS.get(usize::from(inside.flags >> 6)) {
            Some(alphabet) => alphabet.unpack(packed, inside.length)?,
            None => packed.into(),
        };
        Some(Seal {
            name: name.into(),
            value,
            attributes: Attributes {
                path: inside.path.0.into(),
                expires: (inside.expires > 0).then(|| inside.expires.saturating_mul(1000)),
                flags: inside.flags & 0b11_1111,
                domain: inside.domain.0.into(),
            },
            locator: inside.locator,
            first: inside.first.map(|first| Box::new((first, key.clone()))),
        })
    }
}
