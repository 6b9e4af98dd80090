//! Which ID the app's handler is given, and whether the app may see what it has read.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use handstamp::{Error, Session, pipeline::Hosted};
use handstamp_core::rules::guard::is_stamped;

use super::adopt::{self, Chance};
use crate::{
    failure::{Done, Failure},
    rare::rarely,
    request::{
        aside::Claim,
        guarded::{Opened, Role},
        incoming::{Incoming, came_as_parameter},
        part::{self, PhpPart},
        slot::{NAMES, Slot},
    },
};

/// The ID that PHP has started with.
pub(super) struct Asked<'a> {
    /// The ID, which is empty if there is none.
    pub(super) id: &'a str,
    /// Whether it was made in this request.
    pub(super) is_made: bool,
}

/// The ID to give the handler, or `None` for a new one, and its role.
type Entry = (Option<String>, Role);

/// Decides which ID the handler is given, and notes it in `opened`.
pub(super) async fn open(slot: &mut Slot, asked: &Asked<'_>, incoming: &Incoming) -> Done {
    if slot.guarded.is_some() || slot.was_read {
        slot.exchange.refresh().await?;
    }
    let session = slot.exchange.visit().session().await?;
    follow(slot, &session)?;
    let is_own = !asked.id.is_empty() && asked.id == slot.part.name;
    if let Some(known) = slot.guard().aside(asked.id).filter(|_| !is_own).cloned() {
        slot.guard().open(known);
        return Ok(());
    }
    let (id, role) = if is_own {
        own(slot, &session).await?
    } else {
        rarely(|| not_own(slot, asked, incoming)).await?
    };
    slot.guard().open(Opened {
        asked: asked.id.into(),
        id: id.unwrap_or_default(),
        role,
        ..Opened::default()
    });
    Ok(())
}

/// Copies the stored user and PHP ID into the slot, unless this request has changes that are not stored yet.
fn follow(slot: &mut Slot, session: &Session) -> Done {
    let stored = PhpPart::of(session)?;
    if stored.is_none() && !slot.stored_name.is_empty() {
        slot.forget_guarded_session();
    }
    if slot.guard().wish.is_some() {
        return Ok(());
    }
    slot.guard().user = session.user().map(Into::into);
    if let Some(part) = stored {
        slot.stored_name.clone_from(&part.name);
        slot.part = part;
    }
    Ok(())
}

fn start_afresh(slot: &mut Slot) {
    slot.exchange.start_afresh();
    slot.forget_guarded_session();
}

fn new_visitor(slot: &mut Slot) -> Entry {
    // A session that a remember-me key has just started is waiting for its first ID.
    if !slot.stored_name.is_empty() {
        start_afresh(slot);
    }
    (None, Role::Own)
}

/// Chooses an empty session for a request that cannot use its own PHP ID. If it may have raced with a
/// login, it gets a stand-in, so that its reply does not overwrite the login's cookies.
fn without_data(slot: &mut Slot) -> Entry {
    if slot.exchange.may_have_crossed_login() {
        slot.guard().hides_session = true;
        (None, Role::StandIn)
    } else {
        new_visitor(slot)
    }
}

/// Lets the visitor's own ID through, unless a login has replaced the session and kept that ID. An attacker
/// may have planted the old cookie, and must not reach the logged-in data with it.
async fn own(slot: &mut Slot, session: &Session) -> Result<Entry, Error> {
    let id = slot.part.name.clone();
    if session.has_successor()
        && id == slot.stored_name
        && (slot.guard().refused.contains(&id)
            || NAMES.target(&slot.setup.manager, &id).await? != session.stored_handle())
    {
        return Ok(without_data(slot));
    }
    Ok((Some(id), Role::Own))
}

async fn not_own(
    slot: &mut Slot,
    asked: &Asked<'_>,
    incoming: &Incoming,
) -> Result<Entry, Failure> {
    let id = asked.id;
    let name = &slot.setup.name;
    let is_cookie = incoming.came_as_cookie(name, id);
    let is_parameter = came_as_parameter(name, id);
    let has_started = !slot.guard().opened.id.is_empty() && slot.guard().opened.role == Role::Own;
    if asked.is_made {
        return Ok((Some(id.into()), Role::Aside(Claim::Free)));
    }
    if id.is_empty() && has_started && !slot.part.name.is_empty() {
        return Ok((None, Role::Aside(Claim::Free)));
    }
    if id.is_empty() {
        return Ok(new_visitor(slot));
    }
    if is_cookie || (is_parameter && slot.part.name.is_empty()) {
        return brought(slot, id, incoming).await;
    }
    if is_parameter {
        return Ok((None, Role::Aside(Claim::Clients)));
    }
    chosen(slot, id).await
}

