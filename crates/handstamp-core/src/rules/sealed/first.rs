//! A session is stored when its cookies first come back, so a client that keeps none costs nothing.

use super::lists::bar_handle;
use crate::{
    credential::{
        Handle, Id, Locator, Nonce, Secret,
        lifecycle::{Generations, Stage},
    },
    format,
    plan::{Decision, Facts, Fate, Held, Intent, Need, Plan, SealedIntent, Step},
    record::{
        Sealed, SessionRecord,
        data::Data,
        lifespan::{Absence, OwnLimits},
    },
    seal::{Birth, Keys, ShownSeals},
    time::{Millis, Moment},
};

/// Whether this user, or everyone, has been revoked since then. A bar that cannot be read holds.
pub(super) fn is_barred(user: Option<&str>, since: Millis, facts: &Facts) -> Result<bool, Need> {
    let bar = facts.entry(bar_handle(user))?;
    Ok(bar.is_some_and(|bar| format::decode::<Millis>(&bar.data).map_or(true, |at| at >= since)))
}

/// The record of a session that is not stored, unless its time is up or it has been revoked.
fn unstored(
    (locator, nonce): (Locator, Nonce),
    secret: Secret,
    facts: &Facts,
) -> Result<Option<SessionRecord>, Need> {
    let birth = Birth::read(locator, nonce);
    let then = Moment {
        now: birth.arrived,
        ..facts.at()
    };
    let mut session = SessionRecord::new(
        secret,
        facts.caller.client.clone(),
        OwnLimits::default(),
        then,
    );
    session.life.active = birth.replied;
    session.ids = Generations {
        stage: Stage::Pinned(nonce),
        ..Generations::first(facts.now)
    };
    session.sealed = Some(Box::new(Sealed {
        first_id: nonce,
        first_until: birth.ends(),
        stored: facts.now,
        lifetime: birth.lifetime,
        has_id_come_back: false,
        has_sign: birth.has_sign,
        has_stream: false,
        marks: Default::default(),
        invitation: None,
        detours: Vec::new(),
        returned: 0,
        named: 0,
        listed_until: 0,
    }));
    let is_good = session.is_live(facts.at()) && !is_barred(None, birth.arrived, facts)?;
    Ok(is_good.then_some(session))
}

/// That of a first ID.
pub(super) fn of_id(id: &Id, keys: &Keys, facts: &Facts) -> Result<Option<SessionRecord>, Need> {
    (keys.secret_for(id)).map_or(Ok(None), |secret| {
        unstored((id.locator(), id.serial().nonce), secret, facts)
    })
}

/// That of first seals. Later ones never start a session, so a tombstone need outlast only these.
pub(super) fn of_seals(seals: &ShownSeals, facts: &Facts) -> Result<Option<SessionRecord>, Need> {
    match seals.first.as_deref() {
        Some((first, key)) if facts.entry(seals.handle)?.is_none() => unstored(
            (seals.locator, first.nonce),
            key.secret_of(seals.locator, first.nonce),
            facts,
        ),
        _ => Ok(None),
    }
}

/// The steps that read a bar again after a write. A revocation writes its bar first, so one of the two sees the other.
pub(super) fn confirmation(handle: Handle, user: Option<&str>, since: Millis) -> [Step; 2] {
    [
        Step::Forget(bar_handle(user)),
        Step::run(SealedIntent::Confirm(handle, user.map(Into::into), since)),
    ]
}

pub(super) fn store(handle: Handle, session: SessionRecord) -> Vec<Step> {
    let confirmation = confirmation(handle, None, session.life.created);
    [Step::Create(
        handle,
        session.into(),
        Data::default().encode(),
    )]
    .into_iter()
    .chain(confirmation)
    .collect()
}

pub(super) fn confirm(
    handle: Handle,
    user: Option<&str>,
    since: Millis,
    facts: &Facts,
) -> Decision {
    let end = Step::Run(Intent::End(handle, Fate::Tombstone(Absence::Revoked)));
    Ok(Plan::done(Vec::from_iter(
        is_barred(user, since, facts)?.then_some(end),
    )))
}

/// A device registers its key without cookies, so the session that invites it cannot wait for them.
pub(super) fn start(keys: &Keys, id: &Id, facts: &Facts) -> Decision {
    let Some(session) = of_id(id, keys, facts)? else {
        return Ok(Plan::done(Vec::new()));
    };
    let mut steps = store(id.handle(), session);
    steps.push(Step::Hold(Held {
        handle: id.handle(),
        id: Some(id.clone()),
        by_key: false,
    }));
    Ok(Plan::done(steps))
}

/// Whether the reply that began one session may have overwritten the ID of this other one in the same browser. Its request
/// was then under way together with the other's first or second.
pub(super) fn may_have_overwritten(later: Birth, (locator, sealed): (Locator, &Sealed)) -> bool {
    let earlier = Birth::read(locator, sealed.first_id);
    let overlaps = |start, end| later.arrived < end && start < later.replied;
    overlaps(earlier.arrived, earlier.replied) || overlaps(sealed.stored, sealed.stored)
}
