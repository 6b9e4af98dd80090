//! How records end, and how an ending keeps up with requests that race it.

use bytes::Bytes;

use super::halt;
use crate::{
    credential::Handle,
    plan::{
        Decision, Extent, Facts, Fate, Fence, Intent, Need, Notice, Plan, Scope, Step, Sweep, Turn,
    },
    record::{
        KeyRecord, Record, SessionRecord,
        lifespan::{Absence, Authentication, Client, Ending, Lifespan},
        login::LoginId,
    },
    rules::logins::{self, Login, Reach},
    time::{Millis, Moment},
};

/// Limits the passes over a list when new logins keep appearing. Any that remain are reported.
pub const MAX_PASSES: u8 = 8;
/// A login that has outrun this many passes is halted.
pub const PASSES_BEFORE_HALT: u8 = 2;
/// An ending that has lost to this many writes no longer heeds them.
const LOSSES_BEFORE_OVERWRITE: usize = 2;

/// Ends the records in scope, and reads the list again until none is left. A racing restore or replacement lists
/// its new session before it changes the record that is being ended, so the next pass finds that session.
pub(crate) fn sweep(sweep: &Sweep, facts: &Facts) -> Decision {
    let (mut steps, mut due) = (Vec::new(), Due::default());
    let is_one = matches!(sweep.scope, Scope::Login(..) | Scope::Descent(_));
    let reach = if is_one && sweep.why != Absence::Revoked {
        Reach::Everywhere
    } else {
        Reach::Onward
    };
    for login in logins::group(facts.list(sweep.list)?) {
        if !matches!(sweep.scope, Scope::Login(id, _) if !login.has(id)) {
            let login = login.across(sweep.list, reach, facts)?;
            let before = (due.leftovers.len(), due.live.len());
            due.add(&login, sweep, facts);
            if sweep.passes >= PASSES_BEFORE_HALT && (due.leftovers.len(), due.live.len()) != before
            {
                steps.extend(halt::step(&login, &due.live[before.1..], sweep, facts));
            }
        }
    }
    if sweep.passes >= MAX_PASSES {
        let left = [due.keys, due.leftovers, due.live].concat();
        return Ok(Plan::done(vec![Step::Leave(left)]));
    }
    let fate = Fate::Tombstone(sweep.why);
    // The user has just given her credentials, so an older key need not stay as evidence of theft.
    if matches!(sweep.scope, Scope::Login(_, Extent::OutdatedBy(_))) {
        steps.extend(due.keys.drain(..).map(Step::Delete));
    }
    for group in [due.keys, due.leftovers, due.live] {
        match group[..] {
            [] => {}
            [only] if is_one => steps.push(Step::Run(Intent::End(only, fate))),
            _ => steps.push(Step::EndEach(group, fate)),
        }
    }
    if steps.is_empty() {
        return Ok(Plan::done(Vec::new()));
    }
    let again = Sweep {
        passes: sweep.passes + 1,
        ..sweep.clone()
    };
    Ok(Plan::next(steps, again.into()))
}

/// What a pass ends. Keys end first and live sessions last, so that if it stops halfway, trying again finishes the job.
#[derive(Default)]
struct Due {
    keys: Vec<Handle>,
    leftovers: Vec<Handle>,
    live: Vec<Handle>,
}

impl Due {
    fn add(&mut self, login: &Login<'_>, sweep: &Sweep, facts: &Facts) {
        let at = facts.at();
        let mut keys = login.keys.clone();
        let mut sessions = login.sessions.clone();
        match &sweep.scope {
            Scope::User => {}
            Scope::AllBut(own) => {
                sessions.retain(|(handle, _)| handle != own);
                keys.retain(|(_, key)| key.session != *own || key.started.is_some());
            }
            Scope::Login(_, Extent::Whole) => {}
            Scope::Login(_, Extent::OutdatedBy(old)) => {
                // A double click gives credentials twice, and the browser may keep either reply.
                let newer = login.descent(&[*old]);
                sessions.retain(|(handle, _)| !newer.contains(handle));
                keys.retain(|(_, key)| {
                    let is_twin =
                        key.identity.by == Authentication::Credentials && key.session != *old;
                    !(is_twin && newer.contains(&key.session))
                });
            }
            Scope::Descent(roots) => {
                let descent = login.descent(roots);
                sessions.retain(|(handle, _)| descent.contains(handle));
                keys.clear();
            }
        }
        // A theft marks its login's tombstones too, so that their credentials raise no second alarm.
        let marks = sweep.why == Absence::Theft && matches!(sweep.scope, Scope::Login(..));
        let is_due = |handle: &Handle, life: &Lifespan, expires: Millis| match life.ended {
            _ if sweep.spare.contains(handle) || facts.failed.contains(handle) => false,
            Some(ending) => marks && ending.why != Absence::Theft,
            None => at.now < expires,
        };
        keys.retain(|(handle, key)| is_due(handle, &key.life, key.expires(at.timing)));
        sessions
            .retain(|(handle, session)| is_due(handle, &session.life, session.expires(at.timing)));
        self.keys.extend(keys.into_iter().map(|(handle, _)| handle));
        for (handle, session) in sessions {
            match session.replaced {
                Some(_) => self.leftovers.push(handle),
                None => self.live.push(handle),
            }
        }
    }
}

