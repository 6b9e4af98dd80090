//! Reading the evidence of thefts.

use futures_util::future::try_join_all;
use handstamp_core::{
    format,
    record::{
        Record, agent,
        incident::{self, Report, Summary},
    },
    rules::logins::devices::Entry,
};

use super::Manager;
use crate::{Error, Handle, Incident};

impl Manager {
    /// Lists the detected thefts that are still stored, newest first: one user's, or with `None` everyone's.
    pub async fn incidents(&self, user: Option<&str>) -> Result<Vec<Incident>, Error> {
        let wanted = |(handle, record)| match record {
            Record::Incident(report) if user.is_none() || report.user.as_deref() == user => {
                Some((report.at, handle))
            }
            _ => None,
        };
        let listed = self.listed(incident::list()).await?;
        let mut reports: Vec<_> = listed.into_iter().filter_map(wanted).collect();
        reports.sort_by_key(|&report| std::cmp::Reverse(report));
        let mut found = Vec::new();
        for group in reports.chunks(64) {
            let loads = try_join_all(group.iter().map(|(_, handle)| self.incident(*handle)));
            found.extend(loads.await?.into_iter().flatten());
        }
        Ok(found)
    }

    /// Returns the incident with this handle, unless it has expired.
    pub async fn incident(&self, handle: Handle) -> Result<Option<Incident>, Error> {
        let Some(entry) = self.load(handle).await? else {
            return Ok(None);
        };
        match entry.record.map_err(Error::unreadable(handle))? {
            Record::Incident(report) if self.now() < report.expires => {
                let sessions = format::decode(&entry.data).map_err(Error::unreadable(handle))?;
                Ok(Some(self.describe_incident(handle, report, sessions)))
            }
            _ => Ok(None),
        }
    }

    pub(super) fn describe_incident(
        &self,
        handle: Handle,
        mut report: Box<Report>,
        sessions: Vec<Summary>,
    ) -> Incident {
        report.client.agent = agent::unpack(&report.client.agent);
        let describe = |summary| {
            self.describe(Entry {
                summary,
                login: None,
                app: None,
                is_live: true,
                is_bound: false,
                is_current: false,
            })
        };
        let sessions = sessions.into_iter().map(describe).collect();
        Incident {
            handle,
            report,
            sessions,
        }
    }
}
