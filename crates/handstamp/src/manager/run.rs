//! Carrying out the rules' plans. Nothing is decided here.

use futures_util::future::BoxFuture;
use handstamp_core::{
    format,
    plan::{
        Caller, Consent, Entry, Facts, Fate, Fence, Held, Intent, Need, Notice, Outgoing, Refusal,
        Step, Then, Update,
    },
    record::{
        Record,
        incident::{Report, Summary},
        lifespan::Absence,
    },
    report::cause::Cause,
    rules::{
        self,
        sessions::{retention::Retention, write},
    },
    time::Millis,
};

use http::Uri;

use super::{
    Lock, MAX_ROUNDS, Manager, Progress,
    records::{Fenced, Written},
};
use crate::{Error, Event, Handle, random, store::StoreError};

const ROUNDS_OF_A_TRY: usize = 6;

/// One intent on its way, with the locks that it holds.
pub(crate) struct Run {
    manager: Manager,
    pub(crate) facts: Facts,
    /// What its request asked for, for the log.
    pub(crate) target: Option<Uri>,
    /// The lock of the request's own session, which a fenced update frees.
    pub(crate) fence: Option<Lock>,
    locks: Vec<Lock>,
    user_lock: Option<(Handle, Lock)>,
    /// They are emitted last, so that a hook which panics cannot stop sessions from being ended.
    alarms: Vec<Event>,
    /// Who follows its endings, and the first of them that has failed.
    pub(super) progress: Option<Progress>,
    failure: Option<Box<Error>>,
    /// Whether it goes on when its client hangs up.
    pub(super) is_detached: bool,
    /// Whether it is one of many endings, which are audited together.
    pub(super) is_one_of_many: bool,
    outcome: Outcome,
}

/// What a run has brought about, even if it then failed.
#[derive(Default)]
pub(crate) struct Outcome {
    /// The request's session or why it has none, if that has changed.
    pub(crate) session: Option<Result<Held, Option<Absence>>>,
    /// That session's record.
    pub(crate) entry: Option<Entry>,
    pub(crate) id: Option<Outgoing>,
    pub(crate) key: Option<Outgoing>,
    pub(crate) refusal: Option<Refusal>,
    pub(crate) offers_binding: bool,
    #[cfg(feature = "_proxy")]
    pub(crate) grant: Option<Box<handstamp_core::seal::Grant>>,
    /// What is still to be logged and counted, and what has been logged.
    pub(crate) notices: Vec<Notice>,
    pub(crate) logged: Vec<Cause>,
    pub(crate) ended_sessions: u64,
    pub(crate) ended_keys: u64,
    /// What an ending has given up on.
    pub(super) left: Vec<Handle>,
    /// What is still to be audited.
    pub(super) turns: super::hooks::Turns,
}

/// How far a plan's steps got.
#[derive(PartialEq)]
enum Reached {
    End,
    /// Another request changed a record first.
    Overtaken,
}

impl Manager {
    pub(crate) fn run(&self, caller: Caller, arrived: Millis) -> Run {
        Run {
            manager: self.clone(),
            facts: Facts::new(self.settings.clone(), caller, arrived),
            target: None,
            fence: None,
            locks: Vec::new(),
            user_lock: None,
            alarms: Vec::new(),
            progress: None,
            failure: None,
            is_detached: false,
            is_one_of_many: false,
            outcome: Outcome::default(),
        }
    }

    /// Carries out an intent that has no request behind it.
    pub(crate) async fn carry_out(&self, intent: Intent) -> Result<Outcome, Error> {
        let (outcome, result) = self
            .run(Caller::default(), self.now())
            .carry_out(intent)
            .await;
        result.map(|()| outcome)
    }
}

impl Run {
    pub(crate) async fn carry_out(mut self, intent: Intent) -> (Outcome, Result<(), Error>) {
        let intent = match self.follow(intent).await {
            Ok(Some(intent)) => intent,
            result => return self.finish(result.map(drop)).await,
        };
        self.is_detached = true;
        let rest = Box::pin(async move {
            let result = self.follow(intent).await;
            self.finish(result.map(drop)).await
        });
        match tokio::spawn(rest)
            .await
            .map_err(tokio::task::JoinError::try_into_panic)
        {
            Ok(done) => done,
            // Only an app's hook can panic here, and that is the app's to see.
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            Err(Err(cause)) => {
                let error = StoreError::caused_by("the runtime is stopping", cause);
                (Outcome::default(), Err(error.into()))
            }
        }
    }

