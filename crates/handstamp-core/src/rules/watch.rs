//! Watch mode. The other rules decide as usual, and where they would refuse or end, these let the request go on.
//!
//! An obsolete credential is sent the current one, so enforcing later finds no active browser left behind.

use super::{
    app_id::{owner, payload::Payload},
    binding,
    credentials::{arrival, verdict::Verdict},
    logins,
    theft::evidence,
};
use crate::{
    credential::{Handle, Id, Serial, lifecycle::Stage},
    plan::{Activity, Facts, Held, Intent, Need, Notice, Outgoing, Plan, Source, Step},
    record::{Binding, Record, SessionRecord, login::LoginId},
    report::cause::Cause,
    time::Moment,
};

pub(super) fn note(cause: Cause) -> Step {
    Step::Tell(Notice::Watched(cause))
}

impl Plan {
    pub(super) fn in_spite_of(mut self, cause: Option<Cause>) -> Self {
        self.steps.extend(cause.map(note));
        self
    }
}

/// An obsolete credential, its record, and what enforcing would make of it.
type Obsolete<'a> = (&'a Id, &'a Record, Option<Cause>);

fn obsolete<'a>(dead: &[(&'a Id, Verdict)], facts: &'a Facts) -> Result<Vec<Obsolete<'a>>, Need> {
    let mut found = Vec::new();
    for &(id, verdict) in dead.iter().filter(|_| facts.settings.is_watching) {
        if let (Verdict::Obsolete(_), Some(record)) = (verdict, facts.record(id.handle())?) {
            found.push((
                id,
                record,
                evidence::examine(id, record, verdict, facts)?.cause(),
            ));
        }
    }
    Ok(found)
}

/// Lets an obsolete ID into its session, if that goes on.
pub(super) fn open(
    dead: &[(&Id, Verdict)],
    activity: Activity,
    facts: &Facts,
) -> Result<Option<Plan>, Need> {
    for (id, record, cause) in obsolete(dead, facts)? {
        let (handle, Record::Session(session)) = (id.handle(), record) else {
            continue;
        };
        if session.is_live(facts.at()) {
            let current = id.with_serial(&session.secret, session.ids.latest());
            let mut plan = arrival::admit(id, activity, facts)?;
            plan.steps.extend([
                Step::SendId(Outgoing::Set {
                    credential: current.clone(),
                    ends: None,
                    source: Source::Known,
                }),
                Step::Hold(Held {
                    handle,
                    id: Some(current),
                    by_key: false,
                }),
            ]);
            return Ok(Some(plan.in_spite_of(cause)));
        } else if outlives_regeneration(handle, session, facts)? {
            let revived = SessionRecord {
                replaced: None,
                ..(**session).clone()
            };
            let steps = vec![facts.update_head(handle, revived)?];
            return Ok(Some(
                Plan::next(steps, Intent::Open(activity)).in_spite_of(cause),
            ));
        }
    }
    Ok(None)
}

/// Whether it is a leftover that PHP alone would have kept, as after `session_regenerate_id(false)`. It never gains the
/// user of a later login, and has lost its own at a logout.
fn outlives_regeneration(
    handle: Handle,
    session: &SessionRecord,
    facts: &Facts,
) -> Result<bool, Need> {
    let is_kept =
        session.over(facts.at()).is_none() && session.replaced.is_some_and(|left| !left.by_login);
    let payload = facts
        .entry(handle)?
        .and_then(|entry| Payload::in_bytes(&entry.data));
    let Some(payload) = payload.filter(|_| is_kept && facts.settings.app.is_some()) else {
        return Ok(false);
    };
    let goes_on = match session.user() {
        Some(user) => logins::whole(user, session.login_id(handle), facts)?
            .successors(handle)
            .any(|next| next.is_live(facts.at()) && next.user() == Some(user)),
        None => true,
    };
    Ok(goes_on && owner::target(owner::pointer(&payload.id), facts)? == Some(handle))
}

/// A key that works, in place of an obsolete one.
pub(super) struct CurrentKey {
    pub(super) key: Id,
    /// What sends it to the browser. One that is about to be superseded is sent its successor in the usual way.
    pub(super) steps: Vec<Step>,
}

pub(super) fn current_key(
    dead: &[(&Id, Verdict)],
    facts: &Facts,
) -> Result<Option<CurrentKey>, Need> {
    Ok(obsolete(dead, facts)?
        .into_iter()
        .find_map(|(key, record, cause)| {
            let record = record
                .as_key()
                .filter(|record| record.is_live(facts.at()))?;
            let mut steps = Vec::from_iter(cause.map(note));
            let line = record.keys;
            if matches!(line.stage, Stage::Offered { .. }) {
                let previous = Serial {
                    generation: line.current.checked_sub(1)?,
                    nonce: line.previous,
                };
                return Some(CurrentKey {
                    key: key.with_serial(&record.secret, previous),
                    steps,
                });
            }
            let key = key.with_serial(&record.secret, line.latest());
            let ends = Some(record.expires(&facts.settings.timing));
            steps.push(Step::SendKey(Outgoing::Set {
                credential: key.clone(),
                ends,
                source: Source::Early,
            }));
            Some(CurrentKey { key, steps })
        }))
}

/// Notes a missing proof. A request that would only be sent to fetch one has come to no harm.
pub(super) fn missing_proof(
    binding: Option<&Binding>,
    facts: &Facts,
) -> Result<Option<Step>, Need> {
    let missing_proof =
        binding::missing_proof_if_enforced(binding.filter(|_| facts.settings.is_watching), facts)?;
    Ok(
        (missing_proof == Some(binding::MissingProof::NoSession))
            .then(|| note(Cause::ProofMissing)),
    )
}

/// Notes a time limit that would have ended the session between these two uses.
pub(super) fn passed_limit(
    before: &SessionRecord,
    after: &SessionRecord,
    at: Moment<'_>,
) -> Option<Step> {
    let (timing, own) = (at.timing, before.limits);
    let has_passed = |end| before.life.active < end && end <= after.life.active;
    if timing.is_idle_watched
        && own.idle.is_none()
        && has_passed(before.life.active.saturating_add(timing.idle))
    {
        return Some(note(Cause::IdleLimit));
    }
    let is_watched = timing.is_absolute_watched && own.absolute.is_none();
    (is_watched && has_passed(before.began().saturating_add(timing.absolute)))
        .then(|| note(Cause::AbsoluteLimit))
}

/// Whether the request has this session by an app's ID alone, and its browser has another.
pub(super) fn is_anothers(session: Handle, facts: &Facts) -> Result<bool, Need> {
    for id in facts
        .caller
        .ids
        .ids
        .iter()
        .filter(|_| facts.settings.is_watching)
    {
        if id.handle() != session
            && facts
                .session(id.handle())?
                .is_some_and(|own| own.is_live(facts.at()))
        {
            return Ok(facts.settings.app.is_some());
        }
    }
    Ok(false)
}

/// Whether a login with credentials would end a live session beside its own and those that descend from `root`.
pub(super) fn has_other_holder(
    (user, login): (&str, LoginId),
    root: Handle,
    own: Handle,
    facts: &Facts,
) -> Result<bool, Need> {
    if !facts.settings.is_watching {
        return Ok(false);
    }
    let login = logins::whole(user, login, facts)?;
    let spared = login.descent(&[root]);
    Ok(
        (login.live_sessions(facts.at()))
            .any(|(other, _)| other != own && !spared.contains(&other)),
    )
}
