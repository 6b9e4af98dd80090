//! Finding logins and sessions: one, a user's, or all.

use handstamp_core::{
    credential::Secret,
    record::{
        Record, agent,
        login::{LoginId, list_of},
    },
    rules::logins::devices::{self, Entry},
};

use super::Manager;
use crate::{Error, Handle, SessionInfo, Stats};

impl Manager {
    /// Lists a user's logins, the most recently used first. This includes logins that have no live session
    /// but can be restored by a remember-me key: see [`SessionInfo::is_live`].
    pub async fn sessions_of(&self, user: &str) -> Result<Vec<SessionInfo>, Error> {
        self.logins_of(user, None).await
    }

    /// Lists a user's logins, and marks as current the one that the session `asker` belongs to.
    pub(crate) async fn logins_of(
        &self,
        user: &str,
        asker: Option<Handle>,
    ) -> Result<Vec<SessionInfo>, Error> {
        let mut list = self.listed(list_of(user)).await?;
        let is_own = |secret: &Secret| !self.settings.is_foreign(secret);
        list.retain(|(_, record)| {
            record.user() == Some(user) && record.secret().is_some_and(is_own)
        });
        let entries = devices::entries(&list, asker, self.at());
        Ok(entries
            .into_iter()
            .map(|entry| self.describe(entry))
            .collect())
    }

    /// Looks up a session or a login by its handle. A session is found only if it is live, and a login only
    /// if it has a live session or remember-me key.
    pub async fn session(&self, handle: Handle) -> Result<Option<SessionInfo>, Error> {
        let entry = match self.load_head(handle).await? {
            Some(record) => {
                devices::entry(handle, &record, self.at()).filter(|entry| entry.is_live)
            }
            None => {
                let (id, list) = LoginId::from_handle(handle);
                devices::entry_of_login(&self.listed(list).await?, id, self.at())
            }
        };
        Ok(entry.map(|entry| self.describe(entry)))
    }

    /// Calls `each` with every live session and key, in no order. It reads the whole store.
    #[cfg(feature = "internal")]
    #[doc(hidden)]
    pub async fn for_each_session(&self, mut each: impl FnMut(SessionInfo)) -> Result<(), Error> {
        let mut pages = self.pages();
        while let Some(page) = pages.next().await? {
            let entry = |(handle, record): (_, Result<_, _>)| {
                devices::entry(handle, &record.ok()?, self.at())
            };
            page.into_iter()
                .filter_map(entry)
                .for_each(|entry| each(self.describe(entry)));
        }
        Ok(())
    }

    /// Finds out the name of each session's app. One whose records do not say it is known by its label.
    #[cfg(feature = "internal")]
    #[doc(hidden)]
    pub async fn apps_of(&self, sessions: &[SessionInfo]) -> Result<Vec<Option<String>>, Error> {
        let mut names = std::collections::HashMap::new();
        for (label, handle) in sessions.iter().filter_map(|session| session.entry.app) {
            if !names.contains_key(&label)
                && let Some(entry) = self.load(handle).await?
                && let Ok(data) = handstamp_core::record::data::Data::decode(&entry.data)
            {
                names.extend(data.app().map(|name| (label, name.to_owned())));
            }
        }
        let name = |(label, _)| {
            names
                .get(&label)
                .map_or_else(|| label.to_string(), Clone::clone)
        };
        Ok(sessions.iter().map(|it| it.entry.app.map(name)).collect())
    }

    /// Counts the records of each kind. It reads the whole store.
    pub async fn stats(&self) -> Result<Stats, Error> {
        let mut pages = self.pages();
        let mut stats = Stats::default();
        while let Some(page) = pages.next().await? {
            let at = self.at();
            for (_, record) in page {
                match record {
                    Ok(Record::Session(session)) if session.is_live(at) => {
                        stats.sessions += 1;
                        stats.logged_in += u64::from(session.identity.is_some());
                        stats.device_bound += u64::from(
                            session
                                .binding
                                .is_some_and(|binding| binding.is_confirmed()),
                        );
                    }
                    Ok(Record::Key(key)) if key.is_live(at) => stats.remember_keys += 1,
                    Ok(Record::Incident(report)) if at.now < report.expires => stats.incidents += 1,
                    Ok(Record::Pointer(_) | Record::Device(_)) => {}
                    Ok(_) => stats.ended += 1,
                    Err(_) => stats.unreadable += 1,
                }
            }
        }
        Ok(stats)
    }

    pub(super) fn describe(&self, mut entry: Entry) -> SessionInfo {
        let client = &mut entry.summary.client;
        client.agent = agent::unpack(&client.agent);
        SessionInfo {
            area: client.ip.and_then(|ip| self.area(ip)),
            entry,
        }
    }

    #[cfg(feature = "maxmind")]
    fn area(&self, ip: std::net::IpAddr) -> Option<String> {
        let entry = self.shared.areas.as_ref()?.lookup(ip).ok()?;
        let name = |level: &str| {
            entry
                .decode_path::<&str>(&maxminddb::path![level, "names", "en"])
                .ok()
                .flatten()
        };
        let names: Vec<_> = ["city", "country"].into_iter().filter_map(name).collect();
        (!names.is_empty()).then(|| names.join(", "))
    }

    #[cfg(not(feature = "maxmind"))]
    fn area(&self, _: std::net::IpAddr) -> Option<String> {
        None
    }
}
