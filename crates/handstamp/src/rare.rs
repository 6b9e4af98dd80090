//! Keeping rare work out of the usual path.

use futures_util::future::BoxFuture;

/// Boxes a future that few requests need. An inline `Box::pin` would still build it in the caller's
/// stack frame, and spread the caller's code over more memory.
#[cold]
#[inline(never)]
pub(crate) fn rarely<'a, F: Future + Send + 'a>(
    make: impl FnOnce() -> F,
) -> BoxFuture<'a, F::Output> {
    Box::pin(make())
}
