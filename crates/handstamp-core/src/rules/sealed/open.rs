//! From the ID and the seals that a request brings to the session that it has.

use std::sync::Arc;

use super::{first, grant, marks::Lag};
use crate::{
    credential::{Handle, Id, Locator, Serial, lifecycle::Standing},
    plan::{
        Activity, Brought, Decision, Facts, Fate, Held, Intent, Need, Notice, Outgoing, Plan,
        Refusal, SealedIntent, Source, Step, Then,
    },
    record::{Mark, Record, Sealed, SessionRecord, lifespan::Absence},
    report::cause::Cause,
    request::presented::Presented,
    rules::{
        binding::{self, MissingProof},
        credentials::{
            arrival,
            verdict::{self, Cookie, Judged, Verdict},
        },
    },
    seal::{Birth, Grant},
    time::Moment,
};

impl Brought {
    /// Keeps the IDs of one session. A browser may have two, if one is `Partitioned`, and its seals say which is meant.
    pub fn choose(&self, Presented { ids, .. }: &mut Presented) {
        if ids.len() > 1 {
            let is_named = |id: &&Id| {
                self.jar
                    .shown_seals
                    .iter()
                    .any(|seals| seals.locator == id.locator())
            };
            let chosen = ids.iter().find(is_named).unwrap_or(&ids[0]).locator();
            ids.retain(|id| id.locator() == chosen);
        }
    }

    /// A forged request keeps no session alive.
    pub fn activity(&self) -> Activity {
        self.forgery.map_or(Activity::Counts, |_| Activity::Ignored)
    }

    /// What the usual request is granted: one whose ID is routine, and that has nothing else to decide.
    pub fn routine(
        &self,
        id: &Id,
        session: &SessionRecord,
        shown: &[Mark],
        at: Moment<'_>,
    ) -> Option<Grant> {
        let (sealed, own) = (session.sealed.as_deref()?, id.locator());
        let is_routine = self.forgery.is_none()
            && sealed.has_id_come_back
            && sealed.invitation.is_none()
            && sealed.lag(shown, at) == Lag::None
            && sealed.new_marks(shown).next().is_none()
            && (self.jar.shown_seals.iter())
                .all(|seals| seals.locator == own && grant::unheard_user(seals, sealed).is_none());
        is_routine.then(|| Grant {
            open: vec![own],
            own: Some(own),
            ..Grant::default()
        })
    }

    /// What a request gets that the rules have refused. Its reply leaves its cookies alone.
    pub fn refused(&self, ids: &Presented) -> Grant {
        Grant {
            spared: self
                .jar
                .shown_seals
                .iter()
                .map(|seals| seals.locator)
                .collect(),
            own: ids.ids.first().map(Id::locator),
            ..Grant::default()
        }
    }
}

/// A session of the proxy's, in any state.
pub(super) fn sealed(
    handle: Handle,
    facts: &Facts,
) -> Result<Option<(&SessionRecord, &Sealed)>, Need> {
    Ok((facts.session(handle)?).and_then(|session| Some((session, session.sealed.as_deref()?))))
}

pub(super) fn live(
    handle: Handle,
    facts: &Facts,
) -> Result<Option<(&SessionRecord, &Sealed)>, Need> {
    Ok(sealed(handle, facts)?.filter(|(session, _)| session.is_live(facts.at())))
}

fn end(handle: Handle) -> Vec<Step> {
    vec![
        Step::Tell(Notice::ObsoleteId(handle, Cause::EarlierCopy)),
        Step::Run(Intent::End(handle, Fate::Tombstone(Absence::Obsolete))),
    ]
}

/// The answer to cookies from before a login or a logout. They may have been planted, so nobody is accused.
fn too_late(
    handle: Handle,
    session: &SessionRecord,
    brought: &Arc<Brought>,
    facts: &Facts,
) -> Plan {
    let steps = if !session.is_live(facts.at()) {
        Vec::new()
    } else if facts.caller.is_passenger_of(&session.secret) {
        vec![Step::Tell(Notice::ObsoleteId(handle, Cause::Passenger))]
    } else if facts.caller.is_upload() {
        return Plan::refused(Refusal::Ended);
    } else {
        end(handle)
    };
    Plan::next(steps, SealedIntent::OpenBySeals(brought.clone()).into())
}

