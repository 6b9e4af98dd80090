//! Reading `Cookie` headers.

/// Returns every value of the cookies with this name, in order.
///
/// It works on bytes and splits at every `;`, as browsers join them. So another cookie cannot hide or spoil ours
/// with a stray quote, or with text that is not ASCII.
pub fn values<'a>(
    headers: impl IntoIterator<Item = &'a http::HeaderValue>,
    name: &'a str,
) -> impl Iterator<Item = &'a [u8]> {
    let pairs = headers
        .into_iter()
        .flat_map(|header| header.as_bytes().split(|&b| b == b';'));
    pairs.filter_map(move |pair| {
        let rest = pair.trim_ascii_start().strip_prefix(name.as_bytes())?;
        Some(rest.trim_ascii_start().strip_prefix(b"=")?.trim_ascii())
    })
}
