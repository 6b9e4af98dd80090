//! What an app ID looks like, and what its looks tell.

use crate::credential::named_handle;

/// A stamp is this many hexadecimal digits, which are a hash of the characters before them.
const STAMP: usize = 6;
const STAMPED: usize = 16;
/// What must be left of an ID's randomness, in bits, if it is to be stamped.
const MIN_BITS: usize = 96;

/// Whether PHP's own handler would accept this ID.
pub fn is_fit(id: &str) -> bool {
    let is_fit = |byte: u8| byte.is_ascii_alphanumeric() || b",-".contains(&byte);
    (1..=256).contains(&id.len()) && id.bytes().all(is_fit)
}

/// Normalizes an ID. A database may ignore case and a handler may drop punctuation, so such spellings are one ID.
pub(super) fn plain(id: &str) -> Vec<u8> {
    let kept = id.bytes().filter(u8::is_ascii_alphanumeric);
    kept.map(|byte| byte.to_ascii_lowercase()).collect()
}

fn stamp_of(before: &[u8]) -> String {
    hex::encode(&named_handle("php stamp", before).as_bytes()[..STAMP / 2])
}

/// Replaces the end of a new ID with a checksum, the *stamp*, if enough randomness remains at `bits` per character.
/// We can then recognize our own IDs without storing them. The stamp is no secret and grants no access.
pub fn stamp(id: String, bits: usize) -> String {
    let random = id.get(..id.len().saturating_sub(STAMP)).unwrap_or_default();
    match plain(random).last_chunk::<STAMPED>() {
        Some(before) if random.len() * bits >= MIN_BITS => random.to_owned() + &stamp_of(before),
        _ => id,
    }
}

/// Whether we have made this ID, or one that a handler could cut it down to.
pub fn is_stamped(id: &str) -> bool {
    let is_stamp = |window: &[u8]| *stamp_of(&window[..STAMPED]).as_bytes() == window[STAMPED..];
    plain(id).windows(STAMPED + STAMP).rev().any(is_stamp)
}

/// Whether an ID could be from before Handstamp. Other characters are refused, because a database may treat them as
/// equal to these.
pub fn may_predate(id: &str) -> bool {
    let is_fit = |byte: u8| byte.is_ascii_alphanumeric() || b",-_.+=:".contains(&byte);
    (1..=256).contains(&id.len()) && id.bytes().all(is_fit) && !is_stamped(id)
}
