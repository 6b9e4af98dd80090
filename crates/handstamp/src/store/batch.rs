//! Makes a [`Store`] of a backend that takes many steps at once.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;

use super::{
    Lease, Listing, Locked, Options, Owner, Page, Store, StoreError, Stored, Updated, Write,
    backend::{Backend, Extent, Flow, Outcome, Step, unexpected},
    built_in::BuiltIn,
    lane::{Lane, run_alone},
};
use crate::Handle;

/// How often a step on a locked row is tried again. That takes three quarters of the timeout.
#[cfg(feature = "postgres")]
const TRIES_WHEN_STUCK: usize = 15;

pub(super) struct Batched<B> {
    pub(super) backend: Arc<B>,
    options: Options,
    /// Apart, so that reading never waits for a commit.
    reads: Lane,
    heads: Lane,
    writes: Lane,
}

impl<B: Backend> Batched<B> {
    pub(super) fn new(backend: B, options: Options) -> Self {
        Self {
            backend: Arc::new(backend),
            options,
            reads: Lane::default(),
            heads: Lane::default(),
            writes: Lane::default(),
        }
    }

    async fn step(&self, key: Handle, step: Step) -> Result<Outcome, StoreError> {
        // An unlock must not overtake its own request's lock or write.
        let must_queue = matches!(step, Step::Unlock(_)) && self.writes.is_busy();
        if !must_queue && let Some(outcome) = self.backend.at_once(key, &step)? {
            return Ok(outcome);
        }
        #[cfg(feature = "postgres")]
        let again = step.clone();
        match self.send(key, step).await? {
            #[cfg(any(feature = "sqlite", feature = "redis"))]
            Outcome::Full(why) => Err(StoreError::new(why).for_lack_of_space()),
            #[cfg(feature = "postgres")]
            Outcome::Stuck => crate::rare::rarely(|| self.wait_until_free(key, again)).await,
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
        let lane = match step {
            Step::Load(Extent::Whole) => &self.reads,
            Step::Load(Extent::Head) => &self.heads,
            _ => &self.writes,
        };
        let flow = self.backend.flow(&step);
        if self.options.one_at_a_time || (flow == Flow::InPlace && lane.is_quiet()) {
            run_alone(&*self.backend, key, step).await
        } else if flow == Flow::Alone {
            self.apart(|backend| async move { run_alone(&*backend, key, step).await })
                .await
        } else {
            lane.send(&self.backend, self.options, (key, step)).await
        }
    }

    /// Makes a call that is not batched. It may open a connection, which must not belong to an app's runtime.
    async fn apart<
        T: Send + 'static,
        F: Future<Output = Result<T, StoreError>> + Send + 'static,
    >(
        &self,
        call: impl FnOnce(Arc<B>) -> F + Send,
    ) -> Result<T, StoreError> {
        self.options
            .background
            .call(call(self.backend.clone()))
            .await
    }

    async fn read(&self, key: Handle, extent: Extent) -> Result<Option<Stored>, StoreError> {
        match self.step(key, Step::Load(extent)).await? {
            Outcome::Record(stored) => Ok(Some(stored)),
            Outcome::Missing => Ok(None),
            _ => Err(unexpected()),
        }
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
        self.read(key, Extent::Whole).await
    }

    async fn load_head(&self, key: Handle) -> Result<Option<Stored>, StoreError> {
        self.read(key, Extent::Head).await
    }

    fn cursor_at(&self, random: u64) -> Option<Bytes> {
        self.backend.cursor_at(random)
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
        if let Some(listing) = listing.filter(|_| self.backend.lists_apart()) {
            self.apart(|backend| async move { backend.enlist(key, listing).await })
                .await?;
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
                #[cfg(any(feature = "sqlite", feature = "redis", feature = "postgres"))]
                _ => return Err(unexpected()),
            },
        )
    }

    async fn delete(&self, key: Handle) -> Result<(), StoreError> {
        self.step(key, Step::Delete).await.map(drop)
    }

    async fn list(&self, owner: Owner) -> Result<Vec<(Handle, Bytes)>, StoreError> {
        if self.backend.flow(&Step::Load(Extent::Head)) == Flow::InPlace {
            return self.backend.list(owner).await;
        }
        self.apart(|backend| async move { backend.list(owner).await })
            .await
    }

    async fn scan(&self, cursor: Option<Bytes>) -> Result<Page, StoreError> {
        self.apart(|backend| async move { backend.scan(cursor).await })
            .await
    }

    async fn sweep(&self, before: u64, limit: usize) -> Result<usize, StoreError> {
        self.apart(|backend| async move { backend.sweep(before, limit).await })
            .await
    }
}
