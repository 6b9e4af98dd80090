//! Sends the steps of concurrent requests to a store together: one round trip, or one commit.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{
    Lease, Listing, Locked, Options, Owner, Page, Store, StoreError, Stored, Updated, Write,
    built_in::BuiltIn,
};
use crate::Handle;

const MAX_STEPS: usize = 128;
/// Where batches can overlap, this many go at once, so that neither side waits for the other.
const PIPELINED_STEPS: usize = 8;
const MAX_BYTES: usize = 4 << 20;
/// How often a step on a locked row is tried again. That takes three quarters of the timeout.
#[cfg(feature = "postgres")]
const TRIES_WHEN_STUCK: usize = 15;

/// One call of [`Store`] on one key.
#[derive(Clone)]
pub(super) enum Step {
    Load,
    Lock(Lease),
    Extend(Lease),
    Unlock(u64),
    Create(
        Write,
        #[allow(dead_code, reason = "Redis has listed it already")] Option<Owner>,
    ),
    Update {
        expected: u64,
        write: Write,
        fence: Option<u64>,
    },
    Delete,
}

impl Step {
    pub(super) fn data_length(&self) -> usize {
        match self {
            Self::Create(write, _) | Self::Update { write, .. } => {
                write.data.as_ref().map_or(0, Bytes::len)
            }
            _ => 0,
        }
    }
}

/// What became of a [`Step`].
pub(super) enum Outcome {
    Done,
    /// The record: read, locked, or in conflict with an update.
    Record(Stored),
    /// The lock is another's or was lost, or the key is taken.
    Refused,
    Missing,
    /// The store has no room for it.
    #[cfg(feature = "redis")]
    Full,
    /// Another program holds the record, so the step was not made.
    #[cfg(feature = "postgres")]
    Stuck,
}

impl Outcome {
    /// Reads the code that a server-side script answers with.
    #[cfg(any(feature = "redis", feature = "postgres"))]
    pub(super) fn from_code(code: i64) -> Result<Self, StoreError> {
        match code {
            0 => Ok(Self::Done),
            1 => Ok(Self::Refused),
            2 => Ok(Self::Missing),
            #[cfg(feature = "redis")]
            3 => Ok(Self::Full),
            _ => Err(unexpected()),
        }
    }
}

pub(super) type Steps = Vec<(Handle, Step)>;

/// A store that takes many steps at once. It must heed [`Write::keeps_lock`].
#[async_trait]
pub(super) trait Backend: Send + Sync + 'static {
    /// Makes a step that needs no waiting. `None` leaves it to `read` or `write`.
    fn at_once(&self, _key: Handle, _step: &Step) -> Result<Option<Outcome>, StoreError> {
        Ok(None)
    }

    /// One outcome for each key, in order.
    async fn read(&self, keys: Vec<Handle>) -> Result<Vec<Outcome>, StoreError>;

    /// One outcome for each step, in order. None of them is a load.
    async fn write(&self, steps: Steps) -> Result<Vec<Outcome>, StoreError>;

    /// Whether it takes several steps of this kind in one call.
    fn batches(&self, _step: &Step) -> bool {
        true
    }

    async fn tend_leases(&self) -> Result<(), StoreError> {
        Ok(())
    }

    /// Whether a batch may be sent while earlier ones are under way.
    fn pipelines(&self) -> bool {
        false
    }

    /// Lists a record that is about to be created, where the two cannot be one step.
    async fn enlist(&self, _key: Handle, _listing: Listing) -> Result<(), StoreError> {
        Ok(())
    }

    async fn list(&self, owner: Owner) -> Result<Vec<(Handle, Bytes)>, StoreError>;
    async fn scan(&self, cursor: Option<Bytes>) -> Result<Page, StoreError>;
    async fn sweep(&self, before: u64, limit: usize) -> Result<usize, StoreError>;
}

pub(super) fn unexpected() -> StoreError {
    StoreError::new("the session store gave an answer that does not fit the question")
}

pub(super) type Reply = oneshot::Sender<Result<Outcome, StoreError>>;

/// Gives each request its outcome, or all of them the error.
pub(super) fn answer(replies: Vec<Reply>, outcomes: Result<Vec<Outcome>, StoreError>) {
    match outcomes {
        Ok(outcomes) => replies
            .into_iter()
            .zip(outcomes)
            .for_each(|(to, done)| drop(to.send(Ok(done)))),
        Err(error) => replies
            .into_iter()
            .for_each(|to| drop(to.send(Err(error.clone())))),
    }
}

