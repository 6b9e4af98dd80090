//! The headers that belong to one hop.

use handstamp_core::header::members;
use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{CONNECTION, CONTENT_LENGTH, HOST, TE, TRAILER, TRANSFER_ENCODING, UPGRADE},
};

use super::forward::Peer;

pub(super) const MAX_HEAD: usize = 64 << 10;
pub(super) const MAX_HEADERS: usize = 256;
/// What a connection holds of a body, in each direction.
pub(super) const MAX_BUFFER: usize = 256 << 10;

pub(super) static FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub(super) static FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

fn has(headers: &HeaderMap, name: HeaderName, member: &str) -> bool {
    members(headers.get_all(name)).any(|own| own.eq_ignore_ascii_case(member.as_bytes()))
}

/// Whether a message is chunked. `None` if it has any other transfer coding, which two parties may frame differently.
pub(super) fn is_chunked(headers: &HeaderMap) -> Option<bool> {
    let mut codings = members(headers.get_all(TRANSFER_ENCODING));
    match (codings.next(), codings.next()) {
        (None, _) => Some(false),
        (Some(coding), None) => coding.eq_ignore_ascii_case(b"chunked").then_some(true),
        _ => None,
    }
}

/// The protocol that a message switches to. Requests in HTTP/2 would pass unseen, so that is never switched to.
pub(super) fn upgrade(headers: &HeaderMap) -> Option<HeaderValue> {
    let protocol = headers.get(UPGRADE)?;
    let is_http = |name: &[u8]| {
        [&b"h2"[..], b"http", b"tls"]
            .iter()
            .any(|start| name.to_ascii_lowercase().starts_with(start))
    };
    (has(headers, CONNECTION, "upgrade") && !members([protocol]).any(is_http))
        .then(|| protocol.clone())
}

/// Puts the next hop's headers in the place of the last one's.
pub(super) fn next_hop(headers: &mut HeaderMap, is_chunked: bool, upgrade: Option<HeaderValue>) {
    let named: Vec<_> = (members(headers.get_all(CONNECTION))
        .filter(|name| !name.eq_ignore_ascii_case(b"keep-alive")))
    .filter_map(|name| {
        HeaderName::from_bytes(name)
            .ok()
            .filter(|name| name != HOST)
    })
    .collect();
    let is_of_hop = |name: &&HeaderName| match name.as_str() {
        "connection"
        | "keep-alive"
        | "proxy-connection"
        | "proxy-authenticate"
        | "proxy-authorization"
        | "te"
        | "transfer-encoding"
        | "upgrade" => true,
        _ if *name == CONTENT_LENGTH => is_chunked,
        _ if *name == TRAILER => !is_chunked,
        _ => named.contains(name),
    };
    let own: Vec<_> = headers.keys().filter(is_of_hop).cloned().collect();
    let takes_trailers = own.contains(&TE) && has(headers, TE, "trailers");
    own.into_iter().for_each(|name| _ = headers.remove(name));
    if let Some(protocol) = upgrade {
        headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
        headers.insert(UPGRADE, protocol);
    } else if takes_trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }
}

/// Says who the client is. Only a trusted proxy has a say in that.
pub(super) fn forward_for(headers: &mut HeaderMap, peer: &Peer) {
    // Behind CGI, these would be taken for the real ones.
    let is_disguised = |name: &&HeaderName| {
        let name = name.as_str();
        name.starts_with('x')
            && name.contains('_')
            && matches!(
                &name.replace('_', "-")[..],
                "x-forwarded-for" | "x-forwarded-proto"
            )
    };
    for name in headers
        .keys()
        .filter(is_disguised)
        .cloned()
        .collect::<Vec<_>>()
    {
        headers.remove(name);
    }
    let mut hops = peer.text.clone();
    if peer.is_trusted && headers.contains_key(&FORWARDED_FOR) {
        let all: Vec<_> = (headers.get_all(&FORWARDED_FOR).iter().chain([&peer.text]))
            .map(HeaderValue::as_bytes)
            .collect();
        hops = all.join(&b", "[..]).try_into().unwrap_or(hops);
    }
    headers.insert(&FORWARDED_FOR, hops);
    if !(peer.is_trusted && headers.contains_key(&FORWARDED_PROTO)) {
        headers.insert(&FORWARDED_PROTO, HeaderValue::from_static("http"));
    }
}
