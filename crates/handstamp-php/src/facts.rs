//! What Rust may ask of PHP. The build declares these to C, which defines them in `c/`.

#![allow(unsafe_code)]

use std::{
    borrow::Cow,
    ffi::{CStr, CString, c_char, c_void},
    ops::Range,
};

use handstamp_core::rules::app_id::state::Protocol;

/// Bytes that the other side owns.
#[repr(C)]
#[derive(Clone, Copy)]
pub(crate) struct Slice {
    ptr: *const c_char,
    len: usize,
}

impl Slice {
    /// cbindgen:ignore
    pub(crate) const NONE: Self = Self {
        ptr: std::ptr::null(),
        len: 0,
    };

    pub(crate) fn of(bytes: &[u8]) -> Self {
        Self {
            ptr: bytes.as_ptr().cast(),
            len: bytes.len(),
        }
    }

    /// # Safety
    ///
    /// It must be null, or point to `len` bytes that stay as they are for `'a`.
    pub(crate) unsafe fn get<'a>(self) -> Option<&'a [u8]> {
        // SAFETY: the caller vouches for a pointer that is not null.
        (!self.ptr.is_null())
            .then(|| unsafe { std::slice::from_raw_parts(self.ptr.cast(), self.len) })
    }
}

/// What the script has done to the `Set-Cookie` headers since it started a session.
#[repr(C)]
#[derive(Clone, Copy, PartialEq)]
#[allow(dead_code, reason = "C makes them")]
pub(crate) enum Removal {
    Nothing,
    /// It has put another in their place, or removed them to be rid of PHP's own. Symfony does that
    /// whenever the browser has PHP's already.
    Replaced,
    /// It has removed them, and wants none.
    Removed,
}

/// The numbers and flags among the facts.
#[repr(C)]
pub(crate) struct Status {
    pub(crate) response_code: i32,
    pub(crate) headers_sent: bool,
    pub(crate) is_web: bool,
    /// Whether the SAPI keeps the request's variables itself, and not only in `$_SERVER`.
    pub(crate) has_own_variables: bool,
    pub(crate) uses_cookies: bool,
    /// Whether PHP is parsing an upload, and so opens a session only to note the progress.
    pub(crate) is_uploading: bool,
    pub(crate) has_open_basedir: bool,
    pub(crate) cookie_removal: Removal,
    /// As PHP has read these settings.
    pub(crate) cookie_lifetime: i64,
    pub(crate) gc_maxlifetime: i64,
    /// How often the settings have changed.
    pub(crate) ini_changes: u64,
}

/// How this request's sessions are protected.
#[repr(C)]
pub(crate) struct Protection {
    is_by_guard: bool,
    /// Why they are not, if so.
    obstacle: Slice,
}

// SAFETY: the C compiler checks the definitions against these, and none can bail out.
unsafe extern "C" {
    fn hs_status() -> Status;
    fn hs_forks() -> u64;
    fn hs_ini(name: Slice) -> Slice;
    fn hs_operators_save_path() -> Slice;
    fn hs_protection() -> Protection;
    fn hs_guarded_handler() -> Slice;
    fn hs_is_fixed(name: Slice) -> bool;
    fn hs_is_within_basedir(path: *const c_char) -> bool;
    fn hs_server(name: *const c_char) -> Slice;
    fn hs_post(name: Slice) -> Slice;
    fn hs_next_posted(position: *mut u32) -> Slice;
    fn hs_query(name: Slice) -> Slice;
    fn hs_cookie(name: Slice) -> Slice;
    fn hs_has_other_value(name: Slice, value: Slice) -> bool;
    fn hs_next_configured(position: *mut u32) -> Slice;
    fn hs_content_type() -> Slice;
    fn hs_read_input(buffer: *mut c_char, size: usize) -> usize;
    fn hs_read_raw_body(buffer: *mut c_char, size: usize) -> usize;
    fn hs_next_header(position: *mut *const c_void) -> Slice;
    fn hs_block_signals();
}

