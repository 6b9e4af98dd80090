//! Names that lead to sessions, for a host whose apps know a session by a name of the host's own.

use bytes::Bytes;
use handstamp_core::{data::Data, id::named_handle, record::Record, rules::retention::Retention};

use super::exchange::Exchange;
use crate::{Error, Handle, Manager, Session};

/// One set of names, which this text tells from others.
#[derive(Debug, Clone, Copy)]
pub struct Names(pub &'static str);

impl Names {
    fn pointer(self, name: &str) -> Handle {
        named_handle(self.0, name.as_bytes())
    }

    /// Stores that `name` leads to this session, for as long as it can live. False if the name is taken.
    pub async fn give(self, session: &Session, name: &str) -> Result<bool, Error> {
        let Some(record) = session.record() else {
            return Ok(false);
        };
        let pointer = Record::Pointer(session.handle());
        let retention = Retention::until(record.life.deadline);
        let manager = session.manager();
        let created = manager.create(self.pointer(name), &pointer, Bytes::new(), retention);
        Ok(created.await?.is_some())
    }

    /// Frees a name.
    pub async fn forget(self, manager: &Manager, name: &str) -> Result<(), Error> {
        manager.delete(self.pointer(name)).await
    }

    /// The session that was last given this name, whatever has become of it.
    pub async fn target(self, manager: &Manager, name: &str) -> Result<Option<Handle>, Error> {
        Ok(match manager.load_head(self.pointer(name)).await? {
            Some(Record::Pointer(target)) => target,
            _ => None,
        })
    }

    /// The handle and the host's bytes of the live session that a name leads to. This is no activity.
    pub async fn find(
        self,
        manager: &Manager,
        name: &str,
    ) -> Result<Option<(Handle, Bytes)>, Error> {
        let Some(handle) = self.target(manager, name).await? else {
            return Ok(None);
        };
        let Some(entry) = manager.load(handle).await? else {
            return Ok(None);
        };
        let record = entry.record.map_err(Error::unreadable(handle))?;
        if !(record.as_session()).is_some_and(|session| session.is_live(manager.at())) {
            return Ok(None);
        }
        let data = Data::decode(&entry.data).map_err(Error::unreadable(handle))?;
        Ok(Some((handle, data.opaque)))
    }

    /// Gives the request the session of this name, if it is open, in place of whatever it had.
    /// A name that leads nowhere is freed.
    pub async fn open(self, exchange: &Exchange, name: &str) -> Result<bool, Error> {
        let manager = exchange.visit().manager();
        let Some(handle) = self.target(manager, name).await? else {
            return Ok(false);
        };
        let record = manager.load_head(handle).await?;
        let session = record.as_ref().and_then(Record::as_session);
        if session.is_none_or(|session| session.closed(manager.at()).is_some()) {
            return self.forget(manager, name).await.map(|()| false);
        }
        exchange.open_without_id(handle).await
    }
}
