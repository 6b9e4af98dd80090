//! The user at `handstamp.user_key`.

use handstamp_core::{
    rules::app_id::user::{Found, name_of},
    serialized::{self, Finding},
};

use super::run::catch_panic;
use crate::facts::Slice;

/// What is at that place. C relies on the order: the last two cannot be read.
#[repr(C)]
#[derive(Clone, Copy)]
#[allow(dead_code, reason = "C makes them")]
enum Sighting {
    /// No place is set, or the session's data is not there to look at.
    Unknown,
    Nobody,
    Name,
    Unfit,
    Damaged,
}

#[repr(C)]
#[derive(Clone, Copy)]
pub(super) struct User {
    sighting: Sighting,
    name: Slice,
}

impl User {
    /// # Safety
    ///
    /// As for [`Slice::get`].
    pub(super) unsafe fn get<'a>(self) -> Option<Found<'a>> {
        Some(match self.sighting {
            Sighting::Unknown => return None,
            Sighting::Nobody => Found::Nobody,
            // SAFETY: by this function's contract.
            Sighting::Name => Found::User(name_of(unsafe { self.name.get() }?)),
            Sighting::Unfit => Found::Unfit,
            Sighting::Damaged => Found::Damaged,
        })
    }
}

/// The user at `path` in the output of `serialize()`. Her name is a part of that.
#[unsafe(no_mangle)]
unsafe extern "C" fn handstamp_find_serialized(text: Slice, path: Slice) -> User {
    // SAFETY: by this module's contract.
    let (text, path) = unsafe {
        (
            text.get().unwrap_or_default(),
            path.get().unwrap_or_default(),
        )
    };
    let (sighting, name) = match catch_panic(|| serialized::find(text, path)) {
        Some(Finding::Name(name)) => (Sighting::Name, name),
        Some(Finding::Nothing) => (Sighting::Nobody, &[][..]),
        Some(Finding::Unfit) => (Sighting::Unfit, &[][..]),
        Some(Finding::Damaged) | None => (Sighting::Damaged, &[][..]),
    };
    User {
        sighting,
        name: Slice::of(name),
    }
}
