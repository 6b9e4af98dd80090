//! What every call has in common: the request's state, the runtime, and no panic that reaches PHP.

use std::{
    borrow::Cow,
    cell::RefCell,
    mem::ManuallyDrop,
    panic::{AssertUnwindSafe, catch_unwind},
    pin::pin,
    task::{Context, Poll, Waker},
};

use crate::{
    effects::{Effect, Effects},
    facts::{self, Slice},
    failure::{Done, Failure},
    request::{Release, Request, Stage},
};

/// One effect, as C sees it.
#[repr(C)]
pub(super) struct Order {
    effect: Effect,
    number: i64,
    bytes: Slice,
}

/// A call's effects. They stay valid until C releases them, or the request ends.
#[repr(C)]
pub(super) struct Orders {
    ptr: *const Order,
    len: usize,
}

/// Effects, and the orders that point into them.
type Loan = (Effects, Vec<Order>);

thread_local! {
    // Never dropped: PHP may be gone by the time the thread ends.
    static REQUEST: ManuallyDrop<RefCell<Request>> = ManuallyDrop::default();
    /// What C is carrying out. An effect can run PHP code that calls us again, so there may be several.
    static LENT: ManuallyDrop<RefCell<Vec<Loan>>> = ManuallyDrop::default();
}

/// # Safety
///
/// As for [`Slice::get`].
pub(super) unsafe fn text<'a>(slice: Slice) -> Cow<'a, str> {
    // SAFETY: by this function's contract.
    facts::lossy(unsafe { slice.get() }.unwrap_or_default())
}

pub(super) fn lend(effects: Effects) -> Orders {
    if effects.is_empty() {
        return Orders {
            ptr: std::ptr::null(),
            len: 0,
        };
    }
    let order = |(effect, number, bytes)| Order {
        effect,
        number,
        bytes: Slice::of(bytes),
    };
    let list: Vec<_> = effects.iter().map(order).collect();
    let orders = Orders {
        ptr: list.as_ptr(),
        len: list.len(),
    };
    LENT.with(|loans| loans.borrow_mut().push((effects, list)));
    orders
}

/// Frees the effects that start here. They are named, since a script's fibers may finish them in any order.
#[unsafe(no_mangle)]
extern "C" fn handstamp_release(first: *const Order) {
    LENT.with(|loans| (loans.borrow_mut()).retain(|(_, list)| list.as_ptr() != first));
}

/// Frees those that a fatal error has left behind too.
#[unsafe(no_mangle)]
pub(super) extern "C" fn handstamp_release_all() {
    LENT.with(|loans| loans.borrow_mut().clear());
}

/// Does work that needs no request's state. `None` if it panics.
pub(super) fn catch_panic<T>(work: impl FnOnce() -> T) -> Option<T> {
    catch_unwind(AssertUnwindSafe(work)).ok()
}

/// Does work on the request's state, and answers a failure or a panic as fits the stage.
pub(super) fn answer(stage: Stage, work: impl FnOnce(&mut Request) -> Done) -> Orders {
    answer_either_way(stage, |request| {
        request.take_long_way()?;
        work(request)
    })
}

/// The same for work that knows the short way.
pub(super) fn answer_either_way(stage: Stage, work: impl FnOnce(&mut Request) -> Done) -> Orders {
    let effects = REQUEST.with(|request| {
        // Reading the body can raise an error, whose output comes back here.
        let mut request = request.try_borrow_mut().ok()?;
        let done = catch_panic(|| {
            request.notice_fork();
            work(&mut request)
        });
        let panicked = || {
            Err(Failure::Setting(
                "an internal error; please report it".into(),
            ))
        };
        catch_panic(|| {
            if let Err(failure) = done.unwrap_or_else(panicked) {
                let _ = request.take_long_way();
                request.fail(failure, stage);
                // No later call may come to send the refusal.
                if stage == Stage::Replying {
                    let _ = drive(&mut request, stage, async |request| {
                        request.release(Release::End).await;
                        Ok(())
                    });
                }
            }
            request.take_effects()
        })
    });
    lend(effects.unwrap_or_default())
}

/// Runs work that may wait for the store.
pub(super) fn drive(
    request: &mut Request,
    stage: Stage,
    work: impl AsyncFnOnce(&mut Request) -> Done,
) -> Done {
    if !request.goes_on(stage) {
        return Ok(());
    }
    let worker = request.worker()?;
    let _inside = worker.runtime.enter();
    let mut work = pin!(async {
        #[cfg(debug_assertions)]
        panic_if_told(stage).await;
        work(request).await
    });
    // SQLite answers at once, and then the runtime need not be woken.
    match work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(done) => done,
        Poll::Pending => worker.runtime.block_on(work),
    }
}

/// Both of the above, which is what most calls need.
pub(super) fn run(stage: Stage, work: impl AsyncFnOnce(&mut Request) -> Done) -> Orders {
    answer_either_way(stage, |request| drive_long_way(request, stage, work))
}

/// Leaves the short way, and runs work that may wait for the store.
#[inline(never)]
pub(super) fn drive_long_way(
    request: &mut Request,
    stage: Stage,
    work: impl AsyncFnOnce(&mut Request) -> Done,
) -> Done {
    request.take_long_way()?;
    drive(request, stage, work)
}

/// Lets the tests see what a panic does, from inside the runtime. Release builds do not have it.
#[cfg(debug_assertions)]
async fn panic_if_told(stage: Stage) {
    if std::env::var("HANDSTAMP_PANIC_WHEN").is_ok_and(|when| when == format!("{stage:?}")) {
        tokio::task::yield_now().await;
        panic!("HANDSTAMP_PANIC_WHEN is set");
    }
}
