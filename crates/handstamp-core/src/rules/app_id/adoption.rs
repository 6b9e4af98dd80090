//! Taking over a session from before Handstamp, whether from a file or from an app's own handler.
//!
//! Each ID is adopted once, and that is no login. Three things keep an ID from being adopted: a *stamp* or a *mark*,
//! which show that we have issued or adopted it, and a *bar*, which shows that its user's logins were all ended.

use bytes::Bytes;

use super::{
    owner,
    payload::{self, CookieLife, Payload},
    shape,
    state::{NextUser, Options, Protocol, Role, State},
    user::Found,
};
use crate::{
    credential::{Handle, Id, Locator, named_handle},
    format,
    plan::{
        AppIntent, Decision, Facts, Held, Intent, Need, Outgoing, Plan, Pointer, Refusal,
        Retention, Source, Step,
    },
    record::{HandedOut, lifespan::Absence},
    rules::earlier_releases,
    site::app::Label,
    time::{DAY, Millis, Moment},
};

/// How long marks and bars outlast any session. No browser keeps a cookie for longer.
const MEMORY: Millis = 400 * DAY;

/// The record which says that an ID without a stamp has been issued or adopted. It leads to the session that adopted it.
pub fn mark_handle(id: &str) -> Handle {
    named_handle("php mark", &shape::plain(id))
}

/// The record that lets a browser's other tabs find the adopted session and its ID, for one grace period.
fn tabs_handle(key: &str) -> Handle {
    named_handle("php-adopted", key.as_bytes())
}

fn bar_handle(user: Option<&str>) -> Handle {
    match user {
        Some(user) => named_handle("php bar", user.as_bytes()),
        None => named_handle("php bar for all", b""),
    }
}

/// Until when a mark or a bar is kept that is made now.
pub fn remembered_until(at: Moment<'_>) -> Millis {
    at.now
        .saturating_add(at.timing.absolute)
        .saturating_add(MEMORY)
}

impl Options {
    fn adopts(&self, protocol: Protocol, now: Millis) -> bool {
        self.is_watching
            || now < self.adopts_until
            || (protocol == Protocol::Handler && self.adopts_files)
    }

    /// Whether either protocol adopts.
    pub fn adopts_any(&self, now: Millis) -> bool {
        self.adopts(Protocol::Handler, now)
    }

    /// Until when the mark of a logout is kept. Anyone can ask for one, so it lasts only a while beyond the adoption.
    pub fn logged_out_until(&self, now: Millis) -> Millis {
        self.adopts_until.max(now).saturating_add(30 * DAY)
    }
}

/// What can be done with an ID that our cookie does not own.
#[derive(PartialEq)]
pub enum Chance {
    /// Nothing.
    None,
    /// It can be adopted, if it has data.
    Adoption,
    /// Another tab has just adopted it, as this session.
    Join(Held),
}

impl Chance {
    /// The session to join, if any.
    pub fn held(self) -> Option<Held> {
        match self {
            Self::Join(held) => Some(held),
            Self::None | Self::Adoption => None,
        }
    }
}

/// What can be done with an ID whose data would be under `key`.
pub(super) fn chance(state: &State, id: &str, key: &str, facts: &Facts) -> Result<Chance, Need> {
    let adopts = |moment| state.options.adopts(state.protocol, moment);
    if !adopts(facts.now.saturating_sub(facts.settings.timing.grace)) {
        return Ok(Chance::None);
    }
    // A request that must not be sent our cookie would waste the ID's only adoption.
    let caller = &facts.caller;
    let is_wasted = caller.is_passive || (caller.is_blind() && !facts.settings.is_watching);
    Ok(match standing(id, key, facts)? {
        Chance::Adoption if is_wasted || state.was_refused(id) || !adopts(facts.now) => {
            Chance::None
        }
        chance => chance,
    })
}

/// What a logout must end beside the session of our cookie, since the ID in the app's cookie could lead to it.
pub fn at_logout(state: &State, id: &str, facts: &Facts) -> Result<Chance, Need> {
    if state.options.opens_by_id
        && let Some((handle, _)) = owner::live(id, facts)?
    {
        return Ok(Chance::Join(Held::without_id(handle)));
    }
    match state
        .options
        .adopts_any(facts.now.saturating_sub(facts.settings.timing.grace))
    {
        true => standing(id, id, facts),
        false => Ok(Chance::None),
    }
}

