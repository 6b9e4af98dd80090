//! The calls that only the guard makes. A call that has no result refuses its step.

use super::run::{Orders, answer, run, text};
use crate::{
    facts::Slice,
    request::{Opening, Stage},
};

#[unsafe(no_mangle)]
unsafe extern "C" fn handstamp_guard_open(id: Slice, opening: Opening) -> Orders {
    // SAFETY: by this module's contract.
    let id = unsafe { text(id) };
    run(Stage::Starting, async |request| {
        request.guard_open(&id, opening).await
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
unsafe extern "C" fn handstamp_guard_pass(id: Slice) -> Orders {
    // SAFETY: by this module's contract.
    let id = unsafe { text(id) };
    run(Stage::Starting, async |request| {
        request.guard_pass(&id).await
    })
}

#[unsafe(no_mangle)]
extern "C" fn handstamp_guard_regenerating() -> Orders {
    run(Stage::Handling, async |request| {
        request.regenerating().await
    })
}
