//! Which replies are rewritten, and what that does to their headers.

use encoding_rs::Encoding;
use http::{HeaderMap, StatusCode, header};

use crate::header::cache::{self, Cache};

/// Whether a reply's body can be rewritten.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Eligibility {
    /// It can. This is the encoding that its `Content-Type` names, if any.
    Html(Option<&'static Encoding>),
    /// It is HTML, but has already been compressed.
    Compressed,
    /// No.
    No,
}

/// Whether this `Content-Type` may be that of a page.
pub fn is_page(content_type: &[u8]) -> bool {
    (content_type.get(..9)).is_some_and(|start| start.eq_ignore_ascii_case(b"text/html"))
}

/// Judges a reply by its status and headers.
pub fn eligibility(status: StatusCode, headers: &HeaderMap, mode: Cache) -> Eligibility {
    let starts = |name, prefix: &[u8]| {
        let start = headers
            .get(name)
            .and_then(|value| value.as_bytes().get(..prefix.len()));
        start.is_some_and(|start| start.eq_ignore_ascii_case(prefix))
    };
    if !(headers.get(header::CONTENT_TYPE)).is_some_and(|media| is_page(media.as_bytes()))
        || status.is_informational()
        || matches!(status.as_u16(), 204 | 205 | 206 | 304)
        || headers.contains_key(header::CONTENT_RANGE)
        // A downloaded file may be passed on to others, so it must not contain a token or an ID.
        || starts(header::CONTENT_DISPOSITION, b"attachment")
        || cache::is_public(headers, mode)
    {
        return Eligibility::No;
    }
    let content_type = String::from_utf8_lossy(headers[header::CONTENT_TYPE].as_bytes());
    // Split by hand: browsers read a sloppy header that a strict parser gives up on.
    let mut parts = content_type.split(';').map(str::trim);
    let is_html = parts
        .next()
        .is_some_and(|essence| essence.eq_ignore_ascii_case("text/html"));
    let encoding = parts
        .filter_map(|parameter| parameter.split_once('='))
        .find(|(name, _)| name.eq_ignore_ascii_case("charset"))
        .and_then(|(_, label)| Encoding::for_label(label.trim_matches('"').as_bytes()));
    let mut codings = crate::header::members(headers.get_all(header::CONTENT_ENCODING));
    if !is_html || encoding.is_some_and(|encoding| !encoding.is_ascii_compatible()) {
        Eligibility::No
    } else if codings.any(|coding| !coding.eq_ignore_ascii_case(b"identity")) {
        Eligibility::Compressed
    } else {
        Eligibility::Html(encoding)
    }
}

/// Mends the headers of a reply whose body changes. `length` is the new one, if it is known.
pub fn mend_headers(headers: &mut HeaderMap, length: Option<usize>) {
    // With a validator, a 304 would keep an old token in the browser's copy.
    for name in [header::ETAG, header::LAST_MODIFIED, header::ACCEPT_RANGES] {
        headers.remove(name);
    }
    for name in ["content-digest", "repr-digest", "digest", "content-md5"] {
        headers.remove(name);
    }
    if headers.remove(header::CONTENT_LENGTH).is_some()
        && let Some(length) = length
    {
        headers.insert(header::CONTENT_LENGTH, length.into());
    }
}