    /// Gives a rule the facts that it asks for, and returns its answer. It must not need a lock.
    #[cfg(any(feature = "internal", feature = "device-binding"))]
    pub(crate) async fn ask<T>(
        mut self,
        rule: impl Fn(&Facts) -> Result<T, Need>,
    ) -> Result<T, Error> {
        loop {
            self.facts.now = self.manager.now();
            match rule(&self.facts) {
                Ok(answer) => return Ok(answer),
                Err(need) => Box::pin(self.supply(need)).await?,
            }
        }
    }

    async fn finish(mut self, result: Result<(), Error>) -> (Outcome, Result<(), Error>) {
        // Waiting for a store that has just failed would only delay the 503. Dropping frees locks too.
        if !matches!(result, Err(Error::Store(_))) {
            if let Some((user_lock, mut lock)) = self.user_lock.take()
                && self.manager.delete(user_lock).await.is_ok()
            {
                lock.let_go();
            }
            for lock in self
                .locks
                .drain(..)
                .chain(self.fence.take())
                .filter(Lock::may_be_held)
            {
                Box::pin(lock.free()).await;
            }
        }
        self.alarms.drain(..).for_each(|alarm| {
            self.manager
                .emit(alarm, self.target.as_ref().map(Uri::path))
        });
        if !self.is_one_of_many && !self.outcome.turns.is_empty() {
            self.manager.audit(
                std::mem::take(&mut self.outcome.turns),
                self.facts.caller.client.ip,
            );
        }
        if let Some(Ok(held)) = &self.outcome.session {
            self.outcome.entry = self.facts.take(held.handle);
        }
        (self.outcome, result)
    }

    /// Decides and acts until the intent is done. It stops early, and returns what is left, at a plan
    /// that must not be cancelled.
    fn follow(&mut self, intent: Intent) -> impl Future<Output = Result<Option<Intent>, Error>> {
        self.follow_for(intent, MAX_ROUNDS)
    }

    async fn follow_for(
        &mut self,
        mut intent: Intent,
        rounds: usize,
    ) -> Result<Option<Intent>, Error> {
        for _ in 0..rounds {
            self.facts.now = self.manager.now();
            let plan = match rules::decide(&intent, &self.facts) {
                Ok(plan) => plan,
                Err(need) => {
                    Box::pin(self.supply(need)).await?;
                    continue;
                }
            };
            if !self.is_detached && plan.must_finish() {
                return Ok(Some(intent));
            }
            if self.take_all(plan.steps).await? == Reached::Overtaken {
                continue;
            }
            match plan.then {
                Then::Done => return self.failure.take().map_or(Ok(None), |error| Err(*error)),
                Then::Refuse(refusal) => {
                    self.outcome.refusal = Some(refusal);
                    return Err(refusal.into());
                }
                Then::Next(next) => intent = next,
            }
            self.facts.forget_lists();
        }
        Err(StoreError::new("a session record keeps changing under every write").into())
    }

    async fn supply(&mut self, need: Need) -> Result<(), Error> {
        let manager = &self.manager;
        match need {
            Need::Record(handle) => self.facts.learn(handle, manager.load(handle).await?),
            Need::List(owner) => self.facts.learn_list(owner, manager.listed(owner).await?),
            Need::Lock(handle) => {
                let (lock, entry) = manager.lock(handle).await?.unzip();
                self.locks.extend(lock);
                self.facts.locked.push(handle);
                self.facts.learn_change(handle, entry);
            }
            Need::UserLock(user_lock) => {
                self.user_lock = Some((user_lock, manager.lock_user(user_lock).await?));
                self.facts.locked.push(user_lock);
                self.facts.forget_lists();
            }
            Need::Consent(user) => {
                let data = manager.ask_to_restore(user).await?;
                self.facts.consent = Some(if data.is_some() {
                    Consent::Given
                } else {
                    Consent::Refused
                });
                self.facts.refill = data.unwrap_or_default();
            }
            Need::Randomness => self.facts.randomness = Some(Box::new(random::for_rules()?)),
        }
        Ok(())
    }

