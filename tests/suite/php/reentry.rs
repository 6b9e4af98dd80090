//! A script's code that runs in the middle of a session's steps. PHP runs under valgrind here.

use std::fs;

use super::{
    guard_harness::ON,
    harness::{COUNT, Checked},
};
use crate::support::repository;

/// Each place runs `$call` inside a step.
const PLACES: [&str; 9] = [
    "session_set_save_handler(new class extends SessionHandler {
        function read($id): string { inside(); return ''; } }); session_start();",
    "session_set_save_handler(new class extends SessionHandler {
        function read($id): string { inside(); return parent::read($id); } }); session_start();",
    "require 'OwnHandler.php'; session_set_save_handler(new class extends HandstampTests\\OwnHandler {
        function write($id, $data): bool { inside(); return parent::write($id, $data); }
        function destroy($id): bool { inside(); return parent::destroy($id); } });
        session_start(); $_SESSION['a'] = 1; session_regenerate_id(true);",
    "session_start(); $_SESSION['a'] = new Hook; $_SESSION['b'] = new Hook; handstamp_logout();",
    "session_start(); $_SESSION['a'] = new Hook; session_commit(); session_start(); session_reset();",
    "session_start(); $_SESSION['a'] = new Hook;",
    "session_start(); handstamp_login('ann'); $_SESSION['a'] = new Hook; session_commit();
        session_start(); handstamp_login('bob');",
    "set_error_handler(fn () => inside()); session_start(['csrf_protection' => 2, 'csrf_error' => E_WARNING]);",
    "ini_set('session.save_handler', 'files'); session_start(); ob_start(function () { inside(); }, 1);
        $_SESSION['a'] = new Hook; session_regenerate_id(true); handstamp_logout();",
];

pub(super) const CALLS: [&str; 7] = [
    "handstamp_logout();",
    "session_destroy();",
    "session_commit(); session_start();",
    "session_regenerate_id(true);",
    "handstamp_login('eve');",
    "for ($i = 0; $i < 40; $i++) $_SESSION[\"k$i\"] = $i;",
    "echo 'x'; flush(); session_abort();",
];

/// `inside` runs the call, but not within itself.
fn script(place: &str, call: &str) -> String {
    format!(
        "function inside() {{ static $is_inside; if ($is_inside) return; $is_inside = true;
            try {{ {call} }} catch (Error) {{}} $is_inside = false; }}
        class Hook {{ function __sleep() {{ inside(); return []; }} function __wakeup() {{ inside(); }}
            function __destruct() {{ inside(); }} }} {place}"
    )
}

#[tokio::test]
async fn no_call_inside_a_step_touches_freed_memory() {
    let (server, visitor) = Checked::serve(&[ON, "handstamp.user_key=user"]);
    for place in PLACES {
        for call in CALLS {
            let mut user = visitor.clone();
            user.php(COUNT).await;
            let reply = user.php_at("GET /", &script(place, call)).await;
            assert!(reply.status < 502, "{call} in {place}: {reply:?}");
            server.assert_clean(&format!("{call} in {place}"));
        }
    }
    for deletes in [false, true] {
        let late = format!(
            "ini_set('session.save_handler', 'files'); register_shutdown_function(function () {{
                $_SESSION['changed'] = 1; session_regenerate_id({deletes}); }}); session_start();"
        );
        for mut forged in [visitor.clone(), visitor.with_only("abc")] {
            forged = forged.with("sec-fetch-site", "cross-site");
            assert_eq!(forged.php_at("POST /", &late).await.status, 403);
            server.assert_clean(&late);
        }
    }
}

#[tokio::test]
async fn a_handler_that_prints_or_asks_changes_nobody() {
    let (_server, visitor) = super::harness::serve(&[ON, "handstamp.user_key=user"]);
    let noisy = "require 'OwnHandler.php'; session_set_save_handler(new class extends HandstampTests\\OwnHandler {
        function read($id): string { if (isset($_GET['noisy'])) { echo handstamp_user(), ' '; flush();
            try { handstamp_logout(); } catch (Error $error) { echo $error->getMessage(), ' '; } }
            return parent::read($id); } }); @session_start();";
    let mut ann = visitor.clone();
    ann.php(&format!("{noisy} $_SESSION['user'] = 'ann';"))
        .await;
    assert_eq!(
        ann.php_at("GET /?noisy", noisy).await.text,
        "ann handstamp_logout() cannot be called while the session is being opened, saved or ended "
    );
    assert_eq!(
        ann.php(&format!("{noisy} echo handstamp_user();")).await,
        "ann"
    );
}

/// What `handstamp.h` declares under a file's name may be used only by that file and later ones.
#[test]
fn the_c_files_form_no_circle() {
    let read = |name: &str| fs::read_to_string(repository("crates/handstamp-php/c").join(name));
    let header = read("handstamp.h").unwrap();
    let names = |text: &str| -> Vec<String> {
        let words = text.split(|c: char| !c.is_alphanumeric() && c != '_');
        (words.filter(|word| word.starts_with("hs_")).map(Into::into)).collect()
    };
    let mut files: Vec<(String, Vec<String>)> = Vec::new();
    for line in header.lines() {
        let file = line
            .strip_prefix("/* ")
            .and_then(|rest| rest.split_once(".c"));
        match (file, files.last_mut()) {
            (Some((file, _)), _) => files.push((format!("{file}.c"), Vec::new())),
            (None, Some((_, declared))) => declared.extend(names(line)),
            _ => {}
        }
    }
    assert!(files.len() > 10);
    for (index, (file, _)) in files.iter().enumerate() {
        for name in names(&read(file).unwrap()) {
            let home = files
                .iter()
                .position(|(_, declared)| declared.contains(&name));
            assert!(home.is_none_or(|home| home <= index), "{file} uses {name}");
        }
    }
}
