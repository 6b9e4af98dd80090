//! The small records by which a revocation, from any front, reaches the proxy's sessions and their streams.

use crate::{
    credential::{Handle, named_handle},
    format,
    plan::{Facts, Need, Pointer, Retention, Step},
    record::{
        Record, SessionRecord,
        login::{Owner, list_named},
    },
    time::{DAY, Millis},
};

/// Each list of endings holds those of this many milliseconds.
pub const ENDINGS_PER_LIST: Millis = 10_000;

/// The record with the proxies' keys. A store without it has no sealed sessions.
pub fn keys_handle() -> Handle {
    named_handle("sealing keys", b"")
}

pub(super) fn bar_handle(user: Option<&str>) -> Handle {
    match user {
        Some(user) => named_handle("seals of", user.as_bytes()),
        None => named_handle("seals of all", b""),
    }
}

/// The step that voids the seals of this user, or of everyone, whose sessions are not stored yet.
pub(in crate::rules) fn bar(user: Option<&str>, facts: &Facts) -> Result<Option<Step>, Need> {
    if facts.entry(keys_handle())?.is_none() {
        return Ok(None);
    }
    let bar = Pointer {
        data: format::encode(&facts.now, 16),
        ..Pointer::new(
            bar_handle(user),
            None,
            Retention::until(facts.now.saturating_add(401 * DAY)),
        )
    };
    facts.point(bar).map(Some)
}

/// A record's list is fixed when it is created. So a pointer is listed in the place of a session, until then.
pub(super) fn member_handle(list: Owner, session: Handle, until: Millis) -> Handle {
    let name =
        |last: &[u8]| named_handle("member", &[&list, &session.as_bytes()[..], last].concat());
    let mut bytes = *name(b"").as_bytes();
    bytes[24..].copy_from_slice(&name(&until.to_be_bytes()).as_bytes()[24..]);
    Handle::from_bytes(bytes)
}

/// The session for which this record is on this list.
pub fn member(list: Owner, handle: Handle, record: &Record) -> Option<Handle> {
    let Record::Pointer(Some(session)) = *record else {
        return None;
    };
    (member_handle(list, session, 0).as_bytes()[..24] == handle.as_bytes()[..24]).then_some(session)
}

/// The list of pointers to the sessions with streams that have ended around then.
pub fn endings(moment: Millis) -> Owner {
    list_named("endings", &(moment / ENDINGS_PER_LIST).to_string())
}

/// The step that puts a session there.
pub(in crate::rules) fn announce_end(
    handle: Handle,
    session: &SessionRecord,
    now: Millis,
) -> Option<Step> {
    let retention = Retention::until(now.saturating_add(4 * ENDINGS_PER_LIST));
    let notice = Pointer::new(
        named_handle("ended", handle.as_bytes()),
        Some(handle),
        retention,
    );
    let notice = Pointer {
        list: Some(endings(now)),
        ..notice
    };
    session
        .sealed
        .as_ref()?
        .has_stream
        .then(|| Step::Announce(Box::new(notice)))
}
