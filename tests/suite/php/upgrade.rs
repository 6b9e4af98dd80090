//! A server of the last release on the same store, during a rolling upgrade.

use super::guard_harness::{App, ON, on_both_protocols};
use crate::support::{pause, servers::last_released};

on_both_protocols!(
    both_releases_serve_the_same_sessions,
    both_releases_adopt_each_id_once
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
