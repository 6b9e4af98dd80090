//! The lines of a reply that set PHP's own cookie.

use std::time::{Duration, SystemTime};

use cookie::Cookie;
use handstamp_core::{rules::app_id::payload::CookieLife, time::millis};

use crate::facts;

/// No browser keeps a cookie for longer.
const LONGEST: Duration = Duration::from_secs(400 * 86_400);

/// The value that a `Set-Cookie` value gives the cookie of this name.
pub(super) fn value_in<'a>(line: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let rest = line.strip_prefix(name.as_bytes())?.strip_prefix(b"=")?;
    rest.split(|&byte| byte == b';').next()
}

/// The same as an ID. Deleting the cookie gives none.
pub(super) fn id_in(line: &[u8], name: &str) -> Option<String> {
    let value = value_in(line, name)?;
    let id = percent_encoding::percent_decode(value).decode_utf8_lossy();
    (!matches!(&*id, "" | "deleted")).then(|| id.into_owned())
}

/// The same line for another ID.
pub(super) fn with_id(line: &[u8], name: &str, id: &str) -> Vec<u8> {
    let attributes = line.iter().position(|&byte| byte == b';');
    let start = format!("{name}={}", id.replace(',', "%2C"));
    [start.as_bytes(), attributes.map_or(&[], |at| &line[at..])].concat()
}

/// The last `Set-Cookie` value in the reply so far that sets the cookie to this ID.
pub(super) fn stated_line(name: &str, id: &str) -> Option<String> {
    const START: &str = "set-cookie:";
    let lines = facts::header_lines(START);
    let mut values = lines
        .rsplit(|&byte| byte == b'\n')
        .filter_map(|line| Some(line.get(START.len()..)?.trim_ascii()));
    let value = values.find(|value| id_in(value, name).is_some_and(|stated| stated == id))?;
    Some(String::from_utf8_lossy(value).into())
}

/// The life that it gives the cookie.
pub(super) fn stated_life(name: &str, id: &str) -> Option<CookieLife> {
    let cookie = Cookie::parse(stated_line(name, id)?).ok()?;
    let now = SystemTime::now();
    let left = match (cookie.max_age(), cookie.expires_datetime()) {
        (Some(age), _) => age.try_into().unwrap_or_default(),
        (None, Some(end)) => SystemTime::from(end)
            .duration_since(now)
            .unwrap_or_default(),
        (None, None) => return Some(CookieLife::UntilClosed),
    };
    Some(CookieLife::Until(millis(
        now.duration_since(SystemTime::UNIX_EPOCH).ok()? + LONGEST.min(left),
    )))
}
