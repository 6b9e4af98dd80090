//! Keeping our cookie and PHP's in step: ours lasts as long as PHP's, and neither goes out alone.

use std::time::{Duration, SystemTime};

use handstamp::{Error, pipeline::Hosted};
use http::{HeaderMap, HeaderValue, header::SET_COOKIE};

use super::{
    incoming::Incoming,
    part,
    php_cookie::{self, Life},
    slot::Slot,
};
use crate::{
    facts::{self, Removal},
    failure::Done,
    rare::rarely,
};

/// How long a script that has closed its session waits for the lock, only to note its cookie's life.
const PATIENCE: Duration = Duration::from_millis(250);

/// Gives our cookie the life of PHP's, in this reply and at later renewals.
pub(super) async fn follow_life(slot: &mut Slot) -> Done {
    let exchange = slot.exchange.clone();
    if !exchange.has_live_session() {
        return Ok(());
    }
    if slot.part.name.is_empty() {
        slot.part.cookie_life = part::noted_life(&exchange.visit().session().await?);
    }
    if slot.follow_cookie_life() {
        if slot.locked.is_some() {
            slot.written = true;
        } else {
            // This reply is right in any case, and the next one that sets PHP's cookie tries again.
            let _ = rarely(|| tokio::time::timeout(PATIENCE, note_life(slot))).await;
        }
    }
    let stated = php_cookie::stated_life(&slot.setup.name, &slot.part.name);
    if slot.has_new_cookie_life || matches!(stated, Some(Life::Until(_))) {
        exchange.send_cookie_again();
    }
    if let Life::Until(end) = stated.unwrap_or(slot.part.cookie_life)
        && (stated.is_some() || end > SystemTime::now())
    {
        exchange.end_cookie_at(end);
    }
    Ok(())
}

async fn note_life(slot: &Slot) -> Result<(), Error> {
    let mut session = slot.exchange.visit().session_mut().await?;
    if !session.has_successor() {
        part::note_life(&mut session, slot.part.cookie_life);
    }
    session.commit().await.map(drop)
}

/// Takes back PHP's cookie where it would name no session of the visitor's, and ours where the script
/// has taken back PHP's.
pub(super) fn reconcile(slot: &Slot, incoming: &Incoming, headers: &mut HeaderMap) {
    let name = &slot.setup.name;
    let own = &slot.part.name;
    let is_held = || own.is_empty() || incoming.cookie(name).as_ref() == Some(own);
    let mut sets_php_cookie = false;
    let mut mend = |line: &HeaderValue| {
        let Some(id) = php_cookie::id_in(line.as_bytes(), name) else {
            let hides_session = (slot.guarded.iter()).any(|guard| guard.hides_session);
            let is_deletion = php_cookie::value_in(line.as_bytes(), name).is_some();
            return (!(hides_session && is_deletion)).then(|| line.clone());
        };
        let is_aside = id != *own && slot.has_aside(&id);
        // A leftover's cookie would overwrite a later login's.
        if !slot.exchange.has_live_session() || (is_aside && is_held()) {
            return None;
        }
        sets_php_cookie = true;
        if is_aside {
            php_cookie::with_id(line.as_bytes(), name, own)
                .try_into()
                .ok()
        } else {
            Some(line.clone())
        }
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
        Removal::Removed => !is_held() || slot.exchange.cookies_can_wait(),
    };
    if goes_too && !sets_php_cookie && slot.exchange.has_live_session() {
        slot.exchange.withhold_cookies();
    }
}

/// The script's lines that a refusal keeps: a session that was stored needs PHP's cookie beside ours.
pub(super) fn of_stored<'a>(
    slot: &Slot,
    script: &'a HeaderMap,
) -> impl Iterator<Item = &'a HeaderValue> {
    let is_stored = |line: &&HeaderValue| {
        php_cookie::id_in(line.as_bytes(), &slot.setup.name)
            .is_some_and(|id| id == slot.stored_name)
    };
    script.get_all(SET_COOKIE).iter().filter(is_stored)
}
