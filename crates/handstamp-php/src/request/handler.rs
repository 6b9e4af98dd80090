//! The save handler's steps.

use std::time::Duration;

use handstamp::{Absence, pipeline::HostedMut};
use handstamp_core::plan::{Replace, Tombstone};

use super::{
    aside::Claim,
    causes::{Collection, Destruction, OldSession},
    guard::settle,
    part::PhpPart,
    slot::Slot,
    start::{Access, Asked, IdSource, Maker, start},
    state::Request,
    upload::Upload,
};
use crate::{
    effects::Effect,
    facts::{self, Protector},
    failure::Done,
    rare::rarely,
};

/// How long a request may spend on the garbage collection that chance gave it.
const CHANCE_COLLECTION: Duration = Duration::from_millis(20);
/// Bounds what a long script keeps of the IDs that it has made.
const MAX_MADE: usize = 1024;

impl Request {
    pub(crate) fn id_made(&mut self, id: String, maker: Maker) {
        self.made.drain(..self.made.len().saturating_sub(MAX_MADE));
        self.made.push((id, maker));
    }

    /// Answers `session_start()`.
    pub(crate) async fn read(
        &mut self,
        id: &str,
        key: &str,
        source: IdSource,
        access: Access,
    ) -> Done {
        if facts::status().is_uploading {
            return rarely(|| self.read_for_upload()).await;
        }
        if !facts::is_web() {
            // A script may run for days, so each of its starts is a visit of its own.
            self.slots.retain(Slot::is_open);
        }
        self.admit(Protector::Handler).await?;
        if let Some(slot) = self.slot().filter(|slot| slot.guarded.is_some()) {
            rarely(|| settle::store(slot)).await?;
            slot.guarded = None;
        }
        self.start_current(id, key, source, access).await?;
        if self.set_store_apart().await {
            rarely(|| self.admit(Protector::Handler)).await?;
            rarely(|| self.start_current(id, key, source, access)).await?;
        }
        self.made.retain(|(made, _)| made != id);
        let Some(slot) = self.slots.get_mut(self.current) else {
            return Ok(());
        };
        let (name, data) = slot.hand_out();
        if name != id {
            self.effects.text(Effect::SetId, name);
        }
        self.effects.text(Effect::ReturnBytes, &data[..]);
        self.announce_url_id().await
    }

    /// A cookie that a script's own store does not know may be another app's of the same session name.
    /// It is left alone, and this store gets a cookie of its own. Says whether that has just happened.
    async fn set_store_apart(&mut self) -> bool {
        let Some(slot) = self
            .slot()
            .filter(|slot| slot.setup.cookie_apart.is_some() && slot.exchange.has_unknown_id())
        else {
            return false;
        };
        rarely(|| slot.give_up()).await;
        let label = slot.setup.place.label.clone();
        self.stores_apart.push(label);
        self.slots.remove(self.current);
        true
    }

    async fn start_current(
        &mut self,
        id: &str,
        key: &str,
        source: IdSource,
        access: Access,
    ) -> Done {
        let Some(incoming) = &self.incoming else {
            return Ok(());
        };
        let is_visitors = |slot: &Slot| {
            slot.part.name == id
                || slot.stored_name == id
                || incoming.came_as_cookie(&slot.setup.name, id)
        };
        let asked = Asked {
            id,
            key,
            source,
            maker: self
                .made
                .iter()
                .rfind(|(made, _)| made == id)
                .map(|&(_, maker)| maker),
            is_visitors: self.slots.iter().any(is_visitors),
            access,
        };
        match self
            .slots
            .get_mut(self.current)
            .filter(|slot| !slot.is_open())
        {
            Some(slot) => start(slot, &asked, incoming).await,
            None => Ok(()),
        }
    }

    async fn read_for_upload(&mut self) -> Done {
        // `request_parse_body()` can run while the script holds the lock.
        if self.upload.is_none() && !self.slots.iter().any(Slot::is_open) {
            let setup = self.setup(Protector::Handler).await?;
            self.upload = Upload::open(self.exchange(&setup)).await?;
        }
        if let Some(upload) = &self.upload {
            self.effects
                .text(Effect::ReturnBytes, &upload.part.data[..]);
        }
        Ok(())
    }

