//! The reply's headers, between PHP's list and a `HeaderMap`.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use crate::{
    effects::{Effect, Effects},
    facts::{self, header_lines},
};

const USUAL_COUNT: usize = 12;

pub(super) fn of_script() -> HeaderMap {
    let lines = Bytes::from(header_lines(""));
    let parse = |line: &[u8]| {
        let (name, value) = line.split_at(memchr::memchr(b':', line)?);
        Some((
            HeaderName::from_bytes(name).ok()?,
            HeaderValue::from_maybe_shared(lines.slice_ref(value[1..].trim_ascii())).ok()?,
        ))
    };
    let mut headers = HeaderMap::with_capacity(USUAL_COUNT);
    let mut start = 0;
    for end in memchr::memchr_iter(b'\n', &lines) {
        if let Some((name, value)) = parse(&lines[std::mem::replace(&mut start, end + 1)..end]) {
            headers.append(name, value);
        }
    }
    headers
}

/// The status, which a script may also give as a header.
pub(super) fn status(headers: &HeaderMap) -> StatusCode {
    let stated = headers
        .get("status")
        .and_then(|line| StatusCode::from_bytes(line.as_bytes().get(..3)?).ok());
    stated
        .or_else(|| StatusCode::from_u16(facts::status().response_code.try_into().ok()?).ok())
        .unwrap_or(StatusCode::OK)
}

/// Adds a line, with its name written as is usual: `Set-Cookie`.
fn add(name: &HeaderName, value: &HeaderValue, effects: &mut Effects) {
    let mut line = [name.as_ref(), &b": "[..], value.as_bytes()].concat();
    for word in line[..name.as_str().len()].split_mut(|&byte| byte == b'-') {
        word.iter_mut().take(1).for_each(u8::make_ascii_uppercase);
    }
    effects.text(Effect::AddHeader, line);
}

/// Changes only the headers that differ, so that the others stay as the script wrote them.
pub(super) fn change(from: &HeaderMap, to: &HeaderMap, effects: &mut Effects) {
    // Mostly, some have only been added at the end.
    let mut rest = to.iter();
    if from.iter().all(|header| rest.next() == Some(header)) {
        return rest.for_each(|(name, value)| add(name, value, effects));
    }
    for name in from
        .keys()
        .chain(to.keys().filter(|name| !from.contains_key(*name)))
    {
        let mut new = to.get_all(name).iter();
        if !from.get_all(name).iter().all(|old| new.next() == Some(old)) {
            effects.text(Effect::DeleteHeader, name.as_str());
            new = to.get_all(name).iter();
        }
        new.for_each(|value| add(name, value, effects));
    }
}
