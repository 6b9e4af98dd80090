//! Which changes to a session's data are stored.

use bytes::Bytes;

use crate::{
    credential::Handle,
    plan::{Change, Decision, Facts, Need, Plan, Refusal, Step, User},
    record::{
        SessionRecord,
        data::{Changes, Data},
        lifespan::{Absence, OwnLimits},
    },
    time::Moment,
};

/// Whether a visitor who has no session has anything to keep in one.
pub fn is_worth_a_session(data: &Data, change: &Change) -> bool {
    !data.is_empty()
        || matches!(change.user, User::LogIn(_))
        || change.limits != OwnLimits::default()
}

/// Whether data of this size may be stored. Data from before the limit was lowered may stay or shrink.
pub fn fits(size: usize, stored: usize, limit: usize) -> bool {
    size <= limit.max(stored)
}

/// Whether this can be a user's name.
pub fn is_fit_user(user: &str) -> bool {
    (1..=1024).contains(&user.len())
}

/// Whether logging `user` in on this session makes one user follow another.
pub fn follows_another(session: &SessionRecord, user: &str) -> bool {
    session.user().is_some_and(|earlier| earlier != user)
}

/// When one user logs in after another, this drops all data except what the login request itself has stored.
pub fn drop_earlier_users_data(
    session: &SessionRecord,
    user: &str,
    data: &mut Data,
    own: &Changes,
) {
    if follows_another(session, user) {
        data.keep_changes(own);
    }
}

/// Whether the session takes new data. A leftover does not. The browser is leaving it, so the write
/// would be lost; and passing it on would let whoever planted the old ID write to the new session.
pub fn takes_data(session: &SessionRecord, at: Moment<'_>) -> bool {
    session.is_live(at)
}

/// Whether the data that the lock's holder has `found` is neither what it `read` nor what it `wrote`. Another
/// request must then have had the lock, because the lease ran out unnoticed, as when a clock jumps. Empty data does
/// not count, since ending a session empties it without the lock.
pub fn shows_lost_lock(read: &Bytes, wrote: Option<&Bytes>, found: &Bytes) -> bool {
    !found.is_empty() && found != read && Some(found) != wrote
}

/// The session that a request has locked, or the refusal if it has ended meanwhile.
pub(crate) fn unended(
    handle: Handle,
    facts: &Facts,
) -> Result<Result<&SessionRecord, Box<Plan>>, Need> {
    let refuse = |why| {
        Err(Box::new(Plan::refuse(
            Step::lose_session(why),
            Refusal::Ended,
        )))
    };
    if let Some(damage) = facts.damage(handle)? {
        return Ok(Err(Box::new(Plan::refused(Refusal::Unreadable(
            handle, damage,
        )))));
    }
    Ok(match facts.session(handle)? {
        Some(session) => session.over(facts.at()).map_or(Ok(session), refuse),
        None => refuse(Absence::Unknown),
    })
}

/// The refusal of a write that the session did not [take](takes_data). A request keeps a leftover, to read it.
pub(crate) fn refuse(handle: Handle, facts: &Facts) -> Decision {
    Ok(match unended(handle, facts)? {
        Ok(session) if takes_data(session, facts.at()) => Plan::done(Vec::new()),
        Ok(_) => Plan::refused(Refusal::Ended),
        Err(refusal) => *refusal,
    })
}

/// Whether a Rust app's changes are saved with a reply of this status. The others are what a panic or a timeout becomes
/// on its way from the handler to us. PHP has saved by then, as it does with `files`.
pub fn is_saved_with(status: http::StatusCode) -> bool {
    !status.is_server_error() && status != http::StatusCode::REQUEST_TIMEOUT
}