    async fn take_all(&mut self, steps: Vec<Step>) -> Result<Reached, Error> {
        for step in steps {
            let outcome = &mut self.outcome;
            match step {
                Step::Hold(held) => outcome.session = Some(Ok(held)),
                Step::HoldNothing(why) => outcome.session = Some(Err(why)),
                Step::SendId(outgoing) => outcome.id = Some(outgoing),
                Step::SendKey(outgoing) => outcome.key = Some(outgoing),
                Step::OfferBinding => outcome.offers_binding = true,
                Step::CountSession => outcome.ended_sessions += 1,
                Step::CountKey => outcome.ended_keys += 1,
                Step::Tell(notice) => self.tell(notice),
                Step::Update(update) => {
                    if self.update(update).await? == Reached::Overtaken {
                        return Ok(Reached::Overtaken);
                    }
                }
                step => {
                    if self.take_rare(step).await? == Reached::Overtaken {
                        return Ok(Reached::Overtaken);
                    }
                }
            }
        }
        Ok(Reached::End)
    }

    /// The steps that most requests never take. They are boxed, since some hold further steps.
    fn take_rare(&mut self, step: Step) -> BoxFuture<'_, Result<Reached, Error>> {
        Box::pin(async move {
            match step {
                Step::Create(handle, record, data) => {
                    let retention = Retention::of(&record, self.manager.timing());
                    match self
                        .manager
                        .create(handle, &record, data.clone(), retention)
                        .await?
                    {
                        Some(revision) => {
                            let record = Ok(record);
                            self.facts.learn_change(
                                handle,
                                Some(Entry {
                                    revision,
                                    record,
                                    data,
                                }),
                            );
                            self.facts.created.push(handle);
                        }
                        None => self.facts.forget(handle),
                    }
                }
                Step::Point(pointer) => {
                    let handle = pointer.handle;
                    let Some(entry) = self.manager.point(*pointer).await? else {
                        self.facts.forget(handle);
                        return Ok(Reached::Overtaken);
                    };
                    self.facts.learn_change(handle, Some(entry));
                }
                Step::Delete(handle) => self.delete(handle).await?,
                Step::Forget(handle) => self.facts.forget(handle),
                Step::Announce(pointer) => match self.manager.point(*pointer).await {
                    Err(Error::Store(error)) if error.is_full() => {}
                    pointed => drop(pointed?),
                },
                #[cfg(feature = "_proxy")]
                Step::Grant(grant) => self.outcome.grant = Some(grant),
                Step::Overwrite(handle, record) => {
                    self.delete(handle).await?;
                    return match self
                        .take_rare(Step::Create(handle, record, Default::default()))
                        .await
                    {
                        // Only the evidence is lost.
                        Err(Error::Store(error)) if error.is_full() => Ok(Reached::End),
                        Ok(_) if !self.facts.created.contains(&handle) => Ok(Reached::Overtaken),
                        result => result,
                    };
                }
                Step::EndEach(handles, fate) => self.end_each(handles, fate).await,
                Step::Leave(handles) => self.outcome.left.extend(handles),
                Step::Together(steps) => return self.take_together(steps).await,
                Step::Run(intent) => {
                    self.facts.forget_lists();
                    self.follow(intent).await?;
                }
                Step::Try(intent) => match self.follow_for(intent, ROUNDS_OF_A_TRY).await {
                    Err(Error::Store(error)) if !error.is_silence() => {}
                    result => drop(result?),
                },
                Step::SaveIncident(handle, report, sessions) => {
                    self.save_incident(handle, report, sessions).await
                }
                step => return self.take_all(vec![step]).await,
            }
            Ok(Reached::End)
        })
    }

    async fn take_together(&mut self, steps: Vec<Step>) -> Result<Reached, Error> {
        let before = self.facts.created.len();
        let creates = steps
            .iter()
            .filter(|step| matches!(step, Step::Create(..)))
            .count();
        let mut result = self.take_all(steps).await;
        if matches!(result, Ok(Reached::End)) && self.facts.created.len() < before + creates {
            result = Err(Error::Ended);
        }
        if !matches!(result, Ok(Reached::End)) {
            for handle in self.facts.created.split_off(before) {
                let removed = self.delete(handle).await;
                result = result.and_then(|reached| removed.map(|()| reached));
            }
        }
        result
    }

    async fn update(&mut self, update: Update) -> Result<Reached, Error> {
        let handle = update.handle;
        let lock = match update.fence {
            Fence::Lock => Some(self.fence.as_mut().ok_or(Error::LockLost)?),
            Fence::None => None,
        };
        let fenced = (lock.as_ref()).map_or(Fenced::No, |lock| Fenced::AndFreed(lock.token()));
        let data = update.data.as_ref();
        match self
            .manager
            .update((handle, update.revision), &update.record, data, fenced)
            .await?
        {
            Written::As(revision) => {
                lock.into_iter().for_each(Lock::let_go);
                let kept = || {
                    self.facts
                        .take(handle)
                        .map(|entry| entry.data)
                        .unwrap_or_default()
                };
                let data = update.data.unwrap_or_else(kept);
                let record = Ok(update.record);
                self.facts.learn_change(
                    handle,
                    Some(Entry {
                        revision,
                        record,
                        data,
                    }),
                );
                Ok(Reached::End)
            }
            Written::Overtaken(entry) => {
                if let (Some(_), Ok(Some(known)), Some(found)) =
                    (lock, self.facts.entry(handle), &entry)
                    && write::shows_lost_lock(&known.data, data, &found.data)
                {
                    return Err(Error::LockLost);
                }
                self.facts.learn_change(handle, entry);
                self.facts.overtaken.push(handle);
                Ok(Reached::Overtaken)
            }
        }
    }

    async fn end_each(&mut self, handles: Vec<Handle>, fate: Fate) {
        handles.iter().for_each(|&handle| self.facts.forget(handle));
        let progress = self.progress.get_or_insert_default();
        let ended = (self.manager)
            .end_each(handles, |handle| Intent::End(handle, fate), progress)
            .await;
        self.outcome.ended_sessions += ended.sessions;
        self.outcome.ended_keys += ended.keys;
        self.outcome.turns.extend(ended.turns);
        if let Some(error) = ended.failure {
            self.facts.failed.extend(progress.left());
            self.failure.get_or_insert(error.into());
        }
    }

    async fn delete(&mut self, handle: Handle) -> Result<(), Error> {
        self.manager.delete(handle).await?;
        self.facts.learn_change(handle, None);
        Ok(())
    }

    /// A failure has been reported as an event. Evidence that cannot be kept must not leave the thief in.
    async fn save_incident(&mut self, handle: Handle, report: Box<Report>, sessions: Vec<Summary>) {
        let retention = Retention::until(report.expires);
        let record = Record::Incident(report.clone());
        let data = format::encode(&sessions, 256);
        if let Ok(Some(_)) = self.manager.create(handle, &record, data, retention).await {
            let incident = self.manager.describe_incident(handle, report, sessions);
            self.alarms.push(Event::Theft { incident });
        }
    }

    /// Raises a notice's event. Its request counts it, and logs one that has no event.
    fn tell(&mut self, notice: Notice) {
        let (event, cause) = match notice {
            Notice::Met(_) | Notice::Watched(_) => return self.outcome.notices.push(notice),
            Notice::Login(user, login, turn) => {
                return self.outcome.turns.push((user, login, turn));
            }
            Notice::UnknownId => (Event::UnknownId {}, None),
            Notice::ObsoleteId(handle, cause) => (Event::ObsoleteId { handle }, Some(cause)),
            Notice::ConflictingCookies(handles) => (Event::ConflictingCookies { handles }, None),
            Notice::CookieNotReturned(handle) => (Event::CookieNotReturned { handle }, None),
            Notice::DeviceBound(handle) => (Event::DeviceBound { handle }, None),
            Notice::ProofMissing(handle) => (Event::ProofMissing { handle }, None),
        };
        let cause = cause.or(event.cause());
        self.outcome.logged.extend(cause);
        self.manager
            .emit_for(cause, event, self.target.as_ref().map(Uri::path));
    }
}
