//! Storing new data in a locked session. Most writes are only that, and need no plan.

use bytes::Bytes;
use handstamp_core::{plan::Entry, record::Record, rules::sessions::write};

use super::{
    MAX_ROUNDS, Manager,
    records::{Fenced, Written},
};
use crate::{Error, Handle, rare::rarely, store::StoreError};

/// Why data was not stored.
#[derive(Clone)]
pub(crate) enum Unsaved {
    /// The record is now this, and the rules must say what follows from that.
    Changed(Option<Entry>),
    LockLost,
    Store(StoreError),
}

impl From<Unsaved> for Error {
    fn from(unsaved: Unsaved) -> Self {
        match unsaved {
            Unsaved::Changed(_) => Self::Ended,
            Unsaved::LockLost => Self::LockLost,
            Unsaved::Store(error) => error.into(),
        }
    }
}

impl Manager {
    /// Stores the data in the record that is `known`, or in a later one whose head has only been added to.
    pub(super) async fn write_data(
        &self,
        handle: Handle,
        mut known: Entry,
        data: Bytes,
        fenced: Fenced,
    ) -> Result<Entry, Unsaved> {
        for _ in 0..MAX_ROUNDS {
            let record = match &known.record {
                Ok(record @ Record::Session(session)) if write::takes_data(session, self.at()) => {
                    record
                }
                _ => break,
            };
            let written = self.update((handle, known.revision), record, Some(&data), fenced);
            match written.await {
                Ok(Written::As(revision)) => {
                    return Ok(Entry {
                        revision,
                        data,
                        ..known
                    });
                }
                Ok(Written::Overtaken(Some(found))) => {
                    if write::shows_lost_lock(&known.data, Some(&data), &found.data) {
                        return Err(Unsaved::LockLost);
                    }
                    known = found;
                }
                Ok(Written::Overtaken(None)) => return Err(Unsaved::Changed(None)),
                Err(Error::Store(error)) => return Err(Unsaved::Store(error)),
                Err(_) => return Err(rarely(|| self.why_lock_is_lost(handle)).await),
            }
        }
        Err(Unsaved::Changed(Some(known)))
    }

    /// An ending that has overwritten a record has removed its lock too.
    async fn why_lock_is_lost(&self, handle: Handle) -> Unsaved {
        let is_live = |entry: &Entry| matches!(&entry.record, Ok(Record::Session(session)) if write::takes_data(session, self.at()));
        match self.load_without_data(handle).await {
            Ok(found) if !found.as_ref().is_some_and(is_live) => Unsaved::Changed(found),
            _ => Unsaved::LockLost,
        }
    }
}
