//! A start, from the ID that the app asks for to the data that it sees.

use bytes::Bytes;
use handstamp_core::{
    plan::{AppIntent, Notice},
    report::cause::Cause,
    rules::app_id::{
        owner,
        start::{self, Asked, Choice, Clues, Course, Start, Visitor},
        state::{Protocol, Role},
        user::Found,
        verdict::{Unowned, Verdict},
    },
};

use super::{AppSession, Host, save};
use crate::{Error, visit::Presence};

/// Each round follows from another request's change, such as an adoption by another tab.
const MAX_ROUNDS: usize = 8;

pub(super) fn visitor(presence: &Presence) -> Visitor<'_> {
    match presence {
        Presence::Session(open) => Visitor::Has(open.held.handle, &open.record),
        Presence::Absent(Some(_)) => Visitor::Gone,
        Presence::Absent(None) => Visitor::New,
    }
}

impl<H: Host> AppSession<H> {
    pub(super) fn presence(&self) -> Presence {
        self.visit().presence_or_new()
    }

    /// Opens an ID. The state then has the ID that the app is to use, and with our handler its data.
    pub async fn start(
        &mut self,
        protocol: Protocol,
        asked: Asked<'_>,
        clues: impl FnOnce() -> Clues,
    ) -> Result<(), Error> {
        if protocol == Protocol::Handler && self.state.is_open && !self.state.is_guarded() {
            return Ok(());
        }
        if std::mem::replace(&mut self.is_restart, true) {
            self.prepare_restart(protocol, asked.id).await?;
        }
        self.state.switch_to(protocol);
        if self.state.locks_at_once(&asked) {
            self.lock().await?;
        }
        let (has_session, is_leftover) = self.follow().await?;
        let lacks_lock = self.locked.is_none() && self.state.needs_lock(&asked, has_session);
        if lacks_lock || !self.state.is_usual(&asked, is_leftover) {
            return self.choose(asked, clues()).await;
        }
        self.state
            .open(&asked, Choice::usual(), asked.id.into(), has_session);
        Ok(())
    }

    /// A long poll starts again and again, to see what other requests have written.
    async fn prepare_restart(&mut self, protocol: Protocol, next: &str) -> Result<(), Error> {
        if self.state.would_lose_data(next) {
            tracing::warn!(
                "what a script stored in a session that is not its visitor's is not kept; \
                 see handstamp.dangerous_open_by_session_id"
            );
        }
        if protocol != self.state.protocol {
            self.close().await?;
        }
        self.old = None;
        self.refresh().await
    }

    async fn choose(&mut self, asked: Asked<'_>, clues: Clues) -> Result<(), Error> {
        for _ in 0..MAX_ROUNDS {
            let presence = self.presence();
            let start = Start {
                state: &self.state,
                asked,
                clues: &clues,
                visitor: visitor(&presence),
            };
            let choice = self.ask(|facts| start.choose(facts)).await?;
            if self.take_course(&asked, choice).await? {
                return Ok(());
            }
            self.follow().await?;
        }
        Err(Error::Ended)
    }

    /// False if the choice must be made again.
    async fn take_course(&mut self, asked: &Asked<'_>, mut choice: Choice) -> Result<bool, Error> {
        if let Some(notice) = choice.notice.take() {
            self.visit().tell(notice);
        }
        if matches!(
            choice.course,
            Course::Afresh | Course::Reserve | Course::Join(_)
        ) {
            self.start_afresh().await;
        }
        if let Course::Join(held) = choice.course {
            self.state.allow(asked.id);
            return self.carry_out(AppIntent::Join(held)).await.map(|_| false);
        }
        let (is_guarded, role) = (self.state.is_guarded(), choice.role);
        let has_session = self.presence().handle().is_some();
        let mut old_data = None;
        if role != Role::Own {
            self.unlock().await;
        } else if self.locked.is_none() && self.state.needs_lock(asked, has_session) {
            self.lock().await?;
            if has_session {
                return Ok(false);
            }
        }
        if !is_guarded && matches!(role, Role::Brought | Role::Chosen) {
            let Some((old, data)) = self.host.old_session(asked.key).await? else {
                if role == Role::Brought && self.state.options.adopts_files {
                    self.visit().tell(Notice::Met(Cause::NotAdopted));
                }
                self.state.refuse(asked.id);
                return Ok(false);
            };
            (self.old, old_data) = (Some((old, asked.key.into())), Some(data));
        }
        let id = match choice.id.take() {
            None if !is_guarded && choice.course != Course::Return => self.host.new_id()?,
            id => id.unwrap_or_default(),
        };
        let reserves = choice.course == Course::Reserve;
        self.state.open(asked, choice, id, has_session);
        self.apply_if_locked()?;
        if let Some(data) = old_data {
            self.state.read(asked.id, data, None);
        }
        if reserves {
            self.reserve().await
        } else {
            Ok(true)
        }
    }

