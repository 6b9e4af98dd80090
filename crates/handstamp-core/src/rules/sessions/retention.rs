//! How long records stay in the store, and which make way when it is full.

pub use crate::plan::Retention;
use crate::{
    record::{Record, data::Data},
    time::{DAY, Moment, Timing},
};

impl Retention {
    /// For a session or a key. Leftovers and tombstones stay a while, so that their use is explained.
    pub fn of(record: &Record, timing: &Timing) -> Self {
        match record {
            Record::Session(session) if let Some(sealed) = &session.sealed => {
                // Without this record, the session's first cookies would start it anew.
                let end = session
                    .life
                    .ended
                    .map_or(session.expires(timing), |ending| {
                        ending.at.saturating_add(DAY)
                    });
                Self::until(end.max(sealed.first_until).saturating_add(DAY / 24))
            }
            Record::Session(session) => {
                let linger = session.life.idle.min(timing.idle);
                let ended = session.life.ended.map(|ending| ending.at);
                let closed = ended.max(session.replaced.map(|left| left.until));
                let collectable = closed.map_or(session.expires(timing), |since| {
                    since.saturating_add(linger)
                });
                // An expired session stays a while too, so that its visitor can be told why she is logged out.
                let extra = if closed.is_none() {
                    session.life.idle
                } else {
                    0
                };
                Self {
                    collectable,
                    expires: collectable.saturating_add(extra),
                    listed_until: session.life.deadline,
                }
            }
            Record::Key(key) => {
                // A used or retired key stays until it expires, as its owner may return days later and expose a
                // thief.
                let is_evidence = key.keys.current > 0 || key.retired.is_some();
                let end = match key.life.ended.filter(|_| !is_evidence) {
                    Some(ending) => ending.at.saturating_add(key.life.idle.min(timing.idle)),
                    None => key.expires(timing),
                };
                Self {
                    listed_until: key.life.deadline,
                    ..Self::until(end)
                }
            }
            Record::Incident(report) => Self::until(report.expires),
            Record::Device(device) => Self::until(device.expires),
            Record::Pointer(_) => Self::until(0),
        }
    }
}

/// Whether others make way for this record in a full store. A flood of anonymous sessions must not
/// block a login, nor the empty session that the login form's token needs.
pub fn has_priority(record: &Record, data: Option<&[u8]>) -> bool {
    let is_anonymous = record
        .as_session()
        .is_some_and(|session| session.identity.is_none());
    !is_anonymous || data.is_none_or(|data| data.len() < 16 && data == Data::default().encode())
}

/// Ranks an anonymous session for eviction from a full store, lowest first. Other records are never evicted.
/// Sessions whose visitor never came back go early, because those of a flood are like that.
pub fn eviction_rank(record: &Record, at: Moment<'_>) -> Option<impl Ord + use<>> {
    let session = record
        .as_session()
        .filter(|session| session.identity.is_none())?;
    // Behind the proxy, a session without a user may be a login, and a tombstone keeps seals from looking new.
    if (session.sealed.as_ref())
        .is_some_and(|sealed| sealed.has_sign || session.life.ended.is_some())
    {
        return None;
    }
    let has_come_back = session.life.active
        > (session.sealed.as_ref()).map_or(session.life.created, |sealed| sealed.stored);
    Some((session.is_live(at), has_come_back, session.life.active))
}