pub(crate) fn status() -> Status {
    // SAFETY: it only reads PHP's globals.
    unsafe { hs_status() }
}

/// How many forks lie between the start and this process.
pub(crate) fn forks() -> u64 {
    // SAFETY: it only reads a counter.
    unsafe { hs_forks() }
}

pub(crate) fn is_web() -> bool {
    status().is_web
}

/// Appends an INI setting's value.
pub(crate) fn append_ini(name: &str, to: &mut Vec<u8>) {
    // SAFETY: the name outlives the call, and PHP's string is copied before any PHP code can run.
    to.extend_from_slice(unsafe { hs_ini(Slice::of(name.as_bytes())).get() }.unwrap_or_default());
}

/// The `session.save_path` of php.ini, the pool or the virtual host.
pub(crate) fn operators_save_path() -> String {
    // SAFETY: C's string is copied at once.
    text(unsafe { hs_operators_save_path().get() }.unwrap_or_default())
}

/// What protects this request's sessions, or why nothing does.
pub(crate) fn protocol() -> Result<Protocol, String> {
    // SAFETY: it only reads PHP's globals.
    let protection = unsafe { hs_protection() };
    // SAFETY: the obstacle is a constant of C's.
    match unsafe { protection.obstacle.get() } {
        Some(obstacle) => Err(text(obstacle)),
        None if protection.is_by_guard => Ok(Protocol::Guard),
        None => Ok(Protocol::Handler),
    }
}

/// The class or module that keeps the data of the session that was started last, if that is guarded.
pub(crate) fn guarded_handler() -> Option<String> {
    // SAFETY: PHP's string is copied at once.
    unsafe { hs_guarded_handler().get() }.map(text)
}

/// Whether `php_admin_value` or the like has put a setting out of scripts' reach.
pub(crate) fn is_fixed(name: &str) -> bool {
    // SAFETY: the name outlives the call.
    unsafe { hs_is_fixed(Slice::of(name.as_bytes())) }
}

pub(crate) fn is_within_basedir(path: &str) -> bool {
    // SAFETY: the path ends in NUL, and outlives the call.
    CString::new(path).is_ok_and(|path| unsafe { hs_is_within_basedir(path.as_ptr()) })
}

/// A variable of the request, as in `$_SERVER`.
pub(crate) fn server(name: &CStr) -> Option<Vec<u8>> {
    // SAFETY: the name ends in NUL, and the SAPI's string is copied at once.
    unsafe { hs_server(name.as_ptr()).get() }.map(<[u8]>::to_vec)
}

/// Lends variables of the request. `read` must not call PHP.
pub(crate) fn with_server<const N: usize, T>(
    names: [&CStr; N],
    read: impl FnOnce([Option<&[u8]>; N]) -> T,
) -> T {
    // SAFETY: each name ends in NUL, and nothing changes the SAPI's strings until Rust returns.
    read(names.map(|name| unsafe { hs_server(name.as_ptr()).get() }))
}

/// The variable that holds a request's header.
pub(crate) fn variable_of(header: &str) -> Option<CString> {
    CString::new(format!(
        "HTTP_{}",
        header.to_ascii_uppercase().replace('-', "_")
    ))
    .ok()
}

/// A buffer's first piece makes room for the usual others.
fn append(piece: &[u8], to: &mut Vec<u8>) {
    if to.is_empty() {
        to.reserve(512);
    }
    to.extend_from_slice(piece);
}

/// A variable of the request, appended to a buffer. Returns its place there.
pub(crate) fn append_server(name: &CStr, to: &mut Vec<u8>) -> Option<Range<usize>> {
    // SAFETY: the name ends in NUL, and the SAPI's string is copied at once.
    let value = unsafe { hs_server(name.as_ptr()).get() }?;
    let start = to.len();
    append(value, to);
    Some(start..to.len())
}

/// Nearly all text is valid, and checking that is much faster than mending it.
pub(crate) fn lossy(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed)
}

fn text(bytes: &[u8]) -> String {
    lossy(bytes).into_owned()
}

