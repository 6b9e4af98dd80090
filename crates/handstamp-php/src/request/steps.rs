//! The answers to what PHP does with an open session, by our handler or under the guard.

use std::time::Duration;

use handstamp_core::{plan::Tombstone, rules::app_id::user::Found};

use super::user_key;
use super::{
    calls::{Collection, Destruction, OldSession},
    state::Request,
};
use crate::{effects::Effect, facts, failure::Done};

/// How long a request may spend on the garbage collection that chance gave it.
const CHANCE_COLLECTION: Duration = Duration::from_millis(20);

impl Request {
    /// Under the guard, this answers whether the app's handler may write.
    pub(crate) async fn write(&mut self, data: &[u8], user: Option<Found<'_>>) -> Done {
        if facts::status().is_uploading {
            self.upload.iter_mut().for_each(|upload| upload.write(data));
            return Ok(());
        }
        let is_late = !self.output.is_held();
        if let Some(session) = self.session() {
            let is_kept = session.write(data, user.as_ref(), is_late).await?;
            if session.state().is_guarded() {
                self.effects.result(is_kept);
            }
        }
        if let Some(named) = self
            .sessions
            .get(self.current)
            .filter(|named| !named.setup().user_key.borrow().has_had_user)
        {
            user_key::learn(named, data, user.as_ref()).await;
        }
        Ok(())
    }

    /// Once the headers have left, a change of user waits for the write.
    pub(crate) fn note_user(&mut self, user: Option<Found<'_>>) -> Done {
        match (user.filter(|_| self.output.is_held()), self.session()) {
            (Some(user), Some(session)) => Ok(session.note_user(&user)?),
            _ => Ok(()),
        }
    }

    pub(super) async fn close(&mut self) -> Done {
        if facts::status().is_uploading {
            if let Some(upload) = self.upload.take() {
                upload.close().await?;
            }
        } else if let Some(session) = self.session() {
            session.close().await?;
        }
        Ok(())
    }

    /// If the script has ended another visitor's session, this answers with its ID, so that its data is deleted too.
    pub(crate) async fn destroy(&mut self, by: Destruction) -> Done {
        let tombstone = match by {
            Destruction::AtOnce => Tombstone::Omit,
            _ => Tombstone::Leave,
        };
        if let Some(session) = self.session()
            && let Some(id) = session
                .destroy(by != Destruction::Incidental, tombstone)
                .await?
        {
            self.effects.text(Effect::ReturnBytes, id);
        }
        Ok(())
    }

    pub(crate) async fn collect(&mut self, collection: Collection) -> Done {
        let Some(manager) = self.named().map(|named| named.setup().manager.clone()) else {
            return Ok(());
        };
        let mut removed = 0;
        let patience = match collection {
            Collection::Asked => Duration::MAX,
            Collection::ByChance => CHANCE_COLLECTION,
        };
        // A failure has been logged, and is no reason to refuse the request.
        let result =
            tokio::time::timeout(patience, manager.collect_garbage(|count| removed = count)).await;
        if !matches!(result, Ok(Err(_))) {
            self.effects.result(removed);
        }
        Ok(())
    }

    /// Before `session_regenerate_id(true)` has the app's handler delete the old data.
    pub(crate) async fn regenerating(&mut self) -> Done {
        match self.session() {
            Some(session) => Ok(session.regenerating().await?),
            None => Ok(()),
        }
    }

    /// After `session_regenerate_id()`, which has given PHP this ID.
    pub(crate) async fn regenerated(&mut self, id: String, old: OldSession) -> Done {
        self.made.retain(|(made, _)| *made != id);
        self.named()
            .into_iter()
            .for_each(|named| named.has_regenerated = true);
        if let Some(session) = self.session().filter(|session| session.state().is_open) {
            session.regenerated(id, old == OldSession::Delete)?;
        }
        self.announce_url_id().await
    }
}
