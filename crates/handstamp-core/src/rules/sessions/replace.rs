//! Starting a session, and replacing one at a change of privilege.

use bytes::Bytes;

use super::write;
use crate::{
    credential::{Handle, lifecycle::Generations},
    plan::{
        Decision, Extent, Facts, Fence, Held, Intent, Need, Notice, Outgoing, Phase, Plan, Refusal,
        Remember, Replace, Retention, Save, Scope, Source, Step, Sweep, Turn, User,
    },
    record::{
        Replacement, SessionRecord,
        data::Data,
        lifespan::{Absence, Identity, OwnLimits},
        login::{LoginId, list_of},
    },
    report::cause::Cause,
    rules::{
        binding,
        endings::{abandoned, halt},
        keys::remember::{self, KeyChange},
        logins::{self, assumed::Bridge, cap},
        watch,
    },
};

/// The session that is replaced.
#[derive(Clone, Copy)]
struct Old<'a> {
    held: &'a Held,
    session: &'a SessionRecord,
}

/// Checks the request's keys for theft first, so that the response to a theft does not end the new session too.
pub(crate) fn begin(save: &Save, facts: &Facts) -> Plan {
    let is_promised = || facts.caller.promised == Some(save.seed.first_id().handle());
    if facts.caller.phase == Phase::Replied && !is_promised() {
        return Plan::refused(Refusal::ReplySent);
    }
    let keeps_keys = save.change.user == User::AsIs && save.change.remember == Remember::AsIs;
    let weigh =
        (!keeps_keys && facts.caller.keys.any).then_some(Step::Run(Intent::CheckKeysForTheft));
    Plan::next(
        weigh.into_iter().collect(),
        Intent::SaveChecked(Box::new(save.clone())),
    )
}

pub(crate) fn save(save: &Save, facts: &Facts) -> Decision {
    let Some(held) = &save.old else {
        return if matches!(save.change.user, User::LogIn(_)) {
            start(save, None, facts)
        } else if facts.caller.is_blind() {
            let cause = Cause::NoSessionAcrossSites;
            match facts.settings.is_watching {
                true => Ok(start(save, None, facts)?.in_spite_of(Some(cause))),
                false => Ok(Plan::done(vec![Step::Tell(Notice::Met(cause))])),
            }
        } else if abandoned::must_keep_cookie(facts)? {
            // If the session was wanted only for a CSRF token, the page is still served, without a session.
            let is_empty = save.data == Data::default().encode();
            Ok(if is_empty {
                Plan::done(Vec::new())
            } else {
                Plan::refused(Refusal::Ended)
            })
        } else {
            start(save, None, facts)
        };
    };
    let old = match write::unended(held.handle, facts)? {
        Ok(session) => Old { held, session },
        Err(refusal) => return Ok(*refusal),
    };
    if is_halted(save, old, facts)?
        || (old.session.replaced.is_some() && !may_replace_again(save, old, facts)?)
    {
        Ok(Plan::refused(Refusal::Ended))
    } else if save.change.replace == Replace::No {
        remember::in_place(save, held, old.session, facts)
    } else {
        start(save, Some(old), facts)
    }
}

fn keeps_login(save: &Save) -> bool {
    save.change.user == User::AsIs || save.change.user.is_assumed()
}

/// Whether the change would carry on a login that is ending. One that has never been replaced has outrun no ending.
fn is_halted(save: &Save, old: Old<'_>, facts: &Facts) -> Result<bool, Need> {
    Ok(keeps_login(save)
        && old.session.delivery.is_some()
        && halt::is_halted(old.session.login_id(old.held.handle), facts)?)
}

/// Whether a leftover may be replaced again, as by the second click of a double click. Its user carries over only
/// while the login is live, and for `Replace::Yes` only while no browser is known to have got a successor.
fn may_replace_again(save: &Save, old: Old<'_>, facts: &Facts) -> Result<bool, Need> {
    let Some(user) = old.session.user().filter(|_| keeps_login(save)) else {
        return Ok(save.change.replace != Replace::No);
    };
    // The user may have logged in again because this ID was stolen, so it must not lead to a new session.
    if old.session.replaced.is_some_and(|left| left.by_login) {
        return Ok(false);
    }
    let login = logins::whole(user, old.session.login_id(old.held.handle), facts)?;
    let goes_on = login
        .successors(old.held.handle)
        .any(|next| next.is_live(facts.at()));
    let was_delivered = login.has_delivered_successor(old.held.handle);
    Ok(match save.change.replace {
        Replace::No => false,
        Replace::Yes => goes_on && !was_delivered,
        Replace::Regenerate | Replace::RegenerateAndDelete => goes_on,
    })
}

