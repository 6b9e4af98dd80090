//! A browser that has gone back in time. After a crash, Firefox may restore cookies that are an hour old.
//!
//! If an obsolete ID comes from the client that has last used its session, that session ends and nobody is accused. A
//! *note* says so for the browser's other tabs. If a newer ID comes after that, there were two holders after all.

use serde::{Deserialize, Serialize};

use crate::{
    credential::{Handle, Id, Serial, named_handle},
    format,
    plan::{Facts, Fate, Intent, Need, Pointer, Retention, Scope, Step, Sweep},
    record::{SessionRecord, lifespan::Absence, login::list_of},
    rules::logins,
    time::{DAY, Millis},
};

/// The order of fields is the stored format.
#[derive(Serialize, Deserialize)]
struct Note {
    /// The ID that the browser has gone back to.
    session: Handle,
    serial: Serial,
    at: Millis,
    /// The sessions that had taken that one's place.
    newer: Vec<Handle>,
    /// Whether that ID would have been theft. If not, its browser may just have been sent a newer one.
    is_suspect: bool,
}

/// What an obsolete ID says of its browser's past.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Past {
    Unknown,
    /// It is from the client that has last used the session, or its login.
    Likely,
    /// Its browser is known to have gone back to it, or to a newer one.
    Forgiven,
    /// It is newer than the one to which a browser seemed to have gone back.
    Refuted,
}

fn note_handle(handle: Handle, session: &SessionRecord) -> Handle {
    named_handle(
        "went back",
        session.login_handle(handle).unwrap_or(handle).as_bytes(),
    )
}

/// The sessions that have taken this one's place, or have won against it.
fn newer<'a>(
    handle: Handle,
    session: &SessionRecord,
    facts: &'a Facts,
) -> Result<Vec<(Handle, &'a SessionRecord)>, Need> {
    let has_given_way = session.replaced.is_some() || session.rival_from.is_some();
    let Some(user) = session.user().filter(|_| has_given_way) else {
        return Ok(Vec::new());
    };
    let login = logins::whole(user, session.login_id(handle), facts)?;
    let descent = login.descent(&[handle]);
    let is_newer = |(other, it): &(Handle, &SessionRecord)| {
        *other != handle
            && (descent.contains(other) || (session.rival_from.is_some() && it.is_live(facts.at())))
    };
    Ok(login.sessions.into_iter().filter(is_newer).collect())
}

/// Whether the browser may have got this sibling after it went back, while its old ID was still in its grace period.
fn may_have_been_sent(shown: Serial, note: &Note, session: &SessionRecord, facts: &Facts) -> bool {
    let line = session.ids;
    shown.generation == line.current
        && note.serial.generation.checked_add(1) == Some(line.current)
        && shown != line.latest()
        && note.at < facts.at().graces_after(line.since, 2)
}

pub(crate) fn judge(id: &Id, session: &SessionRecord, facts: &Facts) -> Result<Past, Need> {
    if !session.secret.is_browser_login() {
        return Ok(Past::Unknown);
    }
    let (handle, shown) = (id.handle(), id.serial());
    // The note is written before the sessions end, and so is read after them.
    let login = session
        .user()
        .map(|user| logins::whole(user, session.login_id(handle), facts))
        .transpose()?;
    let note = facts.entry(note_handle(handle, session))?;
    if let Some(note) = note.and_then(|note| format::decode::<Note>(&note.data).ok()) {
        let is_later = shown != note.serial
            && shown.generation >= note.serial.generation
            && !may_have_been_sent(shown, &note, session, facts);
        if note.is_suspect && (note.newer.contains(&handle) || (note.session == handle && is_later))
        {
            return Ok(Past::Refuted);
        }
        let is_ending = session.life.ended.is_none() && note.session == handle;
        if is_ending {
            return Ok(Past::Likely);
        } else if note.session == handle
            || (session.life.created < note.at && !session.is_live(facts.at()))
        {
            return Ok(Past::Forgiven);
        }
    }
    // One that has expired still knows its client. A tombstone does not.
    let known = login
        .into_iter()
        .flat_map(|login| login.sessions)
        .map(|(_, it)| it)
        .chain([session])
        .filter(|it| it.life.ended.is_none());
    let client = &facts.caller.client;
    let is_known = client.ip.is_some() && !client.agent.is_empty();
    Ok(match known.max_by_key(|it| it.life.active) {
        Some(last) if is_known && last.client == *client => Past::Likely,
        _ => Past::Unknown,
    })
}

/// Ends the session, and all that were before or after it in its login. A key still restores that login.
pub(crate) fn forgive(
    id: &Id,
    session: &SessionRecord,
    is_suspect: bool,
    facts: &Facts,
) -> Result<Vec<Step>, Need> {
    let (handle, why) = (id.handle(), Absence::Obsolete);
    let newer: Vec<_> = newer(handle, session, facts)?
        .into_iter()
        .map(|(other, _)| other)
        .collect();
    let mut roots = newer.clone();
    let note = Note {
        session: handle,
        serial: id.serial(),
        at: facts.now,
        newer,
        is_suspect,
    };
    // It outlasts the tombstones.
    let linger = session.sealed.as_ref().map_or(session.life.idle, |_| DAY);
    let until = facts.at().graces_after(facts.now.saturating_add(linger), 2);
    let pointer = Pointer {
        data: format::encode(&note, 96),
        ..Pointer::new(note_handle(handle, session), None, Retention::until(until))
    };
    let mut steps = Vec::new();
    let known = facts
        .entry(pointer.handle)?
        .and_then(|it| format::decode::<Note>(&it.data).ok());
    if known.is_none_or(|known| known.session != handle) {
        steps.push(facts.point(pointer)?);
    }
    if let Some(user) = session.user() {
        let login = logins::whole(user, session.login_id(handle), facts)?;
        roots.extend(login.line(handle).map(|(older, _)| older));
        steps.push(Step::run(Sweep::new(
            list_of(user),
            Scope::Descent(roots),
            why,
        )));
    }
    steps.push(Step::Run(Intent::End(handle, Fate::Tombstone(why))));
    Ok(steps)
}
