//! Which ID the app is given at a start.

use super::{
    adoption::{self, Chance},
    alone, by_id, owner, payload, shape,
    state::{Opened, Ownership, Role, State},
};
use crate::{
    credential::Handle,
    plan::{Facts, Held, Need, Notice},
    record::SessionRecord,
    report::cause::Cause,
    time::{Millis, Moment},
};

/// How long after a reply a request may still arrive that the browser sent before it got that reply.
const RACE: Millis = 10_000;

/// Where the ID of a start is from.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Origin {
    /// PHP has just made it, for lack of any other.
    Php,
    /// The script has just had it made.
    Made,
    /// The script has set it, or an earlier start has.
    Preset,
    /// PHP has found it in the request.
    Found,
}

/// A start.
#[derive(Clone, Copy)]
pub struct Asked<'a> {
    /// The ID, which is empty if there is none.
    pub id: &'a str,
    /// What the app's subclass of our handler has made of the ID.
    pub key: &'a str,
    /// Where the ID is from.
    pub origin: Origin,
    /// Whether the client may have sent it in the app's cookie.
    pub is_cookie: bool,
    /// Whether the app may write.
    pub is_writable: bool,
    /// Whether the app refuses the IDs of requests that are linked from where this one is.
    pub is_foreign_link: bool,
}

/// What only a start other than the usual one needs to know.
#[derive(Default)]
pub struct Clues {
    /// Whether the client may have sent the ID as a parameter.
    pub is_parameter: bool,
    /// Whether the ID is that of another of the visitor's sessions in this request.
    pub is_of_other_name: bool,
    /// Whether our own ID travels in this request's URL.
    pub travels_in_urls: bool,
    /// Whether the request has an unsafe method.
    pub is_posted: bool,
    /// Whether the app wants only IDs that were made for it.
    pub is_strict: bool,
    /// Whether the app's cookie came at all.
    pub has_app_cookie: bool,
    /// Whether the browser also has our cookie for plain HTTP.
    pub has_plain_session: bool,
    /// Whether we will be told the user once the data has been read. Adoption needs that.
    pub is_confirmed: bool,
}

/// The session that our cookie has opened.
#[derive(Clone, Copy)]
pub enum Visitor<'a> {
    /// There is none, and the request has not had one.
    New,
    /// There is none any more.
    Gone,
    /// This one.
    Has(Handle, &'a SessionRecord),
}

/// What a start does with the visitor's session.
#[derive(PartialEq)]
pub enum Course {
    /// Nothing.
    Stay,
    /// It leaves that session, and goes on as a new visitor.
    Afresh,
    /// It leaves that session for this one, and then decides again.
    Join(Held),

    /// It replaces that session by an empty one.
    Empty,
    /// It leaves that session, and stores a new one with the ID at once, so that other scripts wait for its lock.
    Reserve,
    /// Nothing, and the script goes back to a session that it has used beside the visitor's.
    Return,
}

/// The answer to a start.
pub struct Choice {
    /// What becomes of the visitor's session.
    pub course: Course,
    /// The ID that the app is given, or `None` for a new one.
    pub id: Option<String>,
    /// That ID's role.
    pub role: Role,
    /// What the operator is told.
    pub notice: Option<Notice>,
    pub(super) hides_session: bool,
}

impl Choice {
    pub(super) fn new(course: Course, id: Option<&str>, role: Role) -> Self {
        Self {
            course,
            id: id.map(Into::into),
            role,
            notice: None,
            hides_session: false,
        }
    }

    pub(super) fn own(id: &str) -> Self {
        Self::new(
            Course::Stay,
            Some(id).filter(|id| !id.is_empty()),
            Role::Own,
        )
    }

    /// The answer to the usual start, which keeps the ID that was asked for.
    pub fn usual() -> Self {
        Self::own("")
    }

    /// Whether the script is given an empty session in place of the one that it has named.
    fn is_withheld(&self) -> bool {
        matches!(
            self.role,
            Role::Other(Ownership::Taken(_) | Ownership::Refused)
        )
    }