pub(super) fn open(brought: &Arc<Brought>, facts: &Facts) -> Decision {
    let id = facts.caller.ids.ids.first();
    for handle in
        (brought.jar.shown_seals.iter().map(|seals| seals.handle)).chain(id.map(Id::handle))
    {
        if let Some(damage) = facts.damage(handle)? {
            return Ok(Plan::refused(Refusal::Unreadable(handle, damage)));
        }
    }
    let Some(id) = id else {
        return by_seals(brought, facts);
    };
    if let Some(found) = sealed(id.handle(), facts)? {
        return by_id(id.handle(), found, brought, facts);
    } else if brought.keys.secret_for(id).is_none() {
        return by_seals(brought, facts);
    } else if let Some(plan) = in_place_of_first_id(id, brought, facts)? {
        return Ok(plan);
    }
    match (
        facts.record(id.handle())?,
        first::of_id(id, &brought.keys, facts)?,
    ) {
        (Some(Record::Pointer(_)), _) => after_joining(id, brought, facts),
        (None, Some(mut session)) => {
            session
                .sealed
                .iter_mut()
                .for_each(|sealed| sealed.has_id_come_back = true);
            Ok(Plan::next(
                first::store(id.handle(), session),
                SealedIntent::Open(brought.clone()).into(),
            ))
        }
        _ => by_seals(brought, facts),
    }
}

fn by_id(
    handle: Handle,
    (session, sealed): (&SessionRecord, &Sealed),
    brought: &Arc<Brought>,
    facts: &Facts,
) -> Decision {
    let (at, mut shown) = (facts.at(), brought.jar.shown(&session.secret));
    let lag = if facts.settings.is_watching {
        Lag::None
    } else {
        sealed.lag(&shown, at)
    };
    let is_shown = |mark: &Mark| shown.last() >= Some(mark);
    let lacks_mark = lag != Lag::None || sealed.invitation.is_some_and(|mark| !is_shown(&mark));
    let id = match verdict::judge_all(Cookie::Id, facts)? {
        // Whoever has bound the session has made a sign, so this may be its owner, who could not end it otherwise.
        Judged::Unproven(_, MissingProof::NoSession) if lacks_mark => {
            return Ok(too_late(handle, session, brought, facts));
        }
        Judged::Open(_) if lag == Lag::Late => {
            return Ok(too_late(handle, session, brought, facts));
        }
        Judged::Dead(dead)
            if lag == Lag::Late && matches!(dead[..], [(_, Verdict::Obsolete(_)), ..]) =>
        {
            return Ok(too_late(handle, session, brought, facts));
        }
        Judged::Open(id) => id,
        // Its cookies have run out, which is no limit of ours.
        _ if sealed.lifetime.ends(session.life.active) <= at.now => {
            return by_seals(brought, facts);
        }
        _ => {
            let open = Step::Run(Intent::Open(brought.activity()));
            return Ok(Plan::next(
                vec![open],
                SealedIntent::OpenBySeals(brought.clone()).into(),
            ));
        }
    };
    let mut noted = Sealed {
        has_id_come_back: true,
        ..sealed.clone()
    };
    // A proof shows the mark of its invitation, or a thief could bind the session and keep that mark to himself.
    let is_proven = (session.binding.as_ref())
        .is_some_and(|binding| binding::has_proof(binding, &facts.caller.device.proofs, at));

    let invitation = noted
        .invitation
        .take_if(|mark| is_proven || session.binding.is_none() || is_shown(mark));
    let implied = invitation.filter(|mark| is_proven && !is_shown(mark));
    shown.extend(implied);

    if !noted.take_marks(&shown, at) {
        return Ok(too_late(handle, session, brought, facts));
    }
    if noted != *sealed {
        let noted = SessionRecord {
            sealed: Some(Box::new(noted)),
            ..session.clone()
        };
        return Ok(Plan::next(
            vec![facts.update_head(handle, noted)?],
            SealedIntent::Open(brought.clone()).into(),
        ));
    }
    Ok(Plan {
        then: Then::Next(SealedIntent::Grant(brought.clone(), handle, id.locator()).into()),
        ..arrival::admit(id, brought.activity(), facts)?
    })
}

/// Lets a request into a session whose ID it has not shown. With `send`, the reply carries that ID.
fn enter(
    (handle, session): (Handle, &SessionRecord),
    (own, send): (Locator, Option<Serial>),
    brought: &Arc<Brought>,
    facts: &Facts,
) -> Plan {
    let send = send.filter(|_| !facts.caller.is_passenger_of(&session.secret));
    let id = send.map(|serial| Id::mint(&session.secret, own, serial));
    let outgoing = id.clone().map(|credential| Outgoing::Set {
        credential,
        ends: None,
        source: Source::Known,
    });
    let held = Held {
        handle,
        id,
        by_key: true,
    };
    let hold = match brought.activity() {
        Activity::Counts => Step::Run(Intent::Touch(held)),
        Activity::Ignored => Step::Hold(held),
    };
    let steps = vec![Step::SendId(outgoing.unwrap_or_default()), hold];
    Plan::next(
        steps,
        SealedIntent::Grant(brought.clone(), handle, own).into(),
    )
}