fn standing(id: &str, key: &str, facts: &Facts) -> Result<Chance, Need> {
    if !shape::may_predate(id) {
        return Ok(Chance::None);
    }
    // An adoption writes these in the opposite order, so one that is under way is never seen without its mark.
    let is_owned = facts.entry(owner::pointer(id))?.is_some();
    let is_marked = facts.entry(mark_handle(id))?.is_some();
    // An adoption may be under way, and the last release left no mark for a file.
    let pointer = if is_marked {
        mark_handle(id)
    } else {
        tabs_handle(key)
    };
    if let Some(adopted) = owner::target(pointer, facts)? {
        return Ok(for_other_tab(adopted, id, key, facts)?.map_or(Chance::None, Chance::Join));
    }
    Ok(if is_marked || is_owned || is_barred(None, facts)? {
        Chance::None
    } else {
        Chance::Adoption
    })
}

/// Lets in a tab that has no cookie of ours yet. It gets the adopter's ID, so two holders are found out like any two.
fn for_other_tab(handle: Handle, id: &str, key: &str, facts: &Facts) -> Result<Option<Held>, Need> {
    let at = facts.at();
    let Some(session) = facts.session(handle)?.filter(|session| {
        at.arrived < at.graces_after(session.life.created, 1) && session.closed(at).is_none()
    }) else {
        return Ok(None);
    };
    // Marks ignore case and punctuation, so the ID must also match the session's exactly.
    let payload = (facts.entry(handle)?).and_then(|entry| Payload::in_bytes(&entry.data));
    let locator = (facts.entry(tabs_handle(key))?)
        .and_then(|entry| format::decode::<Locator>(&entry.data).ok());
    let ours = locator.map(|locator| Id::mint(&session.secret, locator, session.ids.latest()));
    Ok(payload.filter(|payload| payload.id == id).map(|_| Held {
        handle,
        id: ours.filter(|ours| ours.handle() == handle),
        by_key: true,
    }))
}

/// An old ID opens its session for several tabs, just as a remember-me key does.
pub(super) fn join(held: &Held, facts: &Facts) -> Decision {
    let mut steps = Vec::new();
    if let Some((id, session)) = held.id.as_ref().zip(facts.session(held.handle)?)
        && session.is_live(facts.at())
    {
        if session.handed_out == HandedOut::Never {
            let mut shared = session.clone();
            shared.handed_out = HandedOut::Once;
            steps.push(facts.update_head(held.handle, shared)?);
        }
        steps.push(Step::SendId(Outgoing::Set {
            credential: id.clone(),
            ends: None,
            source: Source::Key(Box::new(id.clone())),
        }));
    }
    Ok(Plan::next(steps, Intent::Touch(held.clone())))
}

pub(super) fn mark(id: &str, until: Millis, facts: &Facts) -> Decision {
    Ok(match facts.entry(mark_handle(id))? {
        Some(_) => Plan::refused(Refusal::Ended),
        None => Plan::done(vec![
            Pointer::new(mark_handle(id), None, Retention::until(until)).into(),
        ]),
    })
}

impl State {
    /// Makes the ID that has been read the visitor's, in a session that is still to be stored and confirmed.
    pub fn adopt(&mut self, found: Option<&Found<'_>>, source: payload::Source, at: Moment<'_>) {
        let user = found.and_then(Found::user);
        self.opened.role = Role::Own;
        self.first_read = Some(self.opened.data.clone());
        self.has_started = true;
        self.payload = Payload {
            // The life of the app's cookie is unknown. Under the guard, ours is useless without it, and may last longer.
            cookie_life: match self.protocol {
                Protocol::Guard => CookieLife::Until(at.now.saturating_add(at.timing.absolute)),
                Protocol::Handler => CookieLife::UntilClosed,
            },
            source: Some(source),
            user_from_key: user.is_some(),
            ..Payload::named(self.opened.id.clone())
        };
        self.user = user.map(Into::into);
        self.change().user = user.map_or(NextUser::AsIs, |user| NextUser::Adopted(user.into()));
    }
}