/// A text in `$_POST`.
pub(crate) fn post(name: &str) -> Option<String> {
    // SAFETY: the name outlives the call, and PHP's string is copied at once.
    unsafe { hs_post(Slice::of(name.as_bytes())).get() }.map(text)
}

/// The texts in `$_POST`, without those in its arrays.
pub(crate) fn posted_values() -> Vec<String> {
    let mut position = 0;
    // SAFETY: the position outlives the call, and each of PHP's strings is copied at once.
    std::iter::from_fn(|| unsafe { hs_next_posted(&raw mut position).get() }.map(text)).collect()
}

/// A text in `$_GET`.
pub(crate) fn query(name: &str) -> Option<String> {
    // SAFETY: the name outlives the call, and PHP's string is copied at once.
    unsafe { hs_query(Slice::of(name.as_bytes())).get() }.map(text)
}

/// A text in `$_COOKIE`, where PHP has mended the names.
pub(crate) fn cookie(name: &str) -> Option<String> {
    // SAFETY: the name outlives the call, and PHP's string is copied at once.
    unsafe { hs_cookie(Slice::of(name.as_bytes())).get() }.map(text)
}

/// Whether `$_GET`, `$_POST` or `$_COOKIE` has anything but this value under this name.
pub(crate) fn has_other_value(name: &str, value: Option<&str>) -> bool {
    let (name, value) = (name.replace(['.', ' '], "_"), value.unwrap_or_default());
    // SAFETY: both outlive the call.
    unsafe { hs_has_other_value(Slice::of(name.as_bytes()), Slice::of(value.as_bytes())) }
}

/// The names in php.ini, whether or not they are settings.
pub(crate) fn configured_names() -> impl Iterator<Item = String> {
    let mut position = 0;
    // SAFETY: the position outlives the call, and each of PHP's strings is copied at once.
    std::iter::from_fn(move || unsafe { hs_next_configured(&raw mut position).get() }.map(text))
}

/// The type of the request's body.
pub(crate) fn content_type() -> Option<Vec<u8>> {
    // SAFETY: the SAPI's string is copied at once.
    unsafe { hs_content_type().get() }.map(<[u8]>::to_vec)
}

/// The start of `php://input`, which the app can read again.
pub(crate) fn input(limit: usize) -> Vec<u8> {
    let mut buffer = vec![0_u8; limit];
    // SAFETY: C writes at most `limit` bytes, which the buffer has.
    let filled = unsafe { hs_read_input(buffer.as_mut_ptr().cast(), limit) };
    buffer.truncate(filled);
    buffer
}

/// The next bytes of the body as the web server passes it. Fewer than `size` mean its end.
pub(crate) fn raw_body(size: usize) -> Vec<u8> {
    let mut buffer = vec![0_u8; size];
    // SAFETY: C writes at most `size` bytes, which the buffer has.
    let filled = unsafe { hs_read_raw_body(buffer.as_mut_ptr().cast(), size) };
    buffer.truncate(filled);
    buffer
}

/// Lends each of the reply's header lines.
pub(crate) fn each_header(mut read: impl FnMut(&[u8])) {
    let mut position = std::ptr::null();
    // SAFETY: the position is C's own, and nothing changes the list until Rust returns.
    while let Some(line) = unsafe { hs_next_header(&raw mut position).get() } {
        read(line);
    }
}

/// Those that begin so, in any case. A line feed follows each.
pub(crate) fn header_lines(start: &str) -> Vec<u8> {
    let mut lines = Vec::new();
    each_header(|line| {
        let own = line.get(..start.len());
        if own.is_some_and(|own| own.eq_ignore_ascii_case(start.as_bytes()))
            && !line.contains(&b'\n')
        {
            append(line, &mut lines);
            lines.push(b'\n');
        }
    });
    lines
}

/// PHP's timeouts are signals, and must reach the thread that runs the script.
pub(crate) fn block_signals() {
    // SAFETY: it changes only this thread's signal mask.
    unsafe { hs_block_signals() }
}
