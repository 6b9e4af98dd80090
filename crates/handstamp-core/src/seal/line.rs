//! An app's `Set-Cookie` line, read as browsers read it (RFC 6265bis). Its name and value stay bytes.

use cookie::time::{Date, Month};
use http::HeaderValue;

use crate::{
    record::Lifetime,
    time::{DAY, Millis},
};

/// One line.
pub struct Line<'a> {
    /// The cookie's name.
    pub name: &'a [u8],
    /// Its value.
    pub value: &'a [u8],
    /// All that follows, from the first `;`.
    pub(super) rest: &'a [u8],
    /// Whether it goes to other hosts too.
    pub has_domain: bool,
    /// What else `rest` says.
    pub attributes: Attributes,
}

/// What it takes to set a cookie again.
#[derive(Clone, Default, PartialEq, Debug)]
pub struct Attributes {
    /// Its path, stated or not.
    pub path: Vec<u8>,
    /// When it ends.
    pub expires: Option<Millis>,
    /// One bit for each of [`FLAGS`].
    pub(super) flags: u8,
    /// Its `Domain`, which only `--guard` lets into a seal.
    pub(super) domain: Vec<u8>,
}

/// Their order is part of the seal's format.
const FLAGS: [&str; 6] = [
    "Secure",
    "HttpOnly",
    "Partitioned",
    "SameSite=None",
    "SameSite=Lax",
    "SameSite=Strict",
];

/// A name and a value. Without `=`, it is all value.
pub(crate) fn split_pair(pair: &[u8]) -> (&[u8], &[u8]) {
    match memchr::memchr(b'=', pair) {
        Some(at) => (pair[..at].trim_ascii(), pair[at + 1..].trim_ascii()),
        None => (&[], pair.trim_ascii()),
    }
}

/// Browsers take the parts of a date in any order, and with any marks between them.
pub(crate) fn date(text: &[u8]) -> Option<Millis> {
    let (mut time, mut day, mut month, mut year) = (None, None, None, None);
    let number = |text: &str, lengths: [usize; 2]| {
        let length = text.bytes().take_while(u8::is_ascii_digit).count();
        text[..length]
            .parse::<u16>()
            .ok()
            .filter(|_| (lengths[0]..=lengths[1]).contains(&length))
    };
    let text = String::from_utf8_lossy(text).to_ascii_lowercase();
    for token in text.split(|c: char| !c.is_alphanumeric() && c != ':') {
        let clock: Option<Vec<_>> = token
            .splitn(3, ':')
            .map(|part| number(part, [1, 2]))
            .collect();
        let named = ("jan feb mar apr may jun jul aug sep oct nov dec".split(' '))
            .position(|name| token.starts_with(name));
        match (clock.as_deref(), number(token, [1, 2]), named) {
            (Some(&[hour, minute, second]), ..) if time.is_none() => {
                time = Some([hour, minute, second])
            }
            (_, Some(number), _) if day.is_none() => day = Some(number),
            (.., Some(index)) if month.is_none() => month = Month::try_from(index as u8 + 1).ok(),
            _ => year = year.or(number(token, [2, 4])),
        }
    }
    let year = year.map(|year| match year {
        0..70 => year + 2000,
        70..100 => year + 1900,
        _ => year,
    })?;
    let [hour, minute, second] = time?.map(|part| part as u8);
    let date = Date::from_calendar_date(year.into(), month?, day? as u8)
        .ok()
        .filter(|_| year > 1600)?;
    let seconds = date
        .with_hms(hour, minute, second)
        .ok()?
        .assume_utc()
        .unix_timestamp();
    Some(Millis::try_from(seconds).unwrap_or(0) * 1000)
}

fn max_age(text: &[u8], now: Millis) -> Option<Millis> {
    let digits = text.strip_prefix(b"-").unwrap_or(text);
    let seconds = digits.iter().try_fold(0_u64, |number, digit| {
        (digit.is_ascii_digit()).then(|| {
            number
                .saturating_mul(10)
                .saturating_add(u64::from(digit - b'0'))
        })
    });
    let life = seconds.filter(|_| !digits.is_empty())?.saturating_mul(1000);
    Some(if digits.len() < text.len() {
        0
    } else {
        now.saturating_add(life)
    })
}