fn start(save: &Save, old: Option<Old<'_>>, facts: &Facts) -> Decision {
    let id = save.seed.first_id();
    let handle = id.handle();
    let mut session = successor(save, old, facts)?;
    session.binding = binding::of_successor(old.map(|old| old.session), &save.change.user, facts)?;
    let key = remember::wanted(
        &save.change,
        &session,
        old.map(|old| old.session),
        handle,
        facts,
    )?;
    let issued = remember::apply(key, &mut session, (handle, &save.data), facts)?;
    let mut cleanup = old.map_or(Ok(Vec::new()), |old| leave(save, old, &session, facts))?;
    let mut own = vec![session.login_id(handle)];
    if key != KeyChange::Leave {
        for ((user, login), end) in abandoned::end_other_logins(&session, handle, facts)? {
            own.extend((session.user() == Some(user)).then_some(login));
            cleanup.push(end);
        }
    }
    if let User::LogIn(identity) = &save.change.user {
        let Some(displaced) = cap::displace(identity, &own, old.map(|old| old.session), facts)?
        else {
            return Ok(Plan::refused(Refusal::TooManyLogins));
        };
        cleanup.extend(displaced);
    } else if key != KeyChange::Leave {
        cleanup.extend(remember::retire_others(&session, handle, facts)?);
    }
    if key == KeyChange::Leave
        && (save.change.resets_limits || save.change.limits != OwnLimits::default())
    {
        cleanup.extend(
            session
                .key
                .map(|key| Step::Run(Intent::Limit(key, session.limits))),
        );
    }
    // Nobody else can know a first, anonymous session, so nothing can supersede its ID.
    let is_private = old.is_none() && session.identity.is_none();
    let source = if is_private {
        Source::Checked
    } else {
        facts.caller.source()
    };
    // The new records are listed before the old one changes, so a racing logout or revocation finds one of them.
    let mut together = vec![Step::Create(
        handle,
        session.clone().into(),
        save.data.clone(),
    )];
    together.extend(issued.create);
    if let Some(old) = old {
        together.push(make_leftover(save, old, &session, facts)?);
    }
    let mut steps = Vec::from_iter(binding::follow(&session, facts)?);
    if let Some(old) = old.filter(|_| save.change.user.is_assumed()) {
        steps.extend(bridges(old, (handle, &session), facts)?);
    }
    steps.extend([
        Step::Together(together),
        Step::SendId(Outgoing::Set {
            credential: id.clone(),
            ends: None,
            source,
        }),
        Step::Hold(Held {
            handle,
            id: Some(id),
            by_key: false,
        }),
    ]);
    steps.extend(issued.cookie);
    if let User::LogIn(Identity { user, by, .. }) = &save.change.user {
        let login = session.login_id(handle).handle(user);
        steps.push(Step::Tell(Notice::Login(
            user.clone(),
            login,
            Turn::Began(*by),
        )));
    }
    steps.extend(cleanup);
    Ok(Plan::done(steps))
}

fn successor(save: &Save, old: Option<Old<'_>>, facts: &Facts) -> Result<SessionRecord, Need> {
    // A new user does not inherit the previous user's limits. Limits do carry over from an anonymous session, as on
    // a kiosk, and when an admin acts as another user.
    let is_assumed = save.change.user.is_assumed();
    let stays = |old: &Old<'_>| match &save.change.user {
        User::LogIn(next) => is_assumed || !write::follows_another(old.session, &next.user),
        User::AsIs | User::Nobody => true,
    };
    let earlier = old
        .filter(|old| stays(old) && !save.change.resets_limits)
        .map(|old| match &save.change.user {
            // Longer ones were meant for what the session held before, such as a cart.
            User::LogIn(_) if !is_assumed || old.session.user().is_none() => {
                old.session.limits.only_shorter(&facts.settings.timing)
            }
            _ => old.session.limits,
        });
    let mut session = SessionRecord::new(
        save.seed.secret.clone(),
        facts.caller.client.clone(),
        save.change.limits.or(earlier.unwrap_or_default()),
        facts.at(),
    );
    session.identity = match &save.change.user {
        User::LogIn(identity) => Some(identity.clone()),
        User::AsIs => old.and_then(|old| old.session.identity.clone()),
        User::Nobody => None,
    };
    session.predecessor = old.map(|old| old.held.handle);
    if session.identity.is_none() {
        session.joined = abandoned::lost_logins(old.map(|old| old.session), facts)?.pop();
    }
    let Some((old, user)) = old.zip(session.user()) else {
        return Ok(session);
    };
    let is_same = old.session.user() == Some(user);
    if !(is_same || (is_assumed && old.session.user().is_some())) {
        // A login that was named after the last user's session would merge with hers if it ever acted as her.
        let own = (old.session.user()).map(|_| LoginId::named_after(save.seed.first_id().handle()));
        session.joined = first_click(old, user, facts)?.or(own);
        return Ok(session);
    }
    session.joined = Some(old.session.login_id(old.held.handle));
    session.delivery = Some(Generations::first_to_follow(facts.now));
    if !is_same {
        session.life.deadline = session.life.deadline.min(old.session.life.deadline);
        return Ok(session);
    }
    session.key = old.session.key;
    session.key_use = old.session.key_use;
    // Only a login with credentials restarts the absolute limit.
    if save.change.user == User::AsIs {
        let since = session
            .identity
            .as_ref()
            .map_or(facts.now, |identity| identity.at);
        let reset = save
            .change
            .resets_limits
            .then(|| session.limits.absolute(&facts.settings.timing));
        let own = save
            .change
            .limits
            .absolute
            .or(reset)
            .map(|limit| since.saturating_add(limit));
        session.life.deadline = session
            .life
            .deadline
            .min(own.unwrap_or(old.session.life.deadline));
    }
    Ok(session)
}

