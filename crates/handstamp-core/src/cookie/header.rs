//! Reading `Cookie` headers.

/// Returns every value of the cookies with this name, in order.
///
/// It works on bytes and splits at every `;`, as browsers join them. So another cookie cannot hide or spoil ours
/// with a stray quote, or with text that is not ASCII.
pub fn values<'a>(
    headers: impl IntoIterator<Item = &'a http::HeaderValue>,
    name: &'a str,
) -> impl Iterator<Item = &'a [u8]> {
    prefixed_values(headers, "", name)
}

pub(crate) fn prefixed_values<'a>(
    headers: impl IntoIterator<Item = &'a http::HeaderValue>,
    prefix: &'a str,
    name: &'a str,
) -> impl Iterator<Item = &'a [u8]> {
    let pairs = headers
        .into_iter()
        .flat_map(|header| pairs(header.as_bytes()));
    pairs.filter_map(move |pair| {
        let rest = pair
            .trim_ascii_start()
            .strip_prefix(prefix.as_bytes())?
            .strip_prefix(name.as_bytes())?;
        Some(rest.trim_ascii_start().strip_prefix(b"=")?.trim_ascii())
    })
}

/// A browser's header may have thousands of bytes, so it is not searched one byte at a time.
pub(crate) fn pairs(header: &[u8]) -> impl Iterator<Item = &[u8]> {
    let ends = memchr::memchr_iter(b';', header).chain([header.len()]);
    ends.scan(0, |start, end| {
        Some(&header[std::mem::replace(start, end + 1)..end])
    })
}
