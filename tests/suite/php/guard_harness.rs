//! Helpers for the guard's tests: an app with its own save handler, whose data outlives a server restart.

use std::fs;

use tempfile::TempDir;

use super::harness::serve_with;
use crate::support::{Browser, Process, Reply, handstamp_ok};

pub(super) const ON: &str = "handstamp.guard_handlers=On";
pub(super) const USER_KEY: &str = "handstamp.user_key=user";
pub(super) const OWN: &str = "session_set_save_handler(new HandstampTests\\OwnHandler);";
pub(super) const FILES: &str =
    "ini_set('session.save_handler', 'files'); session_save_path(getenv('APP_DATA'));";
pub(super) const OWN_IDS: &str =
    "session_set_save_handler(new class extends HandstampTests\\OwnHandler {
    function create_sid(): string { return 'own_' . bin2hex(random_bytes(12)); } });";

/// The app's handler, its folder, and our store.
pub(super) struct App {
    handler: String,
    folder: TempDir,
}

impl App {
    pub(super) fn new(handler: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::write(
            folder.path().join("handler.php"),
            format!("<?php {handler}"),
        )
        .unwrap();
        Self {
            handler: format!("auto_prepend_file={}/start.php", folder.path().display()),
            folder,
        }
    }

    fn store(&self) -> String {
        format!("sqlite:{}/ours/app.db", self.folder.path().display())
    }

    pub(super) fn serve(&self, lines: &[&str]) -> (Process, Browser) {
        self.serve_by("4", lines)
    }

    pub(super) fn serve_by(&self, workers: &str, lines: &[&str]) -> (Process, Browser) {
        let start = "<?php require_once $_SERVER['DOCUMENT_ROOT'] . '/OwnHandler.php'; require 'handler.php';";
        fs::write(self.folder.path().join("start.php"), start).unwrap();
        let store = format!("session.save_path=\"{}\"", self.store());
        let lines = [&[&self.handler[..], &store, USER_KEY], lines].concat();
        let folder = self.folder.path().to_str().unwrap();
        serve_with(&lines, &[("APP_DATA", folder), ("WORKERS", workers)])
    }

    pub(super) fn command(&self, words: &str) -> String {
        handstamp_ok(&self.store(), words)
    }

    /// The IDs that the handler has been asked for since the last call.
    pub(super) fn take_reads(&self) -> String {
        let path = self.folder.path().join("reads");
        let reads = fs::read_to_string(&path).unwrap_or_default();
        fs::write(path, "").unwrap();
        reads
    }

    /// Whether any file of our store holds this text.
    pub(super) fn have_we_stored(&self, text: &str) -> bool {
        let files = fs::read_dir(self.folder.path().join("ours")).unwrap();
        files
            .map(|file| fs::read(file.unwrap().path()).unwrap())
            .any(|bytes| String::from_utf8_lossy(&bytes).contains(text))
    }
}

impl Browser {
    pub(super) fn php_id(&self) -> &str {
        &self.jar["PHPSESSID"]
    }

    /// A copy that has only PHP's cookie, with this ID.
    pub(super) fn with_only(&self, id: &str) -> Self {
        let mut copy = self.stranger();
        copy.jar.insert("PHPSESSID".into(), id.into());
        copy
    }

    /// Like `in_session`, but returns the whole reply and discards its cookies.
    pub(super) async fn aside(&self, statements: &str) -> Reply {
        let script = format!("session_start(); {statements}");
        self.clone().php_at("GET /", &script).await
    }

    pub(super) async fn app_user(&mut self) -> String {
        self.in_session("echo $_SESSION['user'] ?? '-';").await
    }

    /// A copy that has logged in as apps do.
    pub(super) async fn as_user(&self, user: &str) -> Self {
        let mut copy = self.clone();
        copy.in_session("$_SESSION['n'] = 1;").await;
        let login = format!("session_regenerate_id(true); $_SESSION['user'] = '{user}';");
        copy.in_session(&login).await;
        copy
    }
}

/// Runs each of these `async fn(App)` with our handler and under the guard. They must serve it with [`ON`].
macro_rules! on_both_protocols {
    ($($test:ident),* $(,)?) => {
        $(mod $test {
            use crate::php::guard_harness::{App, OWN};

            #[tokio::test]
            async fn handler() {
                super::$test(App::new("")).await;
            }

            #[tokio::test]
            async fn guard() {
                super::$test(App::new(OWN)).await;
            }
        })*
    };
}
pub(super) use on_both_protocols;
