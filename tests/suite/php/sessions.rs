//! What the extension adds to PHP's sessions: its own cookie, safe regeneration, `user_key`, adoption and limits.

use std::{fs, process::Command};

use futures_util::future::join_all;

use super::harness::{COUNT, SHOW, serve};
use crate::support::{Backend, Place, eventually, handstamp_ok, pause, run};

#[tokio::test]
async fn phps_own_id_opens_nothing_unless_allowed() {
    for (setting, shown) in [
        ("", "[]"),
        ("handstamp.dangerous_open_by_session_id=1", r#"{"n":1}"#),
    ] {
        let (_server, mut user) = serve(&[setting]);
        let visitor = user.clone();
        user.php(COUNT).await;
        let name = user.jar["PHPSESSID"].clone();
        assert_eq!(
            visitor
                .with("cookie", format!("PHPSESSID={name}"))
                .php(SHOW)
                .await,
            shown
        );
        assert_eq!(
            visitor
                .clone()
                .php(&format!("session_id('{name}'); {SHOW}"))
                .await,
            shown
        );
        let subclassed =
            "session_set_save_handler(new SessionHandler); session_start(); echo session_id();";
        assert_ne!(
            visitor
                .with("cookie", "PHPSESSID=chosen")
                .php(subclassed)
                .await,
            "chosen"
        );
        user.jar.insert("PHPSESSID".into(), "stale".into());
        assert_eq!(
            (user.php(COUNT).await, &user.jar["PHPSESSID"]),
            ("2".into(), &name)
        );
    }
}

#[tokio::test]
async fn an_id_that_the_app_derives_loses_no_write_after_its_session_has_ended() {
    let (_server, mut user) = serve(&[]);
    let count = format!("session_id('derived'); {COUNT} echo ' ', session_id();");
    let read =
        "session_id('derived'); session_start(['read_and_close' => 1]); echo $_SESSION['n'];";
    assert_eq!(user.php(&count).await, "1 derived");
    for reads in [0, 1, 2] {
        user.clone()
            .php("session_start(); session_destroy();")
            .await;
        // An ID that comes as the cookie may be the client's choice, so this request gets another.
        let first = user.php(&count).await;
        assert!(first.starts_with("1 ") && first != "1 derived", "{first}");
        for _ in 0..reads {
            assert_eq!(user.php(read).await, "1");
        }
        for expected in ["2 derived", "3 derived", "4 derived"] {
            assert_eq!(user.php(&count).await, expected, "after {reads} reads");
        }
    }
    let restart = format!("session_id('derived'); session_start(); session_destroy(); {count}");
    assert!(user.php(&restart).await.starts_with("1 "));
    // The tabs all bring the random ID, and one of them is the first to change it.
    let tabs = (0..8).map(|_| async { user.clone().php(&count).await });
    let mut counts: Vec<_> = (join_all(tabs).await.iter())
        .map(|reply| reply.replace(" derived", ""))
        .collect();
    counts.sort();
    assert_eq!(counts, ["2", "3", "4", "5", "6", "7", "8", "9"]);
}

#[tokio::test]
async fn a_planted_id_that_the_app_passes_on_never_names_a_session() {
    let (_server, mut user) = serve(&[]);
    let count = format!("session_id($_COOKIE['PHPSESSID']); {COUNT} echo ' ', session_id();");
    for expected in ["1 ", "2 ", "3 "] {
        user.jar.insert("PHPSESSID".into(), "planted".into());
        let reply = user.php(&count).await;
        assert!(
            reply.starts_with(expected) && !reply.contains("planted"),
            "{reply}"
        );
    }
    let mut stranger = user.with_only(user.php_id());
    assert_eq!(
        stranger
            .php(&format!("session_id('planted'); {SHOW}"))
            .await,
        "[]"
    );
}

#[tokio::test]
async fn regenerating_replaces_renews_or_deletes() {
    let after = r#"{"n":1,"role":"admin"}"#;
    for (setting, argument, old_sees) in [
        ("", "", r#"{"n":1}"#),
        ("", "true", "[]"),
        ("handstamp.dangerous_regenerate_renews=1", "", after),
    ] {
        let (_server, mut user) = serve(&[setting]);
        user.php(COUNT).await;
        let mut old = user.clone();
        user.php(&format!(
            "session_start(); $_SESSION['role'] = 'admin'; session_regenerate_id({argument});"
        ))
        .await;
        assert_ne!(user.id(), old.id());
        assert_eq!(
            (user.php(SHOW).await, old.php(SHOW).await),
            (after.into(), old_sees.into())
        );
    }
    let (server, mut user) = serve(&["session.destroy_ttl=1", "display_errors=1"]);
    user.php(COUNT).await;
    let mut old = user.clone();
    user.php("session_start(); session_regenerate_id();").await;
    pause(1100).await;
    let script =
        "set_error_handler(function () { $GLOBALS['seen'] = 'error'; });
        session_start(); header('X-After: 1'); echo $seen ?? '', json_encode($_SESSION), error_get_last()['message'] ?? '';";
    let reply = old.php_at("GET /", script).await;
    assert_eq!(
        (
            &reply.text[..],
            reply.header("x-after"),
            reply.cookies().len()
        ),
        ("[]", "1", 2)
    );
    assert_eq!(user.php(COUNT).await, "2");
    eventually("it is logged", async || {
        server.log().contains("obsolete ID")
    })
    .await;
    for (call, why) in [
        ("session_destroy()", "logged_out"),
        ("session_destroy(true)", "unknown"),
    ] {
        user.php(COUNT).await;
        let mut copy = user.clone();
        user.php(&format!("session_start(); {call};")).await;
        assert_eq!(copy.php("echo handstamp_info()['absence'];").await, why);
    }
}

#[tokio::test]
async fn a_user_key_gives_lists_and_the_command() {
    let place = Place::new(Backend::Sqlite);
    let (_server, visitor) = serve(&[
        "handstamp.user_key=auth.id",
        &format!("session.save_path=\"{}\"", place.url),
    ]);
    let mut laptop = visitor.clone();
    let mut phone = visitor.clone();
    laptop.php(COUNT).await;
    let mut planted = laptop.clone();
    for browser in [&mut laptop, &mut phone] {
        browser
            .php("session_start(); $_SESSION['auth'] = (object) ['id' => 42]; echo 'Welcome';")
            .await;
    }
    assert_eq!(
        planted.php(SHOW).await,
        r#"{"n":1}"#,
        "the login is a new session, though the app asks for none"
    );
    assert_eq!(
        laptop
            .php("echo handstamp_user(), ' ', count(handstamp_sessions());")
            .await,
        "42 2"
    );
    let mut copy = laptop.clone();
    laptop
        .php("session_start(); unset($_SESSION['auth']);")
        .await;
    assert_eq!(
        (copy.php(SHOW).await, laptop.php(SHOW).await),
        ("[]".into(), r#"{"n":1}"#.into())
    );
    let ended = handstamp_ok(&place.url, "sessions revoke --user 42");
    assert_eq!(
        (ended.trim(), phone.php(SHOW).await),
        ("Ended 1 session.", "[]".into())
    );
}

#[tokio::test]
async fn files_are_adopted_once() {
    let folder = tempfile::tempdir().unwrap();
    let write =
        |name: &str| fs::write(folder.path().join(format!("sess_{name}")), "n|i:10;").unwrap();
    let (_server, visitor) = serve(&[
        &format!("handstamp.adopt_files={}", folder.path().display()),
        "session.destroy_ttl=2",
    ]);
    write("fresh");
    write("old");
    run(Command::new("touch")
        .args(["-d", "1 hour ago"])
        .arg(folder.path().join("sess_old")));
    let with_name = |name: &str| {
        let mut browser = visitor.with("x-script", COUNT);
        browser.jar.insert("PHPSESSID".into(), name.into());
        browser
    };
    let mut user = with_name("fresh");
    for reply in join_all((0..4).map(|_| user.send("GET /"))).await {
        user.receive(&reply);
    }
    assert_eq!(
        (user.php(COUNT).await, &user.jar["PHPSESSID"][..]),
        ("15".into(), "fresh")
    );
    pause(2000).await;
    for name in ["fresh", "old", "../x"] {
        assert_eq!(with_name(name).php(COUNT).await, "1", "{name}");
    }
}

#[tokio::test]
async fn the_cookie_follows_the_apps_scope() {
    let (_server, visitor) = serve(&[]);
    let https = visitor.with("x-forwarded-proto", "https");
    for (mut browser, params, name, attributes) in [
        (
            visitor.clone(),
            "[]",
            "PHPSESSID-hs",
            "SameSite=Lax; Path=/",
        ),
        (
            https.clone(),
            "[]",
            "__Host-PHPSESSID-hs",
            "SameSite=Lax; Secure; Path=/",
        ),
        (
            https,
            "['path' => '/a', 'domain' => '.app.example', 'lifetime' => 9, 'samesite' => 'None']",
            "__Secure-PHPSESSID-hs",
            "SameSite=None; Secure; Path=/a; Domain=app.example; Max-Age=9",
        ),
    ] {
        let reply = browser
            .php_at(
                "GET /",
                &format!(
                    "session_set_cookie_params({params} + ['httponly' => false]); session_start();"
                ),
            )
            .await;
        assert_eq!(
            reply.cookies()[1],
            format!("{name}={}; HttpOnly; {attributes}", browser.id())
        );
    }
    let reply = visitor
        .clone()
        .php_at("GET /a/b", "session_start(['safe_session_cookie' => 1]);")
        .await;
    assert!(
        reply
            .cookies()
            .iter()
            .any(|line| line.ends_with("Path=/a; Max-Age=0")),
        "{reply:?}"
    );
}

#[tokio::test]
async fn a_planted_cookie_gains_nothing_from_any_style_of_login() {
    let (_server, visitor) = serve(&["handstamp.user_key=user"]);
    let lazy = "session_set_save_handler(new class extends SessionHandler implements SessionUpdateTimestampHandlerInterface {
        function validateId($id): bool { return true; } function updateTimestamp($id, $data): bool { return true; } });";
    for login in [
        "session_start(); $_SESSION['user'] = 'ann'; echo 'Hello'; flush();",
        "session_start(); $_SESSION['user'] = 'ann'; fastcgi_finish_request();",
        "session_start(); session_commit(); session_id(bin2hex(random_bytes(16))); session_start(); $_SESSION['user'] = 'ann';",
        "session_start(); session_regenerate_id(true); session_abort(); session_start(); $_SESSION['user'] = 'ann';",
        &format!("{lazy} session_start(); handstamp_login('ann');"),
    ] {
        let mut planted = visitor.clone();
        planted.php(COUNT).await;
        let mut victim = planted.clone();
        victim.php(login).await;
        let who = "session_start(); echo $_SESSION['user'] ?? handstamp_user();";
        assert_eq!(
            (planted.php(who).await, victim.php(who).await),
            ("".into(), "ann".into()),
            "{login}"
        );
    }
}

#[tokio::test]
async fn a_session_that_was_restored_without_a_start_is_kept() {
    let (_server, mut user) = serve(&[]);
    user.php("session_start(); handstamp_login('ann', true);")
        .await;
    user.restart();
    for script in [
        "echo handstamp_user();",
        "session_start(); echo handstamp_user();",
    ] {
        assert_eq!(user.php(script).await, "ann");
    }
}

#[tokio::test]
async fn renewal_can_be_off_and_the_absolute_limit_still_holds() {
    let (_server, mut user) = serve(&["session.regenerate_id=0", "handstamp.absolute_timeout=3"]);
    user.php(COUNT).await;
    let id = user.id().to_owned();
    assert_eq!((user.php(COUNT).await, user.id()), ("2".into(), &id[..]));
    pause(3000).await;
    assert_eq!(user.php(COUNT).await, "1");
}

#[tokio::test]
async fn a_session_holds_16_mib_by_default() {
    for backend in [Backend::Sqlite, Backend::Redis, Backend::Postgres] {
        let place = Place::new(backend);
        let store = format!("session.save_path=\"{}\"", place.url);
        let (_server, mut user) = serve(&[&store, "handstamp.store_timeout=60"]);
        user.php("session_start(); $_SESSION['big'] = str_repeat('x', 16 << 20);")
            .await;
        assert_eq!(
            user.php(&format!(
                "{COUNT} echo ' ', strlen($_SESSION['big']) >> 20;"
            ))
            .await,
            "1 16"
        );
    }
}