    pub(super) fn join(held: Held) -> Self {
        Self::new(Course::Join(held), None, Role::Own)
    }

    fn other(id: Option<&str>, ownership: Ownership) -> Self {
        Self::new(Course::Stay, id, Role::Other(ownership))
    }
}

/// All that a start is decided on, beside the store.
#[derive(Clone, Copy)]
pub struct Start<'a> {
    /// What the request knows.
    pub state: &'a State,
    /// What the app asks for.
    pub asked: Asked<'a>,
    /// What else the request shows.
    pub clues: &'a Clues,
    /// The request's session.
    pub visitor: Visitor<'a>,
}

impl State {
    /// Whether our handler can take the lock before it has seen the session, which saves a call to the store.
    pub fn locks_at_once(&self, asked: &Asked<'_>) -> bool {
        let is_own = asked.is_cookie || asked.id == self.payload.id;
        !self.is_guarded() && asked.is_writable && is_own && !self.options.opens_by_id
    }

    /// Whether our handler needs the lock. A session that a remember-me key has started needs it once, to get its ID.
    pub fn needs_lock(&self, asked: &Asked<'_>, has_session: bool) -> bool {
        !self.is_guarded() && (asked.is_writable || (has_session && self.stored_id.is_empty()))
    }

    /// Whether the app asks for the ID that our cookie's session owns, which needs no further decision.
    pub fn is_usual(&self, asked: &Asked<'_>, is_leftover: bool) -> bool {
        let may_be_taken_over = self.is_guarded() && is_leftover;
        !asked.id.is_empty()
            && asked.id == self.payload.id
            && !asked.is_foreign_link
            && !may_be_taken_over
    }
}

