//! The settings, steps and checks that the tests of all apps share.

use crate::support::{
    Process,
    driver::{Chromium, other_site},
    eventually, pause,
};

pub(super) const LINES: [&str; 2] = ["session.destroy_ttl=2", "session.regenerate_id=5"];

pub(super) fn extensions(names: &str) -> String {
    names
        .split(' ')
        .map(|name| format!("extension={name}\n"))
        .collect()
}

/// Has the open page's own scripts keep the session busy until its ID has changed twice.
pub(super) async fn work_through_renewals(browser: &Chromium, cookie: &str, request: &str) {
    let name = browser.cookie(cookie).await;
    for _ in 0..2 {
        let id = browser.cookie(&format!("{cookie}-hs")).await;
        let renewed = async || {
            assert_eq!(browser.script(&format!("return {request}")).await, 200);
            pause(300).await;
            browser.cookie(&format!("{cookie}-hs")).await != id
        };
        eventually("the ID is renewed", renewed).await;
    }
    assert_eq!(browser.cookie(cookie).await, name, "session_id() stays");
}

pub(super) async fn forge(browser: &Chromium, target: &str, fields: &str) {
    browser
        .go(&format!(
            "http://127.0.0.1:{}",
            other_site(target, fields).await
        ))
        .await;
    browser.click("#post", "came from another site").await;
}

pub(super) fn assert_no_alarm(server: &Process) {
    let log = server.log();
    assert!(
        !["obsolete", "two parties", "SIGSEGV", "not protected"]
            .iter()
            .any(|word| log.contains(word)),
        "{log}"
    );
}
