//! The records that keep PHP's guard from adopting an ID twice, or after a revocation.

use bytes::Bytes;
use handstamp_core::{
    record::Record,
    rules::{guard, retention::Retention},
    settings::TheftResponse,
};

use super::exchange::Exchange;
use crate::{Error, Handle, Manager};

/// What is known of a PHP ID that a request does not own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mark {
    /// The guard has issued or refused it.
    Used,
    /// This session has adopted it.
    AdoptedBy(Handle),
}

#[doc(hidden)]
impl Manager {
    /// What is known of this ID.
    pub async fn mark_of(&self, id: &str) -> Result<Option<Mark>, Error> {
        let record = self.load_head(guard::mark_handle(id)).await?;
        Ok(record.map(|record| match record {
            Record::Pointer(Some(session)) => Mark::AdoptedBy(session),
            _ => Mark::Used,
        }))
    }

    /// Keeps an ID from being adopted by any session but `by`. False if it had a mark already.
    pub async fn mark(&self, id: &str, by: Option<Handle>) -> Result<bool, Error> {
        self.store_marker(guard::mark_handle(id), by).await
    }

    /// Keeps a user's sessions from before the guard from being adopted, or everyone's.
    pub async fn bar_adoption(&self, user: Option<&str>) -> Result<(), Error> {
        self.store_marker(guard::bar_handle(user), None)
            .await
            .map(drop)
    }

    /// Whether a revocation of this user's sessions, or of everyone's, stands against an adoption.
    pub async fn is_adoption_barred(&self, user: Option<&str>) -> Result<bool, Error> {
        if self.load(guard::bar_handle(None)).await?.is_some() {
            return Ok(true);
        }
        let ends_all = self.settings.on_theft == TheftResponse::EndAllSessions;
        Ok(user.is_some()
            && (self.load(guard::bar_handle(user)).await?.is_some()
                || (ends_all && !self.incidents(user).await?.is_empty())))
    }

    async fn store_marker(&self, handle: Handle, target: Option<Handle>) -> Result<bool, Error> {
        let kept = self.timing().absolute.saturating_add(guard::MEMORY);
        let retention = Retention::until(self.now().saturating_add(kept));
        let pointer = Record::Pointer(target);
        let created = self.create(handle, &pointer, Bytes::new(), retention);
        Ok(created.await?.is_some())
    }
}

impl Exchange {
    /// Gives the request the session that another tab has just adopted, if it is not too late for that.
    pub async fn join_adopted(&self, handle: Handle) -> Result<bool, Error> {
        let visit = &self.0;
        let record = visit.manager().load_head(handle).await?;
        let session = record.as_ref().and_then(Record::as_session);
        if !session.is_some_and(|session| guard::admits_other_tabs(session, visit.at())) {
            return Ok(false);
        }
        self.open_without_id(handle).await
    }

    /// Whether the request has a leftover, and may have crossed the reply with its successor.
    pub fn may_have_crossed_login(&self) -> bool {
        let open = self.0.state().open().cloned();
        open.is_some_and(|open| guard::may_have_crossed(&open.record, self.0.at()))
    }
}