    /// Stores a new session under an ID that the app chose, so that the next choice finds it or a faster script's.
    async fn reserve(&mut self) -> Result<bool, Error> {
        let Some(session) = self.locked.take() else {
            return Ok(true);
        };
        let saved = self.commit(session).await?;
        let Some(handle) = saved.handle() else {
            return self.lock().await.map(|()| true);
        };
        let pointer = owner::pointer(&self.state.payload.id);
        if self
            .carry_out(AppIntent::NameIfFree(pointer, handle))
            .await?
        {
            self.take_id(handle).await?;
        } else {
            saved.destroy().await?;
            self.state.forget();
        }
        Ok(false)
    }

    /// The data of the live session that has this ID, for a script that may open any.
    pub async fn data_of(&self, id: &str) -> Result<Option<Bytes>, Error> {
        let owner = self.ask(|facts| owner::live(id, facts)).await?;
        Ok(owner.map(|(_, payload)| payload.data))
    }

    /// Notes what the app's own handler has read, and under which ID.
    pub async fn read(&mut self, id: &str, data: Bytes) -> Result<(), Error> {
        let mut instead = None;
        if self.state.has_lost_own_id(id) {
            self.refresh().await?;
            let choice =
                start::without_data(&self.state, visitor(&self.presence()), self.visit().at());
            if choice.course == Course::Afresh {
                self.start_afresh().await;
            }
            instead = Some(choice);
        }
        self.state.read(id, data, instead);
        Ok(())
    }

    /// Whether [`accept`](Self::accept) must follow a start of our handler's. Under the guard it always must.
    pub fn awaits_acceptance(&self) -> bool {
        self.old.is_some()
    }

    /// Decides whether the app may see the data that has been read. `found` is its user, if we know where that is kept.
    pub async fn accept(&mut self, found: Option<&Found<'_>>) -> Result<Verdict, Error> {
        if matches!(self.state.opened.role, Role::Brought | Role::Chosen) {
            return self.accept_unowned(found).await;
        }
        if !self.state.has_stored_open() {
            return Ok(Verdict::Show);
        }
        let is_unexpected = self.state.is_unexpected(found, || self.host.source());
        if is_unexpected {
            self.refresh().await?;
        }
        match self.presence().open() {
            None => Err(Error::Ended),
            Some(open) if open.record.replaced.is_some() => {
                Ok(self.state.verdict_for_leftover(is_unexpected))
            }
            Some(_) if is_unexpected => self.follow().await.map(|_| Verdict::Show),
            Some(_) => Ok(Verdict::Show),
        }
    }

    async fn accept_unowned(&mut self, found: Option<&Found<'_>>) -> Result<Verdict, Error> {
        let id = self.state.opened.id.clone();
        let (old, key) = self.old.take().unzip();
        let (key, presence) = (key.unwrap_or_else(|| id.clone()), self.presence());
        let verdict = match self
            .ask(|facts| {
                self.state
                    .judge_unowned(&key, found, visitor(&presence), facts)
            })
            .await?
        {
            Unowned::Adopt => return self.adopt(found, key, old).await,
            Unowned::Lend if self.mark(&id, None).await? => Verdict::Show,
            Unowned::Lend => Verdict::StartAgain,
            Unowned::Barred => self.mark(&id, None).await.map(|_| Verdict::StartAgain)?,
            Unowned::Decided(verdict) => verdict,
        };
        Ok(self.state.conclude(verdict, found))
    }

    async fn adopt(
        &mut self,
        found: Option<&Found<'_>>,
        key: String,
        old: Option<H::Old>,
    ) -> Result<Verdict, Error> {
        let visit = self.visit().clone();
        self.state.adopt(found, self.host.source(), visit.at());
        let id = self.state.payload.id.clone();
        let mut session = visit.session_mut().await?;
        save::apply(self.state.pending.take().unwrap_or_default(), &mut session)?;
        let saved = self.commit(session).await?;
        let held = saved.presence.open().ok_or(Error::Ended)?.held.clone();
        let handle = held.handle;
        if !self
            .carry_out(AppIntent::Adopt(id.clone(), key, held))
            .await?
        {
            self.start_afresh().await;
            self.state.refuse(&id);
            return Ok(Verdict::StartAgain);
        }
        self.take_id(handle).await?;
        let Some(old) = old else {
            return Ok(Verdict::Show);
        };
        self.host.remove(old)?;
        if !self.state.is_open {
            return Ok(Verdict::Show);
        }
        // Another tab may have joined and written first.
        self.lock().await?;
        self.follow().await?;
        Ok(match self.state.payload.data == self.state.opened.data {
            true => Verdict::Show,
            false => Verdict::StartAgain,
        })
    }
}
