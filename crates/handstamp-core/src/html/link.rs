//! Reads a link as it is written in the HTML, to find its parts and where a parameter can be added.

/// Splits a link that starts with `/` into path and query, if a URL parser would leave it unchanged. Most links are
/// that simple, and parsing them all would cost more than reading the page.
pub(super) fn plain_path_and_query(link: &str) -> Option<(&str, &str)> {
    let plain = |b: u8| {
        b.is_ascii_alphanumeric() || matches!(b, b'/' | b'-' | b'_' | b'.' | b'?' | b'=' | b'&')
    };
    let rooted = link.starts_with('/') && !link.starts_with("//");
    (rooted && link.bytes().all(plain) && !link.contains("/."))
        .then(|| link.split_once('?').unwrap_or((link, "")))
}

/// Where to add to the query of the raw attribute value, and the text that joins it on.
///
/// `None` for a link within the page: a query would turn it into a request.
pub(super) fn query_end(raw: &[u8]) -> Option<(usize, &'static str)> {
    if raw
        .iter()
        .all(|&byte| byte > b' ' && byte != b'&' && byte != b'#')
    {
        return (!raw.is_empty())
            .then(|| (raw.len(), if raw.contains(&b'?') { "&amp;" } else { "?" }));
    }
    let mut end = None;
    let mut has_query = false;
    let mut at = 0;
    while let Some(rest) = raw.get(at..).filter(|rest| !rest.is_empty()) {
        let (byte, len) = first_char(rest);
        match byte {
            b'#' => {
                // White space before a fragment is part of the URL.
                end = end.map(|_| at);
                break;
            }
            // Browsers trim these from the ends of a URL.
            1..=b' ' => {}
            _ => {
                has_query |= byte == b'?';
                end = Some(at + len);
            }
        }
        at += len;
    }
    Some((end?, if has_query { "&amp;" } else { "?" }))
}

/// Decodes one character or character reference. Returns its first byte, and how many bytes of `raw` it takes up.
fn first_char(raw: &[u8]) -> (u8, usize) {
    let run = |from: usize, accept: fn(&u8) -> bool| {
        let end = from + raw[from..].iter().take_while(|byte| accept(byte)).count();
        end + usize::from(raw.get(end) == Some(&b';'))
    };
    let len = match raw {
        [b'&', b'#', b'x' | b'X', ..] => run(3, u8::is_ascii_hexdigit),
        [b'&', b'#', ..] => run(2, u8::is_ascii_digit),
        [b'&', ..] => run(1, u8::is_ascii_alphanumeric),
        _ => return (raw.first().copied().unwrap_or_default(), 1),
    };
    let decoded = htmlize::unescape_bytes_in(&raw[..len], htmlize::Context::Attribute);
    match decoded.first() {
        Some(&byte) if *decoded != raw[..len] => (byte, len),
        _ => (b'&', 1),
    }
}