impl Start<'_> {
    /// Decides which ID the app is given.
    pub fn choose(self, facts: &Facts) -> Result<Choice, Need> {
        let alone = alone::owner(self, facts)?;
        if let Some((session, cause)) = alone.filter(|_| facts.settings.is_watching) {
            let notice = Some(Notice::Watched(cause));
            return Ok(Choice {
                notice,
                ..Choice::join(Held::without_id(session))
            });
        }
        let choice = self.by_our_cookie(facts)?;
        // A bank that posts back finds no session, whether or not the browser has sent the app's cookie.
        let is_posted_blind = self.clues.is_posted && facts.caller.is_blind();
        let cause = (alone.map(|(_, cause)| cause))
            .or(is_posted_blind.then_some(Cause::SameSite))
            .or((self.state.is_guarded() && choice.is_withheld()).then_some(Cause::OpenedById));
        Ok(Choice {
            notice: cause.map(Notice::Met),
            ..choice
        })
    }

    fn by_our_cookie(self, facts: &Facts) -> Result<Choice, Need> {
        let Self {
            state,
            asked,
            clues,
            ..
        } = self;
        let (id, is_guarded) = (asked.id, state.is_guarded());
        let has_id = !state.payload.id.is_empty();
        if state.options.opens_by_id && !is_guarded {
            return by_id::choose(self, facts);
        }
        if has_id && id == state.payload.id {
            return self.own(facts);
        }
        if state.has_other(id) {
            return Ok(Choice::new(
                Course::Return,
                None,
                Role::Other(Ownership::Free),
            ));
        }
        let has_own_open = state.opened.role == Role::Own && !state.opened.id.is_empty();
        let is_no_choice = !is_guarded && (clues.is_of_other_name || !shape::is_fit(id));
        match asked.origin {
            Origin::Php if !is_guarded => Ok(self.without_id(facts)),
            Origin::Php | Origin::Made => Ok(Choice::other(Some(id), Ownership::Free)),
            _ if id.is_empty() && has_own_open && has_id => {
                Ok(Choice::other(None, Ownership::Free))
            }
            _ if id.is_empty() => Ok(new_visitor(state)),
            _ if asked.is_cookie => self.brought(facts),
            _ if clues.is_parameter && (!has_id || clues.travels_in_urls) => self.brought(facts),
            _ if is_no_choice => Ok(self.stored()),
            _ if clues.is_parameter => Ok(Choice::other(None, Ownership::Refused)),
            _ => self.chosen(facts),
        }
    }

    /// Our handler's session with the ID that it has, unless the app would turn a link from there away.
    pub(super) fn stored(self) -> Choice {
        if self.asked.is_foreign_link && !self.state.has_started {
            return Choice::new(Course::Afresh, None, Role::Own);
        }
        Choice::own(&self.state.stored_id)
    }

    /// PHP has made an ID for our handler. Some apps log out only by deleting their cookie.
    pub(super) fn without_id(self, facts: &Facts) -> Choice {
        let has_left = facts.caller.by_cookie && facts.caller.ids.any && !self.clues.has_app_cookie;
        let mut choice = self.stored();
        if has_left && choice.id.is_some() && !self.state.has_started && !self.clues.travels_in_urls
        {
            (choice.course, choice.id) = (Course::Afresh, None);
        }
        choice.id.get_or_insert_with(|| self.asked.id.into());
        choice
    }

    /// Lets the visitor's own ID through, unless a login under the guard has replaced the session and kept that ID. An
    /// attacker may have planted the old cookie, and must not reach the logged-in data with it.
    fn own(self, facts: &Facts) -> Result<Choice, Need> {
        let (state, id) = (self.state, &self.state.payload.id);
        Ok(match self.visitor {
            _ if !state.is_guarded() && !state.stored_id.is_empty() => self.stored(),
            Visitor::Has(handle, session)
                if session.replaced.is_some()
                    && *id == state.stored_id
                    && (state.was_refused(id)
                        || owner::target(owner::pointer(id), facts)? != Some(handle)) =>
            {
                without_data(state, self.visitor, facts.at())
            }
            _ => Choice::own(id),
        })
    }

    /// Our handler adopts only for a visitor who has had no session of ours.
    pub(super) fn chance(self, facts: &Facts) -> Result<Chance, Need> {
        let is_new = matches!(self.visitor, Visitor::New) && self.clues.is_confirmed;
        if !(self.state.is_guarded() || is_new) {
            return Ok(Chance::None);
        }
        let chance = adoption::chance(self.state, self.asked.id, self.asked.key, facts)?;
        let Chance::Join(held) = &chance else {
            return Ok(chance);
        };
        let is_replaced = (facts.session(held.handle)?).is_some_and(|it| it.replaced.is_some());
        let has_moved_on = match self.visitor {
            Visitor::New => false,
            Visitor::Gone => is_replaced,
            Visitor::Has(handle, own) => {
                own.predecessor == Some(held.handle) || (is_replaced && handle != held.handle)
            }
        };
        Ok(if has_moved_on { Chance::None } else { chance })
    }

    /// The client has sent an ID that our cookie does not own.
    fn brought(self, facts: &Facts) -> Result<Choice, Need> {
        let state = self.state;
        // HTTP and HTTPS each have a cookie of ours, but share the app's. A renewal's reply may have been lost.
        let may_be_stale = self.clues.has_plain_session || state.options.regenerate_renews;
        Ok(match self.chance(facts)? {
            _ if self.asked.is_foreign_link => self.stored(),
            Chance::Adoption => Choice::new(Course::Afresh, Some(self.asked.id), Role::Brought),
            Chance::Join(held) => Choice::join(held),
            Chance::None if !state.is_guarded() => self.stored(),
            Chance::None if may_be_stale && !state.payload.id.is_empty() => self.own(facts)?,
            Chance::None => Choice {
                hides_session: facts.caller.may_overwrite_unseen_cookie(),
                ..new_visitor(state)
            },
        })
    }

    /// The script has named an ID.
    fn chosen(self, facts: &Facts) -> Result<Choice, Need> {
        let Self { state, asked, .. } = self;
        let chance = match self.visitor {
            Visitor::New => self.chance(facts)?,
            _ => Chance::None,
        };
        let owner = owner::in_the_way(asked.id, state.protocol, facts)?;
        let is_unwanted = asked.origin == Origin::Preset && self.clues.is_strict;
        Ok(match (chance, owner) {
            (Chance::Join(held), _) => Choice::join(held),
            // Without the lock the new ID could not be stored, so a script that only reads keeps the stand-in.
            _ if !is_unwanted && self.has_stand_in(owner, facts)? => match asked.is_writable {
                true => Choice::new(Course::Stay, Some(asked.id), Role::Own),
                false => self.stored(),
            },
            (_, Some(owner)) => Choice::other(None, Ownership::Taken(owner)),
            (Chance::None, None) if !state.is_guarded() => {
                Choice::other(Some(asked.id).filter(|_| !is_unwanted), Ownership::Free)
            }
            _ if shape::is_stamped(asked.id) || state.was_refused(asked.id) => {
                Choice::other(None, Ownership::Refused)
            }
            _ => Choice::new(Course::Stay, Some(asked.id), Role::Chosen),
        })
    }

    /// After its session has ended, an ID that a script computes still comes in the app's cookie. It then looks like the
    /// client's choice, so our handler uses a random ID as a stand-in. If the script asks for the ID again when the
    /// cookie no longer holds it, the choice was the script's.
    fn has_stand_in(self, owner: Option<Handle>, facts: &Facts) -> Result<bool, Need> {
        let stand_in = owner::stand_in(&self.state.stored_id, self.asked.id);
        // Another tab may just have given the ID to this same session.
        Ok(
            matches!(self.visitor, Visitor::Has(own, _) if owner.is_none_or(|owner| owner == own))
                && !self.state.is_guarded()
                && facts.entry(stand_in)?.is_some(),
        )
    }
}

