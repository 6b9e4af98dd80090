//! How a device list shows logins: one entry for each.

use std::cmp::Reverse;

use super::{Login, find, group};
use crate::{
    credential::Handle,
    record::{
        Binding, KeyRecord, Record, SessionRecord,
        incident::Summary,
        lifespan::{Authentication, Identity},
        login::LoginId,
    },
    site::app::Label,
    time::Moment,
};

/// A line of a device list.
#[derive(Debug, Clone)]
pub struct Entry {
    /// Its live session, or else its key under the login's handle.
    pub summary: Summary,
    /// The login's handle. A session without a user has none.
    pub login: Option<Handle>,
    /// Whether it has a live session.
    pub is_live: bool,
    /// Whether it is the login of the request that asked.
    pub is_current: bool,
    /// Whether it is bound to a device.
    pub is_bound: bool,
    /// Its app, and the record whose data has that app's name.
    pub app: Option<(Label, Handle)>,
}

impl Entry {
    fn of_login(login: &Login<'_>, asker: Option<Handle>, at: Moment<'_>) -> Option<Entry> {
        let rank = |(handle, session): &(Handle, &SessionRecord)| {
            (
                Some(*handle) == asker,
                session.life.active,
                session.life.created,
            )
        };
        let mut entry = match login.live_sessions(at).max_by_key(rank) {
            Some((handle, session)) => Entry::of_session(handle, session, at),
            None => {
                let (handle, key) = login.live_keys(at).max_by_key(|(_, key)| key.life.active)?;
                let mut entry = Entry::of_key(handle, key, at);
                if let Some((_, last)) = login
                    .sessions
                    .iter()
                    .max_by_key(|(_, session)| session.life.active)
                {
                    entry.summary.seen = entry.summary.seen.max(last.life.active);
                    // A key from format 1 has no client.
                    if key.client == Default::default() {
                        entry.summary.client = last.client.clone();
                    }
                }
                entry
            }
        };
        entry.is_current = login
            .sessions
            .iter()
            .any(|(handle, _)| Some(*handle) == asker);
        Some(entry)
    }

    fn of_session(handle: Handle, session: &SessionRecord, at: Moment<'_>) -> Self {
        Self {
            summary: Summary {
                handle,
                identity: session.identity.clone(),
                created: session.life.created,
                seen: session.life.active,
                expires: session.expires(at.timing),
                client: session.client.clone(),
            },
            login: session.login_handle(handle),
            is_live: true,
            app: session.secret.app().map(|label| (label, handle)),
            is_bound: session
                .binding
                .as_deref()
                .is_some_and(Binding::is_confirmed),
            is_current: false,
        }
    }

    fn of_key(handle: Handle, key: &KeyRecord, at: Moment<'_>) -> Self {
        let login = key.login_id(handle).handle(&key.identity.user);
        Self {
            summary: Summary {
                handle: login,
                identity: Some(Identity {
                    by: Authentication::Remembered,
                    ..key.identity.clone()
                }),
                created: key.identity.at,
                seen: key.life.active,
                expires: key.expires(at.timing),
                client: key.client.clone(),
            },
            login: Some(login),
            is_live: false,
            app: key.secret.app().map(|label| (label, handle)),
            is_bound: key.binding.as_deref().is_some_and(Binding::is_confirmed),
            is_current: false,
        }
    }
}

/// The entry for one live record, without regard to the rest of its login.
pub fn entry(handle: Handle, record: &Record, at: Moment<'_>) -> Option<Entry> {
    match record {
        Record::Session(session) if session.is_live(at) => {
            Some(Entry::of_session(handle, session, at))
        }
        Record::Key(key) if key.is_live(at) => Some(Entry::of_key(handle, key, at)),
        _ => None,
    }
}

/// One entry for each login on a user's list that has a live session or key, the most recently
/// used first. `asker` is the session of the request that asks.
pub fn entries(list: &[(Handle, Record)], asker: Option<Handle>, at: Moment<'_>) -> Vec<Entry> {
    let mut entries: Vec<_> = group(list)
        .iter()
        .filter_map(|login| Entry::of_login(login, asker, at))
        .collect();
    entries.sort_by_key(|Entry { summary, .. }| {
        Reverse((summary.seen, summary.created, summary.handle))
    });
    entries
}

/// The entry of one login on a user's list.
pub fn entry_of_login(list: &[(Handle, Record)], id: LoginId, at: Moment<'_>) -> Option<Entry> {
    Entry::of_login(&find(list, id), None, at)
}
