//! Following a session while it changes, as a long-lived connection does.

use handstamp_core::{
    plan::{Activity, Phase},
    record::Record,
};

use super::Session;
use crate::{Absence, Error};

impl Session {
    /// Reads the session from the store again, without taking its lock, and keeps this request's own changes. This does
    /// not count as activity. If the session has ended, `self` becomes empty, and [`absence`](Self::absence) says why.
    pub async fn refresh(&mut self) -> Result<(), Error> {
        *self = self
            .visit
            .view(self.visit.read_again(Activity::Ignored).await?)?;
        Ok(())
    }

    /// Like [`refresh`](Self::refresh), but counts as activity. Call it when the user does something on a
    /// WebSocket. It writes to the store at most once in each thirtieth of the idle limit.
    pub async fn keep_alive(&mut self) -> Result<(), Error> {
        *self = self
            .visit
            .view(self.visit.read_again(Activity::Counts).await?)?;
        Ok(())
    }

    /// Waits until the session expires or any process ends it, and returns the reason. Use it to close WebSockets
    /// and event streams. It does not count as activity, and it keeps waiting while the store is down.
    ///
    /// If the session is replaced, as at a login, it returns [`Absence::Obsolete`], since it takes no more changes.
    pub async fn ended(&self) -> Absence {
        let Some(handle) = self.handle() else {
            return self.absence().unwrap_or(Absence::Unknown);
        };
        let manager = self.manager();
        loop {
            let is_unsaved = self.successor.is_some() && self.visit.state().phase != Phase::Replied;
            match manager
                .load(handle)
                .await
                .map(|entry| entry.map(|entry| entry.record))
            {
                Ok(Some(Ok(Record::Session(record)))) => {
                    if let Some(why) = record
                        .over(manager.at())
                        .or(record.replaced.map(|_| Absence::Obsolete))
                    {
                        return why;
                    }
                }
                Ok(_) if !is_unsaved => return Absence::Unknown,
                _ => {}
            }
            tokio::time::sleep(manager.settings.limits.watch_every).await;
        }
    }
}