/// Batches leave in order, so an unlock does not overtake its lock.
#[derive(Default)]
struct Lane {
    waiting: VecDeque<(Handle, Step, Reply)>,
    draining: bool,
}

impl Lane {
    fn next_batch(&mut self) -> (Steps, Vec<Reply>) {
        let mut steps = Vec::new();
        let mut replies = Vec::new();
        let mut bytes = 0;
        while steps.len() < MAX_STEPS && bytes < MAX_BYTES {
            let Some((key, step, reply)) = self.waiting.pop_front() else {
                break;
            };
            // Its request has given up and been told so; only a lock must still be freed.
            if reply.is_closed() && !matches!(step, Step::Unlock(_)) {
                continue;
            }
            bytes += step.data_length();
            steps.push((key, step));
            replies.push(reply);
        }
        (steps, replies)
    }
}

/// Marks a lane idle however its task ends, as when its runtime shuts down.
struct Draining(Option<Arc<Mutex<Lane>>>);

impl Drop for Draining {
    fn drop(&mut self) {
        if let Some(lane) = &self.0 {
            *lane.lock() = Lane::default();
        }
    }
}

pub(super) struct Batched<B> {
    pub(super) backend: Arc<B>,
    options: Options,
    /// Apart, so that reading never waits for a commit.
    reads: Arc<Mutex<Lane>>,
    writes: Arc<Mutex<Lane>>,
}

async fn run(backend: &impl Backend, steps: Steps) -> Result<Vec<Outcome>, StoreError> {
    let count = steps.len();
    let outcomes = match steps.first() {
        Some((_, Step::Load)) => {
            backend
                .read(steps.into_iter().map(|(key, _)| key).collect())
                .await?
        }
        _ => backend.write(steps).await?,
    };
    if outcomes.len() == count {
        Ok(outcomes)
    } else {
        Err(unexpected())
    }
}

async fn drain(backend: Arc<impl Backend>, mut draining: Draining, timeout: Duration) {
    while let Some(lane) = &draining.0 {
        // Lets every request that is ready add its step first.
        tokio::task::yield_now().await;
        let (steps, replies) = {
            let mut lane = lane.lock();
            let batch = lane.next_batch();
            lane.draining = !batch.0.is_empty();
            batch
        };
        if steps.is_empty() {
            draining.0 = None;
            break;
        }
        let batch = deliver(backend.clone(), (steps, replies), timeout);
        if backend.pipelines() {
            drop(tokio::spawn(batch))
        } else {
            batch.await
        }
    }
}

async fn deliver(
    backend: Arc<impl Backend>,
    (steps, replies): (Steps, Vec<Reply>),
    timeout: Duration,
) {
    let outcomes = tokio::time::timeout(timeout, run(&*backend, steps)).await;
    answer(
        replies,
        outcomes.unwrap_or_else(|_| Err(StoreError::timeout(timeout))),
    );
}

impl<B: Backend> Batched<B> {
    pub(super) fn new(backend: B, options: Options) -> Self {
        Self {
            backend: Arc::new(backend),
            options,
            reads: Arc::default(),
            writes: Arc::default(),
        }
    }

    async fn step(&self, key: Handle, step: Step) -> Result<Outcome, StoreError> {
        // An unlock must not overtake its own request's lock or write.
        let must_queue = matches!(step, Step::Unlock(_)) && self.writes.lock().draining;
        if !must_queue && let Some(outcome) = self.backend.at_once(key, &step)? {
            return Ok(outcome);
        }
        #[cfg(feature = "postgres")]
        let again = step.clone();
        match self.send(key, step).await? {
            #[cfg(feature = "redis")]
            Outcome::Full => {
                Err(StoreError::new("Redis is full; raise its maxmemory").for_lack_of_space())
            }
            #[cfg(feature = "postgres")]
            Outcome::Stuck => Box::pin(self.wait_until_free(key, again)).await,
            outcome => Ok(outcome),
        }
    }

    /// It waits here, where it holds up no other step and no connection.
    #[cfg(feature = "postgres")]
    async fn wait_until_free(&self, key: Handle, step: Step) -> Result<Outcome, StoreError> {
        for _ in 0..TRIES_WHEN_STUCK {
            tokio::time::sleep(self.options.timeout / 20).await;
            match self.send(key, step.clone()).await? {
                Outcome::Stuck => {}
                outcome => return Ok(outcome),
            }
        }
        Err(StoreError::new(format!(
            "another program has locked the row of record {key}"
        )))
    }

