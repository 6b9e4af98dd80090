//! Runs the `handstamp` command.

use std::process::{Command, Stdio};

use super::{built, run};

fn command(store: &str, arguments: &str) -> Command {
    let mut command = Command::new(built("handstamp"));
    command
        .env("HANDSTAMP_STORE", store)
        .env("XDG_STATE_HOME", "/nonexistent")
        .args(arguments.split(' '))
        .stdin(Stdio::null());
    command
}

/// The exit code, and all that it printed.
pub(crate) fn handstamp(store: &str, arguments: &str) -> (i32, String) {
    let output = command(store, arguments).output().unwrap();
    let stderr = if arguments.contains("--json") {
        Vec::new()
    } else {
        output.stderr
    };
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, stderr].concat()).unwrap(),
    )
}

/// The standard output of a command that must succeed.
pub(crate) fn handstamp_ok(store: &str, arguments: &str) -> String {
    run(&mut command(store, arguments))
}

/// The one app's part of `handstamp report --json`, as soon as it passes this test.
pub(crate) async fn report_when(
    store: &str,
    is_ready: impl Fn(&serde_json::Value) -> bool,
) -> serde_json::Value {
    let mut app = serde_json::Value::Null;
    let is_there = async || {
        let report =
            serde_json::from_str::<serde_json::Value>(&handstamp(store, "report --json").1);
        let next = report.unwrap_or_default()["apps"][0].clone();
        if std::mem::replace(&mut app, next) != app {
            eprintln!("the report says {app}");
        }
        !app.is_null() && is_ready(&app)
    };
    super::eventually("the report says so", is_there).await;
    app
}
