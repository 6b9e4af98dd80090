//! Where records are kept. Apps choose a store by URL; this module is for those who write one.

#[cfg(any(
    feature = "sqlite",
    feature = "redis",
    feature = "postgres",
    feature = "internal"
))]
mod backend;
#[cfg(any(
    feature = "sqlite",
    feature = "redis",
    feature = "postgres",
    feature = "internal"
))]
mod batch;
mod built_in;
#[cfg(feature = "internal")]
#[doc(hidden)]
pub mod check;
mod error;
#[cfg(any(
    feature = "sqlite",
    feature = "redis",
    feature = "postgres",
    feature = "internal"
))]
mod lane;
mod memory;
#[cfg(feature = "internal")]
mod one_by_one;
#[cfg(feature = "postgres")]
mod postgres;
mod realm;
#[cfg(feature = "redis")]
mod redis;
#[cfg(feature = "sqlite")]
mod sqlite;
mod types;
mod url;

use std::{sync::Arc, time::Duration};

pub use async_trait::async_trait;
#[cfg(feature = "internal")]
#[doc(hidden)]
pub use built_in::BuiltIn;
pub use bytes::Bytes;
pub use error::StoreError;
#[cfg(feature = "internal")]
#[doc(hidden)]
pub use one_by_one::batched;
pub(crate) use realm::InRealm;
pub use types::{Lease, Listing, Locked, Owner, Page, Stored, Updated, Write};

#[cfg(feature = "internal")]
#[doc(hidden)]
pub use self::url::StoreUrl;
#[cfg(not(feature = "internal"))]
pub(crate) use self::url::StoreUrl;
use crate::{Handle, background::Background};

/// Atomic steps on opaque records. A store holds no rule, and never reads a head or data.
///
/// # Contract
///
/// - Each method that takes a key is atomic for that key, across every process that shares the
///   store. None spans two records, so a store can be sharded by key.
/// - A step may be sent twice. The second time it must change nothing, and report success if the
///   first did and nothing has happened since.
/// - A failure is an error, never a missing record: that would log the visitor out.
/// - Only [`create`](Store::create) makes a record. An update that did would undo a logout.
/// - Heads hold secret keys. Keep them out of logs and errors.
///
/// Check an implementation with `handstamp::testing::conformance` (feature `testing`). Methods that
/// are added later will have defaults.
#[async_trait]
pub trait Store: Send + Sync + 'static {
    /// Reads a record, whether or not it is locked.
    async fn load(&self, key: Handle) -> Result<Option<Stored>, StoreError>;

    /// Takes the record's lock and reads it, without waiting. The lock is free if its lease has run
    /// out by the store's clock, or if it is held under this same token.
    async fn lock(&self, key: Handle, lease: Lease) -> Result<Locked, StoreError>;

    /// Starts a held lease's time anew. False if it has run out or is another's.
    async fn extend(&self, key: Handle, lease: Lease) -> Result<bool, StoreError>;

    /// Frees the lock, if it is held under this token.
    async fn unlock(&self, key: Handle, token: u64) -> Result<(), StoreError>;

    /// Adds a record. False if the key holds one of another revision. With a listing, the record
    /// must show in [`list`](Store::list) from the moment that it can be loaded.
    async fn create(
        &self,
        key: Handle,
        write: Write,
        listing: Option<Listing>,
    ) -> Result<bool, StoreError>;

    /// Changes a record if its revision is `expected`.
    ///
    /// With a `fence`, the lock must be held under that token, and success frees it. Without one,
    /// the lock is neither heeded nor changed. The first answer that applies is given: `Missing`;
    /// `Done` if the revision is the write's own; `LeaseLost`; `Conflict`; `Done`.
    async fn update(
        &self,
        key: Handle,
        expected: u64,
        write: Write,
        fence: Option<u64>,
    ) -> Result<Updated, StoreError>;

    /// Removes a record and its lock, if there is one.
    async fn delete(&self, key: Handle) -> Result<(), StoreError>;

    /// The key and head of every record that is listed under `owner`, at a cost that does not
    /// depend on the rest of the store.
    async fn list(&self, owner: Owner) -> Result<Vec<(Handle, Bytes)>, StoreError>;

    /// One bounded page of all records. A record that exists throughout is on at least one page.
    async fn scan(&self, cursor: Option<Bytes>) -> Result<Page, StoreError>;

    /// Removes up to `limit` records whose [`Write::expires_at`] is `before` or earlier, and counts
    /// them. A store whose records expire by themselves returns 0.
    async fn sweep(&self, before: u64, limit: usize) -> Result<usize, StoreError>;

    /// Reads a record for the sake of its head and revision. Its data may be left out.
    #[doc(hidden)]
    async fn load_head(&self, key: Handle) -> Result<Option<Stored>, StoreError> {
        self.load(key).await
    }

    /// A cursor at a random place, for a scan that takes a sample and may miss records.
    #[doc(hidden)]
    fn cursor_at(&self, _random: u64) -> Option<Bytes> {
        None
    }

    #[doc(hidden)]
    fn as_built_in(&self) -> Option<&dyn built_in::BuiltIn> {
        None
    }
}

