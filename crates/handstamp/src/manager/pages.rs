//! Walking through a whole store, page by page.

use bytes::Bytes;
use handstamp_core::{
    format::FormatError,
    record::{Record, realm},
};

use super::Manager;
use crate::{Error, Handle, random};

/// A walk over every record in the store.
pub(super) struct Pages<'a> {
    manager: &'a Manager,
    next: Cursor,
}

enum Cursor {
    First,
    At(Bytes),
    Done,
}

impl Pages<'_> {
    pub(super) async fn next(
        &mut self,
    ) -> Result<Option<Vec<(Handle, Result<Record, FormatError>)>>, Error> {
        let cursor = match std::mem::replace(&mut self.next, Cursor::Done) {
            Cursor::First => None,
            Cursor::At(cursor) => Some(cursor),
            Cursor::Done => return Ok(None),
        };
        let page = self
            .manager
            .call("scan", |store| store.scan(cursor))
            .await?;
        self.next = page.next.map_or(Cursor::Done, Cursor::At);
        Ok(Some(
            page.heads
                .into_iter()
                .filter(|(_, head)| !realm::is_foreign(head))
                .map(|(handle, head)| (handle, Record::decode(&head)))
                .collect(),
        ))
    }
}

impl Manager {
    pub(super) fn pages(&self) -> Pages<'_> {
        Pages {
            manager: self,
            next: Cursor::First,
        }
    }

    /// A walk from a random place to the end.
    pub(super) fn pages_from_anywhere(&self) -> Result<Pages<'_>, Error> {
        let cursor = (self.shared.store).cursor_at(u64::from_le_bytes(random::bytes()?));
        Ok(Pages {
            manager: self,
            next: cursor.map_or(Cursor::First, Cursor::At),
        })
    }
}
