//! Giving a request its one `SessionMut`.

use tokio::time::{Instant, timeout_at};

use super::{Session, SessionMut};
use crate::{
    Error, Visit,
    manager::Lock,
    rare::rarely,
    visit::{Presence, Writer},
};

/// Lets the request have another `SessionMut` if taking the lock fails or is cancelled.
struct Reservation<'a>(Option<&'a Visit>);

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        if let Some(visit) = self.0 {
            visit.state().writer = Writer::Nobody;
            visit.0.writer_freed.notify_one();
        }
    }
}

impl Visit {
    /// The session, to change. This waits for its lock, within the configured limits.
    ///
    /// While another [`SessionMut`] of this request is alive it fails at once. After that one is
    /// dropped, it goes on with the same lock and changes.
    pub async fn session_mut(&self) -> Result<SessionMut, Error> {
        let writer = std::mem::replace(&mut self.state().writer, Writer::Handler);
        match writer {
            Writer::Handler => return Err(Error::AlreadyLocked),
            Writer::Reply(draft) => {
                self.state().taken_over = Some(Box::new(draft.copy()));
                return Ok(SessionMut::resume(self.clone(), *draft));
            }
            Writer::Nobody => {}
        }
        let mut reservation = Reservation(Some(self));
        let opened = match self.open_locked().await? {
            Some(opened) => opened,
            None => rarely(|| self.open_then_wait()).await?,
        };
        let session = self.session_mut_of(opened)?;
        reservation.0 = None;
        Ok(session)
    }

    /// Makes the request's one `SessionMut` from a session and its lock.
    pub(crate) fn session_mut_of(
        &self,
        (presence, lock): (Presence, Option<Lock>),
    ) -> Result<SessionMut, Error> {
        let session = Session::new(self.clone(), presence)?;
        self.state().writer = Writer::Handler;
        Ok(SessionMut::new(session, lock))
    }

    /// As `session_mut`, but it waits for its turn among the request's own tasks.
    pub(crate) async fn session_mut_in_turn(&self) -> Result<SessionMut, Error> {
        let mut deadline = None;
        loop {
            match self.session_mut().await {
                Err(Error::AlreadyLocked) => {}
                result => return result,
            }
            let patience = self.settings().limits.lock_wait;
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + patience);
            let freed = rarely(|| timeout_at(deadline, self.0.writer_freed.notified()));
            freed.await.map_err(|_| Error::AlreadyLocked)?;
        }
    }
}