/// How a built-in store is opened.
#[derive(Debug, Clone, Copy)]
#[allow(dead_code, reason = "each store reads only what concerns it")]
pub(crate) struct Options {
    pub(crate) timeout: Duration,
    /// Whether a store that does not exist yet is set up.
    pub(crate) create: bool,
    /// Whether the process serves one request at a time, so that batching gains nothing.
    pub(crate) one_at_a_time: bool,
    pub(crate) background: Background,
}

/// The app's choice of cryptography for TLS, or else ring.
#[cfg(any(feature = "redis", feature = "postgres"))]
#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds wherever cc does"
)]
fn tls_provider() -> Arc<rustls::crypto::CryptoProvider> {
    let chosen = rustls::crypto::CryptoProvider::get_default().cloned();
    chosen.unwrap_or_else(|| Arc::new(rustls::crypto::ring::default_provider()))
}

/// Opens the store that a URL names.
pub(crate) async fn open(url: StoreUrl, options: Options) -> Result<Arc<dyn Store>, StoreError> {
    let opening = Box::pin(connect(url, options));
    if !options.one_at_a_time {
        return opening.await;
    }
    // There a request is waiting for it.
    within(options.timeout, opening).await
}

/// Gives up on a call that takes longer than this. An `async fn` would hold the call twice, which can overflow the stack.
pub(crate) fn within<T>(
    timeout: std::time::Duration,
    call: impl Future<Output = Result<T, StoreError>>,
) -> impl Future<Output = Result<T, StoreError>> {
    let result = tokio::time::timeout(timeout, call);
    futures_util::FutureExt::map(result, move |it| {
        it.unwrap_or_else(|_| Err(StoreError::timeout(timeout)))
    })
}

async fn connect(url: StoreUrl, options: Options) -> Result<Arc<dyn Store>, StoreError> {
    Ok(match url.family() {
        "memory" if options.create => Arc::new(memory::Memory::open(url, options)?),
        "memory" => {
            return Err(StoreError::new(
                "a memory store can be reached only by its own process",
            ));
        }
        #[cfg(feature = "sqlite")]
        "sqlite" => Arc::new(batch::Batched::new(
            sqlite::open(url, options).await?,
            options,
        )),
        #[cfg(feature = "redis")]
        "redis" => Arc::new(batch::Batched::new(
            redis::open(url, options).await?,
            options,
        )),
        #[cfg(feature = "postgres")]
        "postgres" => Arc::new(batch::Batched::new(
            postgres::open(url, options).await?,
            options,
        )),
        feature => {
            return Err(StoreError::new(format!(
                "this store needs Handstamp's Cargo feature `{feature}`"
            )));
        }
    })
}
