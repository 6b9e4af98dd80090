//! Which records make up a login.

pub(super) mod assumed;
pub mod auth_hash;
pub(super) mod cap;
pub mod devices;

use std::collections::{HashMap, HashSet};

use self::assumed::Bridge;
use crate::{
    credential::Handle,
    plan::{Facts, Need},
    record::{
        KeyRecord, Record, SessionRecord,
        lifespan::Authentication,
        login::{LoginId, Owner, list_of},
    },
    time::{Millis, Moment},
};

/// The records of one login, in any state.
#[derive(Default)]
pub(super) struct Login<'a> {
    /// Sorted by handle.
    pub(super) sessions: Vec<(Handle, &'a SessionRecord)>,
    pub(super) keys: Vec<(Handle, &'a KeyRecord)>,
    links: Vec<LoginId>,
    bridges: Vec<Bridge>,
}

pub(super) fn id_of(handle: Handle, record: &Record) -> Option<LoginId> {
    match record {
        Record::Session(session) => session.identity.as_ref().map(|_| session.login_id(handle)),
        Record::Key(key) => Some(key.login_id(handle)),
        Record::Incident(_) | Record::Pointer(_) | Record::Device(_) => None,
    }
}

/// Records that share one of these IDs form a login. Format 1 stores no login ID, so the handles of the records
/// that a record refers to count too.
fn links(handle: Handle, record: &Record) -> impl Iterator<Item = LoginId> {
    let pointers = match record {
        Record::Session(session) => [session.predecessor, session.key],
        Record::Key(key) => [Some(key.session), None],
        Record::Incident(_) | Record::Pointer(_) | Record::Device(_) => [None; 2],
    };
    let handles = pointers.into_iter().flatten().chain([handle]);
    handles
        .map(LoginId::named_after)
        .chain(id_of(handle, record))
        .chain(Bridge::of(handle, record).map(|bridge| bridge.login))
}

/// Sorts a user's list into logins.
pub(super) fn group(list: &[(Handle, Record)]) -> Vec<Login<'_>> {
    let mut linked: HashMap<LoginId, Vec<usize>> = HashMap::new();
    for (index, (handle, record)) in list.iter().enumerate() {
        links(*handle, record).for_each(|link| linked.entry(link).or_default().push(index));
    }
    let mut is_placed = vec![false; list.len()];
    let mut logins = Vec::new();
    for first in 0..list.len() {
        let mut login = Login::default();
        let mut due = vec![first];
        while let Some(index) = due.pop() {
            let (handle, record) = &list[index];
            let bridge = Bridge::of(*handle, record);
            let is_one_of_many = record.user().is_some() || bridge.is_some();
            if std::mem::replace(&mut is_placed[index], true) || !is_one_of_many {
                continue;
            }
            login.bridges.extend(bridge);
            login
                .sessions
                .extend(record.as_session().map(|session| (*handle, session)));
            login.keys.extend(record.as_key().map(|key| (*handle, key)));
            for link in links(*handle, record) {
                login.links.push(link);
                due.extend(linked.remove(&link).into_iter().flatten());
            }
        }
        if !login.links.is_empty() {
            login.sessions.sort_by_key(|(handle, _)| *handle);
            logins.push(login);
        }
    }
    logins
}

/// One login on a user's list. It is empty if there is no such login.
pub(super) fn find(list: &[(Handle, Record)], id: LoginId) -> Login<'_> {
    group(list)
        .into_iter()
        .find(|login| login.has(id))
        .unwrap_or_default()
}

/// One of a user's logins, with the sessions in which it has acted as other users, or they as her.
pub(super) fn whole<'a>(user: &str, id: LoginId, facts: &'a Facts) -> Result<Login<'a>, Need> {
    let list = list_of(user);
    find(facts.list(list)?, id).across(list, Reach::Everywhere, facts)
}

/// Which of a login's parts on other lists count.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reach {
    Everywhere,
    /// Only those of a login that began on this list. A user has no say over one that merely acted as her.
    Onward,
}

/// The login that a record is part of.
pub(super) fn of_record<'a>(
    handle: Handle,
    record: &Record,
    facts: &'a Facts,
) -> Result<Login<'a>, Need> {
    Ok(match record.user().zip(id_of(handle, record)) {
        Some((user, id)) => whole(user, id, facts)?,
        None => Login::default(),
    })
}