/// Whether this pass of ending everyone's sessions, which started at `began`, must end the record. Later passes
/// catch what a restore or a replacement started behind the scan, and spare new logins and anonymous sessions.
pub fn is_due_for_all(record: &Record, pass: u8, began: Millis, at: Moment<'_>) -> bool {
    let (identity, over) = match record {
        Record::Session(session) => (
            session.identity.as_ref(),
            session.life.over(session.expires(at.timing), at.now),
        ),
        Record::Key(key) => (Some(&key.identity), key.over(at)),
        Record::Incident(_) | Record::Pointer(_) | Record::Device(_) => return false,
    };
    let is_new =
        identity.is_none_or(|login| login.by == Authentication::Credentials && login.at > began);
    over.is_none() && (pass == 0 || !is_new)
}

/// The handle of the login that a record is part of.
pub fn login_of(handle: Handle, record: &Record) -> Option<Handle> {
    Some(logins::id_of(handle, record)?.handle(record.user()?))
}

pub(crate) fn end(handle: Handle, fate: Fate, facts: &Facts) -> Decision {
    match facts.record(handle)? {
        Some(Record::Session(session)) => end_session(handle, session, fate, facts),
        Some(Record::Key(key)) => end_key(handle, key, fate, facts),
        _ => Ok(Plan::done(Vec::new())),
    }
}

/// An ending is final. Only a theft may change its reason.
fn bury(life: &mut Lifespan, client: &mut Client, why: Absence, now: Millis) {
    if life
        .ended
        .is_none_or(|ending| why == Absence::Theft && ending.why != why)
    {
        life.ended = Some(Ending { why, at: now });
        *client = Client::default();
    }
}

/// The step that stores what is left of a record. Writers that keep changing its revision must not keep it from ending.
fn store(handle: Handle, ended: Record, facts: &Facts) -> Result<Step, Need> {
    let losses = facts
        .overtaken
        .iter()
        .filter(|&&lost| lost == handle)
        .count();
    if losses >= LOSSES_BEFORE_OVERWRITE {
        return Ok(Step::Overwrite(handle, ended));
    }
    let data = ended.as_session().map(|_| Bytes::new());
    facts.update(handle, ended, data, Fence::None)
}

/// Tells of an ending, unless its login goes on.
fn tell(user: Option<&str>, login: LoginId, fate: Fate) -> Option<Step> {
    match (user?, fate) {
        (user, Fate::Tombstone(why)) if why != Absence::Obsolete => Some(Step::Tell(
            Notice::Login(user.into(), login.handle(user), Turn::Ended(why)),
        )),
        _ => None,
    }
}

fn end_key(handle: Handle, key: &KeyRecord, fate: Fate, facts: &Facts) -> Decision {
    let at = facts.at();
    let mut ended = key.clone();
    match fate {
        Fate::Tombstone(why) => bury(&mut ended.life, &mut ended.client, why, at.now),
        _ if key.is_live(at) => ended.retired = Some(at.graces_after(at.now, 1)),
        _ => {}
    }
    let mut steps = Vec::new();
    if ended != *key {
        steps.push(store(handle, ended.into(), facts)?);
        if key.is_live(at) {
            steps.push(Step::CountKey);
            steps.extend(tell(Some(&key.identity.user), key.login_id(handle), fate));
        }
    }
    Ok(Plan::done(steps))
}

fn end_session(handle: Handle, session: &SessionRecord, fate: Fate, facts: &Facts) -> Decision {
    let at = facts.at();
    let mut ended = session.clone();
    match fate {
        Fate::Tombstone(why) => bury(&mut ended.life, &mut ended.client, why, at.now),
        _ if session.life.ended.is_some() => {}
        Fate::Rival(from) => {
            bury(
                &mut ended.life,
                &mut ended.client,
                Absence::Obsolete,
                at.now,
            );
            ended.rival_from = Some(from);
        }
        Fate::Retired => ended
            .replaced
            .iter_mut()
            .for_each(|left| left.emptied = Some(Absence::Revoked)),
    }
    if ended == *session {
        return Ok(Plan::done(Vec::new()));
    }
    if ended.identity.is_none() && ended.life.ended.is_some() {
        ended.replaced = None;
    }
    let mut steps = vec![store(handle, ended.into(), facts)?];
    if session.is_live(at) {
        steps.push(Step::CountSession);
        steps.extend(crate::rules::sealed::lists::announce_end(
            handle, session, at.now,
        ));
        steps.extend(tell(session.user(), session.login_id(handle), fate));
    }
    Ok(match (fate, unlisted_leftover(session, facts)?) {
        (Fate::Tombstone(_), Some(leftover)) => Plan::next(steps, Intent::End(leftover, fate)),
        _ => Plan::done(steps),
    })
}

/// Finds a leftover that must end with this session, but that a sweep misses because it is not on the user's list.
fn unlisted_leftover(session: &SessionRecord, facts: &Facts) -> Result<Option<Handle>, Need> {
    let may_be_open = facts.now < facts.at().graces_after(session.life.created, 1);
    let Some(handle) = session.predecessor.filter(|_| may_be_open) else {
        return Ok(None);
    };
    let is_unlisted = |old: &&SessionRecord| old.user().is_none() || old.user() != session.user();
    Ok(facts.session(handle)?.filter(is_unlisted).map(|_| handle))
}
