//! The guard, in front of an app's own save handler.

use std::process::Command;

use super::{
    guard_harness::{App, FILES, ON, OWN, OWN_IDS},
    harness::{COUNT, SHOW, serve, serve_with},
};
use crate::support::{
    HOLDING, Process, Redis, eventually, free_port, pause, servers::unprotected_reports,
};

const SHORT: [&str; 2] = ["session.destroy_ttl=1", "session.regenerate_id=3"];

fn memcached() -> Process {
    let port = free_port();
    let mut command = Command::new("memcached");
    command.args(["-u", "nobody", "-l", "127.0.0.1", "-p", &port.to_string()]);
    Process::start(&mut command, port)
}

#[tokio::test]
async fn every_kind_of_handler_is_guarded() {
    let (redis, memcached) = (Redis::start(""), memcached());
    let redis = redis.url().replace("redis://", "tcp://");
    let handlers = [
        OWN.to_owned(),
        OWN_IDS.into(),
        FILES.into(),
        format!("{FILES} ini_set('session.use_strict_mode', '1');"),
        format!("{FILES} session_set_save_handler(new class extends SessionHandler {{}});"),
        "$it = new HandstampTests\\OwnHandler; session_set_save_handler([$it, 'open'], [$it, 'close'],
            [$it, 'read'], [$it, 'write'], [$it, 'destroy'], [$it, 'gc']);"
            .into(),
        // It inherits `open`, and so looks as if it used our handler.
        "session_set_save_handler(new class extends SessionHandler {
            function read($id): string { return (new HandstampTests\\OwnHandler)->read($id); }
            function write($id, $data): bool { return (new HandstampTests\\OwnHandler)->write($id, $data); } });"
            .into(),
        format!(
            "session_module_name('redis'); session_save_path('{redis}');
            ini_set('redis.session.locking_enabled', '1');"
        ),
        format!(
            "ini_set('session.save_handler', 'memcached'); session_save_path('127.0.0.1:{}');",
            memcached.port
        ),
    ];
    let modules = "extension=igbinary\nextension=msgpack\nextension=redis\nextension=memcached";
    for handler in handlers {
        let app = App::new(&handler);
        let (server, visitor) = app.serve(&[ON, modules]);
        let mut ann = visitor.as_user("ann").await;
        let id = ann.php_id().to_owned();
        let secret = "$_SESSION['note'] = 'kept by the app'; echo session_id();";
        assert_eq!(ann.in_session(secret).await, id, "{handler}");
        assert_eq!([ann.php(COUNT).await, ann.php(COUNT).await], ["2", "3"]);
        assert!(!app.have_we_stored("kept by the app"), "{handler}");

        let mut mallory = visitor.as_user("mallory").await;
        mallory.jar.insert("PHPSESSID".into(), id.clone());
        for mut thief in [mallory, ann.with_only(&id), ann.with_only("invented")] {
            let shown = thief.php_id().to_owned();
            assert_eq!(thief.php(SHOW).await, "[]", "{handler}");
            assert_ne!(thief.php_id(), shown, "{handler}");
        }
        let mut forged = ann.with("sec-fetch-site", "cross-site");
        assert_eq!(forged.php_at("POST /", COUNT).await.status, 403);
        assert_eq!(ann.php(COUNT).await, "4", "{handler}");

        let listed = app.command("sessions list --user ann");
        assert_eq!(listed.matches("live").count(), 1, "{handler}: {listed}");
        app.command("sessions revoke --user ann");
        assert_eq!(ann.app_user().await, "-", "{handler}");
        assert_eq!(ann.as_user("ann").await.app_user().await, "ann");
        assert!(
            !server.log().contains("PHP Warning"),
            "{handler}: {}",
            server.log()
        );
    }
}

#[tokio::test]
async fn a_handler_from_php_ini_or_an_option_is_guarded() {
    let files = "session.save_handler=files";
    for (lines, start) in [
        (&[ON, files][..], "session_start();"),
        (&[ON, files, "session.auto_start=1"], ""),
        (&[ON], "session_start(['save_handler' => 'files']);"),
    ] {
        let (_server, mut user) = serve(lines);
        let count = format!(
            "{start} echo session_module_name(), $_SESSION['n'] = ($_SESSION['n'] ?? 0) + 1;"
        );
        assert_eq!(
            [user.php(&count).await, user.php(&count).await],
            ["files1", "files2"]
        );
        assert_eq!(user.with_only(user.php_id()).php(&count).await, "files1");
        let mut forged = user.with("sec-fetch-site", "cross-site");
        assert_eq!(forged.php_at("POST /", &count).await.status, 403);
        assert_eq!(user.php(&count).await, "files3");
    }
}

