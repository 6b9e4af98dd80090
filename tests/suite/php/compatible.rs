//! PHP's session functions must behave as they do with the `files` handler. This also runs the .phpt tests.

use std::{fs, process::Command};

use super::harness::{COUNT, command_line, serve};
use crate::support::{Backend, HOLDING, Place, extension, repository, run};

#[test]
fn phpt() {
    let folder = tempfile::tempdir().unwrap();
    let config = |what| run(Command::new("php-config").arg(what)).trim().to_owned();
    let program = |name| {
        run(Command::new("sh").args(["-c", "command -v $0", name]))
            .trim()
            .to_owned()
    };
    run(Command::new("cp")
        .arg("-r")
        .arg(repository("crates/handstamp-php/tests"))
        .arg(folder.path()));
    let mut command = Command::new("php");
    command.args([
        "-n",
        &(config("--extension-dir") + "/build/run-tests.php"),
        "-n",
        "-q",
        "--show-diff",
        "--no-color",
    ]);
    for setting in [
        &extension(),
        "session.save_handler=handstamp",
        &format!("session.save_path={}", folder.path().display()),
    ] {
        command.args(["-d", setting]);
    }
    command
        .env("TEST_PHP_EXECUTABLE", program("php"))
        .env("TEST_PHP_CGI_EXECUTABLE", program("php-cgi"));
    let report = run(command
        .env(
            "STUBS",
            repository("crates/handstamp-php/stubs/handstamp.php"),
        )
        .arg("tests")
        .current_dir(&folder));
    assert_eq!(
        report.matches("PASS ").count(),
        fs::read_dir(repository("crates/handstamp-php/tests"))
            .unwrap()
            .count(),
        "{report}"
    );
}

/// Each entry is one visitor's requests, separated by `|`. `same()` reports whether the session ID has stayed the same.
const BOTH_HANDLERS: [&str; 18] = [
    "session_start(); $_SESSION['a'] = 1; | session_start(); $own = session_id(); session_commit(); session_id('another'); session_start(); show(); session_destroy(); session_id($own); session_start(); show();",
    "session_start(); $_SESSION = ['a' => [1.5, null], 'o' => new ArrayObject([\"\\0\\xff\"]), 'handstamp' => 1]; | session_start(); echo md5(serialize($_SESSION));",
    "session_start(); same(); | session_start(); same(); | session_start(['read_and_close' => true]); same(); echo session_status();",
    "session_start(['serialize_handler' => 'php_serialize']); $_SESSION[7] = 1; | session_start(['serialize_handler' => 'php_serialize']); echo session_encode();",
    "session_start(['serialize_handler' => 'php_binary']); $_SESSION['a'] = 1; | session_start(['serialize_handler' => 'php_binary']); show();",
    "session_start(); $_SESSION['a'] = 1; session_commit(); $_SESSION['a'] = 2; | session_start(['read_and_close' => true]); show(); $_SESSION['a'] = 3; | session_start(); show();",
    "session_start(); $_SESSION['a'] = 1; same(); session_abort(); | session_start(); same(); show(); $_SESSION['a'] = 2; | session_start(); $_SESSION['a'] = 3; session_reset(); show(); $_SESSION['b'] = 1; session_abort(); | session_start(); show();",
    "for ($i = 0; $i < 3; $i++) { session_start(); $_SESSION['l'][] = $i; $ids[] = session_id(); session_write_close(); } echo count(array_unique($ids)); | session_start(); show();",
    "session_start(); $_SESSION['a'] = 1; same(); | session_start(); session_regenerate_id(); $_SESSION['b'] = 1; same(); | session_start(); same(); session_regenerate_id(true); session_regenerate_id(); same(); | session_start(); same(); show();",
    "session_start(); $_SESSION['a'] = 1; | session_start(); $done = session_destroy(); session_start(); $_SESSION['b'] = $done; | session_start(); show(); session_unset(); | session_start(); show();",
    "session_start(); $_SESSION['a'] = 1; | session_start(); $id = session_create_id('my-'); session_commit(); session_id($id); session_start(); $_SESSION['b'] = 1; same(); | session_start(); same(); show(); echo substr(session_id(), 0, 3);",
    "session_start(['sid_length' => 48, 'sid_bits_per_character' => 6, 'name' => 'app']); $_SESSION['a'] = strlen(session_id()); | session_name('app'); session_start(); show();",
    "session_set_cookie_params(['lifetime' => 60, 'samesite' => 'Strict']); session_cache_limiter('private_no_expire'); session_start(); echo json_encode(session_get_cookie_params());",
    "wrap(); session_start(); $_SESSION['a'] = 1; same(); | wrap(); session_start(); same(); session_regenerate_id(); | wrap(); session_start(); show(); session_destroy(); | wrap(); session_start(); show();",
    "session_name('a'); session_start(); $_SESSION['x'] = 1; session_commit(); session_name('b'); session_id(session_create_id()); session_start(); $_SESSION['y'] = 1; | session_name('a'); session_start(); show(); | session_name('b'); session_start(); show();",
    "ob_start(); echo 'a'; session_start(); $_SESSION['a'] = ob_get_clean(); header('HTTP/1.1 404 Gone Fishing'); echo 'b'; flush(); $_SESSION['b'] = headers_sent(); | session_start(); show();",
    "session_start(); $_SESSION['a'] = 1; | session_start(); setcookie(session_name(), '', 1, '/'); | session_start(); show();",
    "session_start(); echo str_repeat('x', 3 << 20); $_SESSION['a'] = 1; | session_start(); echo 'sent'; session_commit(); fastcgi_finish_request(); echo 'unseen'; | session_start(); header('Location: /next'); show();",
];

