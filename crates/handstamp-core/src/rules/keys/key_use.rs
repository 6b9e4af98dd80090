//! A request with a restored session's ID counts as use of the next remember-me key. Both came in the same reply,
//! and a browser that has a session may not need its key again for days.

use super::remember;
use crate::{
    credential::{Handle, Id, Nonce, Serial, lifecycle::Standing},
    plan::{Facts, Need, Step},
    record::{KeyRecord, KeyUse, SessionRecord},
    rules::earlier_releases,
    time::Millis,
};

/// The nonce that is recorded if the request did not bring the key, so that a thief cannot hide by leaving it out.
const NO_SIBLING: Nonce = [0xff; 11];

/// Notes the use in the key's record, and in `session` when to look at that record again.
pub(crate) fn note(
    session: &mut SessionRecord,
    own: Handle,
    facts: &Facts,
) -> Result<Vec<Step>, Need> {
    let Some((last, handle)) = session.key_use.zip(session.key) else {
        return Ok(Vec::new());
    };
    let at = facts.at();
    let along = facts
        .caller
        .keys
        .ids
        .iter()
        .find(|key| key.handle() == handle);
    if along.map(Id::serial) == last.along && at.arrived < last.due {
        return Ok(Vec::new());
    }
    let is_followed = |record: &&KeyRecord| match last.generation {
        Some(generation) => record.is_live(at) && record.keys.current == generation,
        None => record.is_live(at) && earlier_releases::has_restored(record, own),
    };
    let Some(record) = facts.key(handle)?.filter(is_followed) else {
        session.key_use = None;
        return Ok(Vec::new());
    };
    let generation = record.keys.current;
    let last = KeyUse {
        generation: Some(generation),
        ..last
    };
    let genuine = along.filter(|key| key.is_signed_by(&record.secret));
    // A killed browser may have got the ID after the old key's grace, and so without the next key.
    if genuine.is_some_and(|key| record.keys.standing(key.serial(), at) == Standing::Lapsed) {
        session.key_use = Some(KeyUse {
            along: along.map(Id::serial),
            due: Millis::MAX,
            ..last
        });
        return Ok(Vec::new());
    }
    let sibling = genuine
        .map(Id::serial)
        .filter(|shown| shown.generation == generation);
    let used = sibling.unwrap_or(Serial {
        generation,
        nonce: NO_SIBLING,
    });
    let keys = record.keys.after(used, at);
    // Some proxies pass on only one cookie of a reply, so a browser with the previous key is sent the next again.
    let behind = genuine.filter(|key| keys.standing(key.serial(), at) == Standing::Previous);
    session.key_use = (behind.is_some() || !keys.is_kept()).then(|| KeyUse {
        along: along.map(Id::serial),
        due: behind.map_or(keys.kept_from(at), |_| 0),
        ..last
    });
    let mut steps = Vec::new();
    if keys != record.keys {
        steps.push(facts.update_head(
            handle,
            KeyRecord {
                keys,
                ..record.clone()
            },
        )?);
    }
    if let Some(key) = behind {
        steps.push(Step::SendKey(remember::answer(record, key, facts)?));
    }
    Ok(steps)
}
