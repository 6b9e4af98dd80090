//! The calls for the extension itself and its settings.

use std::{
    ffi::c_void,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use super::run::{Orders, catch_panic, lend, text};
use crate::{
    effects::{Effect, Effects},
    facts::{self, Slice},
    settings::{self, Setter},
};

// SAFETY: the C compiler checks the definition against this.
unsafe extern "C" {
    fn hs_module() -> *mut c_void;
}

/// Where a setting's new value comes from.
#[repr(C)]
#[derive(Clone, Copy, PartialEq)]
#[allow(dead_code, reason = "C makes them")]
enum Author {
    Operator,
    /// `.htaccess` or `.user.ini`.
    Folder,
    Script,
}

/// What PHP looks for. Rust must define it, since a `cdylib` exports nothing of C's.
///
/// cbindgen:ignore
#[unsafe(no_mangle)]
extern "C" fn get_module() -> *mut c_void {
    // SAFETY: it only returns the address of a static.
    unsafe { hs_module() }
}

/// No script has run yet, so none has changed the environment.
#[unsafe(no_mangle)]
extern "C" fn handstamp_begin_request() {
    /// Stands for this process, and is cheaper to ask for than its ID.
    static FORKS: AtomicU64 = AtomicU64::new(u64::MAX);
    let forks = facts::status().forks;
    if FORKS.swap(forks, Relaxed) != forks {
        catch_panic(handstamp::store::StoreUrl::fix_environment);
    }
}

/// Results in whether a script or its folder may give a setting this value.
#[unsafe(no_mangle)]
unsafe extern "C" fn handstamp_may_set(name: Slice, value: Slice, author: Author) -> Orders {
    // SAFETY: by this module's contract.
    let (name, value) = unsafe { (text(name), text(value)) };
    let check = || {
        let verdict = if name == "session.save_path" && author == Author::Script {
            settings::check_save_path(&value)
        } else {
            settings::fixed::check(&name, &value)
        };
        let mut effects = Effects::default();
        effects.result(verdict.is_ok());
        if let Err(why) = verdict {
            effects.log(&why);
        }
        effects
    };
    lend(catch_panic(check).unwrap_or_default())
}

/// Whether one of our switches has this position. An invalid value has neither, and fails the request that uses it.
#[unsafe(no_mangle)]
unsafe extern "C" fn handstamp_is_switched(value: Slice, on: bool) -> bool {
    // SAFETY: by this module's contract.
    let value = unsafe { text(value) };
    settings::switch(value.trim_ascii()) == Some(on)
}

#[unsafe(no_mangle)]
extern "C" fn handstamp_save_path_set(author: Author) {
    catch_panic(|| match author {
        Author::Operator => Setter::Operator.note(),
        Author::Folder => Setter::Folder.note(),
        Author::Script => Setter::script().note(),
    });
}

/// Results in the save path without its passwords.
#[unsafe(no_mangle)]
unsafe extern "C" fn handstamp_redact(save_path: Slice) -> Orders {
    // SAFETY: by this module's contract.
    let save_path = unsafe { text(save_path) };
    let mut effects = Effects::default();
    effects.text(
        Effect::ReturnBytes,
        catch_panic(|| settings::redact(&save_path)).unwrap_or_default(),
    );
    lend(effects)
}
