//! Telling the report whether `handstamp.user_key` has ever matched, and which paths might.

use handstamp_core::{
    php::key_paths,
    report::counts::Sample,
    rules::app_id::{payload, user::Found},
};

use super::state::NamedSession;
use crate::facts;

/// A worker tells each path once, and only this many.
const MAX_TOLD: usize = 64;
const MAX_AT_ONCE: usize = 6;

/// Looks at data that is written, until this worker has seen a user.
pub(super) async fn learn(named: &NamedSession, data: &[u8], found: Option<&Found<'_>>) {
    let (setup, state) = (named.setup(), named.session.state());
    let (manager, settings) = (&setup.manager, setup.manager.settings());
    let key = &settings.user_key;
    if found.map_or(state.user().is_some(), |found| {
        matches!(found, Found::User(_))
    }) {
        setup.user_key.borrow_mut().has_had_user = true;
        return manager.count(|counts| counts.has_had_user = true);
    }
    let before = state.first_read.as_deref().unwrap_or_default();
    let has_new_id = named.has_regenerated || payload::is_empty(before);
    let is_wanted = (settings.is_watching || !key.is_empty()) && facts::is_web();
    if !has_new_id || !is_wanted || setup.user_key.borrow().paths.len() >= MAX_TOLD {
        return;
    }
    let mut paths = key_paths::appeared(before, data);
    let start = |path: &str| path.split('.').next().map(String::from);
    let is_like_login = named.has_regenerated || paths.iter().any(|path| start(path) == start(key));
    paths.truncate(MAX_AT_ONCE);
    paths.retain(|path| !setup.user_key.borrow().paths.contains(path));
    if paths.is_empty() || !(is_like_login || settings.is_watching) {
        return;
    }
    setup
        .user_key
        .borrow_mut()
        .paths
        .extend(paths.iter().cloned());
    let sample = |path: &String| Sample {
        count: if is_like_login { 10 } else { 1 },
        ..Sample::new(path, "")
    };
    manager.count(|counts| counts.key_paths = paths.iter().map(sample).collect());
    if !is_like_login
        || key.is_empty()
        || std::mem::replace(&mut setup.user_key.borrow_mut().has_warned, true)
    {
        return;
    }
    // Another worker may know better.
    let name = settings.app.as_ref().map_or("", |app| &app.name);
    let counts = manager.counts().await.unwrap_or_default();
    if !counts
        .of(name)
        .is_some_and(|app| app.has_had_user && app.setup.user_key == *key)
    {
        tracing::warn!(
            user_key = key,
            filled = paths.join(" "),
            "handstamp.user_key has not matched so far; if this request was a login, set it to one of the paths that were filled"
        );
    }
}
