//! Serves `tests/php` with the extension, and runs scripts there.

use std::process::Command;

use crate::support::{Browser, Process, Reply, Sapi, eventually, extension, repository, servers};

/// PHP's command line, with the extension as its save handler.
pub(super) fn command_line() -> Command {
    let mut command = Command::new("php");
    command.args([
        "-n",
        "-d",
        &extension(),
        "-d",
        "session.save_handler=handstamp",
    ]);
    command
}

pub(super) fn serve(lines: &[&str]) -> (Process, Browser) {
    serve_with(lines, &[])
}

pub(super) fn serve_with(lines: &[&str], variables: &[(&str, &str)]) -> (Process, Browser) {
    serve_under(Sapi::Fpm, lines, variables)
}

pub(super) fn serve_under(
    sapi: Sapi,
    lines: &[&str],
    variables: &[(&str, &str)],
) -> (Process, Browser) {
    let server = servers::php_under(sapi, &repository("tests/php"), lines, variables);
    let browser = Browser::at(server.port);
    (server, browser)
}

/// php-fpm under valgrind, with PHP's own allocator off so that each of its blocks is watched.
pub(super) struct Checked {
    _server: Process,
    reports: tempfile::TempDir,
}

impl Checked {
    pub(super) fn serve(lines: &[&str]) -> (Self, Browser) {
        let reports = tempfile::tempdir().unwrap();
        let valgrind = format!("valgrind -q --log-file={}/%p", reports.path().display());
        let variables = [
            ("FPM_WRAPPER", &valgrind[..]),
            ("USE_ZEND_ALLOC", "0"),
            ("WORKERS", "1"),
        ];
        let patient = [
            "handstamp.store_timeout=60",
            "handstamp.lock_lease=60",
            "opcache.enable=0",
            "pcre.jit=0",
        ];
        let (_server, browser) = serve_with(&[lines, &patient].concat(), &variables);
        (Self { _server, reports }, browser)
    }

    pub(super) fn assert_clean(&self, after: &str) {
        for report in std::fs::read_dir(&self.reports).unwrap() {
            let text = std::fs::read_to_string(report.unwrap().path()).unwrap();
            assert!(!text.contains("   at 0x"), "after {after}:\n{text}");
        }
    }
}

impl Process {
    pub(crate) async fn logs(&self, words: &str) {
        let what = format!("the log says {words:?}");
        eventually(&what, async || self.log().contains(words)).await;
    }
}

impl Browser {
    pub(super) async fn php_at(&mut self, line: &str, script: &str) -> Reply {
        let reply = self
            .with("x-script", script.replace('\n', " "))
            .send(line)
            .await;
        self.receive(&reply);
        reply
    }

    pub(super) async fn php(&mut self, script: &str) -> String {
        let reply = self.php_at("GET /", script).await;
        assert_eq!(reply.status, 200, "{script}: {reply:?}");
        reply.text
    }

    /// Starts the session, and runs these statements.
    pub(super) async fn in_session(&mut self, statements: &str) -> String {
        self.php(&format!("session_start(); {statements}")).await
    }
}

pub(super) const SHOW: &str = "session_start(); echo json_encode($_SESSION);";
pub(super) const COUNT: &str = "session_start(); echo $_SESSION['n'] = ($_SESSION['n'] ?? 0) + 1;";
