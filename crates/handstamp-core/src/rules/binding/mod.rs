//! When a login is bound to a device, and what a request without a proof gets.
//!
//! A credential of a bound login counts only together with a fresh proof. Without one it is ignored: it opens no
//! session, ends none and raises no theft alarm.

#[cfg(feature = "device-binding")]
pub mod refresh;

use crate::{
    binding::{Kind, SignedTime},
    credential::Handle,
    plan::{Facts, Need, Notice, Phase, Plan, Refusal, Step, User},
    record::{
        Binding, BindingStage, DeviceRecord, KeyRecord, Record, SessionRecord,
        lifespan::{Absence, Authentication},
        login::list_of,
    },
    report::cause::Front,
    time::{Millis, Moment},
};

/// How long after a login its browser may register a key.
const OFFER: Millis = 60_000;
/// In place of the end of an offer that has not been made.
const NOT_YET: Millis = 0;
/// Bounds the lists that a refresh reads.
const MAX_LISTS: usize = 4;

/// What a request without a proof gets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MissingProof {
    /// The request is refused, so that the browser can retry with a proof or learn why it cannot.
    Refused(Refusal),
    /// It has no proof and is unlikely to get one, so it goes on without a session.
    NoSession,
}

/// When the best of these proofs for this binding ends.
fn proof_end(binding: &Binding, proofs: &[SignedTime]) -> Option<Millis> {
    let ends = proofs
        .iter()
        .map(|proof| proof.moment(&binding.secret, Kind::Proof));
    ends.flatten().max()
}

pub(super) fn has_proof(binding: &Binding, proofs: &[SignedTime], at: Moment<'_>) -> bool {
    proof_end(binding, proofs).is_some_and(|end| at.arrived < end)
}

/// Whether a request with these proofs needs no plan for its session's binding.
pub fn is_routine(binding: &Binding, proofs: &[SignedTime], at: Moment<'_>) -> bool {
    binding.is_confirmed() && has_proof(binding, proofs, at)
}

fn device<'a>(binding: &Binding, facts: &'a Facts) -> Result<Option<&'a DeviceRecord>, Need> {
    Ok(facts.record(binding.device())?.and_then(Record::as_device))
}

/// Returns since when the login needs proofs. Registering is not enough, as the browser may have missed the reply.
fn confirmed(binding: &Binding, facts: &Facts) -> Result<Option<Millis>, Need> {
    Ok(match binding.stage {
        BindingStage::Confirmed(since) => Some(since),
        // A record that cannot be read must not unbind its login.
        _ if facts.damage(binding.device())?.is_some() => Some(0),
        _ => device(binding, facts)?.and_then(|device| device.confirmed),
    })
}

/// What keeps the request from using a credential of this record, if anything.
pub(super) fn missing_proof(
    binding: Option<&Binding>,
    facts: &Facts,
) -> Result<Option<MissingProof>, Need> {
    missing_proof_if_enforced(binding.filter(|_| !facts.settings.is_watching), facts)
}

pub(super) fn missing_proof_if_enforced(
    binding: Option<&Binding>,
    facts: &Facts,
) -> Result<Option<MissingProof>, Need> {
    let (at, caller) = (facts.at(), &facts.caller);
    let is_lacking = |binding: &&Binding| !has_proof(binding, &caller.device.proofs, at);
    let Some(binding) = binding
        .filter(|_| facts.settings.binding.is_some())
        .filter(is_lacking)
    else {
        return Ok(None);
    };
    let Some(since) = confirmed(binding, facts)? else {
        return Ok(None);
    };
    let is_recent = |moment| at.arrived < at.graces_after(moment, 1) || caller.is_upload();
    let refusal = match proof_end(binding, &caller.device.proofs) {
        _ if caller.device.had_outage => Refusal::ProofUnavailable,
        // This upload has already been retried and outlasted that proof too, so another retry would not help.
        Some(_) if caller.is_upload() && caller.device.was_retried => Refusal::Ended,
        Some(_) if caller.is_upload() && caller.by_cookie => Refusal::ProofExpiredInUpload,
        Some(end) if caller.by_cookie && is_recent(end) => Refusal::ProofExpired,
        None if caller.device.may_retry && is_recent(since) => Refusal::ProofOnItsWay,
        _ => return Ok(Some(MissingProof::NoSession)),
    };
    Ok(Some(MissingProof::Refused(refusal)))
}

/// The answer to a request whose credential of this record lacks its proof.
pub(super) fn answer(handle: Handle, missing_proof: MissingProof) -> Plan {
    match missing_proof {
        MissingProof::NoSession => Plan::done(vec![
            Step::Tell(Notice::ProofMissing(handle)),
            Step::HoldNothing(Some(Absence::ProofMissing)),
        ]),
        MissingProof::Refused(refusal) => Plan::refused(refusal),
    }
}