const HELPERS: &str = "function show() { echo json_encode($_SESSION); }
    function same() { $new = session_id() !== ($_COOKIE['last'] ?? ''); setcookie('last', session_id()); header('X-Same: ' . (int) !$new, false); }
    function wrap() { session_set_save_handler(new class extends SessionHandler {
        function read($id): string { return strrev(parent::read($id)); }
        function write($id, $data): bool { return parent::write($id, strrev($data)); } }); }";

#[tokio::test]
async fn scripts_behave_as_on_the_files_handler() {
    for strict in ["session.use_strict_mode=0", "session.use_strict_mode=1"] {
        let ours = serve(&[strict, "display_errors=1"]);
        let files = serve(&[strict, "display_errors=1", "session.save_handler=files"]);
        // Under strict mode the files handler refuses even an ID from session_create_id().
        for scripts in BOTH_HANDLERS
            .iter()
            .filter(|scripts| strict.ends_with('0') || !scripts.contains("create_id"))
        {
            let mut browsers = [ours.1.clone(), files.1.clone()];
            for script in scripts.split('|') {
                let mut seen = Vec::new();
                for browser in &mut browsers {
                    let reply = browser
                        .php_at("GET /", &format!("{HELPERS} {script}"))
                        .await;
                    let headers = [
                        "x-same",
                        "cache-control",
                        "expires",
                        "location",
                        "content-type",
                    ]
                    .map(|name| {
                        format!(
                            "{:?}",
                            reply.headers.get_all(name).iter().collect::<Vec<_>>()
                        )
                    });
                    seen.push((
                        reply.status,
                        reply.text.len(),
                        reply.text.chars().take(400).collect::<String>(),
                        headers,
                    ));
                }
                assert_eq!(seen[0], seen[1], "{strict}: {script}\nin: {scripts}");
            }
        }
    }
}

#[tokio::test]
async fn a_long_poll_sees_what_other_requests_write() {
    let (server, mut user) = serve(&[]);
    user.php(COUNT).await;
    let poll = format!(
        "do {{ session_start(['read_and_close' => true]); {HOLDING} usleep(10000); }} while ($_SESSION['n'] < 2); echo 'seen';"
    );
    let polling = server
        .holds(user.with("x-script", poll).send("GET /"))
        .await;
    assert_eq!(
        (user.php(COUNT).await, polling.await.unwrap().text),
        ("2".into(), "seen".into())
    );
}

#[test]
fn parallel_scripts_share_a_session_by_its_id() {
    let place = Place::new(Backend::Sqlite);
    let php = || {
        let mut command = command_line();
        command.args(["-d", "session.use_strict_mode=0", "-r"]);
        command.arg(format!(
            "session_save_path('{}'); session_id('job'); {COUNT}",
            place.url
        ));
        run(&mut command)
    };
    std::thread::scope(|scope| (0..8).for_each(|_| drop(scope.spawn(php))));
    assert_eq!(php(), "9");
}

#[tokio::test]
async fn ids_travel_in_urls_when_php_is_told_so() {
    let (_server, visitor) = serve(&[
        "session.use_only_cookies=0",
        "session.use_cookies=0",
        "session.use_trans_sid=1",
        "session.referer_check=good.example",
    ]);
    let page = format!(
        "{COUNT} echo '<a href=\"/x\"></a><a href=\"//other.example/\"></a><i title=\"', SID, '\">';"
    );
    let reply = visitor.clone().php_at("GET /", &page).await;
    let link = reply.after("href=\"");
    assert_eq!(
        (
            link,
            reply.text.matches("PHPSESSID").count(),
            reply.cookies().len()
        ),
        (&format!("/x?{}", reply.after("title=\""))[..], 2, 0)
    );
    for (referer, count) in [("http://good.example/", "2"), ("http://evil.example/", "1")] {
        assert_eq!(
            visitor
                .with("referer", referer)
                .php_at(&format!("GET {link}"), COUNT)
                .await
                .text,
            count
        );
    }
}

#[tokio::test]
async fn trans_sid_keeps_to_its_tags_and_hosts() {
    let lists = "session.trans_sid_tags=\"img=src\"\nsession.trans_sid_hosts=cdn.example";
    let (_server, mut visitor) = serve(&[
        "session.use_only_cookies=0",
        "session.use_trans_sid=1",
        lists,
    ]);
    let page = visitor
        .php("session_start(); echo '<a href=/x><img src=//cdn.example/><img src=//b.example/>';")
        .await;
    assert_eq!(
        page,
        format!(
            "<a href=/x><img src=//cdn.example/?PHPSESSID={}><img src=//b.example/>",
            visitor.id()
        )
    );
}