    async fn send(&self, key: Handle, step: Step) -> Result<Outcome, StoreError> {
        if self.options.one_at_a_time || !self.backend.batches(&step) {
            return run(&*self.backend, vec![(key, step)])
                .await?
                .pop()
                .ok_or_else(unexpected);
        }
        let lane = if matches!(step, Step::Load) {
            &self.reads
        } else {
            &self.writes
        };
        let (reply, outcome) = oneshot::channel();
        let (idle, full) = {
            let mut lane = lane.lock();
            lane.waiting.push_back((key, step, reply));
            let is_full = self.backend.pipelines() && lane.waiting.len() >= PIPELINED_STEPS;
            (
                !std::mem::replace(&mut lane.draining, true),
                is_full.then(|| lane.next_batch()),
            )
        };
        if let Some(batch) = full {
            tokio::spawn(deliver(self.backend.clone(), batch, self.options.timeout));
        }
        if idle {
            tokio::spawn(drain(
                self.backend.clone(),
                Draining(Some(lane.clone())),
                self.options.timeout,
            ));
        }
        outcome
            .await
            .unwrap_or_else(|_| Err(StoreError::new("the session store's task has stopped")))
    }
}

#[async_trait]
impl<B: Backend> BuiltIn for Batched<B> {
    async fn tend_leases(&self) -> Result<(), StoreError> {
        self.backend.tend_leases().await
    }
}

#[async_trait]
impl<B: Backend> Store for Batched<B> {
    fn as_built_in(&self) -> Option<&dyn BuiltIn> {
        Some(self)
    }

    async fn load(&self, key: Handle) -> Result<Option<Stored>, StoreError> {
        match self.step(key, Step::Load).await? {
            Outcome::Record(stored) => Ok(Some(stored)),
            Outcome::Missing => Ok(None),
            _ => Err(unexpected()),
        }
    }

    async fn lock(&self, key: Handle, lease: Lease) -> Result<Locked, StoreError> {
        match self.step(key, Step::Lock(lease)).await? {
            Outcome::Record(stored) => Ok(Locked::Acquired(stored)),
            Outcome::Refused => Ok(Locked::Busy),
            Outcome::Missing => Ok(Locked::Missing),
            _ => Err(unexpected()),
        }
    }

    async fn extend(&self, key: Handle, lease: Lease) -> Result<bool, StoreError> {
        Ok(matches!(
            self.step(key, Step::Extend(lease)).await?,
            Outcome::Done
        ))
    }

    async fn unlock(&self, key: Handle, token: u64) -> Result<(), StoreError> {
        self.step(key, Step::Unlock(token)).await.map(drop)
    }

    async fn create(
        &self,
        key: Handle,
        write: Write,
        listing: Option<Listing>,
    ) -> Result<bool, StoreError> {
        if let Some(listing) = listing {
            self.backend.enlist(key, listing).await?;
        }
        let step = Step::Create(write, listing.map(|listing| listing.owner));
        Ok(matches!(self.step(key, step).await?, Outcome::Done))
    }

    async fn update(
        &self,
        key: Handle,
        expected: u64,
        write: Write,
        fence: Option<u64>,
    ) -> Result<Updated, StoreError> {
        Ok(
            match self
                .step(
                    key,
                    Step::Update {
                        expected,
                        write,
                        fence,
                    },
                )
                .await?
            {
                Outcome::Done => Updated::Done,
                Outcome::Record(stored) => Updated::Conflict(stored),
                Outcome::Refused => Updated::LeaseLost,
                Outcome::Missing => Updated::Missing,
                #[cfg(any(feature = "redis", feature = "postgres"))]
                _ => return Err(unexpected()),
            },
        )
    }

    async fn delete(&self, key: Handle) -> Result<(), StoreError> {
        self.step(key, Step::Delete).await.map(drop)
    }

    async fn list(&self, owner: Owner) -> Result<Vec<(Handle, Bytes)>, StoreError> {
        self.backend.list(owner).await
    }

    async fn scan(&self, cursor: Option<Bytes>) -> Result<Page, StoreError> {
        self.backend.scan(cursor).await
    }

    async fn sweep(&self, before: u64, limit: usize) -> Result<usize, StoreError> {
        self.backend.sweep(before, limit).await
    }
}
