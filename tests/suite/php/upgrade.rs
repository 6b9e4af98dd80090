//! A server of the last release on the same store, during a rolling upgrade, and what apps have stored.

use std::{
    fs,
    os::unix::fs::{DirBuilderExt, PermissionsExt},
    path::Path,
};

use handstamp_core::{format, report::counts};
use serde_json::Value;

use super::guard_harness::{App, ON, on_both_protocols};
use crate::support::{Browser, pause, repository, servers::last_released};

on_both_protocols!(
    both_releases_serve_the_same_sessions,
    both_releases_adopt_each_id_once,
    the_fixture_of_an_app_opens
);

async fn both_releases_serve_the_same_sessions(app: App) {
    let lines = [ON, "session.destroy_ttl=0.5"];
    let (old, _) = app.serve_release(&last_released("libhandstamp_php.so"), &lines);
    let (new, visitor) = app.serve(&lines);
    for (user, ports) in [("ann", [old.port, new.port]), ("bob", [new.port, old.port])] {
        let mut browser = visitor.via(ports[0]).as_user(user).await;
        browser.in_session("handstamp_remember();").await;
        let mut count = 1;
        for change in [
            "",
            "handstamp_renew();",
            "session_regenerate_id(true);",
            "echo ''; flush();",
        ] {
            for port in ports.into_iter().rev() {
                count += 1;
                browser = browser.via(port);
                let script = format!(
                    "{change} echo handstamp_user(), ++$_SESSION['n'], count(handstamp_sessions());"
                );
                assert_eq!(
                    browser.in_session(&script).await,
                    format!("{user}{count}1"),
                    "{change}"
                );
            }
        }
        browser.restart();
        browser = browser.via(ports[1]);
        assert_eq!(browser.in_session("echo handstamp_user();").await, user);
        let mut other = visitor.via(ports[0]).as_user(user).await;
        other.in_session("handstamp_revoke_others();").await;
        assert_eq!(browser.in_session("echo handstamp_user();").await, "");
    }
    assert_eq!(app.command("incidents list --json").trim(), "[]");
}

async fn both_releases_adopt_each_id_once(app: App) {
    let (server, visitor) = app.serve_unprotected();
    let browsers = [visitor.as_user("ann").await, visitor.as_user("bob").await];
    let barred = visitor.as_user("cy").await;
    drop(server);
    let lines = [&app.adopting(), "session.destroy_ttl=2"];
    let (old, _) = app.serve_release(&last_released("libhandstamp_php.so"), &lines);
    let (new, _) = app.serve(&lines);
    let mut adopted = Vec::new();
    for (browser, (user, first, second)) in browsers
        .iter()
        .zip([("ann", &old, &new), ("bob", &new, &old)])
    {
        let mut tab = browser.via(first.port);
        assert_eq!(
            [
                tab.app_user().await,
                browser.via(second.port).app_user().await
            ],
            [user; 2]
        );
        adopted.push((user, tab.via(second.port), browser.via(second.port)));
    }
    pause(2100).await;
    for (user, mut tab, mut copy) in adopted {
        assert_eq!([copy.app_user().await, tab.app_user().await], ["-", user]);
    }
    app.command("sessions revoke --user cy");
    // The last release knew no bars for files.
    let port = if app.is_plain() { new.port } else { old.port };
    assert_eq!(barred.via(port).app_user().await, "-");
}

/// The settings that the fixture was made with. Its limits are ten years, the longest possible, because PHP runs on the real clock.
const OF_FIXTURE: &str =
    "handstamp.app=shop\nsession.gc_maxlifetime=315360000\nsession.destroy_ttl=0.5
handstamp.absolute_timeout=315360000\nhandstamp.remember_for=315360000";

/// Puts a fixture's store and files in place. It returns what gives a browser the cookies of that name.
fn install(app: &App, fixture: &str) -> impl Fn(&Browser, &str) -> Browser + use<> {
    let read = |name: &str| {
        fs::read_to_string(repository("tests/fixtures").join(fixture).join(name)).unwrap()
    };
    let protocol = if app.is_plain() { "handler" } else { "guard" };
    let facts = serde_json::from_str::<Value>(&read("browsers.json")).unwrap()[protocol].take();
    let folder = Path::new(app.folder());
    for (name, content) in facts["files"].as_object().unwrap() {
        fs::write(folder.join(name), content.as_str().unwrap()).unwrap();
    }
    fs::DirBuilder::new()
        .mode(0o700)
        .create(folder.join("ours"))
        .unwrap();
    let store = rusqlite::Connection::open(folder.join("ours/app.db")).unwrap();
    store
        .execute_batch(&read(&format!("{protocol}.sql")))
        .unwrap();
    drop(store);
    fs::set_permissions(
        folder.join("ours/app.db"),
        fs::Permissions::from_mode(0o600),
    )
    .unwrap();
    move |visitor, name| {
        let mut browser = visitor.clone();
        browser.jar = serde_json::from_value(facts[name].clone()).unwrap();
        browser
    }
}

async fn the_fixture_of_an_app_opens(app: App) {
    let with = install(&app, "apps-v1");
    let (_blog, visitor) = app.serve(&[&app.adopting(), OF_FIXTURE, "handstamp.app=blog"]);
    for name in ["adopted", "key"] {
        assert_eq!(
            with(&visitor, name)
                .in_session("echo handstamp_user();")
                .await,
            "",
            "{name}"
        );
    }
    let (_shop, visitor) = app.serve(&[&app.adopting(), OF_FIXTURE]);
    for (name, user) in [
        ("adopted", "ann"),
        ("old ID", "-"),
        ("barred", "-"),
        ("not yet adopted", "cy"),
    ] {
        assert_eq!(with(&visitor, name).app_user().await, user, "{name}");
    }
    assert_eq!(
        with(&visitor, "key")
            .in_session("echo handstamp_user();")
            .await,
        "di"
    );
    assert!(app.command("sessions list --user ann").contains("shop"));
}

#[tokio::test]
async fn the_fixture_of_a_live_site_opens() {
    let app = App::new("");
    let with = install(&app, "live-sites-v1");
    // The report would have forgotten these counts by now.
    let counts: Vec<u8> = (rusqlite::Connection::open(Path::new(app.folder()).join("ours/app.db"))
        .unwrap())
    .query_row(
        "SELECT data FROM records WHERE key = ?",
        [counts::handle().as_bytes()],
        |row| row.get(0),
    )
    .unwrap();
    let counts: counts::Counts = format::decode(&counts).unwrap();
    let causes = &counts.of("shop").unwrap().causes;
    let forged = causes
        .iter()
        .find(|it| it.name == "csrf_cross_site")
        .unwrap();
    assert_eq!(
        (forged.acted, &forged.samples[0].origin[..]),
        (1, "https://evil.example")
    );

    let (_server, visitor) = app.serve(&[ON, OF_FIXTURE]);
    let visitor = visitor.firefox();
    let renewal = with(&visitor, "widened")
        .php_at("GET /", "session_start(); handstamp_renew();")
        .await;
    assert!(
        renewal
            .cookies()
            .iter()
            .any(|line| line.contains("-hs=") && line.contains("SameSite=None")),
        "{renewal:?}"
    );
    assert_eq!(with(&visitor, "gone back").app_user().await, "-");
    assert_eq!(with(&visitor, "newer").passenger().app_user().await, "-");
    assert_eq!(app.command("incidents list"), "No incidents.\n");
    with(&visitor, "newer").app_user().await;
    assert!(app.command("incidents list").contains("bob"));
}
