//! Where a user may be sent after a login.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

/// Browsers drop tabs and line breaks from a URL, and read a backslash as a slash.
const UNSAFE: &AsciiSet = &CONTROLS.add(b' ').add(b'\\').add(b'"').add(b'<').add(b'>');
/// A longer path, once it is encoded into a query, may not fit a proxy's buffer for headers.
const MAX_LENGTH: usize = 2000;

/// The text as a `Location` that stays on this origin, if it is a path.
pub fn local_path(text: &str) -> Option<String> {
    let path = utf8_percent_encode(text, UNSAFE).to_string();
    (path.starts_with('/') && !path.starts_with("//") && path.len() <= MAX_LENGTH).then_some(path)
}
