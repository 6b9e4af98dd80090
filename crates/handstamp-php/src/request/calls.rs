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

/// Who has asked for a new ID.
#[repr(C)]
#[derive(Clone, Copy, PartialEq)]
#[allow(dead_code, reason = "C makes them")]
pub(crate) enum Maker {
    Php,
    /// By `session_create_id()`.
    Script,
}

/// How a session is started.
#[repr(C)]
#[derive(Clone, Copy)]
pub(crate) struct Opening {
    /// False for `read_and_close`.
    pub(crate) is_writable: bool,
    /// Whether the ID is from `session_id()` or an earlier start.
    pub(crate) is_preset: bool,
    /// Whether it is one of our steps, which can start again.
    pub(crate) is_wrapped: bool,
}