#[tokio::test]
async fn the_handler_never_hears_of_an_id_that_is_not_owned() {
    let app = App::new(OWN);
    let (_server, visitor) = app.serve(&[ON, "handstamp.adopt_until=2999-01-01"]);
    let ann = visitor.as_user("ann").await;
    let id = ann.php_id();
    app.take_reads();
    for spelling in [
        id.into(),
        id.to_uppercase(),
        format!("{id}0"),
        format!("-{id}"),
    ] {
        assert_eq!(ann.with_only(&spelling).app_user().await, "-");
    }
    let named = format!("session_id('{id}'); {SHOW}");
    assert_eq!(visitor.clone().php(&named).await, "[]");
    let passed = format!("session_id($_COOKIE['PHPSESSID']); {SHOW}");
    assert_eq!(ann.with_only(id).php(&passed).await, "[]");
    assert!(!app.take_reads().to_lowercase().contains(id));
}

#[tokio::test]
async fn ids_are_renewed_and_a_copied_jar_is_caught() {
    let app = App::new(OWN);
    let (_server, visitor) = app.serve(&[ON, SHORT[0], SHORT[1]]);
    let mut ann = visitor.as_user("ann").await;
    let mut thief = ann.clone();
    for _ in 0..2 {
        let id = ann.id().to_owned();
        eventually("the ID is renewed", async || {
            assert_eq!(ann.app_user().await, "ann");
            ann.id() != id
        })
        .await;
    }
    assert_eq!(ann.php_id(), thief.php_id());
    assert_eq!([thief.app_user().await, ann.app_user().await], ["-", "-"]);
    assert!(app.command("incidents list").contains("ann"));
}

#[tokio::test]
async fn the_idle_and_absolute_limits_hold_whatever_the_handler_keeps() {
    let app = App::new(OWN);
    let limits = ["session.gc_maxlifetime=2", "handstamp.absolute_timeout=4"];
    let (_server, visitor) = app.serve(&[ON, limits[0], limits[1]]);
    let mut idle = visitor.as_user("ann").await;
    let mut busy = visitor.as_user("bob").await;
    for _ in 0..5 {
        pause(450).await;
        assert_eq!(busy.app_user().await, "bob");
    }
    assert_eq!(idle.app_user().await, "-");
    eventually("the login ends", async || busy.app_user().await == "-").await;
}

#[tokio::test]
async fn a_planted_jar_does_not_follow_a_login() {
    for handler in [OWN, FILES] {
        let app = App::new(handler);
        let (server, visitor) = app.serve(&[ON]);
        for (login, keeps_id, left) in [
            ("$_SESSION['user'] = 'ann';", true, "[]"),
            (
                "$_SESSION['user'] = 'ann'; session_regenerate_id();",
                false,
                r#"{"n":1}"#,
            ),
            (
                "handstamp_login('ann'); $_SESSION['user'] = 'ann';",
                false,
                r#"{"n":1}"#,
            ),
            (
                "session_regenerate_id(true); $_SESSION['user'] = 'ann';",
                false,
                "[]",
            ),
        ] {
            let mut ann = visitor.clone();
            ann.php(COUNT).await;
            let planted = ann.clone();
            let slow_login = format!("session_start(); {HOLDING} usleep(400000); {login}");
            let slow_login = server
                .holds(ann.with("x-script", slow_login).send("GET /"))
                .await;
            let during = planted.aside("echo json_encode($_SESSION);").await;
            let logged_in = slow_login.await.unwrap();
            assert_eq!(logged_in.status, 200);
            ann.receive(&logged_in);
            assert!(!during.text.contains("ann"), "{login}: {during:?}");
            assert_eq!(ann.php_id() == planted.php_id(), keeps_id);
            app.take_reads();
            let after = planted.aside("echo json_encode($_SESSION);").await;
            assert_eq!(after.text, left, "{login}");
            assert!(!app.take_reads().contains(ann.php_id()), "{login}");
            if !login.contains("true") {
                assert!(after.cookies().is_empty(), "it would overwrite the login's");
                assert_eq!(planted.aside("$_SESSION['n'] = 9;").await.status, 409);
            }
            let both = "echo $_SESSION['n'], $_SESSION['user'], handstamp_user();";
            assert_eq!(ann.in_session(both).await, "1annann", "{login}");
        }
    }
}