/// The first of racing adoptions to write both pointers wins. The one for other tabs comes first, so that whoever finds
/// the mark finds the session's ID too. The bars are read after the session is stored, so a racing revocation has
/// either barred it or will find it; and before the pointers, since a tab that joins may itself write a bar.
pub(super) fn confirm(id: &str, key: &str, held: &Held, facts: &Facts) -> Decision {
    let at = facts.at();
    let lead = |name, until| Pointer::new(name, Some(held.handle), Retention::until(until));
    let for_tabs = Pointer {
        data: (held.id.as_ref()).map_or_else(Bytes::new, |id| format::encode(&id.locator(), 24)),
        ..lead(tabs_handle(key), at.graces_after(at.now, 1))
    };
    let lose = || {
        let mut steps = vec![Step::Delete(held.handle)];
        steps.extend(Step::lose_session(Absence::Unknown));
        Ok(Plan::refuse(steps, Refusal::Ended))
    };
    let user = facts
        .session(held.handle)?
        .and_then(|session| session.user());
    if facts.entry(for_tabs.handle)?.is_none() && is_barred(user, facts)? {
        return lose();
    }
    for pointer in [for_tabs, lead(mark_handle(id), remembered_until(at))] {
        if facts.entry(pointer.handle)?.is_none() {
            let again = AppIntent::Adopt(id.into(), key.into(), held.clone());
            return Ok(Plan::next(vec![pointer.into()], again.into()));
        }
        if owner::target(pointer.handle, facts)? != Some(held.handle) {
            return lose();
        }
    }
    Ok(Plan::done(Vec::new()))
}

/// The apps that a bar holds for. With none named, it holds for all.
fn barred_apps(user: Option<&str>, facts: &Facts) -> Result<Option<Vec<Label>>, Need> {
    let bar = facts.entry(bar_handle(user))?;
    Ok(bar.map(|bar| format::decode(&bar.data).unwrap_or_default()))
}

/// Whether an ending of everyone's logins, or of all of this user's, stands against an adoption.
pub fn is_barred(user: Option<&str>, facts: &Facts) -> Result<bool, Need> {
    let own = facts.settings.label_after(None);
    let holds = |apps: Vec<Label>| apps.is_empty() || own.is_none_or(|own| apps.contains(&own));
    if barred_apps(None, facts)?.is_some_and(holds) {
        return Ok(true);
    }
    let Some(name) = user else {
        return Ok(false);
    };
    match barred_apps(user, facts)? {
        Some(apps) => Ok(holds(apps)),
        None => earlier_releases::has_theft_ended_all(name, facts),
    }
}

pub(super) fn bar(user: Option<&str>, facts: &Facts) -> Decision {
    let apps = match (barred_apps(user, facts)?, facts.settings.label_after(None)) {
        (None, own) => Vec::from_iter(own),
        (Some(mut apps), Some(own)) if !apps.is_empty() => {
            apps.retain(|&app| app != own);
            [apps, vec![own]].concat()
        }
        (Some(_), _) => Vec::new(),
    };
    let retention = Retention::until(remembered_until(facts.at()));
    let bar = Pointer {
        data: format::encode(&apps, 16),
        ..Pointer::new(bar_handle(user), None, retention)
    };
    let of_seals = crate::rules::sealed::lists::bar(user, facts)?;
    Ok(Plan::done(
        [facts.point(bar)?].into_iter().chain(of_seals).collect(),
    ))
}

/// Adds the bar to steps that end all of a user's logins. It comes first, for the sake of [`confirm`]. A full store
/// must not stop the endings, and may have room for it after them.
pub(in crate::rules) fn with_bar(user: &str, mut endings: Vec<Step>) -> Vec<Step> {
    let bar = || AppIntent::Bar(Some(user.into())).into();
    endings.insert(0, Step::Try(bar()));
    endings.push(Step::Run(bar()));
    endings
}

/// Where the guard is bypassed, an app ID alone opens its data, unless we have known the ID and its session has ended.
/// Such a request's own time limits may be none, so only those of the record count.
pub(super) fn pass(id: &str, facts: &Facts) -> Decision {
    let now = facts.now;
    let open = owner::of(id, facts)?.filter(|(_, session, _)| {
        let expires = session.life.expires(Millis::MAX, Millis::MAX);
        session.life.over(expires, now).is_none()
            && session.replaced.is_none_or(|left| now < left.until)
    });
    let Some((handle, session, _)) = open else {
        let is_known = shape::is_stamped(id)
            || facts.entry(mark_handle(id))?.is_some()
            || facts.entry(owner::pointer(id))?.is_some();
        return Ok(if is_known {
            Plan::refused(Refusal::Ended)
        } else {
            Plan::done(Vec::new())
        });
    };
    let mut used = session.clone();
    used.life.active = now;
    if session.replaced.is_some()
        || now < session.life.active.saturating_add(session.life.idle / 30)
    {
        return Ok(Plan::done(Vec::new()));
    }
    let mut steps = owner::keep(handle, session, &used, facts)?;
    steps.push(facts.update_head(handle, used)?);
    Ok(Plan::done(steps))
}
