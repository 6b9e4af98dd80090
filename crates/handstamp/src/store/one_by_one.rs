//! Any store as the batcher's backend, so that the simulation runs the code that the built-in stores run.

use std::{sync::Arc, time::Duration};

use super::{
    Bytes, Listing, Locked, Options, Owner, Page, Store, StoreError, Updated, async_trait,
    backend::{Backend, Extent, Outcome, Step, Steps},
    batch::Batched,
};
use crate::{Handle, background::Background};

struct OneByOne(Arc<dyn Store>);

/// Puts the batcher and the hand-over of a busy session in front of a store, which must heed
/// [`Write::keeps_lock`](super::Write::keeps_lock). It works on the caller's runtime.
pub fn batched(store: Arc<dyn Store>, timeout: Duration) -> Arc<dyn Store> {
    let options = Options {
        timeout,
        create: true,
        one_at_a_time: false,
        background: Background::Caller,
    };
    Arc::new(Batched::new(OneByOne(store), options))
}

impl OneByOne {
    async fn take(&self, key: Handle, step: Step) -> Result<Outcome, StoreError> {
        let Self(store) = self;
        Ok(match step {
            Step::Load(_) => store
                .load(key)
                .await?
                .map_or(Outcome::Missing, Outcome::Record),
            Step::Lock(lease) => match store.lock(key, lease).await? {
                Locked::Acquired(stored) => Outcome::Record(stored),
                Locked::Busy => Outcome::Refused,
                Locked::Missing => Outcome::Missing,
            },
            Step::Extend(lease) => Outcome::done_if(store.extend(key, lease).await?),
            Step::Unlock(token) => store.unlock(key, token).await.and(Ok(Outcome::Done))?,
            Step::Create(write, owner) => {
                let listing = owner.map(|owner| Listing {
                    owner,
                    ttl: write.ttl,
                });
                Outcome::done_if(store.create(key, write, listing).await?)
            }
            Step::Update {
                expected,
                write,
                fence,
            } => match store.update(key, expected, write, fence).await? {
                Updated::Done => Outcome::Done,
                Updated::Conflict(stored) => Outcome::Record(stored),
                Updated::LeaseLost => Outcome::Refused,
                Updated::Missing => Outcome::Missing,
            },
            Step::Delete => store.delete(key).await.and(Ok(Outcome::Done))?,
        })
    }
}

#[async_trait]
impl Backend for OneByOne {
    async fn read(&self, keys: Vec<Handle>, extent: Extent) -> Result<Vec<Outcome>, StoreError> {
        let loads = keys.into_iter().map(|key| (key, Step::Load(extent)));
        self.write(loads.collect()).await
    }

    async fn write(&self, steps: Steps) -> Result<Vec<Outcome>, StoreError> {
        let mut outcomes = Vec::new();
        for (key, step) in steps {
            outcomes.push(self.take(key, step).await?);
        }
        Ok(outcomes)
    }

    async fn list(&self, owner: Owner) -> Result<Vec<(Handle, Bytes)>, StoreError> {
        self.0.list(owner).await
    }

    async fn scan(&self, cursor: Option<Bytes>) -> Result<Page, StoreError> {
        self.0.scan(cursor).await
    }

    async fn sweep(&self, before: u64, limit: usize) -> Result<usize, StoreError> {
        self.0.sweep(before, limit).await
    }
}
