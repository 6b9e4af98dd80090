//! The rules of the guard, which protects a PHP app that has its own save handler.
//!
//! That handler keeps the data under PHP's session ID, and one of our sessions owns that ID. An ID from before the
//! guard has no owner, and can be adopted once.

use crate::{
    id::{Handle, named_handle},
    record::SessionRecord,
    time::{Millis, Moment},
};

/// How long the records of [`mark`] and [`bar`] are kept. No browser keeps a cookie for longer.
pub const MEMORY: Millis = 400 * 86_400_000;

/// A stamp is this many hexadecimal digits, which are a hash of the characters before them.
const STAMP: usize = 6;
const STAMPED: usize = 16;
/// What must be left of an ID's randomness, in bits, if it is to be stamped.
const MIN_BITS: usize = 96;
/// How long after a reply a request may still arrive that the browser sent before it got that reply.
const RACE: Millis = 10_000;

/// Normalizes an ID. A database may ignore case and a handler may drop punctuation, so such spellings are one ID.
fn plain(id: &str) -> Vec<u8> {
    let kept = id.bytes().filter(u8::is_ascii_alphanumeric);
    kept.map(|byte| byte.to_ascii_lowercase()).collect()
}

fn stamp_of(before: &[u8]) -> String {
    format!("{:.STAMP$}", named_handle("php stamp", before))
}

/// Replaces the end of a new ID with a checksum, the *stamp*, if enough randomness remains at `bits` per character.
/// The guard can then recognize its own IDs without storing them. The stamp is no secret and grants no access.
pub fn stamp(id: String, bits: usize) -> String {
    let random = id.get(..id.len().saturating_sub(STAMP)).unwrap_or_default();
    match plain(random).last_chunk::<STAMPED>() {
        Some(before) if random.len() * bits >= MIN_BITS => random.to_owned() + &stamp_of(before),
        _ => id,
    }
}

/// Whether the guard has made this ID, or one that a handler could cut it down to.
pub fn is_stamped(id: &str) -> bool {
    let is_stamp = |part: &[u8]| *stamp_of(&part[..STAMPED]).as_bytes() == part[STAMPED..];
    plain(id).windows(STAMPED + STAMP).rev().any(is_stamp)
}

/// Returns the handle of the record which says that an ID without a stamp has been issued or adopted.
pub fn mark_handle(id: &str) -> Handle {
    named_handle("php mark", &plain(id))
}

/// Returns the handle of the record that blocks adoption after a user's sessions were revoked, or everyone's.
pub fn bar_handle(user: Option<&str>) -> Handle {
    match user {
        Some(user) => named_handle("php bar", user.as_bytes()),
        None => named_handle("php bar for all", b""),
    }
}

/// Whether an ID could be from before the guard. Other characters are refused, because a database may treat them as
/// equal to these.
pub fn may_predate(id: &str) -> bool {
    let is_fit = |byte: u8| byte.is_ascii_alphanumeric() || b",-_.+=:".contains(&byte);
    id.len() <= 256 && id.bytes().all(is_fit) && !is_stamped(id)
}

/// Whether the other tabs of the browser that adopted this session still come in without our cookie.
pub fn admits_other_tabs(adopted: &SessionRecord, at: Moment<'_>) -> bool {
    at.arrived < at.graces_after(adopted.life.created, 1) && adopted.closed(at).is_none()
}

/// Whether a request with this leftover may have been sent before the reply with its successor arrived. A new
/// cookie would then overwrite the login's. A request that comes later shows that the reply was lost.
pub fn may_have_crossed(leftover: &SessionRecord, at: Moment<'_>) -> bool {
    leftover.replaced.is_some_and(|left| {
        let replaced = left.until.saturating_sub(at.timing.grace);
        at.arrived < replaced.saturating_add(RACE)
    })
}
