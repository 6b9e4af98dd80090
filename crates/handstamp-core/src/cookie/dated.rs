//! A value of the proxy's that says when its cookie ends: `value . base64(seconds (4 bytes) | checksum (2))`. Replies can
//! overtake each other, so only the browser can tell which life a cookie has been left with.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};

use crate::time::Millis;

fn date(value: &[u8], seconds: [u8; 4]) -> [u8; 6] {
    let ([a, b, c, d], [e, f, ..]) = (
        seconds,
        crc32fast::hash(&[value, &seconds].concat()).to_le_bytes(),
    );
    [a, b, c, d, e, f]
}

/// The value for a cookie that ends then, or with the browser.
pub fn dated(value: String, ends: Option<Millis>) -> String {
    let Some(ends) = ends else { return value };
    let seconds = u32::try_from(ends / 1000).unwrap_or(u32::MAX).to_be_bytes();
    format!(
        "{value}.{}",
        URL_SAFE_NO_PAD.encode(date(value.as_bytes(), seconds))
    )
}

/// Takes such a value apart. One that has been altered stays whole, and so is of no use.
pub(crate) fn undated(text: &[u8]) -> (&[u8], Option<Millis>) {
    if let Some((value, [b'.', rest @ ..])) = text.split_last_chunk::<9>()
        && let Some(bytes) = crate::format::from_base64::<6>(rest)
        && let seconds = [bytes[0], bytes[1], bytes[2], bytes[3]]
        && date(value, seconds) == bytes
    {
        return (
            value,
            Some(Millis::from(u32::from_be_bytes(seconds)) * 1000),
        );
    }
    (text, None)
}
