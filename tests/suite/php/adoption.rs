//! Taking over sessions from before Handstamp, from files and from an app's own handler.

use futures_util::future::join_all;
use handstamp::Manager;

use super::{
    guard_harness::{App, BIND, FILES, ON, on_both_protocols},
    harness::{COUNT, command_line, serve},
};
use crate::support::{Browser, Redis, pause, run};

const SHORT: &str = "session.destroy_ttl=0.6";

on_both_protocols!(
    whatever_ends_all_logins_bars_adoption,
    adoption_is_no_login,
    a_logout_ends_a_session_that_is_not_adopted_yet,
    the_old_cookie_alone_needs_a_token,
    two_holders_are_found_out,
    a_script_can_end_an_old_session_but_not_spoil_it,
    an_id_that_the_script_computes_is_adopted,
    a_visitors_records_leave_with_his_session,
);

/// Browsers that logged in before Handstamp.
async fn before<const N: usize>(app: &App, users: [&str; N]) -> [Browser; N] {
    let (_server, visitor) = app.serve_unprotected();
    let browsers = join_all(users.map(|user| visitor.as_user(user))).await;
    std::array::from_fn(|index| browsers[index].clone())
}

async fn whatever_ends_all_logins_bars_adoption(app: App) {
    let browsers = before(&app, ["ann", "bob", "bob", "cy", "di", "ed"]).await;
    let (server, _) = app.serve(&[&app.adopting()]);
    let [mut ann, mut bob, mut bobs_other, mut cy, mut di, mut ed] =
        browsers.map(|it| it.via(server.port));
    bob.in_session("handstamp_revoke_others();").await;
    app.command("sessions revoke --user ann");
    let manager = Manager::builder().url(app.store()).open().await.unwrap();
    manager.end_sessions_of("cy").await.unwrap();
    for browser in [&mut ann, &mut bobs_other, &mut cy] {
        assert_eq!(
            [browser.clone().app_user().await, browser.app_user().await],
            ["-"; 2]
        );
    }
    // Another app's user of that name has no say here.
    let other = "session_name('BLOG'); session_start(); handstamp_login('di'); session_commit(); handstamp_revoke_others();";
    di.stranger().php(other).await;
    assert_eq!([bob.app_user().await, di.app_user().await], ["bob", "di"]);
    app.command("sessions revoke --all --yes");
    assert_eq!(ed.app_user().await, "-");
}

async fn adoption_is_no_login(app: App) {
    let [ann] = before(&app, ["ann"]).await;
    let (server, visitor) =
        app.serve(&[&app.adopting(), BIND, "handstamp.max_sessions_per_user=1"]);
    let mut other = visitor.as_user("ann").await;
    let mut ann = ann.via(server.port);
    let first =
        "session_start(['read_and_close' => true]); echo $_SESSION['user'], handstamp_user();";
    let replies = [
        ann.php_at("GET /", first).await,
        ann.php_at("GET /", COUNT).await,
    ];
    assert_eq!(
        replies.each_ref().map(|reply| &reply.text[..]),
        ["annann", "2"]
    );
    assert!(
        replies
            .iter()
            .all(|reply| !reply.headers.contains_key("secure-session-registration"))
    );
    assert_eq!(other.app_user().await, "ann");
    assert!(app.command("sessions list --json").contains("assumed"));
}

async fn a_logout_ends_a_session_that_is_not_adopted_yet(app: App) {
    let browsers = before(&app, ["ann", "bob"]).await;
    let (server, _) = app.serve(&[&app.adopting()]);
    let [mut ann, bob] = browsers.map(|it| it.via(server.port));
    let mut bobs_tab = bob.clone();
    assert_eq!(bobs_tab.app_user().await, "bob");
    for browser in [&ann, &bob] {
        browser.clone().php("handstamp_logout();").await;
    }
    assert_eq!([ann.app_user().await, bobs_tab.app_user().await], ["-"; 2]);
}

