//! The places in `$_SESSION` that a request has filled, as paths for `handstamp.user_key`. No value leaves this file.

use base64::{Engine, engine::general_purpose::STANDARD};

use crate::serialized::{self, Member};

const MAX_DEPTH: usize = 8;
const MAX_VALUES: usize = 500;
/// More data than this is not worth a request's time.
const MAX_BYTES: usize = 256 << 10;

/// A key that a programmer has written stays. Any other may be a token, a number or a name, and becomes `*`.
fn step(key: &[u8]) -> &str {
    let count = |test: fn(&u8) -> bool| key.iter().filter(|byte| test(byte)).count();
    let humps = key
        .windows(2)
        .filter(|pair| pair[0].is_ascii_lowercase() && !pair[1].is_ascii_lowercase());
    let is_written = key.len() <= 32
        && count(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(byte)) == key.len()
        && count(u8::is_ascii_digit) <= 2
        && count(u8::is_ascii_alphabetic) > 0
        && humps.count() <= 3;
    str::from_utf8(key)
        .ok()
        .filter(|_| is_written)
        .unwrap_or("*")
}

/// Adds each text and whole number, with its path.
fn collect(members: Vec<Member<'_>>, above: &[&str], found: &mut Vec<(String, Vec<u8>)>) {
    for Member { keys, name } in members {
        let path: Vec<_> = above
            .iter()
            .copied()
            .chain(keys.into_iter().map(step))
            .collect();
        if found.len() >= MAX_VALUES
            || path.len() > MAX_DEPTH
            || path.last().is_none_or(|&key| key == "*")
        {
            continue;
        }
        let decoded = STANDARD.decode(name).ok();
        let inner = serialized::members(decoded.as_deref().unwrap_or(name), MAX_DEPTH);
        match inner.filter(|inner| inner.iter().all(|it| !it.keys.is_empty())) {
            Some(inner) => collect(inner, &path, found),
            None => found.push((path.join("."), name.into())),
        }
    }
}

fn values(data: &[u8]) -> Vec<(String, Vec<u8>)> {
    let mut found = Vec::new();
    let members =
        || serialized::members(data, MAX_DEPTH).or_else(|| serialized::variables(data, MAX_DEPTH));
    collect(
        (data.len() <= MAX_BYTES)
            .then(members)
            .flatten()
            .unwrap_or_default(),
        &[],
        &mut found,
    );
    found
}

/// The paths at which `after` has a text or a number that `before` has not. Those that sound like a user come first.
pub fn appeared(before: &[u8], after: &[u8]) -> Vec<String> {
    let known = values(before);
    let new = values(after)
        .into_iter()
        .filter(|value| !known.contains(value));
    let mut paths: Vec<_> = new.map(|(path, _)| path).collect();
    paths.sort_by_cached_key(|path| (std::cmp::Reverse(likelihood(path)), path.clone()));
    paths.dedup();
    paths
}

/// How much a path sounds like the place of a user's name or ID.
pub fn likelihood(path: &str) -> i32 {
    let path = path.to_ascii_lowercase();
    let last = path.rsplit('.').next().unwrap_or_default();
    let has = |text: &str, words: &[&str]| i32::from(words.iter().any(|word| text.contains(word)));
    2 * has(&path, &["user", "login", "account", "member", "uid"])
        + has(last, &["user", "name", "id", "mail", "login"])
        - 4 * has(last, &["token", "secret", "pass", "csrf", "time", "hash"])
}
