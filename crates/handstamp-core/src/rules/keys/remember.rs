//! When remember-me keys are issued, sent and withdrawn.

use bytes::Bytes;

use crate::{
    credential::{
        Handle, Id, Serial,
        lifecycle::{Stage, Standing},
    },
    plan::{
        Change, Decision, Facts, Fate, Fence, Held, Intent, Need, Outgoing, Plan, Remember, Save,
        Source, Step, User,
    },
    record::{
        KeyRecord, SessionRecord,
        data::Data,
        lifespan::{Authentication, Identity, OwnLimits},
        login::list_of,
        login_data::LoginData,
    },
    rules::{
        credentials::verdict::{Verdict, judge_key},
        endings::abandoned,
        logins::{self, Login},
    },
    time::{Millis, Moment},
};

/// What becomes of a browser's key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum KeyChange {
    Leave,
    /// The browser gets a new key, which expires by this time. The second value is `Remembered` unless the request
    /// logs a user in.
    Issue(Millis, Authentication),
    /// The browser has no key afterwards. The value is `Remembered` unless the request logs a user in.
    Drop(Authentication),
}

/// The steps of a [`KeyChange`].
#[derive(Default)]
pub(crate) struct Issued {
    pub(crate) create: Option<Step>,
    pub(crate) cookie: Option<Step>,
}

/// What becomes of the key when `session` is stored. `old` is the session as it was.
pub(crate) fn wanted(
    change: &Change,
    session: &SessionRecord,
    old: Option<&SessionRecord>,
    handle: Handle,
    facts: &Facts,
) -> Result<KeyChange, Need> {
    let user_stays = old.is_some_and(|old| old.user() == session.user());
    let has_credentials = matches!(change.user, User::LogIn(_));
    let by = match &change.user {
        User::LogIn(identity) => identity.by,
        User::AsIs | User::Nobody => Authentication::Remembered,
    };
    if change.remember == Remember::AsIs
        && !has_credentials
        && (user_stays || change.user == User::AsIs)
    {
        return Ok(KeyChange::Leave);
    }
    let may_have_key = change.remember != Remember::No && facts.caller.can_carry_key();
    let Some(identity) = session.identity.as_ref().filter(|_| may_have_key) else {
        return Ok(KeyChange::Drop(by));
    };
    if has_credentials && change.remember == Remember::Yes {
        // One who acts as another user must not outlast her own login.
        let is_acting = change.user.is_assumed() && old.is_some_and(|old| old.user().is_some());
        return Ok(KeyChange::Issue(
            if is_acting {
                session.life.deadline
            } else {
                Millis::MAX
            },
            by,
        ));
    }
    if !user_stays {
        return Ok(KeyChange::Drop(by));
    }
    let at = facts.at();
    let login = logins::find(
        facts.list(list_of(&identity.user))?,
        session.login_id(handle),
    );
    // Only a login with credentials can extend a key's life.
    let deadline = if has_credentials {
        let has_key =
            facts.caller.keys.any || matches!(facts.caller.outgoing_key, Outgoing::Set { .. });
        login.key_deadline(at).filter(|_| has_key)
    } else if shown_keys(&login, facts).any(|verdict| verdict == Verdict::Open) {
        return Ok(KeyChange::Leave);
    } else if identity.by == Authentication::Credentials {
        Some(identity.at.saturating_add(at.timing.remember))
    } else {
        login
            .keys
            .iter()
            .map(|(_, key)| key.expires(at.timing))
            .max()
    };
    let deadline = deadline.filter(|&deadline| at.now < deadline);
    Ok(deadline.map_or(KeyChange::Drop(by), |deadline| {
        KeyChange::Issue(deadline, by)
    }))
}

/// Judges the browser's correctly signed keys of this login, including one that this reply is about to send.
pub(crate) fn shown_keys(login: &Login<'_>, facts: &Facts) -> impl Iterator<Item = Verdict> {
    let outgoing = match &facts.caller.outgoing_key {
        Outgoing::Set { credential, .. } => Some(credential),
        _ => None,
    };
    facts
        .caller
        .keys
        .ids
        .iter()
        .chain(outgoing)
        .filter_map(|key| {
            let handle = key.handle();
            let (_, record) = login.keys.iter().find(|(known, _)| *known == handle)?;
            Some(judge_key(record, key, facts.at())).filter(|&verdict| verdict != Verdict::Forged)
        })
}

