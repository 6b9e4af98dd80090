//! The short way through our handler, for as long as core's `rules::routine` says yes. It builds no [`Visit`](crate::Visit).
//!
//! At the first no, an [`AppSession`] takes over in the state that it would have reached by itself.

use bytes::Bytes;
use handstamp_core::{
    credential::{Handle, Id},
    plan::{Activity, Entry, Held},
    record::{SessionRecord, data::Data},
    rules::{
        app_id::{
            payload::Payload,
            start::{Asked, Choice, Origin},
            user::Found,
        },
        routine,
        sessions::write,
    },
    time::{Millis, Moment},
};

use super::{AppSession, Host};
use crate::{
    Error, Manager,
    door::Admitted,
    manager::{Attempt, Lock, Unsaved},
    visit::Presence,
};

/// What the store has said of a request's one ID.
pub struct Fetched {
    arrived: Millis,
    id: Id,
    handle: Handle,
    answer: Result<Answer, Error>,
}

enum Answer {
    Read(Option<Entry>),
    Locking(Attempt),
}

/// A session that is on the short way.
pub struct Routine {
    arrived: Millis,
    held: Held,
    /// It holds a session, as last read or written.
    entry: Entry,
    data: Data,
    /// As it was read.
    payload: Payload,
    is_writable: bool,
    /// There is one until the app closes a session that it may write.
    lock: Option<Lock>,
    /// What the app has written, if it has.
    written: Option<Bytes>,
    is_open: bool,
    has_replied: bool,
}

/// Why a routine session was not closed.
pub enum Unclosed {
    /// Nothing has been done yet.
    NotRoutine,
    /// Its data was not stored. [`AppSession::explain`] says why.
    Failed(Failed),
}

/// A write that has failed.
pub struct Failed(Unsaved, Lock);

impl Fetched {
    /// Makes the one call that the long way would begin with.
    pub async fn new(manager: &Manager, id: Id, is_writable: bool) -> Self {
        let (arrived, handle) = (manager.arrive(), id.handle());
        let answer = match is_writable {
            true => manager.try_lock(handle).await.map(Answer::Locking),
            false => manager.load(handle).await.map(Answer::Read),
        };
        Self {
            arrived,
            id,
            handle,
            answer,
        }
    }

    /// When its request arrived.
    pub fn arrived(&self) -> Millis {
        self.arrived
    }

    /// The session, if the ID opens it without a plan and it owns this app ID.
    pub fn routine(self, manager: &Manager, app_id: &str) -> Result<Routine, Box<Self>> {
        let (lock, entry) = match self.answer {
            Ok(Answer::Read(Some(entry))) => (None, entry),
            Ok(Answer::Locking(Attempt::Locked(lock, entry))) => (Some(lock), entry),
            answer => return Err(Box::new(Self { answer, ..self })),
        };
        let at = Moment {
            arrived: self.arrived,
            ..manager.at()
        };
        let opens =
            |session| routine::opens(&manager.settings, session, &self.id, Activity::Counts, at);
        let read = || {
            let data = Data::decode(&entry.data).ok()?;
            let payload = Payload::of(&data).ok()??;
            (payload.id == app_id && !app_id.is_empty()).then_some((data, payload))
        };
        let Some((data, payload)) = entry.session().is_some_and(opens).then(read).flatten() else {
            let answer = Ok(match lock {
                Some(lock) => Answer::Locking(Attempt::Locked(lock, entry)),
                None => Answer::Read(Some(entry)),
            });
            return Err(Box::new(Self { answer, ..self }));
        };
        Ok(Routine {
            arrived: self.arrived,
            held: Held {
                handle: self.handle,
                id: Some(self.id),
                by_key: false,
            },
            entry,
            data,
            payload,
            is_writable: lock.is_some(),
            lock,
            written: None,
            is_open: true,
            has_replied: false,
        })
    }
}

impl Routine {
    /// When its request arrived.
    pub fn arrived(&self) -> Millis {
        self.arrived
    }

    /// The app's data, as it was read.
    pub fn data(&self) -> &[u8] {
        &self.payload.data
    }

    /// Whether the app has it open.
    pub fn is_open(&self) -> bool {
        self.is_open
    }

    /// Whether it has a user.
    pub fn has_user(&self) -> bool {
        self.entry
            .session()
            .is_some_and(|session| session.user().is_some())
    }