#[tokio::test]
async fn a_planted_jar_that_logs_in_late_does_not_take_the_id_back() {
    let app = App::new(OWN);
    let (_server, mut ann) = app.serve(&[ON]);
    ann.php(COUNT).await;
    let planted = ann.clone();
    let slow_login = "$flag = getenv('APP_DATA') . '/flag'; touch($flag);
        while (clearstatcache() || is_file($flag)) usleep(5000);
        $_SESSION['user'] = 'mallory';";
    let meanwhile = async {
        let runs = "echo is_file(getenv('APP_DATA') . '/flag');";
        eventually("it runs", async || ann.php(runs).await == "1").await;
        ann.in_session("$_SESSION['user'] = 'ann';").await;
        ann.php("unlink(getenv('APP_DATA') . '/flag');").await;
    };
    let (late, ()) = tokio::join!(planted.aside(slow_login), meanwhile);
    assert_eq!((late.status, &ann.app_user().await[..]), (409, "ann"));
}

#[tokio::test]
async fn a_double_click_or_a_lost_reply_still_logs_in() {
    let app = App::new(OWN);
    let (_server, visitor) = app.serve(&[ON, SHORT[0], SHORT[1]]);
    for regenerate in [
        "",
        "session_regenerate_id();",
        "session_regenerate_id(true);",
    ] {
        for wait in [0, 1100] {
            let login = format!("{regenerate} $_SESSION['user'] = 'ann';");
            let mut ann = visitor.clone();
            ann.php(COUNT).await;
            assert_eq!(ann.aside(&login).await.status, 200);
            pause(wait).await;
            ann.in_session(&login).await;
            assert_eq!(ann.app_user().await, "ann", "{login} after {wait} ms");
        }
    }
}

#[tokio::test]
async fn there_is_no_lock_and_a_slow_request_undoes_no_logout() {
    let app = App::new(OWN);
    let (_server, visitor) = app.serve(&[ON, "handstamp.lock_wait=1"]);
    // `direct` is how Roundcube logs out: it calls its handler itself and keeps the ID.
    let direct = "(new HandstampTests\\OwnHandler)->destroy(session_id()); $_SESSION = ['n' => 0];";
    for logout in ["session_destroy();", direct, "handstamp_logout();"] {
        for (change, status) in [("$_SESSION['n']++;", 409), ("", 200)] {
            let mut ann = visitor.as_user("ann").await;
            let mut copy = ann.clone();
            let wait = "$flag = getenv('APP_DATA') . '/flag'; touch($flag);
                while (clearstatcache() || is_file($flag)) usleep(5000);";
            let slow = format!("{wait} {change}");
            let meanwhile = async {
                let runs = "echo is_file(getenv('APP_DATA') . '/flag');";
                eventually("it runs", async || ann.php(runs).await == "1").await;
                assert_eq!(ann.php(COUNT).await, "2");
                ann.in_session(logout).await;
                ann.php("unlink(getenv('APP_DATA') . '/flag');").await;
            };
            let (late, ()) = tokio::join!(copy.aside(&slow), meanwhile);
            assert_eq!(late.status, status, "{logout}");
            assert_eq!([ann.app_user().await, copy.app_user().await], ["-", "-"]);
            assert!(!app.command("sessions list --user ann").contains("live"));
        }
    }
}

#[tokio::test]
async fn a_request_beside_a_periodic_regeneration_ends_no_login() {
    let app = App::new(FILES);
    let (server, visitor) = app.serve(&[ON]);
    let mut ann = visitor.as_user("ann").await;
    let tab = ann.clone();
    let waiting = async {
        server.logs("holding").await;
        tab.aside("").await
    };
    let slow = format!("{HOLDING} usleep(400000); session_regenerate_id(true); usleep(300000);");
    tokio::join!(ann.in_session(&slow), waiting);
    assert_eq!(
        ann.in_session("echo $_SESSION['user'], handstamp_user();")
            .await,
        "annann"
    );
}

