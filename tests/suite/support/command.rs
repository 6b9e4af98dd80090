//! Runs the `handstamp` command.

use std::process::{Command, Stdio};

use super::{built, run};

fn command(store: &str, arguments: &str) -> Command {
    let mut command = Command::new(built("handstamp"));
    command
        .env("HANDSTAMP_STORE", store)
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