fn new_visitor(state: &State) -> Choice {
    // A session that a remember-me key has just started is waiting for its first ID.
    let course = if state.stored_id.is_empty() {
        Course::Stay
    } else {
        Course::Afresh
    };
    Choice::new(course, None, Role::Own)
}

/// Chooses an empty session for a request that cannot use its own ID. If it may have been sent before the reply to a
/// login arrived, it gets a placeholder, so that its own reply does not overwrite that login's cookies.
pub fn without_data(state: &State, visitor: Visitor<'_>, at: Moment<'_>) -> Choice {
    let Visitor::Has(
        _,
        SessionRecord {
            replaced: Some(left),
            ..
        },
    ) = visitor
    else {
        return new_visitor(state);
    };
    if at.arrived
        >= left
            .until
            .saturating_sub(at.timing.grace)
            .saturating_add(RACE)
    {
        return new_visitor(state);
    }
    Choice {
        hides_session: true,
        ..Choice::new(Course::Stay, None, Role::Placeholder)
    }
}

impl State {
    /// Opens the ID that was chosen. If that is empty, the app is to make one.
    pub fn open(&mut self, asked: &Asked<'_>, choice: Choice, id: String, has_session: bool) {
        let is_own = choice.role == Role::Own;
        if choice.course == Course::Return {
            self.return_to(asked.id);
        } else {
            self.leave_for(Opened {
                asked: if is_own {
                    String::new()
                } else {
                    asked.id.into()
                },
                id,
                role: choice.role,
                ..Opened::default()
            });
        }
        self.hides_session |= choice.hides_session;
        self.is_open = asked.is_writable || !self.is_guarded();
        self.opened.was_writable |= asked.is_writable;
        self.was_writable |= asked.is_writable;
        if !is_own {
            return;
        }
        self.has_started = true;
        if choice.course == Course::Empty {
            self.payload = payload::Payload::default();
            self.unset_user();
        }
        if self.payload.id != self.opened.id {
            self.payload.id.clone_from(&self.opened.id);
        }
        if !self.is_guarded() {
            let is_new = self.stored_id.is_empty();
            let is_refused =
                is_new && asked.origin == Origin::Preset && self.payload.id != asked.id;
            if is_refused && !self.options.opens_by_id && shape::is_fit(asked.id) {
                self.stand_in_for = Some(asked.id.into());
            }
            self.is_written = is_new && has_session;
            self.opened.data = self.payload.data.clone();
            self.first_read
                .get_or_insert_with(|| self.payload.data.clone());
        }
    }
}
