//! `handstamp gc` and `handstamp stats`.

use std::time::{Duration, Instant};

use handstamp::Manager;
use indicatif::ProgressBar;
use serde_json::json;

use crate::{Outcome, output::Output};

pub(crate) async fn gc(manager: &Manager, output: Output) -> Outcome {
    let spinner = ProgressBar::new_spinner();
    let mut shown = Instant::now();
    // Without a terminal, as under cron, a long run prints a line of progress every ten seconds.
    let every = Duration::from_millis(if spinner.is_hidden() { 10_000 } else { 250 });
    let progress = |count| {
        if shown.elapsed() >= every {
            shown = Instant::now();
            let message = format!("{count} expired records removed so far");
            if spinner.is_hidden() {
                eprintln!("{message}");
            }
            spinner.set_message(message);
            spinner.tick();
        }
    };
    let removed = manager.collect_garbage(progress).await;
    spinner.finish_and_clear();
    Ok(output.count("removed", removed?, "Removed", "expired record")?)
}

pub(crate) async fn stats(manager: &Manager, output: Output) -> Outcome {
    let stats = manager.stats().await?;
    let mut counts = json!({
        "sessions": stats.sessions,
        "logged_in": stats.logged_in,
        "remember_keys": stats.remember_keys,
        "incidents": stats.incidents,
        "ended": stats.ended,
        "unreadable": stats.unreadable,
    });
    // The field is left out when it is zero, so that sites without binding keep the output their scripts expect.
    if stats.device_bound > 0 {
        counts["device_bound"] = stats.device_bound.into();
    }
    Ok(output.item(&counts)?)
}