/// Whether a request has all that this session asks for beside its ID.
fn has_all_else(
    (session, sealed): (&SessionRecord, &Sealed),
    brought: &Brought,
    facts: &Facts,
) -> Result<bool, Need> {
    Ok(
        sealed.lag(&brought.jar.shown(&session.secret), facts.at()) != Lag::Late
            && binding::missing_proof(session.binding.as_deref(), facts)?.is_none(),
    )
}

/// A slow first request has overwritten the ID of the session that the browser has meanwhile begun. Its own ID then
/// counts as that session's first.
fn in_place_of_first_id(
    id: &Id,
    brought: &Arc<Brought>,
    facts: &Facts,
) -> Result<Option<Plan>, Need> {
    let birth = Birth::read(id.locator(), id.serial().nonce);
    for seals in &brought.jar.shown_seals {
        if let Some((session, sealed)) = live(seals.handle, facts)?
            && first::may_have_overwritten(birth, (seals.locator, sealed))
            && let serial = (Serial {
                generation: 0,
                nonce: sealed.first_id,
            })
            && matches!(
                session.ids.standing(serial, facts.at()),
                Standing::Current | Standing::Previous
            )
            && has_all_else((session, sealed), brought, facts)?
        {
            return Ok(Some(enter(
                (seals.handle, session),
                (seals.locator, Some(serial)),
                brought,
                facts,
            )));
        }
    }
    Ok(None)
}

/// The first ID of a session that has joined another. Its request was overtaken, or else somebody has taken its seals
/// into a session of his own.
fn after_joining(id: &Id, brought: &Arc<Brought>, facts: &Facts) -> Decision {
    let target = grant::target(id.handle(), facts)?;
    let Some((session, sealed)) = live(target, facts)? else {
        return by_seals(brought, facts);
    };
    let in_grace = facts.arrived
        < facts
            .at()
            .graces_after(grant::joining(id.handle(), facts)?.at, 1);
    // An overtaken request has no mark that the session's own ID has not brought.
    let has_news = sealed.has_id_come_back
        && sealed
            .new_marks(&brought.jar.shown(&session.secret))
            .next()
            .is_some();
    if in_grace && !has_news && has_all_else((session, sealed), brought, facts)? {
        return Ok(enter(
            (target, session),
            (id.locator(), None),
            brought,
            facts,
        ));
    } else if facts.settings.is_watching {
        return by_seals(brought, facts);
    }
    Ok(too_late(target, session, brought, facts))
}

/// Some clients never keep our cookies. Seals alone therefore open a session, until its ID has come back.
pub(super) fn by_seals(brought: &Arc<Brought>, facts: &Facts) -> Decision {
    let (mut spared, mut open) = (Vec::new(), Vec::new());
    for seals in &brought.jar.shown_seals {
        let handle = grant::target(seals.handle, facts)?;
        match live(handle, facts)? {
            Some((session, sealed)) if grant::needs_no_id(sealed, facts) => {
                open.push((seals, handle, session))
            }
            Some(_) => spared.push(seals.locator),
            None => {}
        }
    }
    // The others join the oldest, so that no two join each other.
    if let Some(&(seals, handle, session)) = open
        .iter()
        .min_by_key(|(seals, handle, it)| (it.life.created, *handle, seals.handle != *handle))
    {
        let send = (handle == seals.handle).then(|| session.ids.latest());
        return Ok(enter(
            (handle, session),
            (seals.locator, send),
            brought,
            facts,
        ));
    }
    for seals in &brought.jar.shown_seals {
        if let Some(session) = first::of_seals(seals, facts)? {
            return Ok(Plan::next(
                first::store(seals.handle, session),
                SealedIntent::OpenBySeals(brought.clone()).into(),
            ));
        }
    }
    let lacks_id = !spared.is_empty() && !facts.caller.ids.any;
    let mut steps = Vec::from_iter(lacks_id.then_some(Step::Tell(Notice::Met(Cause::MissingId))));
    // A browser that has lost our cookie must be able to start again. One that only could not send it must not.
    spared.retain(|_| brought.is_plain || brought.forgery.is_some());
    steps.extend([
        Step::HoldNothing(None),
        Step::Grant(Box::new(Grant {
            spared,
            ..Grant::default()
        })),
    ]);
    Ok(Plan::done(steps))
}