impl<'a> Login<'a> {
    pub(super) fn has(&self, id: LoginId) -> bool {
        self.links.contains(&id)
    }

    /// Adds its parts on other lists than `own`.
    pub(super) fn across(
        mut self,
        own: Owner,
        reach: Reach,
        facts: &'a Facts,
    ) -> Result<Self, Need> {
        let mut seen = vec![own];
        while let Some(bridge) = self.bridges.pop() {
            if seen.contains(&bridge.list) || (bridge.is_back && reach == Reach::Onward) {
                continue;
            }
            seen.push(bridge.list);
            let part = find(facts.list(bridge.list)?, bridge.login);
            self.sessions.extend(part.sessions);
            self.keys.extend(part.keys);
            self.bridges.extend(part.bridges);
        }
        self.sessions.sort_by_key(|(handle, _)| *handle);
        Ok(self)
    }

    /// The list of the user who logged in, if this part only acts as another.
    pub(super) fn origin(&self) -> Option<Owner> {
        Some(self.bridges.iter().find(|bridge| bridge.is_back)?.list)
    }

    /// Any of the names by which it is found.
    pub(super) fn id(&self) -> Option<LoginId> {
        self.links.first().copied()
    }

    pub(super) fn live_sessions(
        &self,
        at: Moment<'_>,
    ) -> impl Iterator<Item = (Handle, &'a SessionRecord)> {
        self.sessions
            .iter()
            .copied()
            .filter(move |(_, session)| session.is_live(at))
    }

    pub(super) fn live_keys(
        &self,
        at: Moment<'_>,
    ) -> impl Iterator<Item = (Handle, &'a KeyRecord)> {
        self.keys
            .iter()
            .copied()
            .filter(move |(_, key)| key.is_live(at))
    }

    /// Until when it is remembered, if it is.
    pub(super) fn key_deadline(&self, at: Moment<'_>) -> Option<Millis> {
        self.live_keys(at)
            .map(|(_, key)| key.expires(at.timing))
            .max()
    }

    /// Whether it rests on the app's word alone, as an impersonation does.
    pub(super) fn is_assumed(&self, at: Moment<'_>) -> bool {
        let of_sessions = self
            .live_sessions(at)
            .filter_map(|(_, session)| session.identity.as_ref());
        let mut identities = of_sessions.chain(self.live_keys(at).map(|(_, key)| &key.identity));
        identities.any(|identity| identity.by == Authentication::Assumed)
    }

    /// When its oldest record began.
    pub(super) fn began(&self) -> Option<Millis> {
        let sessions = self
            .sessions
            .iter()
            .map(|(_, session)| session.life.created);
        sessions
            .chain(self.keys.iter().map(|(_, key)| key.life.created))
            .min()
    }

    /// A session, the one that it replaced, and so on.
    pub(super) fn line(&self, last: Handle) -> impl Iterator<Item = (Handle, &'a SessionRecord)> {
        let get = |handle| {
            let index = self
                .sessions
                .binary_search_by_key(&handle, |(known, _)| *known);
            Some(self.sessions[index.ok()?])
        };
        // The limit prevents an endless loop if damaged records point at each other.
        std::iter::successors(get(last), move |(_, session)| get(session.predecessor?))
            .take(self.sessions.len())
    }

    /// These sessions, and all that have replaced them.
    pub(super) fn descent(&self, roots: &[Handle]) -> HashSet<Handle> {
        let mut next: HashMap<Handle, Vec<Handle>> = HashMap::new();
        for (handle, session) in &self.sessions {
            if let Some(predecessor) = session.predecessor {
                next.entry(predecessor).or_default().push(*handle);
            }
        }
        let mut found = HashSet::new();
        let mut due = roots.to_vec();
        while let Some(handle) = due.pop() {
            found.insert(handle);
            due.extend(next.remove(&handle).into_iter().flatten());
        }
        found
    }

    /// All that have replaced a session, directly or not.
    pub(super) fn successors(&self, old: Handle) -> impl Iterator<Item = &'a SessionRecord> {
        let descent = self.descent(&[old]);
        let later = self
            .sessions
            .iter()
            .filter(move |(handle, _)| *handle != old && descent.contains(handle));
        later.map(|(_, session)| *session)
    }

    /// Whether any browser is known to have got a successor of this session.
    pub(super) fn has_delivered_successor(&self, old: Handle) -> bool {
        self.successors(old)
            .any(|next| next.delivery.is_none_or(|line| line.is_seen()))
    }
}
