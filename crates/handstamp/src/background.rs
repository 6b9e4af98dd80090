//! Where work runs that requests share, such as a store's connections and the extension of leases.

use std::{cell::Cell, sync::OnceLock, task::Poll, time::Instant};

use tokio::runtime::{Builder, Handle, Runtime, RuntimeFlavor};

use crate::store::StoreError;

/// The place for such work.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Background {
    /// A thread that no handler can block, and that outlives every runtime of the app's.
    OwnThread(&'static Runtime),
    /// The caller's runtime. This is for a process that serves one request at a time, and for a paused clock.
    Caller,
}

thread_local!(static IS_OWN_THREAD: Cell<bool> = const { Cell::new(false) });

/// Whether a test has paused Tokio's clock, which no other runtime could follow.
fn is_clock_paused() -> bool {
    let (before, real) = (tokio::time::Instant::now(), Instant::now());
    while real.elapsed().is_zero() {}
    tokio::time::Instant::now() == before
}

impl Background {
    /// Starts the process's one thread, unless it is running.
    pub(crate) fn start() -> Result<Self, StoreError> {
        static RUNTIME: OnceLock<Runtime> = OnceLock::new();
        if is_clock_paused() {
            return Ok(Self::Caller);
        } else if let Some(runtime) = RUNTIME.get() {
            return Ok(Self::OwnThread(runtime));
        }
        // An outside store may call `block_in_place`, which needs this kind of runtime.
        let built = Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("handstamp")
            .on_thread_start(|| IS_OWN_THREAD.set(true))
            .enable_all()
            .build()
            .map_err(|cause| {
                StoreError::caused_by("cannot start the session store's thread", cause)
            })?;
        if let Err(spare) = RUNTIME.set(built) {
            spare.shutdown_background();
        }
        Self::start()
    }

    /// Whether this is that thread, on which no code of the app's may run.
    pub(crate) fn is_own_thread() -> bool {
        IS_OWN_THREAD.get()
    }

    /// Starts a task. Outside any runtime, a caller's task is dropped.
    pub(crate) fn spawn(self, task: impl Future<Output = ()> + Send + 'static) {
        match self {
            Self::OwnThread(runtime) => drop(runtime.spawn(task)),
            Self::Caller => drop(Handle::try_current().map(|runtime| runtime.spawn(task))),
        }
    }

    /// Makes a call there. Dropping the result cancels it.
    #[allow(dead_code, reason = "the memory store has no use for it")]
    pub(crate) async fn call<T: Send + 'static>(
        self,
        call: impl Future<Output = Result<T, StoreError>> + Send + 'static,
    ) -> Result<T, StoreError> {
        struct Cancel(tokio::task::AbortHandle);
        impl Drop for Cancel {
            fn drop(&mut self) {
                self.0.abort();
            }
        }
        let Self::OwnThread(runtime) = self else {
            return call.await;
        };
        let task = runtime.spawn(call);
        let _cancel = Cancel(task.abort_handle());
        task.await.unwrap_or_else(|_| Err(StoreError::stopped()))
    }
}

/// Lets the tasks that are ready go first. Tokio's `yield_now` would put this one where no other thread can take it over.
pub(crate) async fn give_up_turn() {
    // A runtime with one thread would run this task again before those that the store's thread has woken.
    if Handle::try_current().is_ok_and(|it| it.runtime_flavor() == RuntimeFlavor::CurrentThread) {
        return tokio::task::yield_now().await;
    }
    let mut has_given_up = false;
    std::future::poll_fn(|context| {
        if std::mem::replace(&mut has_given_up, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
