//! What the built-in stores offer the manager beyond [`Store`](super::Store).

use async_trait::async_trait;

use super::StoreError;

/// No other crate can name it, so it is free to change.
#[async_trait]
pub trait BuiltIn: Send + Sync {
    /// Whether an update can leave its lock held.
    fn keeps_locks(&self) -> bool;

    /// The store's own upkeep of leases. It is called four times in a lease's length.
    async fn tend_leases(&self) -> Result<(), StoreError>;
}
