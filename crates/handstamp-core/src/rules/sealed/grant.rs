//! Which seals reach the app, once a request has its session.
//!
//! Parallel first requests each begin a session. The browser keeps one ID, so seals whose own session has never come back
//! *join* the session that they come back with. A pointer then stands in their session's place.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{csrf, first, open::live};
use crate::{
    credential::{Handle, Locator},
    format,
    plan::{
        Brought, Decision, Facts, Fate, Intent, Need, News, Plan, Pointer, Retention, SealedIntent,
        Step,
    },
    record::{Record, Sealed, SessionRecord, lifespan::Absence},
    seal::{Birth, Grant, ShownSeals},
    time::{DAY, Millis},
};

/// The data of such a pointer. The order of fields is the stored format.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Joining {
    pub(super) at: Millis,
    until: Millis,
}

pub(super) fn joining(pointer: Handle, facts: &Facts) -> Result<Joining, Need> {
    Ok((facts.entry(pointer)?)
        .and_then(|entry| format::decode(&entry.data).ok())
        .unwrap_or_default())
}

/// The session that the seals of this one belong to now. One that others have joined may have joined another.
pub(super) fn target(mut handle: Handle, facts: &Facts) -> Result<Handle, Need> {
    for _ in 0..8 {
        let Some(&Record::Pointer(Some(next))) = facts.record(handle)? else {
            break;
        };
        handle = next;
    }
    Ok(handle)
}

pub(super) fn needs_no_id(sealed: &Sealed, facts: &Facts) -> bool {
    !sealed.has_id_come_back || facts.settings.is_watching
}

fn birth(seals: &ShownSeals) -> Option<Birth> {
    Some(Birth::read(seals.locator, seals.first.as_ref()?.0.nonce))
}

/// The user whom first seals name, and when.
fn first_user(seals: &ShownSeals) -> Option<(&str, Millis)> {
    Some((
        seals.first.as_ref()?.0.user.as_deref()?,
        birth(seals)?.arrived,
    ))
}

/// The same, if the session has not heard of anyone since.
pub(super) fn unheard_user<'a>(
    seals: &'a ShownSeals,
    sealed: &Sealed,
) -> Option<(&'a str, Millis)> {
    first_user(seals).filter(|&(_, since)| sealed.named < since)
}

fn point(from: Handle, to: Handle, joining: Joining, facts: &Facts) -> Result<Step, Need> {
    let pointer = Pointer::new(from, Some(to), Retention::until(joining.until));
    facts.point(Pointer {
        data: format::encode(&joining, 24),
        ..pointer
    })
}

/// The next step by which these seals join a session, or keep their pointer for as long as they live.
fn join(
    seals: &ShownSeals,
    (handle, session): (Handle, &SessionRecord),
    facts: &Facts,
) -> Result<Option<Step>, Need> {
    let (target, at) = (target(seals.handle, facts)?, facts.now);
    let needed = seals
        .lifetime
        .ends(at)
        .max(birth(seals).map_or(0, Birth::ends));
    let until = needed.saturating_add(DAY);
    // In a browser's session, a script whose seals have been stolen would pass for a passenger, and end nothing.
    let may_join = |other: &SessionRecord| {
        other.secret.is_browser_login() || !session.secret.is_browser_login()
    };
    if first::of_seals(seals, facts)?.is_some_and(|other| may_join(&other)) {
        return point(seals.handle, handle, Joining { at, until }, facts).map(Some);
    } else if target == handle {
        let known = joining(seals.handle, facts)?;
        let is_short = seals.handle != handle && known.until < needed;
        return is_short
            .then(|| point(seals.handle, handle, Joining { until, ..known }, facts))
            .transpose();
    }
    // Its seals alone have come before. If it stayed apart, whoever has planted them would outlast this browser's login.
    let Some((other, sealed)) =
        live(target, facts)?.filter(|(other, sealed)| !sealed.has_id_come_back && may_join(other))
    else {
        return Ok(None);
    };
    if let Some(user) = other.user().filter(|&user| session.user() != Some(user)) {
        let since = (session.sealed.iter()).fold(facts.arrived, |since, own| since.max(own.named));
        return Ok(Some(Step::run(SealedIntent::Note(
            handle,
            News::of_first(Some((user, since)), true),
        ))));
    }
    let until = until.max(sealed.first_until).max(sealed.lifetime.ends(at));
    point(target, handle, Joining { at, until }, facts).map(Some)
}

pub(super) fn grant(
    brought: &Arc<Brought>,
    (handle, own): (Handle, Locator),
    facts: &Facts,
) -> Decision {
    let again = |steps| {
        Ok(Plan::next(
            steps,
            SealedIntent::Grant(brought.clone(), handle, own).into(),
        ))
    };
    let Some((session, sealed)) = live(handle, facts)? else {
        // Another request may just have made it join another.
        let has_joined = target(handle, facts)? != handle;
        let steps = Step::lose_session(Absence::Unknown);
        return Ok(if has_joined {
            Plan::next(steps, SealedIntent::Open(brought.clone()).into())
        } else {
            Plan::done(steps)
        });
    };
    let mut grant = Grant {
        own: Some(own),
        ..Grant::default()
    };
    let (mut steps, mut detours) = (Vec::new(), Vec::new());
    for seals in &brought.jar.shown_seals {
        let target = target(seals.handle, facts)?;
        let user = unheard_user(seals, sealed);
        // What this session has heard says nothing about seals that have yet to join it.
        let is_new = facts.entry(seals.handle)?.is_none();
        if let Some((user, since)) = user.or(first_user(seals).filter(|_| is_new))
            && first::is_barred(Some(user), since, facts)?
        {
            if seals.handle == handle {
                return again(vec![Step::Run(Intent::End(
                    handle,
                    Fate::Tombstone(Absence::Revoked),
                ))]);
            }
        } else if let Some(step) = join(seals, (handle, session), facts)? {
            return again(vec![step]);
        } else if target == handle {
            let has_sign = !sealed.has_sign && birth(seals).is_some_and(|birth| birth.has_sign);
            if user.is_some() || has_sign {
                return again(vec![Step::run(SealedIntent::Note(
                    handle,
                    News::of_first(user, has_sign),
                ))]);
            }
            // One that has joined gives the request no other seals of that session.
            if seals.locator == own || Handle::of(own) == handle || needs_no_id(sealed, facts) {
                grant.open.push(seals.locator);
            } else {
                grant.spared.push(seals.locator);
            }
            detours.extend(seals.first.as_ref().and_then(|first| first.0.detour));
        } else if facts.settings.is_watching && live(target, facts)?.is_some() {
            grant.open.push(seals.locator);
        }
    }
    if let Some(rest) =
        (brought.forgery).and_then(|it| csrf::after_return(sealed, &detours, it, facts.arrived))
    {
        steps.push(facts.update_head(
            handle,
            SessionRecord {
                sealed: Some(Box::new(rest)),
                ..session.clone()
            },
        )?);
        grant.is_expected = true;
    }
    steps.push(Step::Grant(Box::new(grant)));
    Ok(Plan::done(steps))
}
