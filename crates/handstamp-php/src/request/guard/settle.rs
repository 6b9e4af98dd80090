//! Storing what a request has changed in a guarded session.

use bytes::Bytes;
use handstamp::{
    Error, Session,
    pipeline::{Hosted, HostedMut},
};
use handstamp_core::plan::{Remember, Replace};

use crate::{
    failure::Done,
    request::{
        aside::Claim,
        guarded::{Role, Whose},
        part::{self, PhpPart},
        php_cookie,
        slot::{NAMES, Slot},
    },
};

/// Notes the user at `handstamp.user_key`, which is empty for nobody. A change of user replaces the session.
pub(in crate::request) fn note_user(slot: &mut Slot, user: &[u8]) {
    let Some(guard) = slot.guarded.as_mut().filter(|guard| guard.is_open) else {
        return;
    };
    match guard.opened.role {
        Role::Own => {}
        Role::StandIn if !user.is_empty() => {
            guard.user = None;
            keep_stand_in(slot);
        }
        _ => return guard.opened.user = Some(user.into()),
    }
    follow_user(slot, user);
}

fn follow_user(slot: &mut Slot, user: &[u8]) {
    let user = String::from_utf8_lossy(user);
    let was_from_key = std::mem::replace(&mut slot.part.user_from_key, !user.is_empty());
    let guard = slot.guard();
    if user.is_empty() && was_from_key && guard.user.is_some() {
        guard.unset_user();
    } else if !user.is_empty() && guard.user.as_deref() != Some(&user) {
        guard.log_in(user.into());
    } else if was_from_key == user.is_empty() {
        guard.wish();
    }
}

/// Makes a stand-in the visitor's session. A login in one is taken for the second click of a double click,
/// and gets a session as the first did.
pub(in crate::request) fn keep_stand_in(slot: &mut Slot) {
    let guard = slot.guard();
    guard.opened.role = Role::Own;
    guard.hides_session = false;
    slot.part = PhpPart::named(guard.opened.id.clone());
}

/// Makes the session that the script has named the visitor's. The earlier one is replaced.
pub(in crate::request) async fn switch_to_aside(slot: &mut Slot) -> Done {
    let id = slot.guard().opened.id.clone();
    let own = slot.exchange.visit().session().await?.handle();
    // Another request may have been given the same ID since this one started with it.
    if (slot.owner_of(&id).await?).is_some_and(|owner| Some(owner) != own) {
        return Err(Error::Ended.into());
    }
    let earlier = std::mem::replace(&mut slot.part, PhpPart::named(id)).name;
    // A session that a remember-me key has just started has no PHP ID yet, and keeps its user.
    let is_replaced = !slot.stored_name.is_empty();
    slot.first_read = Some(Bytes::new());
    let guard = slot.guard();
    guard.opened.role = Role::Own;
    guard.note_earlier(earlier);
    guard.wish();
    if is_replaced {
        guard.unset_user();
    }
    if let Some(user) = guard.opened.user.take() {
        follow_user(slot, &user);
    }
    Ok(())
}

/// Stores all that must be stored before the reply's cookies are decided.
pub(in crate::request) async fn before_reply(slot: &mut Slot) -> Done {
    let opened = slot.guard().opened.clone();
    let is_sent = |slot: &Slot, id: &str| php_cookie::stated_life(&slot.setup.name, id).is_some();
    if let Role::Aside(claim) = opened.role
        && opened.was_writable
        && (!part::is_empty(&opened.data)
            || (matches!(claim, Claim::Free | Claim::Earlier) && is_sent(slot, &opened.id)))
    {
        switch_to_aside(slot).await?;
    }
    // A new session is of use only to a browser that gets its ID.
    if slot.stored_name.is_empty() && is_sent(slot, &slot.part.name) {
        let is_worthless =
            part::is_empty(&opened.data) && slot.exchange.may_overwrite_unseen_cookie();
        if slot.exchange.has_live_session() || (slot.guard().was_writable && !is_worthless) {
            slot.guard().wish();
        }
    }
    store(slot).await
}

/// Stores the request's pending changes to our session, if it has any.
pub(in crate::request) async fn store(slot: &mut Slot) -> Done {
    let Some(wish) = slot.guarded.as_mut().and_then(|guard| guard.wish.take()) else {
        return Ok(());
    };
    let mut session = slot.exchange.visit().session_mut().await?;
    let has_ended = session.stored_handle().is_none() && !slot.stored_name.is_empty();
    if has_ended || (session.has_successor() && !may_keep_id(slot, &session, &wish.user).await?) {
        session.discard().await;
        return Err(Error::Ended.into());
    }
    if wish.replace != Replace::No {
        session.regenerate(wish.replace)?;
    }
    match wish.user {
        Whose::AsIs => {}
        Whose::Nobodys => session.unset_user()?,
        Whose::Users(user) => session.login(user)?,
    }
    if wish.remember != Remember::AsIs {
        session.wish_for_key(wish.remember);
    }
    // Another script of the site may keep data here, through our own handler.
    slot.part.data = PhpPart::of(&session)?.unwrap_or_default().data;
    Ok(slot.save(session).await.map(drop)?)
}

/// Whether a request whose session has already been replaced may give its PHP ID to another successor. If
/// an earlier successor has that ID, only a login of the same user may share it, as after a double click.
async fn may_keep_id(slot: &Slot, leftover: &Session, user: &Whose) -> Result<bool, Error> {
    let manager = &slot.setup.manager;
    let owner = NAMES.target(manager, &slot.part.name).await?;
    let Some(owner) = owner.filter(|&owner| Some(owner) != leftover.stored_handle()) else {
        return Ok(owner.is_some() || slot.part.name != slot.stored_name);
    };
    let owner = manager.session(owner).await?;
    Ok(matches!(user, Whose::Users(user) if owner.is_some_and(|it| it.user() == Some(user))))
}
