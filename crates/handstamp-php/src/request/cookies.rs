//! Keeping our cookie and PHP's in step, so that neither goes out alone.

use handstamp_core::rules::app_id::access::AppCookie;
use http::{HeaderMap, HeaderValue, header::SET_COOKIE};

use super::{host::Session, incoming::Incoming, php_cookie};
use crate::facts::{self, Removal};

/// Takes back PHP's cookie where it would name no session of the visitor's, and ours where the script
/// has taken back PHP's.
pub(super) fn reconcile(session: &Session, incoming: &Incoming, headers: &mut HeaderMap) {
    let (name, state, admitted) = (&session.host().0.name, session.state(), session.admitted());
    let own = &state.payload.id;
    let is_held = || own.is_empty() || incoming.cookie(name).as_ref() == Some(own);
    let mut sets_php_cookie = false;
    let mut mend = |line: &HeaderValue| {
        if php_cookie::value_in(line.as_bytes(), name).is_none() {
            return Some(line.clone());
        }
        let id = php_cookie::id_in(line.as_bytes(), name);
        let mended = match state.app_cookie(id.as_deref(), admitted.leaves_live_session(), is_held)
        {
            AppCookie::Keep => line.clone(),
            AppCookie::SetOwn => php_cookie::with_id(line.as_bytes(), name, own)
                .try_into()
                .ok()?,
            AppCookie::Drop => return None,
        };
        sets_php_cookie |= id.is_some();
        Some(mended)
    };
    let lines: Vec<_> = headers
        .get_all(SET_COOKIE)
        .iter()
        .filter_map(&mut mend)
        .collect();
    if !headers.get_all(SET_COOKIE).iter().eq(&lines) {
        headers.remove(SET_COOKIE);
        for line in lines {
            headers.append(SET_COOKIE, line);
        }
    }
    // A login that keeps PHP's ID needs our cookie all the same.
    let goes_too = match facts::status().cookie_removal {
        Removal::Nothing => false,
        Removal::Replaced => !is_held(),
        Removal::Removed => !is_held() || admitted.cookies_can_wait(),
    };
    if goes_too && !sets_php_cookie && admitted.has_live_session() {
        admitted.withhold_cookies();
    }
}

/// The script's lines that a refusal keeps: a session that was stored needs PHP's cookie beside ours.
pub(super) fn of_stored<'a>(
    session: &Session,
    script: &'a HeaderMap,
) -> impl Iterator<Item = &'a HeaderValue> {
    let is_stored = |line: &&HeaderValue| {
        php_cookie::id_in(line.as_bytes(), &session.host().0.name)
            .is_some_and(|id| id == session.state().stored_id)
    };
    script.get_all(SET_COOKIE).iter().filter(is_stored)
}
