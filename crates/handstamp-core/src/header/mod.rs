//! Reading HTTP headers.

pub mod cache;

use http::HeaderValue;

/// The members of a comma-separated header, over all its lines.
pub fn members<'a>(
    lines: impl IntoIterator<Item = &'a HeaderValue>,
) -> impl Iterator<Item = &'a [u8]> {
    let members = lines
        .into_iter()
        .flat_map(|line| line.as_bytes().split(|&b| b == b','));
    members
        .map(<[u8]>::trim_ascii)
        .filter(|member| !member.is_empty())
}
