//! A thief who is closer to the store than we are can replace his session faster than an ending finds it. So for a
//! while, no session of a login that is ending as a whole may be replaced.

use super::logins::Login;
use crate::{
    format,
    id::{Handle, named_handle},
    login::LoginId,
    plan::{Extent, Facts, Need, Pointer, Retention, Scope, Step, Sweep},
    time::Millis,
};

const HALT: Millis = 60_000;

fn halt_handle(login: LoginId) -> Handle {
    named_handle("halt", login.handle_on(Default::default()).as_bytes())
}

/// The step that halts a login, unless some of it is to go on. `due` are its live sessions that are to end.
pub(super) fn halt(
    login: &Login<'_>,
    due: &[Handle],
    sweep: &Sweep,
    facts: &Facts,
) -> Result<Option<Step>, Need> {
    let is_whole = matches!(
        sweep.scope,
        Scope::User | Scope::AllBut(_) | Scope::Login(_, Extent::Whole)
    ) && (login.live_sessions(facts.at())).all(|(handle, _)| due.contains(&handle));
    let Some((handle, session)) = login
        .sessions
        .iter()
        .max_by_key(|(_, it)| it.life.created)
        .copied()
        .filter(|_| is_whole)
    else {
        return Ok(None);
    };
    let name = halt_handle(session.login_id(handle));
    let until = facts.now + HALT;
    let halt = Pointer {
        revision: facts.entry(name)?.map(|entry| entry.revision),
        data: format::seal(&until, 16),
        ..Pointer::new(name, None, Retention::until(until))
    };
    Ok((!is_halted(session.login_id(handle), facts)?).then(|| halt.into()))
}

/// Whether a login is ending, and its sessions may not be replaced.
pub(super) fn is_halted(login: LoginId, facts: &Facts) -> Result<bool, Need> {
    let until = facts
        .entry(halt_handle(login))?
        .and_then(|halt| format::open::<Millis>(&halt.data).ok());
    Ok(until.is_some_and(|until| facts.now < until))
}