/// Updates the binding of an accepted credential. An offer for which no browser registered in time is dropped.
pub(super) fn note(
    own: &mut Option<Box<Binding>>,
    handle: Handle,
    facts: &Facts,
) -> Result<Vec<Step>, Need> {
    let mut steps = Vec::new();
    let Some(binding) = own.as_mut() else {
        return Ok(steps);
    };
    let BindingStage::Offered(until, _) = binding.stage else {
        return Ok(steps);
    };
    match device(binding, facts)? {
        // The margin is for a registration that is being stored, or a server whose clock is behind.
        None if facts.now >= until.saturating_add(OFFER) => *own = None,
        Some(DeviceRecord {
            confirmed: Some(since),
            ..
        }) => binding.stage = BindingStage::Confirmed(*since),
        Some(device) if has_proof(binding, &facts.caller.device.proofs, facts.at()) => {
            let timing = facts.at().timing;
            let longest = match facts.settings.front {
                // There the record lasts as long as its session is listed.
                Front::Proxy => 0,
                _ => timing.remember.saturating_add(timing.absolute),
            };
            let confirmed = DeviceRecord {
                confirmed: Some(facts.now),
                // At the registration, a PHP app's own time limits were not known yet.
                expires: device.expires.max(facts.now.saturating_add(longest)),
                ..device.clone()
            };
            steps.push(facts.update_head(binding.device(), confirmed)?);
            steps.push(Step::Tell(Notice::DeviceBound(handle)));
            binding.stage = BindingStage::Confirmed(facts.now);
        }
        _ => {}
    }
    Ok(steps)
}

/// Copies a change of a session's binding to its key, so that lists show whether a remembered login is bound.
pub(super) fn tell_key(
    before: &SessionRecord,
    after: &SessionRecord,
    facts: &Facts,
) -> Result<Option<Step>, Need> {
    let Some(handle) = after.key.filter(|_| before.binding != after.binding) else {
        return Ok(None);
    };
    let told = |key: &KeyRecord| KeyRecord {
        binding: after.binding.clone(),
        ..key.clone()
    };
    let key = facts
        .key(handle)?
        .filter(|key| key.binding == before.binding);
    key.map(|key| facts.update_head(handle, told(key)))
        .transpose()
}

/// Returns the binding of a session that replaces `old`. Only a login with credentials is offered a new binding,
/// and not if the same user's login is already bound.
pub(super) fn of_successor(
    old: Option<&SessionRecord>,
    user: &User,
    facts: &Facts,
) -> Result<Option<Box<Binding>>, Need> {
    let earlier = old.and_then(|old| old.binding.clone());
    let identity = match user {
        User::Nobody => return Ok(None),
        User::LogIn(identity) if identity.by == Authentication::Credentials => identity,
        _ => return Ok(earlier),
    };
    if let Some(binding) =
        earlier.filter(|_| old.and_then(SessionRecord::user) == Some(&identity.user))
        && confirmed(&binding, facts)?.is_some()
    {
        return Ok(Some(binding));
    }
    offer(facts)
}

/// The binding that a session of the proxy's is offered at a password.
#[cfg(feature = "proxy")]
pub(super) fn offer_unless_bound(
    session: &SessionRecord,
    facts: &Facts,
) -> Result<Option<Box<Binding>>, Need> {
    match &session.binding {
        Some(binding) if confirmed(binding, facts)?.is_some() => Ok(None),
        _ => offer(facts),
    }
}

fn offer(facts: &Facts) -> Result<Option<Box<Binding>>, Need> {
    let Some(cookie) = facts.caller.device.cookie.clone() else {
        return Ok(None);
    };
    let until = match facts.caller.phase {
        Phase::Replied => NOT_YET,
        _ => facts.now.saturating_add(OFFER),
    };
    Ok(Some(Box::new(Binding {
        secret: facts.random()?.session.clone(),
        stage: BindingStage::Offered(until, cookie),
    })))
}

/// Starts the time of an offer that the reply to a late login could not carry.
pub(super) fn offer_late(binding: Option<&mut Binding>, now: Millis) {
    if let Some(BindingStage::Offered(until @ NOT_YET, _)) =
        binding.map(|binding| &mut binding.stage)
    {
        *until = now.saturating_add(OFFER);
    }
}

/// Returns until when the device's record may be needed: the end of the last session that this login could start.
pub(super) fn needed_until(session: &SessionRecord, at: Moment<'_>) -> Millis {
    if let Some(sealed) = &session.sealed {
        return sealed.listed_until;
    }
    let login = (session.identity.as_ref()).map_or(at.now, |identity| identity.at);
    let last_start = (session.life.deadline).max(login.saturating_add(at.timing.remember));
    last_start.saturating_add(session.limits.absolute(at.timing))
}

/// Updates the device's record for a new session, so that it lasts long enough and names the session's user list.
pub(super) fn follow(session: &SessionRecord, facts: &Facts) -> Result<Option<Step>, Need> {
    let Some((binding, user)) = session.binding.as_ref().zip(session.user()) else {
        return Ok(None);
    };
    let Some(device) = device(binding, facts)? else {
        return Ok(None);
    };
    let mut next = device.clone();
    next.expires = next.expires.max(needed_until(session, facts.at()));
    next.lists.retain(|&list| list != list_of(user));
    next.lists.insert(0, list_of(user));
    next.lists.truncate(MAX_LISTS);
    (next != *device)
        .then(|| facts.update_head(binding.device(), next))
        .transpose()
}
