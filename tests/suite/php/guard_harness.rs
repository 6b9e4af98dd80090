//! Helpers for the guard's tests: an app with its own save handler, whose data outlives a server restart.

use std::{fs, path::Path};

use tempfile::TempDir;

use crate::support::{
    Browser, Process, Reply, Sapi, built, device::Device, handstamp_ok, repository,
    servers::bare_php,
};

pub(super) const ON: &str = "handstamp.guard_handlers=On";
pub(super) const BIND: &str = "handstamp.bind_to_device=On";
pub(super) const LOG_IN: &str =
    "session_start(); session_regenerate_id(true); $_SESSION['user'] = 'ann';";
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
    is_plain: bool,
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
            is_plain: handler.is_empty(),
            folder,
        }
    }

    /// The folder that the app keeps its sessions in.
    pub(super) fn folder(&self) -> &str {
        self.folder.path().to_str().unwrap()
    }

    /// Whether it uses the handler that php.ini names.
    pub(super) fn is_plain(&self) -> bool {
        self.is_plain
    }

    /// Serves it as it was before Handstamp, although the extension is loaded.
    pub(super) fn serve_unprotected(&self) -> (Process, Browser) {
        let files = format!(
            "session.save_handler=files\nsession.save_path={}",
            self.folder()
        );
        self.serve(&[&files])
    }

    /// The lines that protect it, and adopt its sessions.
    pub(super) fn adopting(&self) -> String {
        format!(
            "{ON}\nhandstamp.adopt_until=2999-12-31\nhandstamp.adopt_files={}",
            self.folder()
        )
    }

    /// How many records our store has, beside the one with the counts.
    pub(super) fn records(&self) -> u32 {
        let counts = ring::digest::digest(&ring::digest::SHA256, b"handstamp name v1:counts\0");
        let database = rusqlite::Connection::open(self.folder.path().join("ours/app.db")).unwrap();
        database
            .query_row(
                "SELECT count(*) FROM records WHERE key != ?",
                [counts.as_ref()],
                |row| row.get(0),
            )
            .unwrap()
    }

    pub(super) fn store(&self) -> String {
        format!("sqlite:{}/ours/app.db", self.folder.path().display())
    }

    pub(super) fn serve(&self, lines: &[&str]) -> (Process, Browser) {
        self.serve_by("4", lines)
    }

    pub(super) fn serve_by(&self, workers: &str, lines: &[&str]) -> (Process, Browser) {
        self.serve_from(&built("libhandstamp_php.so"), workers, lines)
    }

    /// Serves it with this build of the extension.
    pub(super) fn serve_release(&self, extension: &Path, lines: &[&str]) -> (Process, Browser) {
        self.serve_from(extension, "4", lines)
    }

    fn serve_from(&self, extension: &Path, workers: &str, lines: &[&str]) -> (Process, Browser) {
        let start = "<?php require_once $_SERVER['DOCUMENT_ROOT'] . '/OwnHandler.php'; require 'handler.php';";
        fs::write(self.folder.path().join("start.php"), start).unwrap();
        let ours = format!(
            "extension={}\nsession.save_handler=handstamp\nsession.save_path=\"{}\"",
            extension.display(),
            self.store()
        );
        let lines = [&[&self.handler[..], &ours, USER_KEY], lines].concat();
        let variables = [("APP_DATA", self.folder()), ("WORKERS", workers)];
        let server = bare_php(Sapi::Fpm, &repository("tests/php"), &lines, &variables);
        let browser = Browser::at(server.port);
        (server, browser)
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

    /// A copy that is logged in as Ann, and bound to its device.
    pub(super) async fn bound(&self) -> Self {
        let mut ann = self.clone();
        let login = ann.php_at("GET /", LOG_IN).await;
        ann.receive(&Device::new().register(self, &login).await);
        ann.in_session("handstamp_require_device_bound();").await;
        ann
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
