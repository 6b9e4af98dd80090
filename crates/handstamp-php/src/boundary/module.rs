//! The calls for the extension itself and its settings.

use std::{
    ffi::c_void,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use handstamp_core::php::{Access, OURS};

use super::run::{Orders, answer, catch_panic, handstamp_release_all, lend, text};
use crate::request::Stage;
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

/// One of our settings. Its name is null after the last.
#[repr(C)]
struct Setting {
    name: Slice,
    value: Slice,
    in_folders: bool,
    in_scripts: bool,
}

#[unsafe(no_mangle)]
extern "C" fn handstamp_setting(index: usize) -> Setting {
    let setting = OURS.get(index);
    let text = |text: Option<&str>| text.map_or(Slice::NONE, |text| Slice::of(text.as_bytes()));
    let access = setting.map(|it| it.2);
    Setting {
        name: text(setting.map(|it| it.0)),
        value: text(setting.map(|it| it.1)),
        in_folders: !matches!(access, Some(Access::System)),
        in_scripts: matches!(access, Some(Access::Anywhere)),
    }
}

/// Answers only with lines for the log, one for each fault of php.ini.
#[unsafe(no_mangle)]
extern "C" fn handstamp_check_settings() -> Orders {
    let mut effects = Effects::default();
    catch_panic(|| {
        settings::warnings(facts::configured_names()).for_each(|line| effects.log(&line))
    });
    lend(effects)
}

#[unsafe(no_mangle)]
extern "C" fn handstamp_stop() {
    // PHP can no longer carry out any effect.
    answer(Stage::Saving, |request| {
        request.stop();
        Ok(())
    });
    handstamp_release_all();
}

/// No script has run yet, so none has changed the environment.
#[unsafe(no_mangle)]
extern "C" fn handstamp_begin_request() {
    /// Stands for this process, and is cheaper to ask for than its ID.
    static FORKS: AtomicU64 = AtomicU64::new(u64::MAX);
    let forks = facts::forks();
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
