//! Sessions that a script names with `session_id()`.

use super::harness::{COUNT, SHOW, serve};

/// Strict mode refuses an app's own ID with `files` too, and is on from PHP 8.6.
const LAX: &str = "session.use_strict_mode=0";
const WHO: &str = "session_start(); echo $_SESSION['user'] ?? 'nobody';";
const LOG_IN: &str = "session_start(); $_SESSION['user'] = 'ann'; echo session_id();";

#[tokio::test]
async fn a_sign_on_server_ends_a_session_by_its_ticket() {
    let (server, visitor) = serve(&[LAX]);
    let mut user = visitor.clone();
    user.php(&format!("session_id(sha1('T1')); {LOG_IN}")).await;
    assert_eq!(user.php(WHO).await, "ann");
    let end = "session_id(sha1($_POST['end'])); session_start(); echo json_encode($_SESSION); session_destroy();";
    let sign_on = visitor.old().with("x-script", end);
    for ticket in ["T2", "T1"] {
        assert_eq!(user.php(WHO).await, "ann");
        let reply = sign_on.submit("POST /", &format!("end={ticket}")).await;
        assert_eq!(
            (reply.status, &reply.text[..], reply.cookies()),
            (200, "[]", vec![])
        );
    }
    assert_eq!(user.php(WHO).await, "nobody");
    server.logs("ended another session").await;
    assert!(!server.log().contains("two parties"));
}

#[tokio::test]
async fn a_user_ends_another_session_and_keeps_her_own() {
    let (_server, visitor) = serve(&[]);
    for back in ["session_id($mine); session_start();", ""] {
        let mut phone = visitor.clone();
        let mut laptop = visitor.clone();
        let other = phone.php(LOG_IN).await;
        laptop.php(LOG_IN).await;
        let cookies = laptop.jar.clone();
        // Another app's cookie of the same name comes after this one's.
        let header = laptop.cookie_header() + "; PHPSESSID=other.1";
        let end = format!(
            "session_start(); $mine = session_id(); session_write_close();
            session_id('{other}'); session_start(); session_destroy(); {back}"
        );
        let reply = laptop
            .stranger()
            .with("cookie", header)
            .php_at("GET /", &end)
            .await;
        laptop.receive(&reply);
        laptop
            .php("session_id('gone'); session_start(['use_cookies' => 0]); session_abort();")
            .await;
        assert_eq!(laptop.jar, cookies);
        assert_eq!(
            [phone.php(WHO).await, laptop.php(WHO).await],
            ["nobody", "ann"]
        );
    }
}

#[tokio::test]
async fn only_the_apps_own_destroy_ends_another_session() {
    let (_server, visitor) = serve(&[]);
    let mut user = visitor.clone();
    let id = user.php(LOG_IN).await;
    let by_cookie = visitor.with("cookie", format!("PHPSESSID={id}"));
    let by_parameter = format!("GET /?PHPSESSID={id}");
    let named = format!("session_id('{id}'); session_start();");
    for (mut stranger, line, script) in [
        (
            by_cookie.clone(),
            "GET /",
            "session_start(); session_destroy();",
        ),
        (
            by_cookie,
            "GET /",
            "session_id($_COOKIE['PHPSESSID']); session_start(); session_destroy();",
        ),
        (
            visitor.clone(),
            &by_parameter,
            "session_id($_GET['PHPSESSID']); session_start(); session_destroy();",
        ),
        (
            visitor.clone(),
            "GET /",
            &format!("{named} session_regenerate_id(true); session_destroy();"),
        ),
        (
            visitor.clone(),
            "GET /",
            &format!("{named} $_SESSION['user'] = 'eve';"),
        ),
        (
            visitor.clone(),
            "GET /",
            &format!("{named} handstamp_logout();"),
        ),
        (
            visitor.with("cookie", format!("my.app={id}")),
            "GET /",
            "session_name('my_app'); session_start(); session_destroy();",
        ),
    ] {
        assert_eq!(stranger.php_at(line, script).await.status, 200);
        assert_eq!(user.php(WHO).await, "ann", "{script}");
        assert_ne!(stranger.jar.get("PHPSESSID"), Some(&id), "{script}");
    }
}

#[tokio::test]
async fn an_app_keeps_the_name_that_it_gives_a_new_session() {
    let (_server, visitor) = serve(&[LAX]);
    let mut user = visitor.clone();
    assert_eq!(
        user.php(&format!("session_id('app-1'); {LOG_IN}")).await,
        "app-1"
    );
    assert_eq!(
        user.php("session_start(); echo session_id(), $_SESSION['user'];")
            .await,
        "app-1ann"
    );
    // None of these names may be used: a live session has the first, and the client has chosen the others.
    for (mut browser, line, name) in [
        (visitor.clone(), "GET /", "app-1"),
        (visitor.with("cookie", "PHPSESSID=app-2"), "GET /", "app-2"),
        (visitor.clone(), "GET /?PHPSESSID=app-3", "app-3"),
    ] {
        let script = format!("session_id('{name}'); {COUNT} echo ' ', session_id();");
        let text = browser.php_at(line, &script).await.text;
        assert!(text.starts_with("1 ") && !text.contains(name), "{text}");
    }
    user.php("session_start(); session_destroy();").await;
    assert_eq!(
        visitor
            .clone()
            .php(&format!("session_id('app-1'); {LOG_IN}"))
            .await,
        "app-1"
    );
}

#[tokio::test]
async fn a_subclass_may_give_its_parent_a_hash_of_the_id() {
    let (server, mut user) = serve(&[]);
    let hashed = "session_set_save_handler(new class extends SessionHandler {
        function read($id): string { return parent::read(sha1($id)); }
        function write($id, $data): bool { return parent::write(sha1($id), $data) && parent::write('log', 'x|i:1;'); } });";
    for count in ["1", "2", "3"] {
        assert_eq!(user.php(&format!("{hashed} {COUNT}")).await, count);
    }
    user.php(&format!(
        "{hashed} session_start(); session_regenerate_id(true);"
    ))
    .await;
    assert_eq!(user.php(&format!("{hashed} {SHOW}")).await, r#"{"n":3}"#);
    server.logs("a key that is not its session's").await;
}

#[tokio::test]
async fn the_user_may_be_in_a_protected_or_private_property() {
    let (server, visitor) = serve(&["handstamp.user_key=user.name"]);
    for (class, user) in [
        ("class User { protected $name = 'ann'; }", "ann"),
        (
            "class Base { private $surname = 'x'; private $name = 7; } class User extends Base {}",
            "7",
        ),
        ("class User { public $name = ['ann']; }", ""),
    ] {
        let mut browser = visitor.clone();
        browser
            .php(&format!(
                "{class} session_start(); $_SESSION['user'] = new User;"
            ))
            .await;
        assert_eq!(browser.php("echo handstamp_user();").await, user);
    }
    server.logs("user_key leads to neither").await;
}