async fn the_old_cookie_alone_needs_a_token(app: App) {
    let [ann] = before(&app, ["ann"]).await;
    let (server, visitor) = app.serve(&[&app.adopting()]);
    let mut ann = ann.via(server.port);
    assert_eq!(ann.old().php_at("POST /", COUNT).await.status, 403);
    assert_eq!(visitor.old().php_at("POST /", COUNT).await.text, "1");
    assert_eq!(ann.php_at("POST /", COUNT).await.text, "2");
}

async fn two_holders_are_found_out(app: App) {
    let [ann, anns_other] = before(&app, ["ann"; 2]).await;
    let (server, _) = app.serve(&[&app.adopting(), SHORT]);
    let [mut thief, mut ann] = [ann.via(server.port), ann.via(server.port)];
    // Another app's bar for that name must not stand in for this app's.
    let other = "session_name('BLOG'); session_start(); handstamp_login('ann'); session_commit(); handstamp_revoke_others();";
    ann.stranger().php(other).await;
    assert_eq!([thief.app_user().await, ann.app_user().await], ["ann"; 2]);
    for _ in 0..5 {
        thief.in_session("handstamp_renew();").await;
        pause(650).await;
    }
    assert_eq!([ann.app_user().await, thief.app_user().await], ["-"; 2]);
    assert!(app.command("incidents list").contains("ann"));
    assert_eq!(anns_other.via(server.port).app_user().await, "-");
}

async fn an_id_that_the_script_computes_is_adopted(app: App) {
    let start = |name: &str, options: &str| {
        format!("session_id(md5('{name}')); session_start([{options}]);")
    };
    let (server, mut ann) = app.serve_unprotected();
    ann.php(&format!("{} $_SESSION['user'] = 'ann';", start("a", "")))
        .await;
    drop(server);
    let (_server, mut ann) = app.serve(&[&app.adopting(), BIND]);
    for options in ["'read_and_close' => true", ""] {
        let script = format!(
            "{} echo $_SESSION['user'], handstamp_user();",
            start("a", options)
        );
        let reply = ann.php_at("GET /", &script).await;
        assert_eq!(reply.text, "annann");
        assert!(!reply.headers.contains_key("secure-session-registration"));
    }
}

async fn a_visitors_records_leave_with_his_session(app: App) {
    let (_server, visitor) = app.serve(&[
        ON,
        "handstamp.absolute_timeout=0",
        "session.gc_maxlifetime=2",
    ]);
    let mut staying = visitor.as_user("ann").await;
    join_all((0..20).map(|_| visitor.aside("$_SESSION['n'] = 1;"))).await;
    for _ in 0..4 {
        pause(800).await;
        assert_eq!(staying.app_user().await, "ann");
    }
    app.command("gc");
    assert_eq!(app.records(), 2, "her session, and the pointer from its ID");
    let end = format!(
        "session_id('{}'); session_start(); session_destroy();",
        staying.php_id()
    );
    visitor.clone().php(&end).await;
    assert_eq!(staying.app_user().await, "-");
    pause(2100).await;
    app.command("gc");
    assert_eq!(app.records(), 0);
}

#[tokio::test]
async fn tabs_that_race_an_adoption_lose_no_write() {
    // PHP's own handler locks, so under the guard no write may be lost either.
    for handler in ["", FILES] {
        let app = App::new(handler);
        let [ann] = before(&app, ["ann"]).await;
        let (server, _) = app.serve(&[&app.adopting()]);
        let mut ann = ann.via(server.port);
        for reply in join_all((0..8).map(|_| ann.aside("$_SESSION['n']++;"))).await {
            assert_eq!(reply.status, 200);
            ann.receive(&reply);
        }
        assert_eq!(ann.php(COUNT).await, "10", "{handler}");
    }
}

#[tokio::test]
async fn an_id_that_one_kind_has_known_is_not_adopted_by_the_other() {
    let app = App::new(&format!("if (!isset($_GET['plain'])) {{ {FILES} }}"));
    let [old] = before(&app, ["ann"]).await;
    let (server, visitor) = app.serve(&[&app.adopting()]);
    let mut old = old.via(server.port);
    assert_eq!(old.app_user().await, "ann");
    for mut ann in [old, visitor.as_user("ann").await] {
        let handle = ann.in_session("echo handstamp_info()['handle'];").await;
        app.command(&format!("sessions revoke {handle}"));
        assert_eq!(
            ann.with_only(ann.php_id())
                .php_at("GET /?plain", COUNT)
                .await
                .text,
            "1"
        );
    }
}

