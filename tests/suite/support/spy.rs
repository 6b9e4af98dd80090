//! A store that records its calls and can be made to fail.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use handstamp::{
    Handle,
    store::{
        BuiltIn, Bytes, Lease, Listing, Locked, Owner, Page, Store, StoreError, Stored, Updated,
        Write, async_trait,
    },
};

pub(crate) struct Spy {
    pub(crate) inner: Arc<dyn Store>,
    pub(super) calls: Mutex<Vec<&'static str>>,
    pub(crate) written: Mutex<Vec<u8>>,
    pub(crate) down: AtomicBool,
    /// Whether every update of a session or key without a lock finds that another has come first.
    pub(crate) is_busy: AtomicBool,
    /// The record whose updates fail.
    pub(crate) broken: Mutex<Option<Handle>>,
}

impl Spy {
    pub(super) fn new(inner: Arc<dyn Store>) -> Self {
        Self {
            inner,
            calls: Mutex::default(),
            written: Mutex::default(),
            down: false.into(),
            is_busy: false.into(),
            broken: Mutex::default(),
        }
    }

    async fn note(
        &self,
        call: &'static str,
        write: Option<(Handle, &Write)>,
    ) -> Result<&dyn Store, StoreError> {
        self.calls.lock().unwrap().push(call);
        if let Some((key, write)) = write {
            let bytes = [
                key.as_bytes(),
                &write.head[..],
                write.data.as_deref().unwrap_or_default(),
            ]
            .concat();
            self.written.lock().unwrap().extend(bytes);
        }
        // Lets parallel requests interleave at every step, on any store.
        tokio::task::yield_now().await;
        if self.down.load(SeqCst) {
            Err(StoreError::new("down"))
        } else {
            Ok(&*self.inner)
        }
    }
}

#[async_trait]
impl Store for Spy {
    async fn load(&self, key: Handle) -> Result<Option<Stored>, StoreError> {
        self.note("load", None).await?.load(key).await
    }
    async fn load_head(&self, key: Handle) -> Result<Option<Stored>, StoreError> {
        self.note("load", None).await?.load_head(key).await
    }
    fn cursor_at(&self, random: u64) -> Option<Bytes> {
        self.inner.cursor_at(random)
    }
    /// So a busy session is handed on, as it is without a spy.
    fn as_built_in(&self) -> Option<&dyn BuiltIn> {
        self.inner.as_built_in()
    }
    async fn lock(&self, key: Handle, lease: Lease) -> Result<Locked, StoreError> {
        self.note("lock", None).await?.lock(key, lease).await
    }
    async fn extend(&self, key: Handle, lease: Lease) -> Result<bool, StoreError> {
        self.inner.extend(key, lease).await
    }
    async fn unlock(&self, key: Handle, token: u64) -> Result<(), StoreError> {
        self.note("unlock", None).await?.unlock(key, token).await
    }
    async fn create(
        &self,
        key: Handle,
        write: Write,
        listing: Option<Listing>,
    ) -> Result<bool, StoreError> {
        self.note("create", Some((key, &write)))
            .await?
            .create(key, write, listing)
            .await
    }
    async fn update(
        &self,
        key: Handle,
        from: u64,
        write: Write,
        fence: Option<u64>,
    ) -> Result<Updated, StoreError> {
        if *self.broken.lock().unwrap() == Some(key) {
            return Err(StoreError::new("broken"));
        }
        let is_pointer = write.head.len() < 40;
        let from = from ^ u64::from(fence.is_none() && !is_pointer && self.is_busy.load(SeqCst));
        self.note("update", Some((key, &write)))
            .await?
            .update(key, from, write, fence)
            .await
    }
    async fn delete(&self, key: Handle) -> Result<(), StoreError> {
        self.note("delete", None).await?.delete(key).await
    }
    async fn list(&self, owner: Owner) -> Result<Vec<(Handle, Bytes)>, StoreError> {
        self.note("list", None).await?.list(owner).await
    }
    async fn scan(&self, cursor: Option<Bytes>) -> Result<Page, StoreError> {
        self.note("scan", None).await?.scan(cursor).await
    }
    async fn sweep(&self, before: u64, limit: usize) -> Result<usize, StoreError> {
        self.note("sweep", None).await?.sweep(before, limit).await
    }
}
