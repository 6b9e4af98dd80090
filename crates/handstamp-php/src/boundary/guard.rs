//! The guard's calls. `user` is as for `handstamp_write`. A call that has no result refuses its step.

use super::run::{Orders, answer, run, text};
use crate::{
    facts::Slice,
    request::{Access, Destruction, OldSession, Stage},
};

#[unsafe(no_mangle)]
unsafe extern "C" fn handstamp_guard_open(id: Slice, access: Access) -> Orders {
    // SAFETY: by this module's contract.
    let id = unsafe { text(id) };
    run(Stage::Starting, async |request| {
        request.guard_open(&id, access).await
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn handstamp_guard_upload(id: Slice) -> Orders {
    // SAFETY: by this module's contract.
    let id = unsafe { text(id) };
    run(Stage::Starting, async |request| {
        request.guard_upload(&id).await
    })
}

#[unsafe(no_mangle)]
extern "C" fn handstamp_guard_new_id() -> Orders {
    answer(Stage::Handling, |request| request.guard_new_id())
}

#[unsafe(no_mangle)]
unsafe extern "C" fn handstamp_guard_read(id: Slice, data: Slice) -> Orders {
    // SAFETY: by this module's contract.
    let (id, data) = unsafe { (text(id), data.get().unwrap_or_default()) };
    run(Stage::Starting, async |request| {
        request.guard_read(&id, data).await
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn handstamp_guard_started(user: Slice) -> Orders {
    // SAFETY: by this module's contract.
    let user = unsafe { user.get() };
    run(Stage::Starting, async |request| {
        request.guard_started(user).await
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn handstamp_guard_write(data: Slice, user: Slice) -> Orders {
    // SAFETY: by this module's contract.
    let (data, user) = unsafe { (data.get().unwrap_or_default(), user.get()) };
    run(Stage::Saving, async |request| {
        request.guard_write(data, user).await
    })
}

#[unsafe(no_mangle)]
extern "C" fn handstamp_guard_destroy(by: Destruction) -> Orders {
    run(Stage::Handling, async |request| {
        request.guard_destroy(by).await
    })
}

#[unsafe(no_mangle)]
extern "C" fn handstamp_guard_regenerating() -> Orders {
    run(Stage::Handling, async |request| {
        request.guard_regenerating().await
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn handstamp_guard_regenerated(id: Slice, old: OldSession) -> Orders {
    // SAFETY: by this module's contract.
    let id = unsafe { text(id) };
    run(Stage::Handling, async |request| {
        request.guard_regenerated(id.into(), old).await
    })
}
