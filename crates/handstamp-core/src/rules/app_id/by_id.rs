//! Which session our handler opens where the app ID alone is enough, as it is for a command-line script.

use super::{
    adoption::Chance,
    owner, shape,
    start::{Choice, Course, Origin, Start},
    state::Role,
};
use crate::plan::{Facts, Held, Need};

pub(super) fn choose(start: Start<'_>, facts: &Facts) -> Result<Choice, Need> {
    let Start {
        state,
        asked,
        clues,
        ..
    } = start;
    let (id, is_script) = (asked.id, state.options.is_script);
    let has_stored = !state.stored_id.is_empty();
    let new = |course, id| Choice::new(course, id, Role::Own);
    match asked.origin {
        Origin::Php if !is_script => return Ok(start.without_id(facts)),
        Origin::Made if has_stored && id != state.stored_id => {
            return Ok(new(Course::Empty, Some(id)));
        }
        Origin::Php | Origin::Made => return Ok(Choice::own(id)),
        _ if asked.is_foreign_link && !state.has_started => return Ok(start.stored()),
        Origin::Preset | Origin::Found => {}
    }
    let is_apps = !asked.is_cookie && shape::is_fit(id);
    if id == state.payload.id || (has_stored && !is_script && !is_apps) {
        return Ok(Choice::own(&state.payload.id));
    }
    if let Some(handle) = owner::target(owner::pointer(id), facts)?
        && (facts.session(handle)?).is_some_and(|session| session.closed(facts.at()).is_none())
    {
        return Ok(Choice::join(Held::without_id(handle)));
    }
    let may_name = is_apps && !clues.is_strict;
    Ok(match start.chance(facts)? {
        Chance::Adoption if may_name || !is_script => {
            Choice::new(Course::Afresh, Some(id), Role::Brought)
        }
        _ if may_name && asked.is_writable => new(Course::Reserve, Some(id)),
        _ if is_apps || is_script => new(Course::Afresh, Some(id).filter(|_| may_name)),
        _ => Choice::own(""),
    })
}
