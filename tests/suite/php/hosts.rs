//! The ways in which PHP is installed and run.

use std::{fs, process::Command};

use super::harness::{COUNT, SHOW, command_line, serve, serve_under, serve_with};
use crate::support::{Browser, Sapi, built, eventually, pause, repository, run, servers};

on_each_sapi!(a_panic_is_a_500_and_the_worker_goes_on);

async fn a_panic_is_a_500_and_the_worker_goes_on(sapi: Sapi) {
    let (server, mut user) = serve_under(sapi, &[], &[("WORKERS", "1")]);
    let worker = user.php("session_start(); echo getmypid();").await;
    for (index, stage) in ["Starting", "Asking", "Saving"].into_iter().enumerate() {
        let script = format!(
            "putenv('HANDSTAMP_PANIC_WHEN={stage}'); session_start(); handstamp_user(); session_commit(); echo 'ran';"
        );
        let reply = user.php_at("GET /", &script).await;
        assert_eq!(
            (reply.status, reply.text.contains("ran")),
            (500, false),
            "{stage}"
        );
        let next = user.php(&format!("{COUNT} echo ' ', getmypid();")).await;
        assert_eq!(next, format!("{} {worker}", index + 1));
    }
    server.logs("an internal error").await;
}

#[tokio::test]
async fn apaches_virtual_keeps_the_order_and_the_cookie() {
    let (server, mut user) = serve_under(Sapi::Apache, &[], &[]);
    let page = format!("{COUNT} echo ' before <i'; virtual('/part.txt'); echo '> after';");
    for count in 1..=3 {
        let reply = user.old().php_at("GET /", &page).await;
        user.receive(&reply);
        assert_eq!(reply.text, format!("{count} before <ipart> after"));
        assert!(reply.header("content-type").starts_with("text/html"));
    }
    let before = user.php("echo getmypid();").await;
    server.signal("USR1");
    eventually("Apache has restarted", async || {
        server.log().matches("resuming normal").count() > 1
    })
    .await;
    pause(1000).await;
    assert_ne!(user.php("echo getmypid();").await, before);
    assert_eq!(user.php(COUNT).await, "4");
}

#[tokio::test]
async fn a_pool_that_loads_the_extension_is_told_where_it_belongs() {
    let pool = format!(
        "php_admin_value[extension] = {}",
        built("libhandstamp_php.so").display()
    );
    let lines = ["session.save_handler=handstamp"];
    let server = servers::bare_php(
        Sapi::Fpm,
        &repository("tests/php"),
        &lines,
        &[("FPM_LINE", &pool)],
    );
    let mut visitor = Browser::at(server.port);
    assert_eq!(
        visitor
            .php("var_export(extension_loaded('handstamp'));")
            .await,
        "false"
    );
    assert_eq!(visitor.php_at("GET /", COUNT).await.status, 500);
    server.logs("put extension=handstamp in php.ini").await;
    assert!(!server.log().contains("SIGSEGV"));
    // If php.ini loads the extension too, the pool's line does no harm.
    let (_server, mut user) = serve_with(&[], &[("FPM_LINE", &pool)]);
    assert_eq!([user.php(COUNT).await, user.php(COUNT).await], ["1", "2"]);
}

#[tokio::test]
async fn workers_stay_on_one_database_when_its_files_are_removed() {
    let folder = tempfile::tempdir().unwrap();
    let (_server, visitor) = serve(&[&format!("session.save_path={}", folder.path().display())]);
    for doomed in ["*", "*/*", "*/*.db", "*/*-wal", "*/*-shm"] {
        let mut user = visitor.clone();
        for _ in 0..8 {
            user.php(COUNT).await;
        }
        run(Command::new("sh")
            .args(["-c", &format!("rm -r ./{doomed}")])
            .current_dir(&folder));
        // A worker trusts its log for 10 ms after it has last looked, and a request in that time may get 503.
        pause(20).await;
        let first: u32 = user.php(COUNT).await.parse().unwrap();
        for count in first + 1..first + 12 {
            assert_eq!(user.php(COUNT).await, count.to_string(), "without {doomed}");
        }
    }
}

