//! Watch mode in PHP, against a PHP that has only `files`.

use fastrand::Rng;
use serde_json::json;

use super::{
    guard_harness::{App, FILES, ON, on_both_protocols},
    harness::{COUNT, serve},
};
use crate::support::{
    Browser, Sapi, handstamp_ok, pause, report_when, repository, servers::bare_php,
};

on_both_protocols!(
    old_sessions_and_ids_alone_open_as_before,
    a_login_with_a_replaced_id_logs_nobody_out,
    an_empty_session_from_another_site_is_kept,
    the_report_helps_with_user_key
);

const WATCH: &str = "handstamp.watch=On";

/// One holder's cookies, for Handstamp and for `files`.
type Pair = [Browser; 2];

/// Has a random holder make a random request on both sides.
async fn step(holders: &mut Vec<Pair>, random: &mut Rng, story: &mut String) {
    let index = random.usize(..holders.len());
    let (action, sender, keeps_reply) = (random.u8(..16), random.u8(..8), random.u8(..5) > 0);
    let statements = match action {
        0..3 => return holders.push(holders[index].clone()),
        3 => "session_regenerate_id(true); $_SESSION['user'] = 'ann';",
        4 => "session_regenerate_id(true);",
        5 if sender == 7 => "$_SESSION = []; session_destroy();",
        _ => "$_SESSION['n'] = ($_SESSION['n'] ?? 0) + 1;",
    };
    *story +=
        &format!("\nholder {index}, sender {sender}, keeps its reply: {keeps_reply}: {statements}");
    let script = format!("session_start(); {statements} echo json_encode($_SESSION);");
    let mut seen = Vec::new();
    let before = holders[index][1].jar.clone();
    for browser in &mut holders[index] {
        let mut from = match sender {
            0 | 1 => browser.with("sec-fetch-site", "cross-site"),
            2 => browser.passenger(),
            3 => browser.with("user-agent", "thief"),
            _ => browser.clone(),
        };
        // SameSite holds our cookie back, or a cache strips it.
        from.jar
            .retain(|name, _| !matches!(sender, 1 | 4) || !name.ends_with("-hs"));
        let reply = from.with("x-script", &script).send("POST /").await;
        if keeps_reply {
            browser.receive(&reply);
        }
        seen.push((reply.status, reply.text));
    }
    assert_eq!(seen[0], seen[1], "{story}");
    if statements.contains("session_destroy") {
        // A logout ends the whole login, so holders of its other IDs are an exception.
        let leaver = holders.swap_remove(index);
        holders.retain(|[_, files]| files.jar == before);
        holders.push(leaver);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn any_history_gets_what_files_would_give() {
    let common = "session.use_strict_mode=1\nsession.gc_probability=0";
    let hasty = "session.destroy_ttl=0.1\nsession.regenerate_id=0.25\nhandstamp.absolute_timeout=1\nhandstamp.max_sessions_per_user=1";
    let files = bare_php(Sapi::Fpm, &repository("tests/php"), &[common], &[]);
    let seeds = std::env::var("SEEDS").map_or(30, |count| count.parse().unwrap());
    for handler in ["", FILES] {
        let app = App::new(handler);
        let (_server, ours) = app.serve(&[ON, WATCH, common, hasty]);
        let start = [ours, Browser::at(files.port)].map(|browser| browser.firefox());
        let mut histories: Vec<_> = (0..seeds)
            .map(|seed| {
                (
                    vec![start.clone()],
                    Rng::with_seed(seed),
                    format!("{handler} seed {seed}"),
                )
            })
            .collect();
        for _ in 0..12 {
            for (holders, random, story) in &mut histories {
                // Requests in a row fall within the grace period, however slow a round is.
                for _ in 0..random.u8(1..5) {
                    step(holders, random, story).await;
                }
            }
            pause(80).await;
        }
        assert_eq!(app.command("incidents list"), "No incidents.\n");
    }
}

async fn a_login_with_a_replaced_id_logs_nobody_out(app: App) {
    let (_server, visitor) = app.serve(&[ON, WATCH]);
    for deletes in [true, false] {
        let mut first = visitor.as_user("ann").await;
        let mut second = first.clone();
        first
            .in_session(&format!("session_regenerate_id({deletes});"))
            .await;
        second
            .in_session(
                "session_regenerate_id(true); $_SESSION['user'] = 'ann'; handstamp_login('ann');",
            )
            .await;
        assert_eq!(
            [first.app_user().await, second.app_user().await],
            ["ann", "ann"],
            "deletes: {deletes}"
        );
    }
}

async fn an_empty_session_from_another_site_is_kept(app: App) {
    let (_server, mut visitor) = app.serve(&[ON, WATCH]);
    let script = "session_start(); echo session_id();";
    let reply = visitor
        .with("sec-fetch-site", "cross-site")
        .php_at("POST /", script)
        .await;
    visitor.receive(&reply);
    assert_eq!(visitor.php(script).await, reply.text);
}

async fn old_sessions_and_ids_alone_open_as_before(app: App) {
    let (_before, visitor) = app.serve_unprotected();
    let ann = visitor.as_user("ann").await;
    let store = format!(
        "handstamp.store=\"{}\"\nsession.save_path={}",
        app.store(),
        app.folder()
    );
    let (server, visitor) = app.serve(&[ON, WATCH, &store, "session.destroy_ttl=0.2"]);
    let (mut ann, mut bob) = (ann.via(server.port), visitor.as_user("bob").await);
    assert_eq!(ann.app_user().await, "ann", "no adoption is configured");

    let mut before = ann.clone();
    ann.in_session("session_regenerate_id();").await;
    pause(500).await;
    assert_eq!(
        before
            .in_session("echo $_SESSION['user'], ++$_SESSION['n'];")
            .await,
        "ann2"
    );
    assert_eq!(ann.with_only(ann.php_id()).app_user().await, "ann");

    let other = format!(
        "session_start(); session_commit(); session_id('{}'); session_start(); echo $_SESSION['user'];",
        ann.php_id()
    );
    let mut cookies_stay = bob.clone();
    assert_eq!(
        cookies_stay
            .php(&format!("{other} session_destroy();"))
            .await,
        "ann"
    );
    assert_eq!(cookies_stay.id(), bob.id());
    assert_eq!([ann.app_user().await, bob.app_user().await], ["-", "bob"]);
    app.command("sessions revoke --user bob");
    assert_eq!(bob.with_only(bob.php_id()).app_user().await, "-");
    let has = |app: &serde_json::Value, cause| {
        app["causes"]
            .as_array()
            .unwrap()
            .iter()
            .any(|it| it["cause"] == cause && it["watched"] == 1)
    };
    report_when(&app.store(), |app| {
        has(app, "missing_cookie") && has(app, "opened_by_id")
    })
    .await;
}

#[tokio::test]
async fn it_raises_no_warning_says_that_it_is_on_and_is_not_for_scripts() {
    let (server, user) = serve(&[WATCH, "session.csrf_error=E_WARNING"]);
    let script = format!(
        "set_error_handler(fn ($level, $message) => throw new ErrorException($message)); {COUNT}"
    );
    let reply = user
        .with("sec-fetch-site", "cross-site")
        .php_at("POST /", &script)
        .await;
    assert_eq!((reply.status, &reply.text[..]), (200, "1"));
    server
        .logs("watch mode has let this pass: a request failed the CSRF check")
        .await;
    server.logs("watch mode is on").await;
    let info = "$info = handstamp_info(); echo json_encode([$info['watching'], $info['protected'], ini_set('handstamp.watch', 0)]);";
    assert_eq!(user.clone().in_session(info).await, "[true,false,false]");
    assert!(
        user.clone()
            .in_session("phpinfo(INFO_MODULES);")
            .await
            .contains("no: watch mode is on")
    );
}

async fn the_report_helps_with_user_key(app: App) {
    let login = "session_regenerate_id(true); $_SESSION['user'] = (object) ['localName' => 'ann-the-user'];
        $_SESSION['tokens'] = ['f3a9c1d27be04a11' => ['use' => 'form']]; $_SESSION['packed'] = serialize([['theme' => 'dark']]);";
    let (server, mut user) = app.serve(&[ON, "handstamp.user_key=user.name"]);
    user.in_session("$_SESSION['language'] = 'en';").await;
    user.in_session(login).await;
    server.logs("handstamp.user_key has not matched").await;
    let help = report_when(&app.store(), |app| !app["user_key"].is_null()).await["user_key"].take();
    let suggestions = ["user.localName", "packed.*.theme", "tokens.*.use"];
    assert_eq!(
        help,
        json!({ "path": "user.name", "matched": false, "suggestions": suggestions })
    );
    let text = handstamp_ok(&app.store(), "report") + &server.log();
    assert!(
        text.contains("has never matched")
            && text.contains("handstamp.user_key=\"user.localName\""),
        "{text}"
    );
    assert!(
        !text.contains("ann-the-user") && !text.contains("f3a9c1"),
        "{text}"
    );

    drop(server);
    let (_server, mut user) = app.serve(&[ON, "handstamp.user_key=user.localName"]);
    user.in_session(login).await;
    report_when(&app.store(), |app| {
        app["user_key"] == json!({ "path": "user.localName", "matched": true, "suggestions": [] })
    })
    .await;
}