    /// Gives `SID` the ID that opens the session, where IDs travel in URLs.
    async fn announce_url_id(&mut self) -> Done {
        let has_url_ids =
            |slot: &&mut Slot| slot.exchange.settings().carriers.urls.is_some() && facts::is_web();
        let Some(slot) = self.slot().filter(has_url_ids) else {
            return Ok(());
        };
        let mut pair = String::new();
        if slot.exchange.id_field().is_some() {
            rarely(|| slot.checkpoint()).await?;
            pair.extend((slot.exchange.current_id()).map(|id| format!("{}={id}", slot.setup.name)));
        }
        self.effects.text(Effect::SetUrlId, pair);
        Ok(())
    }

    pub(crate) fn write(&mut self, data: &[u8], user: Option<&[u8]>) -> Done {
        if facts::status().is_uploading {
            self.upload.iter_mut().for_each(|upload| upload.write(data));
            return Ok(());
        }
        if let Some(slot) = self.slot() {
            slot.write(data);
        }
        self.note_user(user)
    }

    /// `user` is what `handstamp.user_key` leads to, if that is set. If a change comes too late for a
    /// cookie, the next request makes it.
    pub(crate) fn note_user(&mut self, user: Option<&[u8]>) -> Done {
        match (user.filter(|_| self.output.is_held()), self.slot()) {
            (Some(user), Some(slot)) if slot.guarded.is_some() => {
                settle::note_user(slot, user);
                Ok(())
            }
            (Some(user), Some(slot)) => slot.note_user(user),
            _ => Ok(()),
        }
    }

    pub(crate) async fn close(&mut self) -> Done {
        if facts::status().is_uploading {
            if let Some(upload) = self.upload.take() {
                rarely(|| upload.close()).await?;
            }
        } else if let Some(slot) = self.slot() {
            slot.close().await?;
            if slot.guarded.is_some() {
                rarely(|| settle::store(slot)).await?;
            }
        }
        Ok(())
    }

    pub(crate) async fn destroy(&mut self, by: Destruction) -> Done {
        let Some(slot) = self.slot() else {
            return Ok(());
        };
        match slot.asides.destroy() {
            Some(Claim::Taken(handle)) if by != Destruction::Incidental => {
                slot.setup.manager.end_session(handle).await?;
                tracing::warn!(%handle, "a script ended another session by its PHP ID");
                Ok(())
            }
            Some(_) => Ok(()),
            None if by == Destruction::AtOnce => self.log_out(Tombstone::Omit).await,
            None => self.log_out(Tombstone::Leave).await,
        }
    }

    pub(super) async fn log_out(&mut self, tombstone: Tombstone) -> Done {
        let Some(slot) = self.slot() else {
            return Ok(());
        };
        slot.give_up().await;
        slot.asides.forget_earlier();
        slot.part = PhpPart::default();
        slot.first_read = None;
        if slot.guarded.is_some() {
            slot.forget_guarded_session();
        }
        let session = slot.exchange.visit().session().await?;
        if session.handle().is_some() || session.absence() != Some(Absence::LoggedOut) {
            match tombstone {
                Tombstone::Leave => session.logout().await?,
                Tombstone::Omit => session.destroy().await?,
            };
        }
        Ok(())
    }

    pub(crate) async fn collect(&mut self, collection: Collection) -> Done {
        let Some(manager) = self.slot().map(|slot| slot.setup.manager.clone()) else {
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

    /// After `session_regenerate_id()`, which has given PHP this ID.
    pub(crate) async fn regenerated(&mut self, id: String, old: OldSession) -> Done {
        self.made.retain(|(made, _)| *made != id);
        let Some(slot) = self.slot() else {
            return Ok(());
        };
        if let Some(aside) = slot.asides.open_one() {
            // It is no longer the one that the script named, and so is the script's to give.
            aside.asked.clone_from(&id);
            aside.name = id;
            aside.claim = Claim::Free;
        } else if let Some(session) = &mut slot.locked {
            let earlier = std::mem::replace(&mut slot.part.name, id);
            // As with `files`, the new session is empty until PHP writes it.
            let mut data = std::mem::take(&mut slot.part.data);
            if old == OldSession::Delete {
                data.clear();
            }
            slot.asides.note_earlier(earlier, data);
            match old {
                OldSession::Keep if slot.setup.regenerate_renews => session.renew(),
                OldSession::Keep => session.regenerate(Replace::Regenerate)?,
                OldSession::Delete => session.regenerate(Replace::RegenerateAndDelete)?,
            }
        }
        self.announce_url_id().await
    }
}
