//! The answers to PHP's calls of a guarded handler.

use bytes::Bytes;
use handstamp::Error;
use handstamp_core::{
    plan::{Replace, Tombstone},
    rules::guard::is_stamped,
};

use super::{
    gate::{self, Asked, Verdict},
    settle,
};
use crate::{
    effects::Effect,
    facts::Protector,
    failure::Done,
    request::{
        Access, Destruction, OldSession, Request,
        aside::Claim,
        guarded::{Opened, Role},
        part::{PhpPart, is_empty},
        slot::Slot,
        upload,
    },
    settings,
};

impl Request {
    fn guarded_slot(&mut self) -> Option<&mut Slot> {
        self.slot().filter(|slot| slot.guarded.is_some())
    }

    /// Answers true if the handler may use this ID, false if PHP must make a new one, or else the ID to use.
    pub(crate) async fn guard_open(&mut self, id: &str, access: Access) -> Done {
        let name = settings::current("session.name");
        let is_same = |slot: &Slot| slot.guarded.is_some() && slot.setup.name == name;
        let uses_cookies = ["session.use_cookies", "session.use_only_cookies"]
            .iter()
            .all(|setting| settings::is_on(&settings::current(setting)));
        // A script that opens its session again without cookies has not changed how its ID travels.
        match self
            .slots
            .iter()
            .rposition(is_same)
            .filter(|_| !uses_cookies)
        {
            Some(index) => self.current = index,
            None => self.admit(Protector::Guard).await?,
        }
        let (Some(slot), Some(incoming)) = (self.slots.get_mut(self.current), &self.incoming)
        else {
            return Ok(());
        };
        let made = self.made.iter().rposition(|(made, _)| made == id);
        let is_made = made.map(|index| self.made.remove(index)).is_some();
        gate::open(slot, &Asked { id, is_made }, incoming).await?;
        let guard = slot.guard();
        guard.is_open = access == Access::Write;
        guard.opened.was_writable |= guard.is_open;
        guard.was_writable |= guard.is_open;
        match &guard.opened.id[..] {
            "" => self.effects.result(false),
            own if own == id => self.effects.result(true),
            other => self.effects.text(Effect::ReturnBytes, other),
        }
        Ok(())
    }

    /// Answers whether PHP may note an upload's progress under this ID.
    pub(crate) async fn guard_upload(&mut self, id: &str) -> Done {
        let setup = self.setup(Protector::Guard).await?;
        let exchange = self.exchange(&setup);
        let is_own = upload::is_admitted(&exchange).await?
            && PhpPart::of(&exchange.visit().session().await?)?.is_some_and(|part| part.name == id)
            && exchange.has_live_session();
        self.effects.result(is_own);
        Ok(())
    }

    pub(crate) fn guard_new_id(&mut self) -> Done {
        if let Some(slot) = self.slot() {
            let id = slot.setup.new_stamped_php_id()?;
            self.effects.text(Effect::ReturnBytes, id);
        }
        Ok(())
    }

    /// Notes what the handler has read, and answers true unless the request is refused.
    pub(crate) async fn guard_read(&mut self, id: &str, data: &[u8]) -> Done {
        if let Some(slot) = self.guarded_slot() {
            gate::read(slot, id, data).await?;
            self.effects.result(true);
        }
        Ok(())
    }

    /// Answers true if the app may see what was read, and false if PHP must start again. If it answers with
    /// an ID, the handler must delete that ID's data before PHP starts again.
    pub(crate) async fn guard_started(&mut self, user: Option<&[u8]>) -> Done {
        if let Some(slot) = self.guarded_slot() {
            let id = slot.guard().opened.id.clone();
            match gate::accept(slot, user).await? {
                Verdict::Show => self.effects.result(true),
                Verdict::StartAgain => self.effects.result(false),
                Verdict::Delete => self.effects.text(Effect::ReturnBytes, id),
            }
        }
        Ok(())
    }

