//! Judges whether an ID or a remember-me key works, and whether its use suggests a theft.

use crate::{
    credential::{Handle, Id, lifecycle::Standing},
    plan::{Facts, Need, Refusal},
    record::{KeyRecord, Record, SessionRecord, lifespan::Absence},
    request::presented::Presented,
    rules::earlier_releases,
    rules::{
        app_id::late,
        binding::{self, MissingProof},
    },
    time::Moment,
};

/// The result of judging one credential.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// We did not issue it for this record.
    Forged,
    /// It works.
    Open,
    /// It no longer works, for this reason, and its use is no sign of theft.
    Over(Absence),
    /// We issued it, but it has been superseded.
    Obsolete(Doubt),
}

/// What the use of an obsolete credential suggests.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Doubt {
    /// An honest browser may have lost its successor.
    Lapsed,
    /// There are two parties.
    Stolen,
    /// Its login went on with another record. Whether a browser has kept that one decides if this is theft.
    Outlived,
}

/// Judges an ID. A tombstone is judged too, so that a thief cannot erase evidence by logging out.
pub fn judge_id(session: &SessionRecord, id: &Id, at: Moment<'_>) -> Verdict {
    if !id.is_signed_by(&session.secret) {
        return Verdict::Forged;
    }
    let ended = session.life.ended.map(|ending| ending.why);
    if ended == Some(Absence::Theft) {
        return Verdict::Over(Absence::Theft);
    }
    if session.rival_from.is_some_and(|from| at.arrived >= from) {
        return Verdict::Obsolete(Doubt::Stolen);
    }
    let shown = id.serial();
    let is_asker = session
        .replaced
        .is_some_and(|left| left.asker == Some(shown));
    let standing = if is_asker {
        Standing::Current
    } else {
        session.ids.standing(shown, at)
    };
    let has_user = session.identity.is_some();
    if let Some(left) = session.replaced.filter(|left| at.arrived >= left.until) {
        // A late reply can overwrite the new session's cookie with an ID of the old one.
        let is_overwritten = left.contested && !is_asker && shown.generation == session.ids.current;
        // An anonymous session's ID may have been planted, so its holder must not be able to raise an alarm.
        return match standing {
            Standing::Stolen if has_user => Verdict::Obsolete(Doubt::Stolen),
            _ if has_user && !is_overwritten => Verdict::Obsolete(Doubt::Outlived),
            _ => ended.map_or(Verdict::Obsolete(Doubt::Lapsed), Verdict::Over),
        };
    }
    match (session.over(at), standing) {
        (Some(_), Standing::Stolen) if has_user && ended.is_some() => {
            Verdict::Obsolete(Doubt::Stolen)
        }
        (Some(why), _) => Verdict::Over(why),
        (None, standing) => by_standing(standing),
    }
}

/// Judges a remember-me key.
pub fn judge_key(record: &KeyRecord, key: &Id, at: Moment<'_>) -> Verdict {
    if !key.is_signed_by(&record.secret) {
        return Verdict::Forged;
    }
    let over = record.over(at);
    if let Some(why) =
        over.filter(|&why| why == Absence::Theft || at.now >= record.expires(at.timing))
    {
        return Verdict::Over(why);
    }
    let shown = key.serial();
    match (record.keys.standing(shown, at), record.retired) {
        _ if earlier_releases::is_key_overtaken(record, shown, at) => {
            Verdict::Over(Absence::Obsolete)
        }
        (Standing::Stolen, _) => Verdict::Obsolete(Doubt::Stolen),
        (_, Some(from)) if at.arrived >= from => Verdict::Obsolete(Doubt::Outlived),
        (_, Some(_)) => Verdict::Over(over.unwrap_or(Absence::Obsolete)),
        (standing, None) => over.map_or(by_standing(standing), Verdict::Over),
    }
}

fn by_standing(standing: Standing) -> Verdict {
    match standing {
        Standing::Current | Standing::Previous => Verdict::Open,
        Standing::Lapsed => Verdict::Obsolete(Doubt::Lapsed),
        Standing::Stolen => Verdict::Obsolete(Doubt::Stolen),
    }
}

/// Which of the two cookies is judged. One never passes for the other.
#[derive(Clone, Copy)]
pub(crate) enum Cookie {
    Id,
    Key,
}

/// What came of judging all of a request's IDs, or all of its keys.
pub(crate) enum Judged<'a> {
    /// This is the newest one that works. Dead ones in the same request are ignored.
    Open(&'a Id),
    /// Credentials of these different records work, and this one came first. Any of them may have been planted.
    Conflict(Vec<Handle>, &'a Id),
    /// None works.
    Dead(Vec<(&'a Id, Verdict)>),
    /// None works, and one of this record lacks its proof.
    Unproven(Handle, MissingProof),
    Refused(Refusal),
}

pub(crate) fn judge_all(cookie: Cookie, facts: &Facts) -> Result<Judged<'_>, Need> {
    let Presented { ids, .. } = match cookie {
        Cookie::Id => &facts.caller.ids,
        Cookie::Key => &facts.caller.keys,
    };
    if ids.len() > facts.settings.limits.cookies && !facts.settings.is_watching {
        return Ok(Judged::Refused(Refusal::TooManyCookies));
    }
    let late = match cookie {
        Cookie::Id => late::successor(facts)?,
        Cookie::Key => None,
    };
    let ids = late.map_or(&ids[..], std::slice::from_ref);
    let mut open = Vec::new();
    let mut dead = Vec::new();
    let mut unproven = None;
    for id in ids {
        let handle = id.handle();
        if let Some(damage) = facts.damage(handle)? {
            return Ok(Judged::Refused(Refusal::Unreadable(handle, damage)));
        }
        let verdict = match (cookie, facts.record(handle)?) {
            (Cookie::Id, Some(Record::Session(session))) => judge_id(session, id, facts.at()),
            (Cookie::Key, Some(Record::Key(record))) => judge_key(record, id, facts.at()),
            _ => Verdict::Forged,
        };
        if matches!(verdict, Verdict::Open | Verdict::Obsolete(_))
            && let Some(missing_proof) =
                binding::missing_proof(facts.record(handle)?.and_then(Record::binding), facts)?
        {
            unproven = Some(Judged::Unproven(handle, missing_proof));
            continue;
        }
        match verdict {
            Verdict::Open => open.push((handle, id)),
            Verdict::Forged => {}
            verdict => dead.push((id, verdict)),
        }
    }
    let first = open.first().map(|&(_, id)| id);
    open.sort_by_key(|(handle, id)| (*handle, std::cmp::Reverse(id.serial().generation)));
    open.dedup_by_key(|(handle, _)| *handle);
    Ok(match open[..] {
        [] => unproven.unwrap_or(Judged::Dead(dead)),
        [(_, id)] => Judged::Open(id),
        [(_, any), ..] => Judged::Conflict(
            open.iter().map(|(handle, _)| *handle).collect(),
            first.unwrap_or(any),
        ),
    })
}