/// The output of a script on the command line, which must end with `exit_code`.
fn script(settings: &[&str], source: &str, exit_code: i32) -> String {
    let folder = tempfile::tempdir().unwrap();
    let mut command = command_line();
    command.args([
        "-d",
        &format!("session.save_path={}", folder.path().display()),
    ]);
    command.args(settings.iter().flat_map(|setting| ["-d", setting]));
    let output = command.args(["-r", source]).output().unwrap();
    assert_eq!(output.status.code(), Some(exit_code), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn a_command_line_worker_outlives_a_failure() {
    let jobs = "foreach ([5000, 5, 5] as $size) {
            session_id('job'); session_start(); $_SESSION['text'] = str_repeat('x', $size);
            $counts[] = $_SESSION['n'] = ($_SESSION['n'] ?? 0) + 1; @session_write_close();
        }
        $counts[] = @session_start(['save_path' => 'redis://127.0.0.1:1']);
        echo json_encode($counts);";
    // The worker goes on, but its exit code reports the failure.
    assert_eq!(
        script(
            &["handstamp.max_session_size=1K", "session.use_strict_mode=0"],
            jobs,
            255
        ),
        "[1,1,2,false]"
    );
}

#[tokio::test]
async fn a_forked_child_cannot_write_the_session() {
    let (server, mut user) = serve(&["extension=ffi", "ffi.enable=1"]);
    user.php(COUNT).await;
    for (before, in_child) in [("", ""), ("session_commit();", "session_start();")] {
        let script = format!(
            "$libc = FFI::cdef('int fork(); int wait(int *); void _exit(int);'); session_start(); {before}
            if (!$libc->fork()) {{ {in_child} $_SESSION['child'] = 1; session_commit(); $libc->_exit(0); }}
            $libc->wait(null); session_abort(); echo 'parent';"
        );
        assert_eq!(user.php(&script).await, "parent");
        assert_eq!(user.php(SHOW).await, r#"{"n":1}"#);
    }
    server.logs("a forked child cannot").await;
}

#[test]
fn phpinfo_tells_the_truth_and_no_password() {
    let own = "$yes = fn () => true; @session_set_save_handler($yes, $yes, fn () => '', $yes, $yes, fn () => 0);";
    for (before, verdict) in [
        ("", "yes"),
        (
            "session_set_save_handler(new SessionHandler); session_start();",
            "yes",
        ),
        (own, "no"),
        (&format!("{own} session_start();"), "no"),
        ("ini_set('session.save_handler', 'files');", "no"),
    ] {
        let info = script(&[], &format!("{before} phpinfo(INFO_MODULES);"), 0);
        assert!(
            info.contains(&format!("Protecting sessions => {verdict}")),
            "{before}"
        );
    }
    for url in [
        "redis://app:hunter2@db.example/1",
        "redis://:hunter2@x@db.example/1",
        "postgres://db.example/app?password=hunter2&sslmode=require",
        "db.example:6379?%61uth=hunter2",
        "db.example:6380,password=hunter2,ssl=True",
        "db.example:6380,ssl=True,password=hunter2",
        "seed[]=db.example:6379&auth=hunter2",
        "tcp://db.example:6379?auth[]=app&auth[]=hunter2",
    ] {
        let info = script(
            &[&format!("session.save_path=\"{url}\"")],
            "phpinfo(INFO_MODULES);",
            0,
        );
        assert!(
            info.contains("db.example") && !info.contains("hunter2"),
            "{url}"
        );
    }
}

#[tokio::test]
async fn the_packages_files_serve_a_request() {
    let root = tempfile::tempdir().unwrap();
    let mut build = Command::new(repository("scripts/build-deb"));
    let package = run(build
        .env("BUILT", built(""))
        .env("DIST", root.path())
        .env("DPKG_DEB_COMPRESSOR_TYPE", "none"));
    run(Command::new("dpkg")
        .args(["-x", package.trim()])
        .arg(root.path()));
    let find = |name| {
        run(Command::new("find")
            .arg(root.path())
            .args(["-type", "f", "-name", name]))
        .trim()
        .to_owned()
    };
    let extensions = format!(
        "extension_dir={}",
        find("handstamp.so").trim_end_matches("handstamp.so")
    );
    let store = format!("sqlite:{}/sessions/app.db", root.path().display());
    let ini = fs::read_to_string(find("handstamp.ini")).unwrap();
    let lines = [
        &extensions,
        &ini,
        &format!("session.save_path=\"{store}\"")[..],
    ];
    let server = servers::bare_php(Sapi::Fpm, &repository("tests/php"), &lines, &[]);
    let mut user = Browser::at(server.port);
    user.php("session_start(); handstamp_login('ann');").await;
    assert_eq!([user.php(COUNT).await, user.php(COUNT).await], ["1", "2"]);
    let listed = run(Command::new(find("handstamp"))
        .args(["--store", &store, "sessions", "list", "--user", "ann"]));
    assert!(
        listed.contains(&user.php("echo handstamp_info()['handle'];").await),
        "{listed}"
    );
}
