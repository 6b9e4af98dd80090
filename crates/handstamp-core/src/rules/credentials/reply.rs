//! What a reply may carry. It is decided after the handler, on records that are read anew, so a
//! reply never holds a credential that was superseded while its handler ran.

use super::renewal::{self, Renewal};
use crate::{
    credential::{Id, Serial, lifecycle::Standing},
    plan::{
        Cookies, Decision, Facts, Held, Intent, Need, Outgoing, Plan, Renew, Reply, Source, Step,
    },
    record::{HandedOut, KeyRecord, SessionRecord},
    rules::keys::remember,
    time::Moment,
};

/// Whether it must not be sent without a check: other requests know its record, and may have superseded it.
pub fn may_be_superseded(outgoing: &Outgoing) -> bool {
    matches!(
        outgoing,
        Outgoing::Set {
            source: Source::Known | Source::Key(_),
            ..
        }
    )
}

fn is_unchecked(outgoing: &Outgoing) -> bool {
    matches!(outgoing, Outgoing::Set { source, .. } if *source != Source::Checked)
}

/// Whether there may be anything to decide, judged on the session as it was read.
pub fn is_due(
    session: &SessionRecord,
    held: &Held,
    cookies: &Cookies,
    renew: Renew,
    at: Moment<'_>,
) -> bool {
    let Some(id) = &held.id else {
        return is_unchecked(&cookies.key);
    };
    let renews = renewal::after_reply(session, held, renew, at) != Renewal::of(session);
    let is_owed = id.serial().generation < session.ids.current && cookies.id == Outgoing::Nothing;
    is_unchecked(&cookies.id)
        || is_unchecked(&cookies.key)
        || ((renews || is_owed) && session.is_live(at))
}

pub(crate) fn id(reply: &Reply, facts: &Facts) -> Decision {
    let held = &reply.held;
    let at = facts.at().afresh();
    let session = facts
        .session(held.handle)?
        .filter(|session| session.over(at).is_none());
    let mut steps = Vec::new();
    let mut outgoing = Outgoing::Nothing;
    if let Some((session, id)) = session
        .filter(|session| session.is_live(at))
        .zip(held.id.as_ref())
    {
        let mut noted = session.clone();
        // A slow upload may come long after its browser has moved on to another session.
        let is_asked = reply.renew == Renew::Asked;
        let renewal = if facts.caller.is_passenger_of(&session.secret) {
            // What the app has asked for waits for the browser.
            Renewal {
                is_waiting: is_asked || session.renewal_asked,
                ..Renewal::of(session)
            }
        } else if facts.caller.is_upload() && !is_asked {
            Renewal::of(session)
        } else {
            renewal::after_reply(session, held, reply.renew, at)
        };
        noted.ids = renewal.ids;
        noted.renewal_asked = renewal.is_waiting;
        if let Some(serial) = serial_to_send(&mut noted, id, &reply.cookies.id, facts)? {
            let credential = id.with_serial(&session.secret, serial);
            outgoing = Outgoing::Set {
                credential,
                ends: None,
                source: Source::Checked,
            };
        }
        if noted != *session {
            steps.push(facts.update_head(held.handle, noted)?);
        }
    }
    steps.push(Step::SendId(outgoing));
    steps.extend(session.map(|_| Step::Hold(held.clone())));
    Ok(Plan::next(steps, Intent::ReplyKey(Box::new(reply.clone()))))
}

fn serial_to_send(
    session: &mut SessionRecord,
    id: &Id,
    outgoing: &Outgoing,
    facts: &Facts,
) -> Result<Option<Serial>, Need> {
    let at = facts.at().afresh();
    let is_passenger = facts.caller.is_passenger_of(&session.secret);
    Ok(match outgoing {
        // Every tab that brings a key gets the ID that the others have.
        Outgoing::Set {
            source: Source::Key(_),
            ..
        } => {
            session.handed_out = match session.handed_out {
                HandedOut::Never => HandedOut::Once,
                HandedOut::Again(last) if !at.is_worth_rewriting(last) => HandedOut::Again(last),
                _ => HandedOut::Again(at.now),
            };
            Some(session.ids.latest())
        }
        _ if !is_passenger && session.ids.standing(id.serial(), at) == Standing::Previous => {
            Some(Serial {
                generation: session.ids.current,
                nonce: facts.random()?.nonce,
            })
        }
        Outgoing::Set { credential, .. } => {
            Some(credential.serial()).filter(|sent| sent.generation == session.ids.current)
        }
        _ => None,
    })
}

pub(crate) fn key(held: &Held, outgoing: &Outgoing, facts: &Facts) -> Decision {
    let Outgoing::Set {
        credential,
        ends,
        source: source @ (Source::Early | Source::Key(_)),
    } = outgoing
    else {
        return Ok(Plan::done(Vec::new()));
    };
    let at = facts.at();
    let handle = credential.handle();
    let is_current = |record: &&KeyRecord| {
        record.is_live(at) && record.keys.current == credential.serial().generation
    };
    let has_moved_on =
        |session: &SessionRecord| session.replaced.is_some() || session.life.ended.is_some();
    let mut steps = Vec::new();
    let is_sent = match (facts.key(handle)?.filter(is_current), source) {
        (None, _) => false,
        // A browser with the next key but no ID would look restarted, and its restore would end the newer session.
        _ if held.by_key && facts.session(held.handle)?.is_none_or(has_moved_on) => false,
        (Some(record), Source::Key(shown)) => {
            let is_owed = remember::owes_sibling(record, shown, at);
            if is_owed && at.is_worth_rewriting(record.last_sent) {
                steps.push(facts.update_head(
                    handle,
                    KeyRecord {
                        last_sent: at.now,
                        ..record.clone()
                    },
                )?);
            }
            is_owed
        }
        (Some(_), _) => true,
    };
    steps.push(Step::SendKey(if is_sent {
        Outgoing::Set {
            credential: credential.clone(),
            ends: *ends,
            source: Source::Checked,
        }
    } else {
        Outgoing::Nothing
    }));
    Ok(Plan::done(steps))
}
