//! What the built-in stores offer the manager beyond [`Store`](super::Store).

use async_trait::async_trait;

use super::StoreError;

/// A store that has this can also leave a lock held after an update. It can be named only with the
/// feature `internal`, so it is free to change.
#[async_trait]
pub trait BuiltIn: Send + Sync {
    /// The store's own upkeep of leases. It is called four times in a lease's length.
    async fn tend_leases(&self) -> Result<(), StoreError>;
}
