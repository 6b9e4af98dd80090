//! What a request sees of its session: what is stored, with its own changes.

use handstamp_core::plan::Activity;

use super::Session;
use crate::{
    Error, Flash, Visit,
    visit::{Presence, Writer},
};

impl Visit {
    /// The session, to read. This takes no lock and never waits for one. It shows the changes of each
    /// [`SessionMut`](crate::SessionMut) that this request has dropped, though they are not saved yet.
    pub async fn session(&self) -> Result<Session, Error> {
        self.view(self.open(Activity::Counts).await?)
    }

    pub(crate) fn view(&self, presence: Presence) -> Result<Session, Error> {
        let state = self.state();
        let unsaved = match &state.writer {
            Writer::Reply(draft) => Some(draft),
            _ => state.taken_over.as_ref(),
        };
        // The request may have ended that session since.
        match unsaved.filter(|draft| draft.base.handle() == presence.handle()) {
            Some(draft) => Ok(Session::unsaved(self.clone(), draft.copy(), &state)),
            None => Session::new(self.clone(), presence),
        }
    }

    /// Takes the flash messages without the lock, if this request has that already.
    pub(crate) fn take_flashes_in_place(&self) -> Result<Option<Vec<Flash>>, Error> {
        let mut seen = self.view(self.presence_or_new())?;
        let state = &mut *self.state();
        Ok(match &mut state.writer {
            Writer::Nobody => None,
            // They have moved on with the data, and will be shown there.
            _ if seen.is_leftover() => Some(Vec::new()),
            Writer::Reply(draft) => {
                draft.change.get_or_insert_default();
                Some(draft.data.take_flashes())
            }
            Writer::Handler => {
                seen.data.remove_flashes(&state.shown_flashes);
                let flashes = seen.data.take_flashes();
                state.shown_flashes.extend(flashes.clone());
                Some(flashes)
            }
        })
    }
}
