//! Keeps a script from undoing, through another setting, one that the operator has fixed.

use handstamp_core::php::{FATAL_LEVELS, is_on, members, seconds, switch};

use super::ini::current;
use crate::facts;

/// A setting that the operator may have fixed, and a test of whether its value protects anything.
type Anchor = (&'static str, fn(&str) -> bool);
/// Whether going from the first value to the second protects less.
type Loosens = fn(&str, &str) -> bool;

const CSRF: &[Anchor] = &[
    ("session.csrf_protection", is_positive),
    ("handstamp.csrf_policy", |policy| {
        policy.eq_ignore_ascii_case("token")
    }),
    ("session.csrf_error", is_fatal),
    ("handstamp.csrf_exempt", |_| true),
    ("handstamp.csrf_trusted_origins", |_| true),
];
const RENEWAL: &[Anchor] = &[("session.regenerate_id", is_positive)];
const THEFT: &[Anchor] = &[("handstamp.on_theft", |_| true)];
const CAP: &[Anchor] = &[("handstamp.max_sessions_per_user", is_positive)];
const STRICT: &[Anchor] = &[
    ("session.use_strict_mode", is_on),
    ("session.use_only_cookies", is_on),
];

const RESTRICTED: [(&str, &[&[Anchor]], Loosens); 16] = [
    (
        "handstamp.watch",
        &[CSRF, RENEWAL, THEFT, CAP, STRICT],
        turns_on,
    ),
    ("session.csrf_protection", &[CSRF], |old, new| {
        value(old) as i64 & !(value(new) as i64) != 0
    }),
    ("session.csrf_error", &[CSRF], |old, new| {
        is_fatal(old) && !is_fatal(new)
    }),
    ("handstamp.csrf_exempt", &[CSRF], adds),
    ("handstamp.sso_paths", &[CSRF], adds),
    ("handstamp.csrf_trusted_origins", &[CSRF], adds),
    ("handstamp.origin", &[CSRF], adds),
    ("session.csrf_domains", &[CSRF], adds),
    ("handstamp.csrf_policy", &[CSRF], |old, new| {
        old.eq_ignore_ascii_case("token") && !new.eq_ignore_ascii_case(old)
    }),
    ("handstamp.trusted_proxies", &[CSRF], adds),
    ("session.destroy_ttl", &[RENEWAL, THEFT], |old, new| {
        value(new) > value(old)
    }),
    ("session.regenerate_id", &[THEFT], |old, new| {
        value(old) > 0.0 && (value(new) == 0.0 || value(new) > value(old))
    }),
    ("handstamp.user_key", &[THEFT, CAP], |old, new| {
        !old.is_empty() && new != old
    }),
    ("handstamp.app", &[THEFT, CAP], |old, new| {
        !old.is_empty() && new != old
    }),
    (
        "handstamp.dangerous_open_by_session_id",
        &[STRICT, RENEWAL, THEFT],
        turns_on,
    ),
    ("handstamp.dangerous_regenerate_renews", &[STRICT], turns_on),
];

/// Reads a number or a time. Invalid text counts as 0 here, and fails the request when the settings are parsed.
fn value(text: &str) -> f64 {
    seconds("", text).unwrap_or_default().as_secs_f64()
}

fn is_positive(text: &str) -> bool {
    value(text) > 0.0
}

fn is_fatal(level: &str) -> bool {
    value(level) as i64 & FATAL_LEVELS != 0
}

fn turns_on(old: &str, new: &str) -> bool {
    switch(new) != Some(false) && switch(old) != Some(true)
}

fn adds(old: &str, new: &str) -> bool {
    members(new).any(|member| members(old).all(|known| known != member))
}

/// Fails with the reason if a script may not give the setting this value.
pub(crate) fn check(name: &str, new: &str) -> Result<(), String> {
    let Some((_, anchors, loosens)) = RESTRICTED.iter().find(|(guarded, ..)| *guarded == name)
    else {
        return Ok(());
    };
    let holds =
        |(anchor, protects): &&Anchor| facts::is_fixed(anchor) && protects(&current(anchor));
    match anchors.iter().copied().flatten().find(holds) {
        Some((anchor, _)) if loosens(&current(name), new.trim_ascii()) => Err(format!(
            "a script's change of {name} was refused, since it would loosen {anchor}, which the operator has fixed"
        )),
        _ => Ok(()),
    }
}
