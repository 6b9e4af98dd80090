//! When a remember-me key is spent, and how it starts a session.

use hmac::Mac;

use super::remember;
use crate::{
    credential::{
        Handle, Id, Locator, Purpose, Serial,
        lifecycle::{Generations, GraceFrom},
    },
    plan::{Facts, Intent, Need, Notice, Plan, Refusal, Scope, Step, Sweep, Turn},
    record::{
        KeyRecord, KeyUse, SessionRecord, Started,
        data::Data,
        lifespan::{Absence, Authentication, Identity},
        login::list_of,
    },
    report::cause::Cause,
    rules::{
        binding,
        endings::halt,
        logins::{self, cap},
    },
    time::Moment,
};

/// What comes of a key that works.
pub(crate) enum Accepted {
    Plan(Plan),
    /// No session, after these steps and for this reason.
    Declined(Vec<Step>, Option<Absence>),
}

impl Accepted {
    /// Adds steps for a key that gets its session.
    pub(crate) fn with(mut self, steps: Vec<Step>) -> Self {
        if let Self::Plan(plan) = &mut self {
            plan.steps.extend(steps);
        }
        self
    }
}

/// The key from a login can be spent at once. A later one must wait until all of its siblings have
/// reached the browser, so that the one that is spent is the only one that an honest browser holds.
pub(crate) fn is_spendable(record: &KeyRecord, key: &Id, at: Moment<'_>) -> bool {
    let generation = key.serial().generation;
    let has_landed =
        record.keys.has_settled(at) || at.arrived >= at.graces_after(record.last_sent, 2);
    generation > record.keys.current
        || (generation == record.keys.current && (generation == 0 || has_landed))
}

/// Whether the key opened its session within the last grace period, so that this request may be another tab of the
/// same browser restart.
pub(crate) fn was_just_opened(record: &KeyRecord, at: Moment<'_>) -> bool {
    record
        .opened
        .is_some_and(|opened| at.arrived < at.graces_after(opened, 1))
}

/// Derives the locator of a restored session. Every tab and sibling gets the same one. It takes both the key and
/// the record's secret, so neither the store nor the key's holder can compute it alone.
pub(crate) fn locator(record: &KeyRecord, key: &Id, number: u32) -> Locator {
    let serial = Serial {
        generation: number,
        ..Serial::default()
    };
    let name = key.with_serial(&record.secret, serial);
    let mac = record
        .secret
        .mac(Purpose::RestoredSession, name.signed_part());
    let digest = mac.finalize().into_bytes();
    std::array::from_fn(|i| digest[i])
}

