//! Which session `session_start()` gives. Our cookie decides, and PHP's ID may be anyone's invention.

use handstamp::{Handle, pipeline::HostedMut};

use super::{
    adopt::adopt,
    aside::{Aside, Claim},
    derived::StandIn,
    incoming::{Incoming, came_as_parameter, is_name},
    part::PhpPart,
    slot::{NAMES, Slot},
};
use crate::{
    facts::is_web,
    failure::{Done, Failure},
    rare::rarely,
    settings,
};

#[repr(C)]
#[derive(Clone, Copy, PartialEq)]
#[allow(dead_code, reason = "C makes them")]
pub(crate) enum Access {
    Write,
    /// `read_and_close`
    Read,
}

/// Who has asked for a new ID.
#[repr(C)]
#[derive(Clone, Copy, PartialEq)]
#[allow(dead_code, reason = "C makes them")]
pub(crate) enum Maker {
    Php,
    /// By `session_create_id()`.
    Script,
}

/// Where PHP got the ID that it starts with.
#[repr(C)]
#[derive(Clone, Copy, PartialEq)]
#[allow(dead_code, reason = "C makes them")]
pub(crate) enum IdSource {
    /// From `session_id()`, or an earlier start.
    Preset,
    /// From the request, or the save handler.
    Found,
}

pub(super) struct Asked<'a> {
    pub(super) id: &'a str,
    /// What a subclass of `SessionHandler` has made of the ID.
    pub(super) key: &'a str,
    pub(super) source: IdSource,
    /// Set if it was made in this request.
    pub(super) maker: Option<Maker>,
    /// Whether it is the ID of one of the visitor's sessions in this request, or their cookie's.
    pub(super) is_visitors: bool,
    pub(super) access: Access,
}

fn is_strict() -> bool {
    settings::is_on(&settings::current("session.use_strict_mode"))
}

pub(super) async fn start(slot: &mut Slot, asked: &Asked<'_>, incoming: &Incoming) -> Done {
    let opens_by_id = slot.setup.open_by_name || !is_web();
    let is_preset = !opens_by_id && asked.source == IdSource::Preset && asked.maker.is_none();
    let renames = is_preset && !asked.is_visitors && rarely(|| was_refused(slot, asked.id)).await?;
    if !opens_by_id
        && !renames
        && let Some(mut aside) = aside(slot, asked).await?
    {
        aside.was_writable |= asked.access == Access::Write;
        slot.asides.open(aside);
        return Ok(());
    }
    slot.asides.leave();
    let is_first = !std::mem::replace(&mut slot.was_read, true) && is_web();
    if !is_first {
        // A long poll starts again and again, to see what other requests have written.
        rarely(|| slot.exchange.refresh()).await?;
    }
    let mut keeps_id = asked.maker.is_some();
    if is_first && would_start_afresh(slot, asked, incoming).await? {
        slot.exchange.start_afresh();
    } else if opens_by_id {
        keeps_id |= rarely(|| find_by_id(slot, asked, incoming)).await?;
    } else if is_first && asked.maker.is_none() && slot.setup.adopt.is_some() {
        rarely(|| adopt(slot, asked.id, asked.key)).await?;
    }
    let naming = open(slot, asked, keeps_id.then_some(asked.id)).await?;
    // Without the lock the new ID could not be stored, so a script that only reads keeps the stand-in.
    if renames && slot.locked.is_some() {
        slot.part.name = asked.id.into();
    } else if is_preset && naming == Naming::New && slot.part.name != asked.id && is_name(asked.id)
    {
        slot.stand_in = Some(StandIn::new(&slot.part.name, asked.id));
    }
    Ok(())
}

/// Whether the visitor's session has a [stand-in](super::derived) for this ID, which it can now be given.
async fn was_refused(slot: &Slot, id: &str) -> Result<bool, Failure> {
    if !is_name(id) || is_strict() || slot.has_aside(id) || came_as_parameter(&slot.setup.name, id)
    {
        return Ok(false);
    }
    let session = slot.exchange.visit().session().await?;
    let Some(part) = PhpPart::of(&session)? else {
        return Ok(false);
    };
    // Another tab may just have given the ID to this same session.
    let is_free = |owner: Option<Handle>| owner.is_none() || owner == session.handle();
    Ok(StandIn::new(&part.name, id).is_noted(&session).await? && is_free(slot.owner_of(id).await?))
}

async fn visitors_name(slot: &Slot) -> Result<Option<String>, Failure> {
    let session = slot.exchange.visit().session().await?;
    Ok(PhpPart::of(&session)?.map(|part| part.name))
}

/// The session that the script has named, if that is not its visitor's.
async fn aside(slot: &mut Slot, asked: &Asked<'_>) -> Result<Option<Aside>, Failure> {
    if let Some(known) = slot.asides.take(asked.id) {
        return Ok(Some(known));
    }
    match asked.maker {
        Some(Maker::Php) => Ok(None),
        None if asked.is_visitors || !is_name(asked.id) => Ok(None),
        _ => rarely(|| new_aside(slot, asked)).await,
    }
}

