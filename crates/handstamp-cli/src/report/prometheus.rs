//! The report in Prometheus's text format. It has no samples, so that no client can add a series.

use std::io::{self, Write};

use handstamp_core::report::counts::AppCounts;

use super::has_had_user;
use crate::output::plain;

fn label(name: &str, value: &str) -> String {
    format!(
        "{name}=\"{}\"",
        plain(value).replace('\\', "\\\\").replace('"', "\\\"")
    )
}

pub(super) fn print(apps: &[AppCounts]) -> io::Result<()> {
    let [mut watching, mut matched, mut counts, mut times] = [const { Vec::new() }; 4];
    for app in apps {
        let own = label("app", &app.name);
        watching.push((own.clone(), u64::from(app.setup.is_watching)));
        matched.extend(has_had_user(app).map(|has| (own.clone(), u64::from(has))));
        for cause in &app.causes {
            let labels = format!("{own},{}", label("cause", &cause.name));
            counts.push((format!("{labels},outcome=\"watched\""), cause.watched));
            counts.push((format!("{labels},outcome=\"acted\""), cause.acted));
            times.push((labels, cause.last / 1000));
        }
    }
    let mut out = io::stdout().lock();
    for (name, kind, help, series) in [
        (
            "watching",
            "gauge",
            "Whether watch mode is on, in which nothing is protected.",
            watching,
        ),
        (
            "user_key_matched",
            "gauge",
            "Whether a PHP app's user has ever been found.",
            matched,
        ),
        (
            "causes_total",
            "counter",
            "Refusals, endings and warnings, and those that watch mode has let pass.",
            counts,
        ),
        (
            "cause_last_timestamp_seconds",
            "gauge",
            "When a cause has last come about.",
            times,
        ),
    ] {
        writeln!(
            out,
            "# HELP handstamp_{name} {help}\n# TYPE handstamp_{name} {kind}"
        )?;
        (series.iter()).try_for_each(|(labels, value)| {
            writeln!(out, "handstamp_{name}{{{labels}}} {value}")
        })?;
    }
    Ok(())
}
