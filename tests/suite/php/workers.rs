//! Long-lived php-fpm workers: exported symbols, logging, memory, and the locks of scripts that die.

use std::process::Command;

use super::harness::{COUNT, SHOW, serve_with};
use crate::support::{HOLDING, built, eventually, run, servers::unprotected_reports};

#[test]
fn it_exports_no_sqlite_symbol() {
    let symbols = run(Command::new("nm")
        .args(["-D", "--defined-only"])
        .arg(built("libhandstamp_php.so")));
    assert!(
        symbols.contains("get_module") && !symbols.contains("sqlite3_"),
        "{symbols}"
    );
}

#[tokio::test]
async fn a_scripts_functions_end_with_its_request() {
    let (_server, mut user) = serve_with(&[], &[("WORKERS", "1")]);
    for _ in 0..2 {
        let script =
            "foreach (range(1, 5000) as $n) { eval(\"function f$n() {}\"); } echo 'declared';";
        assert_eq!(user.php(script).await, "declared");
    }
}

#[tokio::test]
async fn problems_are_logged_once_and_without_the_password() {
    let (server, mut user) = serve_with(&[], &[("WORKERS", "1")]);
    let own = "$yes = fn () => true; session_set_save_handler($yes, $yes, fn () => '', $yes, $yes, fn () => 0); session_start();";
    for _ in 0..2 {
        user.php(own).await;
    }
    let down = format!(
        "'save_path' => 'redis://:hunter2@127.0.0.1:{}'",
        crate::support::free_port()
    );
    for (options, status, words) in [
        (&down[..], 503, "cannot use Redis"),
        ("'destroy_ttl' => 'soon'", 500, "session.destroy_ttl is"),
    ] {
        let reply = user
            .php_at(
                "GET /",
                &format!("ini_set('display_errors', '1'); session_start([{options}]); echo 'ran';"),
            )
            .await;
        assert_eq!(
            (
                reply.status,
                reply.cookies().len(),
                reply.text.contains("ran")
            ),
            (status, 0, false)
        );
        eventually("it is logged", async || server.log().contains(words)).await;
    }
    let told = unprotected_reports(&server.log()).len();
    assert_eq!((told, server.log().contains("hunter2")), (1, false));
}

#[tokio::test]
async fn the_lock_comes_free_however_a_script_ends() {
    let lines = [
        "extension=posix",
        "handstamp.lock_lease=1",
        "memory_limit=8M",
    ];
    let (server, mut user) = serve_with(&lines, &[("FPM_LINE", "request_terminate_timeout = 4")]);
    let mut count = 0;
    for end in [
        "exit;",
        "throw new Error;",
        "str_repeat('x', 1 << 30);",
        "set_time_limit(1); while (true);",
        "posix_kill(getmypid(), 9);",
        "sleep(60);",
    ] {
        user.php(SHOW).await;
        user.php_at("GET /", &format!("session_start(); {end}"))
            .await;
        count += 1;
        assert_eq!(user.php(COUNT).await, count.to_string(), "{end}");
    }
    assert_eq!(
        server.log().matches("exited on signal").count(),
        2,
        "only the two that were killed: {}",
        server.log()
    );
    let slow = server
        .holds(
            user.with("x-script", format!("{COUNT} sleep(1); {HOLDING} sleep(2);"))
                .send("GET /"),
        )
        .await;
    assert_eq!(
        user.php("session_start(['read_and_close' => true]); echo $_SESSION['n'];")
            .await,
        "6"
    );
    assert_eq!(
        (user.php(COUNT).await, slow.await.unwrap().text),
        ("8".into(), "7".into()),
        "a living script keeps its lease"
    );
}

#[tokio::test]
async fn a_workers_memory_is_flat_over_100_000_requests() {
    let (server, mut user) = serve_with(&[], &[("WORKERS", "1")]);
    // Pages of files are left out: code that runs for the first time, such as a collection, brings in more of them.
    let memory = "$pages = explode(' ', file_get_contents('/proc/self/statm')); echo getmypid(), ' ', ($pages[1] - $pages[2]) * 4;";
    let script = format!("{COUNT} echo $_SESSION['n'] % 20 ? '' : '<form method=post></form>';");
    user.php(COUNT).await;
    let mut sizes = Vec::new();
    for requests in ["5000", "100000"] {
        let mut command = Command::new("ab");
        command.args([
            "-q",
            "-k",
            "-l",
            "-c",
            "4",
            "-n",
            requests,
            "-H",
            &format!("Cookie: {}", user.cookie_header()),
        ]);
        run(command.args([
            "-H",
            &format!("X-Script: {script}"),
            &format!("http://127.0.0.1:{}/", server.port),
        ]));
        let text = user.php(&format!("session_start(); {memory}")).await;
        sizes.push(
            text.split(' ')
                .map(|word| word.parse().unwrap())
                .collect::<Vec<i64>>(),
        );
    }
    assert_eq!(user.php(COUNT).await, "105002");
    assert!(
        sizes[0][0] == sizes[1][0] && sizes[1][1] - sizes[0][1] < 512,
        "pid and KiB: {sizes:?}"
    );
}
