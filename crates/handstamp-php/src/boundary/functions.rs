//! The calls behind the functions that scripts see.

use handstamp_core::plan::Remember;

use super::run::{Orders, answer, run, text};
use crate::{facts::Slice, request::Stage};

#[unsafe(no_mangle)]
extern "C" fn handstamp_csrf_status() -> Orders {
    answer(Stage::Asking, |request| {
        request.csrf_status();
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn handstamp_csrf_validate(kinds: i64) -> Orders {
    run(Stage::Asking, async |request| {
        request.csrf_validate(kinds).await
    })
}

#[unsafe(no_mangle)]
extern "C" fn handstamp_token(kind: i64) -> Orders {
    run(Stage::Asking, async |request| request.token(kind).await)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn handstamp_login(user: Slice, remember: bool) -> Orders {
    // SAFETY: by this module's contract.
    let user = unsafe { user.get() }.unwrap_or_default();
    let choice = if remember {
        Remember::Yes
    } else {
        Remember::AsIs
    };
    run(Stage::Asking, async |request| {
        request.login(user, choice).await
    })
}

#[unsafe(no_mangle)]
extern "C" fn handstamp_remember(on: bool) -> Orders {
    let choice = if on { Remember::Yes } else { Remember::No };
    run(Stage::Asking, async |request| {
        request.remember(choice).await
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn handstamp_revoke(handle: Slice) -> Orders {
    // SAFETY: by this module's contract.
    let handle = unsafe { text(handle) };
    run(Stage::Asking, async |request| request.revoke(&handle).await)
}

#[unsafe(no_mangle)]
extern "C" fn handstamp_logout() -> Orders {
    run(Stage::Asking, async |request| request.logout().await)
}

#[unsafe(no_mangle)]
extern "C" fn handstamp_renew() -> Orders {
    run(Stage::Asking, async |request| request.renew().await)
}

#[unsafe(no_mangle)]
extern "C" fn handstamp_user() -> Orders {
    run(Stage::Asking, async |request| request.user().await)
}

#[unsafe(no_mangle)]
extern "C" fn handstamp_info() -> Orders {
    run(Stage::Asking, async |request| request.info().await)
}

#[unsafe(no_mangle)]
extern "C" fn handstamp_sessions() -> Orders {
    run(Stage::Asking, async |request| request.sessions().await)
}

#[unsafe(no_mangle)]
extern "C" fn handstamp_revoke_others() -> Orders {
    run(Stage::Asking, async |request| request.revoke_others().await)
}

#[unsafe(no_mangle)]
extern "C" fn handstamp_require_device_bound() -> Orders {
    run(Stage::Asking, async |request| {
        request.require_device_bound().await
    })
}