/// Gives `session` its key, or takes it away.
pub(crate) fn apply(
    change: KeyChange,
    session: &mut SessionRecord,
    (handle, stored): (Handle, &Bytes),
    facts: &Facts,
) -> Result<Issued, Need> {
    if change == KeyChange::Leave {
        return Ok(Issued::default());
    }
    session.key = None;
    session.key_use = None;
    let (KeyChange::Issue(deadline, by), Some(identity)) = (change, &session.identity) else {
        // A login that came without cookies may have left the last user's key in the browser.
        let is_login = matches!(change, KeyChange::Drop(by) if by != Authentication::Remembered);
        let is_blind = is_login && facts.caller.by_cookie && !facts.caller.ids.any;
        let clears = facts.caller.keys.any || is_blind;
        let cookie = if clears {
            Outgoing::Clear
        } else {
            Outgoing::Nothing
        };
        return Ok(Issued {
            create: None,
            cookie: Some(Step::SendKey(cookie)),
        });
    };
    let mut seed = facts.random()?.key.clone();
    seed.secret = facts.settings.inherit(seed.secret, &session.secret);
    // The command shows this name for a login that has no session.
    let mut data = Data::default();
    data.set_app(facts.settings.app.as_ref().map(|app| &app.name[..]));
    data.set_login(&LoginData {
        is_lasting: false,
        ..Data::login_in(stored).unwrap_or_default()
    });
    let key = seed.first_id();
    let identity = Identity {
        by,
        ..identity.clone()
    };
    let mut record = KeyRecord::new(seed.secret.clone(), identity, handle, facts.at());
    record.life.deadline = record.life.deadline.min(deadline);
    record.joined = session.joined;
    record.limits = session.limits;
    record.binding.clone_from(&session.binding);
    record.client = facts.caller.client.clone();
    session.key = Some(key.handle());
    let ends = Some(record.life.deadline);
    Ok(Issued {
        create: Some(Step::Create(
            key.handle(),
            record.into(),
            if data.is_empty() {
                Bytes::new()
            } else {
                data.encode()
            },
        )),
        cookie: Some(Step::SendKey(Outgoing::Set {
            credential: key,
            ends,
            source: facts.caller.source(),
        })),
    })
}

/// Changes the key of a session that stays.
pub(crate) fn in_place(save: &Save, held: &Held, old: &SessionRecord, facts: &Facts) -> Decision {
    let mut session = old.clone();
    let change = wanted(&save.change, old, Some(old), held.handle, facts)?;
    if change != KeyChange::Leave && old.identity.is_some() {
        session.joined = Some(old.login_id(held.handle));
    }
    let issued = apply(change, &mut session, (held.handle, &save.data), facts)?;
    let mut cleanup = Vec::new();
    if change != KeyChange::Leave {
        cleanup = retire_others(&session, held.handle, facts)?;
        cleanup.extend(
            abandoned::end_other_logins(&session, held.handle, facts)?
                .into_iter()
                .map(|(_, end)| end),
        );
    }
    let update = facts.update(held.handle, session, Some(save.data.clone()), Fence::Lock)?;
    let together = issued.create.into_iter().chain([update]).collect();
    let mut steps = vec![Step::Together(together), Step::Hold(held.clone())];
    steps.extend(issued.cookie);
    steps.extend(cleanup);
    Ok(Plan::done(steps))
}

/// Copies a login's own limits to its key, so that a restored session cannot escape them.
pub(crate) fn limit(handle: Handle, limits: OwnLimits, facts: &Facts) -> Decision {
    let limited = facts.key(handle)?.map(|key| KeyRecord {
        limits,
        ..key.clone()
    });
    let step = limited
        .map(|key| facts.update_head(handle, key))
        .transpose()?;
    Ok(Plan::done(step.into_iter().collect()))
}

/// Retires the keys of a session's login, other than its own.
pub(crate) fn retire_others(
    session: &SessionRecord,
    handle: Handle,
    facts: &Facts,
) -> Result<Vec<Step>, Need> {
    let Some(user) = session.user() else {
        return Ok(Vec::new());
    };
    let login = logins::find(facts.list(list_of(user))?, session.login_id(handle));
    Ok(retire_keys(&login, session.key, facts.at()))
}

/// Retires the login's live keys except `spare`. They stay as evidence, because a thief may have withdrawn them.
pub(crate) fn retire_keys(login: &Login<'_>, spare: Option<Handle>, at: Moment<'_>) -> Vec<Step> {
    let others = login.live_keys(at).filter(|(key, _)| Some(*key) != spare);
    others
        .map(|(key, _)| Step::Run(Intent::End(key, Fate::Retired)))
        .collect()
}

/// Whether the reply to this working key must carry a key of the next generation.
pub(crate) fn owes_sibling(record: &KeyRecord, key: &Id, at: Moment<'_>) -> bool {
    // Under a fixed deadline, a slow handler must not cost the browser its only reply.
    let at = if record.keys.stage == Stage::Due {
        at
    } else {
        at.afresh()
    };
    record.keys.standing(key.serial(), at) == Standing::Previous
}

/// What the reply to a key that works does to its cookie.
pub(crate) fn answer(record: &KeyRecord, key: &Id, facts: &Facts) -> Result<Outgoing, Need> {
    if !owes_sibling(record, key, facts.at()) {
        return Ok(Outgoing::Nothing);
    }
    let serial = Serial {
        generation: record.keys.current,
        nonce: facts.random()?.nonce,
    };
    Ok(Outgoing::Set {
        credential: key.with_serial(&record.secret, serial),
        ends: Some(record.expires(&facts.settings.timing)),
        source: Source::Key(Box::new(key.clone())),
    })
}
