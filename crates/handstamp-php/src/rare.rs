//! Keeping rare work out of the usual path.

use std::pin::Pin;

/// Boxes a future that few requests need. An inline `Box::pin` would still build it in the caller's
/// stack frame, and spread the caller's code over more memory.
#[cold]
#[inline(never)]
pub(crate) fn rarely<'a, F: Future + 'a>(
    make: impl FnOnce() -> F,
) -> Pin<Box<dyn Future<Output = F::Output> + 'a>> {
    Box::pin(make())
}