async fn new_aside(slot: &mut Slot, asked: &Asked<'_>) -> Result<Option<Aside>, Failure> {
    let id = asked.id;
    let is_clients = came_as_parameter(&slot.setup.name, id) && asked.maker.is_none();
    if asked.maker.is_none() && !slot.was_read {
        adopt(slot, id, asked.key).await?;
    }
    let own = visitors_name(slot).await?;
    let travels_in_urls = slot.exchange.id_field().is_some();
    if own.as_deref() == Some(id) || (is_clients && (own.is_none() || travels_in_urls)) {
        return Ok(None);
    }
    let claim = if is_clients {
        Claim::Clients
    } else {
        match slot.owner_of(id).await? {
            Some(handle) => Claim::Taken(handle),
            _ => Claim::Free,
        }
    };
    // Strict mode is the app's own wish that only IDs which PHP has made are used.
    let is_refused = asked.maker.is_none() && asked.source == IdSource::Preset && is_strict();
    let name = if claim == Claim::Free && !is_refused {
        id.into()
    } else {
        slot.setup.new_php_id()?
    };
    Ok(Some(Aside::new(id.into(), name, claim)))
}

/// Whether PHP would have given this visitor a new session, although our cookie came.
async fn would_start_afresh(
    slot: &Slot,
    asked: &Asked<'_>,
    incoming: &Incoming,
) -> Result<bool, Failure> {
    let setup = &slot.setup;
    let referer = incoming
        .parts
        .headers
        .get(http::header::REFERER)
        .filter(|referer| !referer.is_empty());
    if !setup.referer_check.is_empty()
        && referer.is_some_and(|referer| {
            !String::from_utf8_lossy(referer.as_bytes()).contains(&setup.referer_check)
        })
    {
        return Ok(true);
    }
    // Some apps log out only by deleting PHP's cookie.
    let lacks_name = asked.maker.is_some()
        && incoming.cookie(&setup.name).is_none()
        && incoming.cookie(setup.cookie()).is_some();
    Ok(lacks_name && visitors_name(slot).await?.is_some())
}

/// Lets PHP's ID choose the session. Says whether the app's ID may name a new one.
async fn find_by_id(
    slot: &mut Slot,
    asked: &Asked<'_>,
    incoming: &Incoming,
) -> Result<bool, Failure> {
    let id = asked.id;
    let is_made = asked.maker.is_some();
    let is_apps =
        !is_made && incoming.cookie(&slot.setup.name).as_deref() != Some(id) && is_name(id);
    let stays = (visitors_name(slot).await?).is_some_and(|own| own == id || (is_web() && !is_apps));
    if stays || (!is_made && NAMES.open(&slot.exchange, id).await?) {
        return Ok(false);
    }
    if is_apps || !is_web() {
        slot.exchange.start_afresh();
    }
    let may_name = is_apps && !is_strict();
    if may_name || (is_web() && !is_made) {
        adopt(slot, id, asked.key).await?;
    }
    Ok(may_name)
}

/// Where a session that has been opened has its name from.
#[derive(PartialEq)]
enum Naming {
    Stored,
    New,
}

/// Reads or locks the request's session. A new one gets `name`, or else one that we make.
async fn open(slot: &mut Slot, asked: &Asked<'_>, name: Option<&str>) -> Result<Naming, Failure> {
    // The app has switched to a new ID, and so must not be given the visitor's data.
    let is_meant = |part: &PhpPart| asked.maker != Some(Maker::Script) || part.name == asked.id;
    // An earlier start of this request may have named a session that is not stored yet.
    let is_unstored = slot.part.name == asked.id && slot.stored_name != asked.id;
    let setup = slot.setup.clone();
    let named = |part: Option<PhpPart>| -> Result<_, Failure> {
        if let Some(part) = part.filter(is_meant) {
            return Ok((part, Naming::Stored));
        }
        let name = name.or(is_unstored.then_some(asked.id));
        let name = name.map_or_else(|| setup.new_php_id(), |name| Ok(name.into()))?;
        Ok((PhpPart::named(name), Naming::New))
    };
    let naming;
    if asked.access == Access::Read {
        let session = slot.exchange.visit().session().await?;
        let part = PhpPart::of(&session)?;
        // A session that a remember-me key has started needs the lock once, to get its name.
        if part.is_some() || session.handle().is_none() {
            (slot.part, naming) = named(part)?;
            return Ok(naming);
        }
    }
    let session = slot
        .locked
        .insert(slot.exchange.visit().session_mut().await?);
    let part = PhpPart::of(session)?;
    let is_new = session.handle().is_none();
    slot.written = !is_new && part.is_none();
    if let Some(part) = &part {
        slot.stored_name.clone_from(&part.name);
        if !is_meant(part) {
            session.unset_user()?;
        }
    }
    (slot.part, naming) = named(part)?;
    if is_new && name.is_some() && asked.maker.is_none() {
        rarely(|| claim_name(slot)).await?;
    }
    Ok(naming)
}

/// Stores a new session under a name that the app chose, or joins that of a script which was faster.
async fn claim_name(slot: &mut Slot) -> Done {
    let Some(mut session) = slot.locked.take() else {
        return Ok(());
    };
    slot.part.put(&mut session);
    let saved = session.commit().await?;
    let name = slot.part.name.clone();
    if saved.handle().is_some() && !NAMES.give(&saved, &name).await? {
        saved.destroy().await?;
        NAMES.open(&slot.exchange, &name).await?;
    }
    if let Some(part) = PhpPart::of(
        slot.locked
            .insert(slot.exchange.visit().session_mut().await?),
    )? {
        slot.part = part;
        slot.stored_name = name;
    }
    Ok(())
}