/// Starts a session, and ends the login's earlier one.
pub(crate) fn start(
    key: &Id,
    record: &KeyRecord,
    why: Option<Absence>,
    facts: &Facts,
) -> Result<Accepted, Need> {
    let at = facts.at();
    let handle = key.handle();
    let user = &record.identity.user;
    let login_id = record.login_id(handle);
    if halt::is_halted(login_id, facts)? {
        return Ok(Accepted::Declined(Vec::new(), Some(Absence::Revoked)));
    }
    let (secret, data) = match session_in_use(record, why, facts)? {
        Some((earlier, data)) => (earlier.secret.clone(), data),
        None => (
            facts
                .settings
                .inherit(facts.random()?.session.clone(), &record.secret),
            first_data(handle, record, facts)?,
        ),
    };
    // A slow upload may be older than the session that has replaced the key's, and must not end it.
    if facts.caller.is_upload() && record.started.is_some() {
        let login = logins::whole(user, login_id, facts)?;
        if login
            .successors(record.session)
            .any(|next| next.is_live(at))
        {
            return Ok(Accepted::Plan(Plan::refused(Refusal::Ended)));
        }
    }
    let Some(displaced) = cap::displace(&record.identity, &[login_id], None, facts)? else {
        return Ok(Accepted::Declined(
            vec![Step::Tell(Notice::Met(Cause::Cap))],
            Some(Absence::Displaced),
        ));
    };
    let number = record.next_number;
    let new = Id::mint(&secret, locator(record, key, number), Serial::default()).handle();
    let mut used = KeyRecord {
        keys: record.keys.after(key.serial(), at),
        client: facts.caller.client.clone(),
        session: new,
        started: Some(Started {
            number,
            by: key.serial().generation,
        }),
        next_number: number.wrapping_add(1),
        opened: Some(at.now),
        ..record.clone()
    };
    used.life.active = used.life.active.max(at.now);
    let mut steps = binding::note(&mut used.binding, handle, facts)?;
    if is_spendable(record, key, at) {
        let grace = if at.timing.fixed_deadline {
            GraceFrom::Offer
        } else {
            GraceFrom::Return
        };
        used.keys = Generations::offer(key.serial(), grace, at.now);
        used.last_sent = at.now;
    }
    let mut session = SessionRecord {
        identity: Some(Identity {
            user: user.clone(),
            at: at.now,
            by: match record.identity.by {
                Authentication::Assumed => Authentication::Assumed,
                _ => Authentication::Remembered,
            },
        }),
        binding: used.binding.clone(),
        joined: Some(login_id),
        key: Some(handle),
        key_use: Some(KeyUse {
            generation: Some(used.keys.current),
            along: None,
            due: 0,
        }),
        ..SessionRecord::new(secret, facts.caller.client.clone(), record.limits, at)
    };
    if record.identity.by == Authentication::Assumed {
        session.life.deadline = session.life.deadline.min(record.life.deadline);
    }
    // The list is read before the key changes, so that it holds no session from a later restore.
    let login = logins::whole(user, login_id, facts)?;
    let later = login.descent(&[new]);
    let is_earlier = |(other, session): &&(Handle, &SessionRecord)| {
        session.life.ended.is_none() && !later.contains(other)
    };
    let earlier: Vec<_> = login
        .sessions
        .iter()
        .filter(is_earlier)
        .map(|(other, _)| *other)
        .collect();
    // The session comes first, so that any tab which finds the key used finds its session too.
    steps.extend([
        Step::Create(new, session.into(), data),
        facts.update_head(handle, used)?,
        Step::Tell(Notice::Login(
            user.clone(),
            login_id.handle(user),
            Turn::Began(Authentication::Remembered),
        )),
    ]);
    if !earlier.is_empty() && !facts.settings.is_watching {
        steps.push(Step::run(Sweep::new(
            list_of(user),
            Scope::Descent(earlier),
            Absence::Obsolete,
        )));
    }
    steps.extend(remember::retire_keys(&login, Some(handle), at));
    steps.extend(displaced);
    Ok(Accepted::Plan(Plan::next(steps, Intent::Restore(why))))
}

/// What a restored session starts with: the app's values, and what its key knows of the login.
fn first_data(handle: Handle, key: &KeyRecord, facts: &Facts) -> Result<bytes::Bytes, Need> {
    let stored = facts
        .entry(handle)?
        .and_then(|it| Data::login_in(&it.data).ok());
    let (mut login, mut data) = (stored.unwrap_or_default(), facts.refill.clone());
    login.authenticated.get_or_insert(key.identity.at);
    data.set_login(&login);
    Ok(data.encode())
}

/// Returns the key's last session and its data, if other tabs of this browser may still be using it. The data is
/// then copied to the new session under the lock, so that no write is lost.
fn session_in_use<'a>(
    record: &KeyRecord,
    why: Option<Absence>,
    facts: &'a Facts,
) -> Result<Option<(&'a SessionRecord, bytes::Bytes)>, Need> {
    let at = facts.at();
    // An upload may have been sent long ago, and a request with an obsolete ID is not from a restarted browser.
    let is_any_time = facts.caller.is_upload() || why == Some(Absence::Obsolete);
    if facts.settings.is_watching
        || !(was_just_opened(record, at) || (is_any_time && record.opened.is_some()))
    {
        return Ok(None);
    }
    let session = facts
        .session(record.session)?
        .filter(|session| session.is_live(at));
    if session.is_some() && !facts.locked.contains(&record.session) {
        return Err(Need::Lock(record.session));
    }
    Ok(session.zip(facts.entry(record.session)?.map(|entry| entry.data.clone())))
}