/// Joins the list of an assumed user to that of the user who logged in.
fn bridges(
    old: Old<'_>,
    (handle, new): (Handle, &SessionRecord),
    facts: &Facts,
) -> Result<Vec<Step>, Need> {
    let Some((from, to)) = old.session.user().map(list_of).zip(new.user().map(list_of)) else {
        return Ok(Vec::new());
    };
    let login = new.login_id(handle);
    let origin = logins::find(facts.list(from)?, login)
        .origin()
        .unwrap_or(from);
    let end = new.key.map_or(new.life.deadline, |_| {
        binding::needed_until(new, facts.at())
    });
    let build = |(on, list, is_back)| {
        Bridge {
            login,
            list,
            is_back,
        }
        .build(on, handle, Retention::until(end))
    };
    let both = [(origin, to, false), (to, origin, true)].map(build);
    let mut steps = Vec::new();
    for pointer in both.into_iter().filter(|_| to != origin) {
        if facts.entry(pointer.handle)?.is_none() {
            steps.push(pointer.into());
        }
    }
    Ok(steps)
}

/// The login that an earlier click on the same form has begun. Both clicks are one login.
fn first_click(old: Old<'_>, user: &str, facts: &Facts) -> Result<Option<LoginId>, Need> {
    if old.session.replaced.is_none() {
        return Ok(None);
    }
    let login = logins::find(
        facts.list(list_of(user))?,
        LoginId::named_after(old.held.handle),
    );
    let first = login.sessions.first();
    Ok(first.map(|(handle, session)| session.login_id(*handle)))
}

/// Turns the old session into a leftover. If it already is one, its grace is extended only when its user logs in
/// again: she has then missed the first reply, and her other tabs still use the old ID.
fn make_leftover(
    save: &Save,
    old: Old<'_>,
    new: &SessionRecord,
    facts: &Facts,
) -> Result<Step, Need> {
    let at = facts.at();
    let mut left = old.session.clone();
    let is_shared = left.handed_out.may_be_under_way(at) || old.held.by_key;
    let mut replaced = left.replaced.unwrap_or(Replacement {
        until: at.graces_after(at.now, 1),
        asker: old
            .held
            .id
            .as_ref()
            .filter(|_| !is_shared)
            .map(|id| id.serial()),
        contested: is_shared || !left.ids.is_pinned(),
        by_login: false,
        emptied: None,
    });
    if matches!(save.change.user, User::LogIn(_)) && left.user() == new.user() {
        replaced.by_login = true;
        replaced.until = at.graces_after(at.now, 1);
    }
    // The other tabs of a restore have only the key, and need the session that it opens.
    let empties = save.change.replace == Replace::RegenerateAndDelete && !old.held.by_key;
    replaced.emptied = empties.then_some(Absence::Unknown);
    left.replaced = Some(replaced);
    facts.update(old.held.handle, left, empties.then(Bytes::new), Fence::Lock)
}

/// What becomes of the old session's login.
fn leave(save: &Save, old: Old<'_>, new: &SessionRecord, facts: &Facts) -> Result<Vec<Step>, Need> {
    let handle = old.held.handle;
    let Some(user) = old.session.user() else {
        // An anonymous session is never evidence of theft, so it can be deleted at once.
        let deletes = save.change.replace == Replace::RegenerateAndDelete;
        return Ok(Vec::from_iter(deletes.then_some(Step::Delete(handle))));
    };
    let login = old.session.login_id(handle);
    let mut sweep = Sweep::login(list_of(user), login, Absence::LoggedOut);
    match &save.change.user {
        User::AsIs => return Ok(Vec::new()),
        // The caller has given no password, so the keys stay as evidence.
        next if next.is_assumed() => {
            let login = logins::whole(user, login, facts)?;
            return Ok(remember::retire_keys(&login, None, facts.at()));
        }
        User::Nobody => {}
        User::LogIn(next) if next.user != user => {
            let own = [handle, save.seed.first_id().handle()];
            sweep.spare.extend(own.into_iter().chain(new.key));
        }
        User::LogIn(_) => {
            // An earlier successor stays only if it is the first click of this same login.
            let was_taken = old.session.replaced.is_some_and(|left| !left.by_login);
            let root = if was_taken {
                save.seed.first_id().handle()
            } else {
                handle
            };
            if watch::has_other_holder((user, login), root, handle, facts)? {
                return Ok(vec![watch::note(Cause::ObsoleteId)]);
            }
            sweep.scope = Scope::Login(login, Extent::OutdatedBy(root));
            sweep.spare.extend([handle].into_iter().chain(new.key));
        }
    }
    Ok(vec![Step::run(sweep)])
}
