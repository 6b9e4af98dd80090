//! The calls for a request's body and its reply.

use std::ffi::c_char;

use super::{
    run::{Orders, answer, answer_either_way, catch_panic, drive_long_way, run},
    user::User,
};
use crate::{
    facts::Slice,
    request::{Release, Stage, body},
};

/// Fills the buffer with the next bytes of a form, and counts them. -1 if the body is no form.
///
/// # Safety
///
/// The buffer must have `size` bytes.
#[unsafe(no_mangle)]
unsafe extern "C" fn handstamp_read_form(buffer: *mut c_char, size: usize) -> isize {
    if catch_panic(body::is_form) == Some(false) {
        return -1;
    }
    // SAFETY: by this function's contract. The bytes are set before they are lent as a slice.
    let buffer = unsafe {
        buffer.write_bytes(0, size);
        std::slice::from_raw_parts_mut(buffer.cast(), size)
    };
    catch_panic(|| body::read(buffer).map_or(-1, usize::cast_signed)).unwrap_or(0)
}

/// The length that the script is to be told of a body with this one.
#[unsafe(no_mangle)]
extern "C" fn handstamp_body_length(stated: u64) -> u64 {
    catch_panic(|| body::shorten(stated)).unwrap_or(stated)
}

#[unsafe(no_mangle)]
extern "C" fn handstamp_forget_body() {
    catch_panic(body::forget);
}

#[unsafe(no_mangle)]
unsafe extern "C" fn handstamp_headers(user: User) -> Orders {
    // SAFETY: by this module's contract.
    let user = unsafe { user.get() };
    answer_either_way(Stage::Replying, |request| {
        if request.headers_short(user.as_ref()) {
            return Ok(());
        }
        drive_long_way(request, Stage::Replying, async |request| {
            request.note_user(user)?;
            request.headers_are_due().await;
            Ok(())
        })
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn handstamp_print(bytes: Slice, user: User) -> Orders {
    // SAFETY: by this module's contract.
    let (bytes, user) = unsafe { (bytes.get().unwrap_or_default(), user.get()) };
    answer_either_way(Stage::Replying, |request| {
        if !request.print(bytes) {
            return Ok(());
        }
        drive_long_way(request, Stage::Replying, async |request| {
            request.note_user(user)?;
            request.release(Release::Flush).await;
            Ok(())
        })
    })
}

/// # Safety
///
/// As for this module's calls.
unsafe fn release(user: User, why: Release) -> Orders {
    // SAFETY: by this function's contract.
    let user = unsafe { user.get() };
    answer_either_way(Stage::Replying, |request| {
        if request.release_short(user.as_ref()) {
            return Ok(());
        }
        drive_long_way(request, Stage::Replying, async |request| {
            request.note_user(user)?;
            request.release(why).await;
            Ok(())
        })
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn handstamp_flush(user: User) -> Orders {
    // SAFETY: by this module's contract.
    unsafe { release(user, Release::Flush) }
}

/// The web server is about to add to the reply itself.
#[unsafe(no_mangle)]
unsafe extern "C" fn handstamp_drain(user: User) -> Orders {
    // SAFETY: by this module's contract.
    unsafe { release(user, Release::Drain) }
}

#[unsafe(no_mangle)]
extern "C" fn handstamp_take_long_way() -> Orders {
    answer(Stage::Handling, |_| Ok(()))
}

/// The reply ends, and the script goes on.
#[unsafe(no_mangle)]
unsafe extern "C" fn handstamp_end_reply(user: User) -> Orders {
    // SAFETY: by this module's contract.
    unsafe { release(user, Release::End) }
}

#[unsafe(no_mangle)]
extern "C" fn handstamp_end_request() -> Orders {
    answer_either_way(Stage::Replying, |request| {
        if !request.has_begun() || request.end_short() {
            return Ok(());
        }
        drive_long_way(request, Stage::Replying, async |request| {
            request.end().await;
            Ok(())
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn handstamp_forget_request() -> Orders {
    answer_either_way(Stage::Saving, |request| {
        request.reset();
        Ok(())
    })
}

/// Before the script, for a request that looks like one of device binding's.
#[unsafe(no_mangle)]
extern "C" fn handstamp_answer_binding() -> Orders {
    run(Stage::Starting, async |request| {
        request.answer_binding().await
    })
}
