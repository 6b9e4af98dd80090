//! Taking over an ID from before the guard, so that switching it on logs nobody out.

use std::time::{Duration, SystemTime};

use handstamp::{Error, pipeline::Mark};
use handstamp_core::rules::guard::may_predate;

use crate::{
    failure::Failure,
    request::{
        part::PhpPart,
        php_cookie::Life,
        slot::{NAMES, Slot},
    },
};

/// What can be done with a PHP ID that the client sent without a matching cookie of ours.
pub(super) enum Chance {
    None,
    /// It can be adopted, if the handler has data for it.
    Adoption,
    /// Another tab has just adopted it, and this request now has that session.
    Joined,
}

fn is_open(slot: &Slot, beyond: Duration) -> bool {
    (slot.setup.adopt_until).is_some_and(|until| SystemTime::now() < until + beyond)
}

pub(super) async fn chance(slot: &Slot, id: &str) -> Result<Chance, Error> {
    let manager = &slot.setup.manager;
    let grace = Duration::from_millis(manager.settings().timing.grace);
    if !is_open(slot, grace) || !may_predate(id) {
        return Ok(Chance::None);
    }
    Ok(match manager.mark_of(id).await? {
        Some(Mark::AdoptedBy(session)) if slot.exchange.join_adopted(session).await? => {
            Chance::Joined
        }
        // This cross-site request must not be sent our cookie, so it would waste the ID's only adoption.
        None if slot.exchange.may_overwrite_unseen_cookie() => Chance::None,
        // Our own handler may have issued it, to another script of the site.
        None if NAMES.target(manager, id).await?.is_some() => Chance::None,
        None if is_allowed(slot, None).await? => Chance::Adoption,
        _ => Chance::None,
    })
}

async fn is_allowed(slot: &Slot, user: Option<&str>) -> Result<bool, Error> {
    Ok(is_open(slot, Duration::ZERO) && !slot.setup.manager.is_adoption_barred(user).await?)
}

/// Adopts an ID that the script has chosen, which is possible only once. Returns false if it cannot be adopted.
pub(super) async fn for_script(slot: &Slot, id: &str, user: Option<&str>) -> Result<bool, Error> {
    Ok(may_predate(id)
        && is_allowed(slot, user).await?
        && slot.setup.manager.mark(id, None).await?)
}

/// Gives the request a session that owns the client's ID. Returns false if PHP must start again with a new ID.
pub(super) async fn adopt(slot: &mut Slot, id: &str, user: Option<&str>) -> Result<bool, Failure> {
    let manager = slot.setup.manager.clone();
    if !is_allowed(slot, user).await? {
        manager.mark(id, None).await?;
        return Ok(false);
    }
    // The lifetime of PHP's cookie is unknown. Ours is useless without it, so it is safe for ours to last longer.
    let absolute = Duration::from_millis(manager.settings().timing.absolute);
    slot.part = PhpPart {
        cookie_life: Life::Until(SystemTime::now() + absolute),
        user_from_key: user.is_some(),
        ..PhpPart::named(id.into())
    };
    let mut session = slot.exchange.visit().session_mut().await?;
    if let Some(user) = user {
        session.assume_user(user)?;
    }
    slot.part.put(&mut session);
    let saved = session.commit().await?;
    let handle = saved.handle().ok_or(Error::Ended)?;
    // Check again now that the session is stored. A concurrent revocation has then either barred this
    // adoption, or will find the session.
    if manager.mark(id, Some(handle)).await? && is_allowed(slot, user).await? {
        slot.take_name(&saved).await?;
        slot.guard().user = user.map(Into::into);
        return Ok(true);
    }
    manager.end_session(handle).await?;
    slot.exchange.withhold_cookies();
    slot.exchange.start_afresh();
    slot.part = PhpPart::default();
    Ok(false)
}
