//! What a request's `Cookie` headers hold: seals, our own cookies, and cookies that are none of our business.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, header::COOKIE};

use super::{First, Key, Keys, Seal, line::split_pair};
use crate::{
    cookie::undated,
    credential::{Handle, Locator, Secret},
    record::{Lifetime, Mark},
    time::Millis,
};

/// These bound the work that one request can cause.
const MAX_SESSIONS: usize = 16;
const MAX_MARKS: usize = 160;
const MAX_PARTS: usize = 64;

/// A request's cookies.
#[derive(Default)]
pub struct Jar {
    /// The app's, in their order.
    cookies: Vec<Cookie>,
    /// The names of the further parts of long seals.
    parts: Vec<Bytes>,
    /// Each with its value, and when its cookie ends.
    marks: Vec<(Mark, Bytes, Option<Millis>)>,
    /// When the ID's cookie ends.
    pub id_ends: Option<Millis>,
    /// The sessions that its seals are for.
    pub shown_seals: Vec<ShownSeals>,
    /// Whether a seal names a key that these keys lack.
    pub has_unknown_key: bool,
    /// Whether the app is to get anything but the one header that came.
    needs_rewriting: bool,
}

enum Cookie {
    Plain(Bytes),
    Sealed(Box<Seal>),
}

/// What all of a request's seals for one session say.
#[derive(Clone)]
pub struct ShownSeals {
    /// The session's locator.
    pub locator: Locator,
    /// Its handle.
    pub handle: Handle,
    /// How long they live.
    pub lifetime: Lifetime,
    /// What one of them says of the session's first reply, and its key.
    pub first: Option<Box<(First, Key)>>,
}

impl Jar {
    /// Reads them. `own_name` is that of the ID's cookie. A seal that does not open is left out.
    pub fn read(headers: &HeaderMap, keys: &Keys, own_name: &str) -> Self {
        let mut lines = headers.get_all(COOKIE).iter();
        let Some(first) = lines.next() else {
            return Self::default();
        };
        let mut text = first.as_bytes().to_vec();
        lines.for_each(|line| text.extend([b"; ", line.as_bytes()].concat()));
        let mut jar = Self {
            needs_rewriting: text.len() > first.len(),
            ..Self::default()
        };
        let text = Bytes::from(text);
        let pairs = || {
            crate::cookie::pairs(&text)
                .map(<[u8]>::trim_ascii_start)
                .filter(|pair| !pair.is_empty())
        };
        let mut searches = 0..MAX_PARTS;
        for (index, pair) in pairs().enumerate() {
            let (name, value) = split_pair(pair);
            if let Some(suffix) = name.strip_prefix(own_name.as_bytes()) {
                let ((value, ends), mark) = (
                    undated(value),
                    Mark::named(suffix).filter(|_| jar.marks.len() < MAX_MARKS),
                );
                if suffix.is_empty() {
                    jar.id_ends = jar.id_ends.max(ends);
                }
                jar.marks
                    .extend(mark.map(|mark| (mark, text.slice_ref(value), ends)));
            } else if keys.whole_name(name).is_some() {
                jar.parts.push(text.slice_ref(name));
            } else if keys.is_seal(value) {
                // Where two paths have long cookies of one name, each is followed by its own parts.
                let part = |wanted: &[u8]| {
                    searches.next()?;
                    let all = pairs().skip(index).chain(pairs().take(index));
                    all.map(split_pair)
                        .find(|(name, _)| *name == wanted)
                        .map(|(_, value)| value)
                };
                jar.has_unknown_key |= !keys.has_key_for(value);
                keys.unseal(name, value, part)
                    .into_iter()
                    .for_each(|seal| jar.add(seal));
            } else {
                jar.cookies.push(Cookie::Plain(text.slice_ref(pair)));
                continue;
            }
            jar.needs_rewriting = true;
        }
        jar
    }

    fn add(&mut self, mut seal: Seal) {
        let (locator, lifetime, first) =
            (seal.locator, seal.attributes.lifetime(), seal.first.take());
        if let Some(seals) = self
            .shown_seals
            .iter_mut()
            .find(|seals| seals.locator == locator)
        {
            seals.lifetime = seals.lifetime.and(lifetime);
            seals.first = seals.first.take().or(first);
        } else if self.shown_seals.len() < MAX_SESSIONS {
            self.shown_seals.push(ShownSeals {
                locator,
                handle: Handle::of(locator),
                lifetime,
                first,
            });
        }
        self.cookies.push(Cookie::Sealed(Box::new(seal)));
    }

    /// The seals that have opened. The rules say which of them the app gets.
    pub fn seals(&self) -> impl Iterator<Item = &Seal> {
        self.cookies.iter().filter_map(|cookie| match cookie {
            Cookie::Sealed(seal) => Some(&**seal),
            Cookie::Plain(_) => None,
        })
    }

    /// The names of the cookies that are not sealed.
    pub fn plain_names(&self) -> impl Iterator<Item = &[u8]> {
        self.cookies.iter().filter_map(|cookie| match cookie {
            Cookie::Plain(pair) => Some(split_pair(pair).0),
            Cookie::Sealed(_) => None,
        })
    }

    /// The further parts that have come of the cookie with this name.
    pub fn parts_of<'a>(
        &'a self,
        name: &'a [u8],
        keys: &'a Keys,
    ) -> impl Iterator<Item = &'a [u8]> {
        (self.parts.iter().map(|part| &part[..]))
            .filter(move |part| keys.whole_name(part) == Some(name))
    }

    /// All marks, whoever has made them.
    pub fn marks(&self) -> impl Iterator<Item = Mark> {
        self.marks.iter().map(|(mark, ..)| *mark)
    }

    /// When the cookie of this one ends.
    pub fn end_of(&self, mark: Mark) -> Option<Millis> {
        self.marks
            .iter()
            .filter(|it| it.0 == mark)
            .filter_map(|it| it.2)
            .max()
    }

    /// Those of the session with this secret, the latest last.
    pub fn shown(&self, secret: &Secret) -> Vec<Mark> {
        let signed = self
            .marks
            .iter()
            .filter(|(mark, value, _)| mark.is_signed(value, secret));
        let mut shown: Vec<_> = signed.map(|(mark, ..)| *mark).collect();
        shown.sort_unstable();
        // A mark may come both partitioned and not.
        shown.dedup();
        shown
    }

    /// The `Cookie` header for the app, with the seals that pass this test.
    pub fn for_app(&self, passes: impl Fn(&Seal) -> bool) -> Vec<u8> {
        let mut header = Vec::with_capacity(256);
        for cookie in &self.cookies {
            let pair: [&[u8]; 3] = match cookie {
                Cookie::Plain(pair) => [b"", b"", pair],
                Cookie::Sealed(seal) if !passes(seal) => continue,
                Cookie::Sealed(seal) if seal.name.is_empty() => [b"", b"", &seal.value],
                Cookie::Sealed(seal) => [&seal.name, b"=", &seal.value],
            };
            if !header.is_empty() {
                header.extend(b"; ");
            }
            pair.into_iter()
                .for_each(|piece| header.extend_from_slice(piece));
        }
        header
    }

    /// Puts that header in the place of those that came.
    pub fn hand_over(&self, headers: &mut HeaderMap, passes: impl Fn(&Seal) -> bool) {
        if self.needs_rewriting {
            match HeaderValue::from_maybe_shared(Bytes::from(self.for_app(passes))) {
                Ok(header) if !header.is_empty() => headers.insert(COOKIE, header),
                _ => headers.remove(COOKIE),
            };
        }
    }
}