#[tokio::test]
async fn a_cache_in_front_of_our_handler_revives_nothing() {
    let app = App::new(
        "session_set_save_handler(new class extends SessionHandler {
            function read($id): string { return @file_get_contents(getenv('APP_DATA') . \"/$id\") ?: parent::read($id); }
            function write($id, $data): bool { file_put_contents(getenv('APP_DATA') . \"/$id\", $data); return parent::write($id, $data); }
        });",
    );
    let (_server, mut ann) = app.serve(&[&app.adopting(), "handstamp.absolute_timeout=1"]);
    ann.in_session("$_SESSION['user'] = 'ann';").await;
    pause(1100).await;
    app.command("gc");
    assert_eq!(ann.with_only(ann.php_id()).app_user().await, "-");
}

#[tokio::test]
async fn visitors_do_not_keep_a_small_redis_full() {
    let redis = Redis::start("");
    let (_server, visitor) = serve(&[
        &format!("session.save_path=\"{}\"", redis.url()),
        "handstamp.user_key=user",
    ]);
    visitor.aside("$_SESSION['n'] = 1;").await;
    let memory = redis.cli("INFO memory");
    let used = memory
        .lines()
        .find_map(|line| line.strip_prefix("used_memory:"));
    // Clients' buffers and each new command's statistics take up to 250 KB of this.
    let limit = used.unwrap().trim().parse::<u32>().unwrap() + 750_000;
    redis.cli(&format!("CONFIG SET maxmemory {limit}"));
    while visitor
        .aside("$_SESSION['n'] = str_repeat('x', 999);")
        .await
        .status
        == 200
    {}
    let log_in = async |name: u32| {
        visitor
            .aside(&format!("$_SESSION['user'] = {name};"))
            .await
            .status
    };
    for name in 1..=60 {
        assert_eq!(log_in(name).await, 200, "{name}");
    }
    let stats = crate::support::handstamp_ok(&redis.url(), "stats --json");
    let sessions = serde_json::from_str::<serde_json::Value>(&stats).unwrap()["sessions"].as_u64();
    let keys: u64 = redis.cli("DBSIZE").trim().parse().unwrap();
    assert!(
        keys <= sessions.unwrap() * 2 + 60 + 3,
        "{keys} keys for {stats}"
    );
}

#[test]
fn a_script_can_read_another_session_through_its_subclass() {
    let folder = tempfile::tempdir().unwrap();
    let script = "session_set_save_handler(new class extends SessionHandler {
            function read($id): string { return parent::read('first'); } });
        session_id('first'); session_start(); $_SESSION['n'] = 1; session_commit();
        session_id('second'); session_start(); echo json_encode($_SESSION), session_id();";
    let path = format!("session.save_path={}", folder.path().display());
    assert_eq!(
        run(command_line().args(["-d", &path, "-r", script])),
        r#"{"n":1}second"#
    );
}

async fn a_script_can_end_an_old_session_but_not_spoil_it(app: App) {
    let browsers = before(&app, ["ann", "bob"]).await;
    let (server, visitor) = app.serve(&[&app.adopting()]);
    let [mut ann, mut bob] = browsers.map(|it| it.via(server.port));
    let mut admin = visitor.as_user("admin").await;
    let look = format!(
        "session_id('{}'); session_start(['read_and_close' => true]); echo count($_SESSION);",
        ann.php_id()
    );
    assert_eq!(admin.php(&look).await, "0");
    admin
        .php(&format!(
            "session_id('{}'); session_start(); session_destroy();",
            bob.php_id()
        ))
        .await;
    assert_eq!([ann.app_user().await, bob.app_user().await], ["ann", "-"]);
}
