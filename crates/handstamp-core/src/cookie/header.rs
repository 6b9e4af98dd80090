//! Reading `Cookie` headers.

/// Returns every value of the cookies with this name, in order.
///
/// It works on bytes and splits at every `;`, as browsers join them. So another cookie cannot hide or spoil ours
/// with a stray quote, or with text that is not ASCII.
pub fn values<'a>(
    headers: impl IntoIterator<Item = &'a http::HeaderValue>,
    name: &'a str,
) -> impl Iterator<Item = &'a [u8]> {
    prefixed_values(headers.into_iter().map(|it| it.as_bytes()), "", name)
}

/// The same for one of our own cookies. With `reads_host`, a `__Host-` cookie counts for the `__Secure-` one of its name.
pub(crate) fn own_values<'a, I: Iterator<Item = &'a [u8]>>(
    headers: impl Fn() -> I,
    name: &'a str,
    reads_host: bool,
) -> impl Iterator<Item = &'a [u8]> {
    let rest = name.strip_prefix("__Secure-").filter(|_| reads_host);
    let earlier = rest.map(|rest| prefixed_values(headers(), "__Host-", rest));
    prefixed_values(headers(), "", name).chain(earlier.into_iter().flatten())
}

/// The same as [`values`] for the bytes of one header.
pub fn values_in<'a>(header: &'a [u8], name: &'a str) -> impl Iterator<Item = &'a [u8]> {
    prefixed_values([header].into_iter(), "", name)
}

fn prefixed_values<'a>(
    headers: impl Iterator<Item = &'a [u8]>,
    prefix: &'a str,
    name: &'a str,
) -> impl Iterator<Item = &'a [u8]> {
    headers.flat_map(pairs).filter_map(move |pair| {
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