    /// Whether what is found in the app's data leaves its user as it is.
    pub fn keeps_user(&self, found: &Found<'_>) -> bool {
        self.entry
            .session()
            .is_some_and(|session| routine::keeps_user(found, session, &self.payload))
    }

    /// Takes the data that the app writes. False if that is not routine.
    pub fn write(&mut self, data: &[u8]) -> bool {
        if self.lock.is_some() {
            self.written = Some(match self.payload.data == data {
                true => self.payload.data.clone(),
                false => Bytes::copy_from_slice(data),
            });
        }
        self.lock.is_some()
    }

    /// Stores what has changed, and frees the lock. The reply so far must not set the app's cookie.
    pub async fn close(&mut self, manager: &Manager) -> Result<(), Unclosed> {
        let changed = self
            .written
            .as_ref()
            .filter(|&data| *data != self.payload.data);
        let mut bytes = None;
        if let Some(written) = changed {
            let payload = Payload {
                data: written.clone(),
                ..self.payload.clone()
            };
            let mut data = self.data.clone();
            payload.put_for_app(&mut data, &manager.settings);
            let encoded = bytes.insert(data.encode());
            if !write::fits(
                encoded.len(),
                self.entry.data.len(),
                manager.settings.limits.size,
            ) {
                return Err(Unclosed::NotRoutine);
            }
        }
        self.is_open = false;
        let Some(mut lock) = self.lock.take() else {
            return Ok(());
        };
        if let Some(bytes) = bytes {
            match Box::pin(lock.write(self.entry.clone(), bytes)).await {
                Ok(stored) => self.entry = stored,
                Err(unsaved) => return Err(Unclosed::Failed(Failed(unsaved, lock))),
            }
        }
        lock.free().await;
        Ok(())
    }

    /// Lets the reply leave, if the session is closed and owes the browser no cookie.
    pub fn reply(&mut self, manager: &Manager) -> bool {
        let at = Moment {
            arrived: self.arrived,
            ..manager.at()
        };
        let owes_nothing = |session| routine::owes_no_cookie(session, &self.held, at);
        self.has_replied = !self.is_open && self.entry.session().is_some_and(owes_nothing);
        self.has_replied
    }
}

impl<H: Host> AppSession<H> {
    /// Goes on from an answer that was not routine, so that [`start`](Self::start) need not ask for it again.
    pub async fn go_on_with(&mut self, fetched: Fetched) -> Result<(), Error> {
        let (visit, Fetched { id, handle, .. }) = (self.admitted.visit(), &fetched);
        let (id, handle) = (id.clone(), *handle);
        match fetched.answer? {
            Answer::Read(entry) => _ = visit.open_with(id, handle, entry, Activity::Counts).await?,
            Answer::Locking(attempt) => {
                let opened = match visit.open_attempt(id, handle, attempt).await? {
                    Some(opened) => opened,
                    None => visit.open_then_wait().await?,
                };
                self.locked = Some(visit.session_mut_of(opened)?);
            }
        }
        Ok(())
    }

    /// Takes over from the short way.
    pub fn resume(host: H, admitted: Admitted, routine: Routine) -> Result<Self, Error> {
        let mut this = Self::new(host, admitted);
        let (visit, state) = (this.admitted.visit(), &mut this.state);
        let user = routine.entry.session().and_then(SessionRecord::user);
        let id = routine.payload.id.clone();
        let asked = Asked {
            id: &id,
            key: &id,
            origin: Origin::Found,
            is_cookie: true,
            is_writable: routine.is_writable,
            is_foreign_link: false,
        };
        visit.state().id_cookie_widening = routine.payload.widening.clone();
        state.follow(Some(routine.payload), user, None);
        state.open(&asked, Choice::usual(), id.clone(), true);
        if let Some(data) = routine.written {
            state.write(&data);
            if !routine.is_open {
                state.payload.data = data;
            }
        }
        state.is_open = routine.is_open;
        let presence = visit.keep(Presence::of(routine.held, Some(routine.entry)));
        if routine.lock.is_some() {
            this.locked = Some(visit.session_mut_of((presence, routine.lock))?);
        }
        if routine.has_replied {
            visit.close();
        }
        this.is_restart = true;
        Ok(this)
    }

    /// The error for a write on the short way, which has just been [resumed](Self::resume).
    pub async fn explain(&self, Failed(unsaved, lock): Failed) -> Error {
        let error = match self.presence().open() {
            Some(open) => self.visit().error_for(open, unsaved).await,
            None => unsaved.into(),
        };
        lock.free().await;
        error
    }
}