    /// Answers whether the handler may write.
    pub(crate) async fn guard_write(&mut self, data: &[u8], user: Option<&[u8]>) -> Done {
        self.note_user(user)?;
        let Some(slot) = self.guarded_slot() else {
            return Ok(());
        };
        let guard = slot.guard();
        let is_changed =
            guard.opened.data != data && !(is_empty(&guard.opened.data) && is_empty(data));
        // An ID with data could be adopted later. Most new IDs have a stamp that prevents this; the rest need a mark.
        let needs_mark =
            is_changed && is_empty(&guard.opened.data) && !is_stamped(&guard.opened.id);
        let id = needs_mark.then(|| guard.opened.id.clone());
        if is_changed {
            guard.opened.data = Bytes::copy_from_slice(data);
        }
        let has_wish = guard.wish.is_some();
        let role = guard.opened.role;
        let is_kept = match role {
            Role::Own if has_wish => settle::store(slot).await.map(|()| true)?,
            Role::Own if slot.stored_name.is_empty() => true,
            Role::Own => {
                // Writing back even unchanged data would undo another request's logout that kept PHP's ID.
                if is_changed || user.is_some() {
                    slot.exchange.refresh().await?;
                }
                slot.exchange.has_live_session()
            }
            Role::Aside(_) => true,
            Role::Brought | Role::Chosen | Role::StandIn => false,
        };
        if is_changed && !is_kept {
            return Err(Error::Ended.into());
        }
        if let Some(id) = id.filter(|_| is_kept) {
            slot.setup.manager.mark(&id, None).await?;
        }
        self.effects.result(is_kept);
        Ok(())
    }

    /// Handles the destruction of the open session. If the script has ended another visitor's session, this
    /// answers with its ID, so that the handler deletes its data.
    pub(crate) async fn guard_destroy(&mut self, by: Destruction) -> Done {
        let Some(slot) = self.guarded_slot() else {
            return Ok(());
        };
        let opened = std::mem::take(&mut slot.guard().opened);
        slot.guard().others.push(Opened {
            data: Bytes::new(),
            ..opened.clone()
        });
        match opened.role {
            Role::Aside(Claim::Taken(handle)) if by != Destruction::Incidental => {
                slot.setup.manager.end_session(handle).await?;
                tracing::warn!(%handle, "a script ended another session by its PHP ID");
                self.effects.text(Effect::ReturnBytes, opened.asked);
                Ok(())
            }
            Role::Aside(_) | Role::Brought | Role::Chosen => Ok(()),
            _ if by == Destruction::AtOnce => self.log_out(Tombstone::Omit).await,
            _ => self.log_out(Tombstone::Leave).await,
        }
    }

    /// Replaces our session before `session_regenerate_id(true)` has the handler delete the old data.
    /// Otherwise a concurrent request would find no user in that data, and take it for a logout.
    pub(crate) async fn guard_regenerating(&mut self) -> Done {
        if let Some(slot) = self.guarded_slot()
            && slot.guard().opened.role == Role::Own
            && slot.guard().user.is_some()
            && slot.guard().wish.is_none()
        {
            slot.guard().replace(Replace::RegenerateAndDelete);
            settle::store(slot).await?;
            slot.guard().is_replaced_early = true;
        }
        Ok(())
    }

    /// Runs after `session_regenerate_id()`, which has given PHP this ID.
    pub(crate) async fn guard_regenerated(&mut self, id: String, old: OldSession) -> Done {
        self.made.retain(|(made, _)| *made != id);
        let Some(slot) = self.guarded_slot() else {
            return Ok(());
        };
        let renews = old == OldSession::Keep && slot.setup.regenerate_renews;
        let opened = &mut slot.guard().opened;
        let earlier = std::mem::replace(&mut opened.id, id.clone());
        opened.asked.clone_from(&id);
        opened.data = Bytes::new();
        match opened.role {
            Role::Own => {}
            Role::StandIn => settle::keep_stand_in(slot),
            _ => {
                // The ID is now a fresh one, so the script may give it to its visitor.
                opened.role = Role::Aside(Claim::Free);
                return Ok(());
            }
        }
        slot.part.name = id;
        let is_stored = !slot.stored_name.is_empty();
        let guard = slot.guard();
        guard.note_earlier(earlier);
        if std::mem::take(&mut guard.is_replaced_early) {
            guard.wish();
        } else if is_stored && renews {
            guard.wish();
            slot.exchange.visit().session().await?.renew();
        } else if is_stored {
            guard.replace(match old {
                OldSession::Keep => Replace::Regenerate,
                OldSession::Delete => Replace::RegenerateAndDelete,
            });
        }
        Ok(())
    }
}
