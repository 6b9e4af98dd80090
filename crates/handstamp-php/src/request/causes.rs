//! What C says about the origin of a call.

/// Who destroys a session.
#[repr(C)]
#[derive(Clone, Copy, PartialEq)]
#[allow(dead_code, reason = "C makes them")]
pub(crate) enum Destruction {
    /// `session_destroy()`
    Asked,
    /// `session_destroy(true)`
    AtOnce,
    /// PHP, or a subclass of `SessionHandler`.
    Incidental,
}

#[repr(C)]
#[derive(Clone, Copy, PartialEq)]
#[allow(dead_code, reason = "C makes them")]
pub(crate) enum Collection {
    /// `session_gc()`
    Asked,
    ByChance,
}

/// What `session_regenerate_id()` is told to do with the old session.
#[repr(C)]
#[derive(Clone, Copy, PartialEq)]
#[allow(dead_code, reason = "C makes them")]
pub(crate) enum OldSession {
    Keep,
    Delete,
}
