//! Reading HTTP headers.

pub mod cache;

use http::HeaderValue;

/// The members of a comma-separated header, over all its lines.
pub fn members<'a>(
    lines: impl IntoIterator<Item = &'a HeaderValue>,
) -> impl Iterator<Item = &'a [u8]> {
    (lines.into_iter()).flat_map(|line| members_in(line.as_bytes()))
}

/// The same for the bytes of one line.
fn members_in(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let members = line.split(|&b| b == b',').map(<[u8]>::trim_ascii);
    members.filter(|member| !member.is_empty())
}