/// Handles a PHP ID from the client that does not match our cookie, or that came without our cookie.
async fn brought(slot: &mut Slot, id: &str, incoming: &Incoming) -> Result<Entry, Failure> {
    let chance = if slot.guard().refused.iter().any(|it| it == id) {
        Chance::None
    } else {
        adopt::chance(slot, id).await?
    };
    // HTTP and HTTPS each have their own cookie of ours, but share PHP's. A visit over HTTP may have overwritten it.
    let plain = (slot.setup.cookie().split_once('-')).filter(|(start, _)| start.starts_with("__"));
    let has_plain_session = plain.is_some_and(|(_, name)| incoming.cookie(name).is_some());
    match chance {
        Chance::Adoption => {
            start_afresh(slot);
            return Ok((Some(id.into()), Role::Brought));
        }
        Chance::Joined => slot.forget_guarded_session(),
        Chance::None if has_plain_session || slot.setup.regenerate_renews => {}
        Chance::None => slot.part.name.clear(),
    }
    let session = slot.exchange.visit().session().await?;
    if matches!(chance, Chance::Joined) {
        follow(slot, &session)?;
        // Marks ignore case and punctuation, so the ID must also match the session's exactly.
        if slot.part.name != id {
            slot.part.name.clear();
        }
    }
    if !slot.part.name.is_empty() {
        return Ok(own(slot, &session).await?);
    }
    let entry = new_visitor(slot);
    slot.guard().hides_session = slot.exchange.may_overwrite_unseen_cookie();
    Ok(entry)
}

/// The script has passed an ID of its own to `session_id()`.
async fn chosen(slot: &mut Slot, id: &str) -> Result<Entry, Failure> {
    static WARNED: AtomicBool = AtomicBool::new(false);
    let claim = match slot.owner_of(id).await? {
        Some(owner) => Claim::Taken(owner),
        _ if is_stamped(id) || slot.guard().refused.iter().any(|it| it == id) => Claim::Clients,
        _ => return Ok((Some(id.into()), Role::Chosen)),
    };
    if !WARNED.swap(true, Relaxed) {
        tracing::warn!(
            "a script asked for a session that is not its visitor's, and was given an empty one; \
             see handstamp.dangerous_open_by_session_id"
        );
    }
    Ok((None, Role::Aside(claim)))
}

/// Notes what the handler has read. `id` differs from the opened one if the guard asked for a new ID, or if
/// strict mode made PHP replace one that the handler does not know.
pub(super) async fn read(slot: &mut Slot, id: &str, data: &[u8]) -> Done {
    let mut opened = slot.guard().opened.clone();
    if opened.id != id {
        opened.role = match opened.role {
            Role::Own if !opened.id.is_empty() && opened.id == slot.stored_name => {
                slot.exchange.refresh().await?;
                without_data(slot).1
            }
            Role::Brought => Role::Own,
            Role::Chosen | Role::Aside(Claim::Earlier) => Role::Aside(Claim::Free),
            role => role,
        };
        opened.id = id.into();
        if opened.role == Role::Own {
            slot.part.name = id.into();
        }
    }
    opened.data = Bytes::copy_from_slice(data);
    if opened.role == Role::Own && slot.first_read.is_none() {
        slot.first_read = Some(opened.data.clone());
    }
    slot.guard().opened = opened;
    Ok(())
}

/// What becomes of the data that the handler has read.
pub(super) enum Verdict {
    Show,
    /// PHP starts again, and the app sees none of it.
    StartAgain,
    /// The handler deletes the data, and then PHP starts again.
    Delete,
}

/// Decides whether the app may see the data that the handler has read. `user` is the user in that data.
pub(super) async fn accept(slot: &mut Slot, user: Option<&[u8]>) -> Result<Verdict, Failure> {
    let Opened { id, role, data, .. } = slot.guard().opened.clone();
    let is_empty = part::is_empty(&data);
    let found = user.map(String::from_utf8_lossy);
    let user = found.as_deref().filter(|user| !user.is_empty());
    let is_accepted = match role {
        Role::Own if id == slot.stored_name => {
            let expected = slot.guard().user.clone();
            let is_other = found.is_some()
                && user != expected.as_deref()
                && (user.is_some() || slot.part.user_from_key);
            still_owns(slot, is_other, is_empty).await?
        }
        Role::Brought if is_empty => false,
        Role::Brought => {
            if !rarely(|| adopt::adopt(slot, &id, user)).await? {
                // If the ID has a mark now, the next start decides by that, since another tab may have adopted it.
                let is_marked = slot.setup.manager.mark_of(&id).await?.is_some();
                slot.guard().refused.extend((!is_marked).then_some(id));
                return Ok(Verdict::StartAgain);
            }
            slot.first_read = Some(data);
            slot.guard().opened.role = Role::Own;
            true
        }
        Role::Chosen if is_empty || adopt::for_script(slot, &id, user).await? => {
            slot.guard().opened.role = Role::Aside(Claim::Free);
            true
        }
        // An app may compute its IDs, so data that an ended session has left must not block an ID for ever.
        Role::Chosen
            if slot.guard().is_open
                && !std::mem::replace(&mut slot.guard().has_deleted, true)
                && slot.setup.manager.mark_of(&id).await?.is_some() =>
        {
            return Ok(Verdict::Delete);
        }
        Role::Chosen => false,
        _ => true,
    };
    if is_accepted {
        return Ok(Verdict::Show);
    }
    slot.guard().refused.push(id);
    Ok(Verdict::StartAgain)
}

/// Whether the data is still this request's to see. Another request may have logged in or out while this
/// one waited for the handler's lock.
async fn still_owns(slot: &mut Slot, has_other_user: bool, is_empty: bool) -> Result<bool, Error> {
    if has_other_user {
        slot.exchange.refresh().await?;
    }
    if slot.exchange.has_live_session() {
        return Ok(true);
    }
    match slot.exchange.visit().session().await?.handle() {
        Some(_) => Ok(!has_other_user && !is_empty),
        None => Err(Error::Ended),
    }
}