impl<'a> Line<'a> {
    /// `path` is that of the request.
    pub fn parse(line: &'a [u8], path: &str, now: Millis) -> Self {
        let (pair, rest) = line.split_at(memchr::memchr(b';', line).unwrap_or(line.len()));
        let folder = path
            .rfind('/')
            .filter(|&end| end > 0)
            .map_or("/", |end| &path[..end])
            .as_bytes();
        let (mut path, mut domain, mut expires, mut age, mut flags) =
            (folder, &[][..], None, None, 0);
        for attribute in rest.split(|&byte| byte == b';') {
            let (name, value) = match attribute.contains(&b'=') {
                true => split_pair(attribute),
                false => (attribute.trim_ascii(), &[][..]),
            };
            let mut flag = name.to_ascii_lowercase();
            match &flag[..] {
                _ if value.len() > 1024 => continue,
                b"path" => {
                    path = if value.starts_with(b"/") {
                        value
                    } else {
                        folder
                    }
                }
                b"domain" if !value.is_empty() => domain = value,
                b"expires" => expires = date(value).or(expires),
                b"max-age" => age = max_age(value, now).or(age),
                b"samesite" => (flag, flags) = ([name, b"=", value].concat(), flags & 0b111),
                _ => {}
            }
            flags |= (FLAGS
                .iter()
                .position(|known| flag.eq_ignore_ascii_case(known.as_bytes())))
            .map_or(0, |bit| 1 << bit);
        }
        let (name, value) = split_pair(pair);
        let expires = age
            .or(expires)
            .map(|end| end.min(now.saturating_add(400 * DAY)));
        let attributes = Attributes {
            path: path.into(),
            expires,
            flags,
            domain: domain.into(),
        };
        Self {
            name,
            value,
            rest,
            has_domain: !domain.is_empty(),
            attributes,
        }
    }

    /// Whether it deletes its cookie.
    pub fn deletes(&self, now: Millis) -> bool {
        self.attributes.expires.is_some_and(|end| end <= now)
    }

    /// The same line with another name and value.
    pub fn with(&self, name: &[u8], value: &[u8]) -> Option<HeaderValue> {
        sensitive([name, b"=", value, self.rest].concat())
    }
}

fn sensitive(line: Vec<u8>) -> Option<HeaderValue> {
    let mut value = HeaderValue::try_from(line).ok()?;
    value.set_sensitive(true);
    Some(value)
}

impl Attributes {
    /// Whether scripts cannot read the cookie.
    pub fn is_http_only(&self) -> bool {
        self.flags & 0b10 != 0
    }

    /// Whether the app has said that it is for other sites' requests too.
    pub fn is_for_other_sites(&self) -> bool {
        self.flags & 0b1000 != 0
    }

    /// Whether a request for this path brings the cookie.
    pub fn covers(&self, path: &str) -> bool {
        (path.as_bytes().strip_prefix(&self.path[..]))
            .is_some_and(|rest| rest.is_empty() || rest[0] == b'/' || self.path.ends_with(b"/"))
    }

    /// How long it lives.
    pub fn lifetime(&self) -> Lifetime {
        Lifetime {
            until: self.expires,
            is_open_ended: self.expires.is_none(),
            is_partitioned: self.flags & 0b100 != 0,
        }
    }

    /// The line that sets such a cookie, or without a value deletes it.
    pub fn line(&self, name: &[u8], value: Option<&[u8]>, now: Millis) -> Option<HeaderValue> {
        let mut line = [
            name,
            b"=",
            value.unwrap_or_default(),
            b"; Path=",
            &self.path,
        ]
        .concat();
        if !self.domain.is_empty() {
            line.extend([b"; Domain=", &self.domain[..]].concat());
        }
        if let Some(end) = value.map_or(Some(0), |_| self.expires) {
            line.extend(format!("; Max-Age={}", end.saturating_sub(now).div_ceil(1000)).bytes());
        }
        for (_, flag) in (FLAGS.iter().enumerate()).filter(|(bit, _)| self.flags & 1 << bit != 0) {
            line.extend(["; ", flag].concat().bytes());
        }
        sensitive(line)
    }
}
