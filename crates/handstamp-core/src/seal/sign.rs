//! Finding *signs*: requests that may be a login or a logout. A wrong one costs a cookie and a write, and a missed one
//! leaves an earlier copy of the cookies working. So the search is generous.

use percent_encoding::percent_decode;

/// How much of a body's start is searched.
pub const REACH: usize = 64 << 10;

/// What a request may be. A later variant says more.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sign {
    /// Its reply deletes a guarded cookie.
    Deletion,
    /// Its target names a logout.
    Logout,
    /// It has a field for a password.
    Password,
}

fn has_any(text: &[u8], words: &[&str]) -> bool {
    words
        .iter()
        .any(|word| memchr::memmem::find(text, word.as_bytes()).is_some())
}

fn is_password(name: &[u8]) -> bool {
    let name: Vec<_> = percent_decode(name)
        .map(|byte| byte.to_ascii_lowercase())
        .collect();
    has_any(&name, &["pass", "pwd"])
}

fn in_form(form: &[u8]) -> bool {
    let mut fields = form.split(|&byte| byte == b'&');
    fields.any(|field| memchr::memchr(b'=', field).is_some_and(|end| is_password(&field[..end])))
}

fn in_multipart(body: &[u8]) -> bool {
    memchr::memmem::find_iter(body, b"name=").any(|at| {
        let is_own_word = at > 0 && matches!(body[at - 1], b' ' | b';');
        let name = body[at + 5..]
            .iter()
            .take(256)
            .take_while(|byte| !b";\r\n".contains(byte));
        is_own_word && is_password(&body[at + 5..][..name.count()])
    })
}

/// A text before a colon is a key, at any depth.
fn in_json(body: &[u8]) -> bool {
    let (mut start, mut at) = (None, 0);
    while let Some(found) = body
        .get(at..)
        .and_then(|rest| memchr::memchr2(b'"', b'\\', rest))
    {
        at += found + 1;
        if body[at - 1] == b'\\' {
            at += 1;
        } else if let Some(start) = start.take() {
            if body[at..].trim_ascii_start().starts_with(b":") && is_password(&body[start..at - 1])
            {
                return true;
            }
        } else {
            start = Some(at);
        }
    }
    false
}

/// The sign in a request. The body's own look says what it is, since scripts send JSON under any type.
pub fn find(path: &str, query: &str, body: &[u8]) -> Option<Sign> {
    let body = &body[..body.len().min(REACH)];
    let in_body = match body.trim_ascii_start() {
        [b'{' | b'[', ..] => in_json(body),
        [b'-', b'-', ..] => in_multipart(body),
        _ => in_form(body),
    };
    if in_body || in_form(query.as_bytes()) {
        return Some(Sign::Password);
    }
    let letters = percent_decode(path.as_bytes())
        .chain([b'?'])
        .chain(percent_decode(query.as_bytes()));
    let target: Vec<_> = (letters.filter(|byte| !b"-_".contains(byte)))
        .map(|byte| byte.to_ascii_lowercase())
        .collect();
    let names_logout = |at: usize| {
        let is_end = |end: &[u8]| target[at..].starts_with(end);
        (is_end(b"out") || is_end(b"off"))
            && (target[..at].ends_with(b"log") || target[..at].ends_with(b"sign"))
    };
    memchr::memchr_iter(b'o', &target)
        .any(names_logout)
        .then_some(Sign::Logout)
}
