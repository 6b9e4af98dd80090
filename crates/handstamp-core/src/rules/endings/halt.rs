//! A thief who is closer to the store than we are can move to new sessions faster than an ending finds them. So for a
//! while, a login that is ending as a whole gets no new session, by a replacement or from a key.

use crate::{
    credential::{Handle, named_handle},
    format,
    plan::{Decision, Extent, Facts, Intent, Need, Plan, Pointer, Retention, Scope, Step, Sweep},
    record::login::LoginId,
    rules::logins::Login,
    time::Millis,
};

const HALT: Millis = 60_000;

fn halt_handle(login: LoginId) -> Handle {
    named_handle("halt", login.handle_on(Default::default()).as_bytes())
}

/// The step that halts a login, unless some of it is to go on. `due` are its live sessions that are to end.
pub(crate) fn step(
    login: &Login<'_>,
    due: &[Handle],
    sweep: &Sweep,
    facts: &Facts,
) -> Option<Step> {
    let is_whole = matches!(
        sweep.scope,
        Scope::User | Scope::AllBut(_) | Scope::Login(_, Extent::Whole)
    ) && (login.live_sessions(facts.at())).all(|(handle, _)| due.contains(&handle));
    let (handle, session) = (login.sessions.iter()).max_by_key(|(_, it)| it.life.created)?;
    // A login that has only just begun has outrun nothing.
    let has_moved_on = login.sessions.len() > 1;
    // A full store may have no room for the halt, and must still end the login.
    (is_whole && has_moved_on).then(|| Step::Try(Intent::Halt(session.login_id(*handle))))
}

pub(crate) fn halt(login: LoginId, facts: &Facts) -> Decision {
    let name = halt_handle(login);
    let until = facts.now + HALT;
    let halt = Pointer {
        data: format::encode(&until, 16),
        ..Pointer::new(name, None, Retention::until(until))
    };
    let step = (!is_halted(login, facts)?)
        .then(|| facts.point(halt))
        .transpose()?;
    Ok(Plan::done(step.into_iter().collect()))
}

/// Whether a login is ending, and may get no new session.
pub(crate) fn is_halted(login: LoginId, facts: &Facts) -> Result<bool, Need> {
    let until = facts
        .entry(halt_handle(login))?
        .and_then(|halt| format::decode::<Millis>(&halt.data).ok());
    Ok(until.is_some_and(|until| facts.now < until))
}