#[tokio::test]
async fn users_list_and_end_their_logins() {
    let app = App::new(OWN);
    let (_server, visitor) = app.serve(&[ON]);
    let mut ann = visitor.as_user("ann").await;
    let [mut phone, mut tablet] = [visitor.as_user("ann").await, visitor.as_user("ann").await];
    assert_eq!(
        ann.in_session("echo count(handstamp_sessions());").await,
        "3"
    );
    let by_id = format!(
        "$own = session_id(); session_commit(); session_id('{}'); session_start(); session_destroy();
        session_id($own); session_start(); echo $_SESSION['user'], (int) is_file(HandstampTests\\OwnHandler::file('{0}'));",
        phone.php_id()
    );
    assert_eq!(ann.in_session(&by_id).await, "ann0");
    assert_eq!(phone.app_user().await, "-");
    assert_eq!(ann.in_session("echo handstamp_revoke_others();").await, "1");
    assert_eq!(
        [tablet.app_user().await, ann.app_user().await],
        ["-", "ann"]
    );

    let mut bob = visitor.clone();
    bob.in_session("handstamp_login('bob', true);").await;
    bob.restart();
    assert_eq!([bob.php(COUNT).await, bob.php(COUNT).await], ["1", "2"]);
    assert_eq!(bob.in_session("echo handstamp_user();").await, "bob");
    let next = "$_SESSION['own'] = 1; handstamp_login('cy'); echo json_encode($_SESSION), handstamp_user();";
    assert_eq!(bob.in_session(next).await, r#"{"own":1}cy"#);
}

#[tokio::test]
async fn honest_ways_round_the_cookie_keep_the_login() {
    let app = App::new(OWN);
    let (server, visitor) = app.serve(&[ON]);
    let mut ann = visitor
        .with("x-forwarded-proto", "https")
        .as_user("ann")
        .await;
    let again = "session_commit(); ini_set('session.use_cookies', '0'); ini_set('session.use_only_cookies', '0');
        session_cache_limiter(''); echo 'sent'; flush(); session_start(); echo ++$_SESSION['n'];";
    assert_eq!(ann.in_session(again).await, "sent2");

    // Firefox sends PHP's cookie with another site's image, and not ours.
    let image = (ann
        .with_only(ann.php_id())
        .with("sec-fetch-site", "cross-site"))
    .with("sec-fetch-dest", "image");
    let reply = image.aside("setcookie(session_name(), '', 1, '/');").await;
    assert_eq!((reply.status, reply.cookies().len()), (200, 0));

    let plain = ann.with_only(ann.php_id()).with("x-forwarded-proto", "");
    ann.receive(&plain.aside("$_SESSION['n'] = 0;").await);
    assert_eq!([ann.app_user().await, ann.php(COUNT).await], ["ann", "3"]);
    assert!(!server.log().contains("not protected"));
}

#[tokio::test]
async fn our_store_is_the_operators_and_its_failure_keeps_the_app_out() {
    let mut redis = Redis::start("");
    let store = format!("handstamp.store=\"{}\"", redis.url());
    let app = App::new(&format!("{OWN} session_save_path('redis://127.0.0.1:1');"));
    let (_server, visitor) = app.serve(&[ON, &store]);
    let mut ann = visitor.as_user("ann").await;
    let turn = "var_export([ini_set('handstamp.store', 'memory:'), ini_set('handstamp.guard_handlers', '0')]);";
    assert_eq!(ann.php(turn).await.matches("false").count(), 2);
    assert_eq!(ann.app_user().await, "ann");
    app.take_reads();
    redis.process.kill();
    assert_eq!(ann.aside("echo 'ran';").await.status, 503);
    assert_eq!(app.take_reads(), "");
}

#[tokio::test]
async fn what_cannot_be_guarded_works_and_is_reported_once() {
    let verdict = "phpinfo(INFO_MODULES); echo json_encode(handstamp_info());";
    let cookie =
        "session_id($_COOKIE['own'] ?? bin2hex(random_bytes(16))); setcookie('own', session_id());";
    let memcached = "extension=igbinary\nextension=msgpack\nextension=memcached\nsession.save_handler=memcached";
    for (line, before, why) in [
        ("session.use_cookies=0", cookie, "session.use_cookies=0"),
        (
            "session.use_only_cookies=0",
            "",
            "session.use_only_cookies=0",
        ),
        ("session.gc_maxlifetime=0", "", "no idle limit"),
        (
            "handstamp.dangerous_open_by_session_id=1",
            "",
            "dangerous_open_by_session_id",
        ),
        (memcached, "", "set handstamp.store"),
        (
            "handstamp.guard_handlers=Off",
            "",
            "handstamp.guard_handlers=On",
        ),
    ] {
        let app = App::new(&format!("{OWN} {before}"));
        let (server, mut user) = app.serve_by("1", &[ON, line]);
        assert_eq!([user.php(COUNT).await, user.php(COUNT).await], ["1", "2"]);
        assert_eq!(user.id(), "", "{line}");
        let told = user.in_session(verdict).await;
        let (page, info) = told.rsplit_once('{').unwrap();
        assert!(
            page.contains("Protecting sessions </td><td class=\"v\">no: ") && page.contains(why)
        );
        assert!(
            info.contains(r#""protected":false"#) && info.contains(why),
            "{info}"
        );
        server.logs(why).await;
        assert_eq!(unprotected_reports(&server.log()).len(), 1);
    }
    let subclass = "session_set_save_handler(new SessionHandler);";
    for (handler, words, guarded) in [(OWN, "yes: the guard", true), (subclass, "yes <", false)] {
        let app = App::new(handler);
        let (_server, mut user) = app.serve(&[ON]);
        let told = user.in_session(verdict).await;
        assert!(told.contains(&format!("Protecting sessions </td><td class=\"v\">{words}")));
        assert!(
            told.contains(&format!(r#""guarded":{guarded}"#))
                && told.contains(r#""protected":true"#)
        );
    }
}

#[tokio::test]
async fn an_id_that_the_app_derives_is_free_again_after_its_session() {
    let app = App::new(&format!("{OWN} session_id(md5('token'));"));
    let (_server, mut user) = app.serve(&[ON]);
    for _ in 0..2 {
        assert_eq!([user.php(COUNT).await, user.php(COUNT).await], ["1", "2"]);
        app.command("sessions revoke --all --yes");
        // An ID that comes as the cookie may be the client's choice, so this request gets another.
        assert_eq!(user.php(SHOW).await, "[]");
    }
}

#[tokio::test]
async fn a_subclass_with_a_second_source_shows_a_stranger_nothing() {
    let app = App::new(
        "session_set_save_handler(new class extends SessionHandler {
        function read($id): string { return parent::read($id) ?: (new HandstampTests\\OwnHandler)->read($id); }
        function write($id, $data): bool { return parent::write($id, $data) && (new HandstampTests\\OwnHandler)->write($id, $data); } });",
    );
    let (_server, visitor) = app.serve(&[ON]);
    let mut ann = visitor.as_user("ann").await;
    assert_eq!(
        [
            ann.with_only(ann.php_id()).app_user().await,
            ann.app_user().await
        ],
        ["-", "ann"]
    );
}

#[tokio::test]
async fn an_uploads_progress_is_noted_only_for_the_owner() {
    let (_server, mut ann) = serve(&[
        ON,
        "session.save_handler=files",
        "session.upload_progress.enabled=1",
        "session.upload_progress.cleanup=0",
    ]);
    ann.php(COUNT).await;
    for (sender, keys) in [(ann.with_only(ann.php_id()), "1"), (ann.clone(), "2")] {
        let part =
            |rest| format!("--b\r\nContent-Disposition: form-data; name={rest}\r\n\r\nx\r\n");
        let body = part("PHP_SESSION_UPLOAD_PROGRESS") + &part("f; filename=f") + "--b--\r\n";
        let sender = sender.with("content-type", "multipart/form-data; boundary=b");
        assert_eq!(sender.send_with("POST /", body).await.status, 200);
        assert_eq!(ann.in_session("echo count($_SESSION);").await, keys);
    }
}

#[tokio::test]
async fn a_fixed_save_handler_takes_the_apps_place() {
    let pool = [(
        "FPM_LINE",
        "php_admin_value[session.save_handler] = handstamp",
    )];
    let (_server, mut user) = serve_with(&[], &pool);
    for choice in [OWN, "ini_set('session.save_handler', 'files');"] {
        let script = format!(
            "require 'OwnHandler.php'; {choice} session_start(); echo session_module_name();"
        );
        assert_eq!(user.php(&script).await, "handstamp");
    }
}
