//! `handstamp report`.

mod lines;
mod prometheus;
mod text;

use handstamp::Manager;
use handstamp_core::{
    php::key_paths::likelihood,
    report::{
        cause::{Cause, Front},
        counts::{AppCounts, CauseCount, Counts},
    },
    time::system_time,
};
use serde_json::{Value, json};

use crate::{
    Outcome,
    args::Report,
    output::{self, Output},
};

fn time(moment: u64) -> String {
    output::time(system_time(moment))
}

/// How often watch mode has let pass what enforcing would refuse or end.
fn watched(app: &AppCounts) -> u64 {
    app.causes
        .iter()
        .fold(0, |sum, cause| sum.saturating_add(cause.watched))
}

/// Whether enforcing would change nothing that has been seen. That is so for an app that enforces already.
fn is_safe(app: &AppCounts) -> bool {
    !app.setup.is_watching || watched(app) == 0
}

/// Whether a user has been found. `None` if nothing tells.
fn has_had_user(app: &AppCounts) -> Option<bool> {
    let is_known = app.has_had_user || app.setup.is_watching || !app.key_paths.is_empty();
    (app.setup.front == Front::Php && is_known).then_some(app.has_had_user)
}

/// The likeliest values for `user_key`.
fn key_paths(app: &AppCounts) -> Vec<&str> {
    let mut samples: Vec<_> = app.key_paths.iter().collect();
    samples.sort_by_key(|it| std::cmp::Reverse((likelihood(&it.path), it.count)));
    samples.into_iter().take(5).map(|it| &it.path[..]).collect()
}

fn describe_cause(count: &CauseCount, app: &AppCounts) -> Value {
    let cause = Cause::named(&count.name);
    let sample = |it: &handstamp_core::report::counts::Sample| json!({ "path": it.path, "origin": Some(&it.origin).filter(|origin| !origin.is_empty()), "count": it.count });
    json!({
        "cause": count.name,
        "count": count.watched.saturating_add(count.acted),
        "watched": count.watched,
        "acted": count.acted,
        "last": time(count.last),
        "samples": count.samples.iter().map(sample).collect::<Value>(),
        "meaning": cause.map(Cause::what),
        "remedy": cause.map(|cause| cause.remedy(app.setup.front)),
    })
}

/// The cookies that the proxy's app has set, each with its treatment. `None` for another front.
fn cookies(app: &AppCounts) -> Option<Vec<(&str, &str)>> {
    let mut cookies: Vec<_> = app
        .key_paths
        .iter()
        .map(|it| (&it.path[..], &it.origin[..]))
        .collect();
    cookies.sort_unstable();
    (app.setup.front == Front::Proxy).then_some(cookies)
}

fn describe(app: &AppCounts) -> Value {
    let cookie = |(name, treatment): (&str, &str)| json!({ "name": name, "guarded": treatment == "guarded", "treatment": treatment });
    let key = Some(&app.setup.user_key).filter(|key| !key.is_empty());
    json!({
        "app": Some(&app.name).filter(|name| !name.is_empty()),
        "front": (["rust", "php", "proxy"][app.setup.front as usize]),
        "watching": app.setup.is_watching,
        "safe_to_enforce": is_safe(app),
        "since": time(app.since),
        "last": time(app.last),
        "causes": app.causes.iter().map(|count| describe_cause(count, app)).collect::<Value>(),
        "lines": lines::of(app),
        "cookies": cookies(app).map(|all| all.into_iter().map(cookie).collect::<Value>()),
        "user_key": has_had_user(app).map(|matched| json!({ "path": key, "matched": matched, "suggestions": key_paths(app) })),
    })
}

pub(crate) async fn run(manager: &Manager, report: &Report, output: Output) -> Outcome {
    let Counts(mut apps) = match report.reset {
        true => manager.reset_counts().await?,
        false => manager.counts().await?,
    };
    apps.sort_by(|a, b| a.name.cmp(&b.name));
    for app in &mut apps {
        app.causes
            .sort_by_key(|cause| std::cmp::Reverse((cause.watched, cause.acted)));
    }
    if output.json {
        Output::print_json(&json!({
            "watching": apps.iter().any(|app| app.setup.is_watching),
            "safe_to_enforce": !apps.is_empty() && apps.iter().all(is_safe),
            "apps": apps.iter().map(describe).collect::<Value>(),
        }))?;
    } else if report.prometheus {
        prometheus::print(&apps)?;
    } else {
        text::print(&apps)?;
    }
    Ok(())
}
