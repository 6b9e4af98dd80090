//! One realm's view of a store.

use std::sync::Arc;

use handstamp_core::record::realm::Realm;

use super::{
    Bytes, Lease, Listing, Locked, Owner, Page, Store, StoreError, Stored, Updated, Write,
    async_trait, built_in::BuiltIn,
};
use crate::Handle;

pub(crate) struct InRealm {
    pub(crate) realm: Realm,
    pub(crate) store: Arc<dyn Store>,
}

impl InRealm {
    fn marked(&self, write: Write) -> Write {
        Write {
            head: self.realm.mark(&write.head),
            ..write
        }
    }

    /// Only this realm writes under its keys, so a head without its mark is damaged, as an empty one is.
    fn unmarked(&self, stored: Stored) -> Stored {
        Stored {
            head: self.realm.unmark(&stored.head).unwrap_or_default(),
            ..stored
        }
    }

    fn own(&self, heads: Vec<(Handle, Bytes)>) -> Vec<(Handle, Bytes)> {
        let own = |(key, head)| Some((self.realm.key(key), self.realm.unmark(&head)?));
        heads.into_iter().filter_map(own).collect()
    }
}

#[async_trait]
impl Store for InRealm {
    fn as_built_in(&self) -> Option<&dyn BuiltIn> {
        self.store.as_built_in()
    }

    async fn load(&self, key: Handle) -> Result<Option<Stored>, StoreError> {
        let stored = self.store.load(self.realm.key(key)).await?;
        Ok(stored.map(|stored| self.unmarked(stored)))
    }

    async fn load_head(&self, key: Handle) -> Result<Option<Stored>, StoreError> {
        let stored = self.store.load_head(self.realm.key(key)).await?;
        Ok(stored.map(|stored| self.unmarked(stored)))
    }

    fn cursor_at(&self, random: u64) -> Option<Bytes> {
        self.store.cursor_at(random)
    }

    async fn lock(&self, key: Handle, lease: Lease) -> Result<Locked, StoreError> {
        Ok(match self.store.lock(self.realm.key(key), lease).await? {
            Locked::Acquired(stored) => Locked::Acquired(self.unmarked(stored)),
            other => other,
        })
    }

    async fn extend(&self, key: Handle, lease: Lease) -> Result<bool, StoreError> {
        self.store.extend(self.realm.key(key), lease).await
    }

    async fn unlock(&self, key: Handle, token: u64) -> Result<(), StoreError> {
        self.store.unlock(self.realm.key(key), token).await
    }

    async fn create(
        &self,
        key: Handle,
        write: Write,
        listing: Option<Listing>,
    ) -> Result<bool, StoreError> {
        let listing = listing.map(|listing| Listing {
            owner: self.realm.list(listing.owner),
            ..listing
        });
        self.store
            .create(self.realm.key(key), self.marked(write), listing)
            .await
    }

    async fn update(
        &self,
        key: Handle,
        expected: u64,
        write: Write,
        fence: Option<u64>,
    ) -> Result<Updated, StoreError> {
        let update = self
            .store
            .update(self.realm.key(key), expected, self.marked(write), fence);
        Ok(match update.await? {
            Updated::Conflict(stored) => Updated::Conflict(self.unmarked(stored)),
            other => other,
        })
    }

    async fn delete(&self, key: Handle) -> Result<(), StoreError> {
        self.store.delete(self.realm.key(key)).await
    }

    async fn list(&self, owner: Owner) -> Result<Vec<(Handle, Bytes)>, StoreError> {
        Ok(self.own(self.store.list(self.realm.list(owner)).await?))
    }

    async fn scan(&self, cursor: Option<Bytes>) -> Result<Page, StoreError> {
        let page = self.store.scan(cursor).await?;
        Ok(Page::new(self.own(page.heads), page.next))
    }

    /// What has expired is garbage in any realm.
    async fn sweep(&self, before: u64, limit: usize) -> Result<usize, StoreError> {
        self.store.sweep(before, limit).await
    }
}
