//! Cookies in the hands of a download manager, and of a browser that has gone back in time.

use handstamp::{Config, TheftResponse};

use crate::support::{
    Backend::{self, Memory},
    Browser, KEY, Place, Story, captured_log, handstamp_ok, pause, secs,
    servers::{Front, last_released, probe, probe_from},
};

on_every_store!(
    a_passenger_that_is_left_behind_ends_nothing,
    a_browser_that_went_back_is_not_accused
);
on_each_front!(both_hold_for_a_server_of_this_front);

/// Ann's browser, with a key, and her phone.
async fn ann(backend: Backend) -> (Story, Browser, Browser) {
    let story = Story::with(backend, Config::new().idle_timeout(secs(86_400))).await;
    let ann = story.browser().firefox().logged_in("ann&remember=1").await;
    let phone = story.browser().logged_in("ann").await;
    (story, ann, phone)
}

/// Has the browser work until its ID is renewed, and the new one is pinned.
async fn renew(story: &Story, browser: &mut Browser) {
    let id = browser.id().to_owned();
    for seconds in [900, 1, 60, 600] {
        story.pass(seconds);
        assert_eq!(browser.me().await, "ann");
    }
    assert_ne!(browser.id(), id);
}

async fn a_passenger_that_is_left_behind_ends_nothing(backend: Backend) {
    let (story, mut ann, mut phone) = ann(backend).await;
    let mut passenger = ann.passenger();
    assert_eq!(passenger.me().await, "ann");
    renew(&story, &mut ann).await;
    assert_eq!(passenger.ok("GET /why").await, "obsolete");
    // Many apps end the session of whoever is not logged in.
    passenger
        .with("content-type", "application/json")
        .ok("POST /logout")
        .await;
    assert_eq!(story.events(), ["obsolete_id"; 2]);
    assert_eq!(
        [ann.me().await, ann.restarted().me().await, phone.me().await],
        ["ann"; 3]
    );
}

#[tokio::test]
async fn a_passenger_moves_nothing_on() {
    let (story, mut ann, _) = ann(Memory).await;
    let passenger = ann.passenger().with("content-type", "application/json");
    story.pass(3600);
    for line in ["GET /me", "POST /renew"] {
        let reply = passenger.send(line).await;
        assert_eq!(
            (reply.status, reply.cookies().len()),
            (200, 0),
            "{line} renews nothing"
        );
    }
    assert_eq!(passenger.restarted().me().await, "-", "it restores nothing");
    assert_eq!(
        ann.go("GET /me").await.cookies().len(),
        1,
        "what it has asked for has waited for the browser"
    );

    let (story, mut ann, _) = self::ann(Memory).await;
    story.pass(900);
    let mut with_new_id = ann.passenger();
    with_new_id.receive(&ann.send("GET /me").await);
    for _ in 0..3 {
        assert_eq!(with_new_id.me().await, "ann");
        assert_eq!(
            ann.passenger().send("GET /me").await.cookies().len(),
            0,
            "it is offered no ID"
        );
        story.pass(600);
    }
    assert_eq!(
        ann.me().await,
        "ann",
        "the new ID was never seen, so grace has not started"
    );
    assert_eq!(story.events(), [""; 0]);
}

#[tokio::test]
async fn only_a_browser_login_has_passengers() {
    let story = Story::with(Memory, Config::new().idle_timeout(secs(86_400))).await;
    let browser = story.browser().firefox();
    let script = browser.passenger().with("content-type", "application/json");
    for (starter, logger, then, is_browser_login) in [
        (&script, &browser, "GET /me", true),
        (&browser, &script, "GET /me", false),
        (
            &browser,
            &browser.with("sec-fetch-mode", ""),
            "GET /me",
            false,
        ),
        (&browser, &browser, "POST /replace", true),
        (&script, &script, "POST /replace", false),
        (&browser, &browser, "restart", true),
        (&script, &script, "restart", false),
    ] {
        let (mut anonymous, mut user, mut later) =
            (starter.clone(), logger.clone(), browser.clone());
        anonymous.ok("POST /set?k=a&v=b").await;
        user.jar = anonymous.jar;
        later.jar = user.logged_in("ann&remember=1").await.jar;
        match then {
            "restart" => later.restart(),
            line => drop(later.ok(line).await),
        }
        later.me().await;
        story.pass(900);
        let reply = later.passenger().send("GET /me").await;
        assert_eq!(
            (&reply.text[..], reply.cookies().is_empty()),
            ("ann", is_browser_login),
            "{then}"
        );
    }
}

async fn a_browser_that_went_back_is_not_accused(backend: Backend) {
    for change in ["GET /me", "POST /replace"] {
        let (story, mut ann, mut phone) = ann(backend).await;
        let oldest = ann.clone();
        renew(&story, &mut ann).await;
        let mut restored = ann.clone();
        ann.ok(change).await;
        story.keep(&mut ann).await;
        renew(&story, &mut ann).await;
        renew(&story, &mut ann).await;

        let tabs = [
            restored.send("GET /me"),
            restored.send("GET /me"),
            restored.send("GET /me"),
        ];
        for reply in futures_util::future::join_all(tabs).await {
            assert_eq!(reply.text, "ann", "{change}: the key restores the login");
            restored.receive(&reply);
        }
        let mut oldest = oldest.with("user-agent", "updated");
        oldest.jar.remove(KEY);
        assert_eq!(oldest.ok("GET /why").await, "obsolete");
        assert!(!story.events().contains(&"theft"));
        assert_eq!([restored.me().await, phone.me().await], ["ann"; 2]);

        assert_eq!(
            ann.ok("GET /why").await,
            "theft",
            "{change}: there were two holders after all"
        );
        assert_eq!([restored.me().await, phone.me().await], ["-"; 2]);
    }
}

#[tokio::test]
async fn going_back_takes_the_same_address_and_user_agent() {
    let config = Config::new()
        .idle_timeout(secs(86_400))
        .trusted_proxy("10.0.0.1");
    for (address, agent, thiefs_address, thiefs_agent, why) in [
        ("192.0.2.1", "Firefox", "192.0.2.1", "Firefox", "obsolete"),
        ("192.0.2.1", "Firefox", "192.0.2.1", "Chrome", "theft"),
        ("192.0.2.1", "Firefox", "192.0.2.2", "Firefox", "theft"),
        ("192.0.2.1", "", "192.0.2.1", "", "theft"),
    ] {
        let story = Story::with(Memory, config.clone()).await;
        let browser = story
            .browser()
            .firefox()
            .with("x-forwarded-for", address)
            .with("user-agent", agent);
        let mut ann = browser.logged_in("ann").await;
        let mut copy = ann
            .with("x-forwarded-for", thiefs_address)
            .with("user-agent", thiefs_agent);
        renew(&story, &mut ann).await;
        story.pass(3000);
        assert_eq!(
            ann.passenger().me().await,
            "ann",
            "a passenger is not taken for the last use"
        );
        assert_eq!(copy.ok("GET /why").await, why);
    }
}

#[tokio::test]
async fn the_log_names_innocent_causes_and_their_settings() {
    let log = captured_log();
    let config = Config::new()
        .idle_timeout(secs(86_400))
        .on_theft(TheftResponse::EndThisSession);
    let story = Story::with(Memory, config).await;
    for (agent, event) in [("WebView", "two parties"), ("Firefox", "after a crash")] {
        let mut ann = story
            .browser()
            .firefox()
            .with("user-agent", "Firefox")
            .logged_in("ann")
            .await;
        let mut copy = ann.with("user-agent", agent);
        renew(&story, &mut ann).await;
        copy.me().await;
        let log = log();
        let line = log.lines().find(|line| line.contains(event)).unwrap();
        let words = [
            "WebView",
            "second client",
            "replayed",
            "Config::on_theft",
            "Config::renew_every",
        ];
        assert!(words.iter().all(|word| line.contains(word)), "{line}");
        assert!(
            !["handstamp.", "session.regen", "Some("]
                .iter()
                .any(|word| line.contains(word)),
            "{line}"
        );
    }
}

/// A server of the last release reads what this one has stored.
async fn both_hold_for_a_server_of_this_front(front: Front) {
    let place = Place::new(Backend::Sqlite);
    let times = "GRACE=1 RENEW=3";
    let (server, old) = (
        probe(front, &place.url, times),
        probe_from(
            last_released,
            if front == Front::Php {
                front
            } else {
                Front::Rust
            },
            &place.url,
            times,
        ),
    );
    let mut ann = Browser::at(server.port).firefox().logged_in("ann").await;
    let (mut passenger, mut restored) = (ann.passenger(), ann.clone());
    assert_eq!(
        [passenger.me().await, ann.via(old.port).me().await],
        ["ann"; 2]
    );
    let mut ids = vec![ann.id().to_owned()];
    while ids.len() < 3 {
        pause(200).await;
        assert_eq!(ann.me().await, "ann");
        ids.extend(Some(ann.id().to_owned()).filter(|id| !ids.contains(id)));
    }
    assert_eq!([passenger.me().await, ann.me().await], ["-", "ann"]);
    assert_eq!(restored.me().await, "-");
    assert_eq!(
        handstamp_ok(&place.url, "incidents list"),
        "No incidents.\n"
    );
    assert_eq!(ann.me().await, "-");
    assert!(handstamp_ok(&place.url, "incidents list").contains("ann"));
    assert!(!handstamp_ok(&place.url, "stats --json").contains("\"unreadable\": 1"));
}

#[tokio::test]
async fn an_owner_whom_a_thief_has_left_behind_has_not_gone_back() {
    let config = Config::new().grace(secs(2)).renew_every(secs(6));
    let story = Story::with(Backend::Memory, config).await;
    let from = |agent| story.browser().firefox().with("user-agent", agent);
    let mut ann = from("hers").logged_in("ann").await;
    let mut thief = from("his");
    thief.jar.clone_from(&ann.jar);
    // All of this is over before any activity is due to be recorded.
    for _ in 0..12 {
        story.pass(1);
        assert_eq!(thief.me().await, "ann");
    }
    assert_eq!(ann.me().await, "-");
    assert!(story.events().contains(&"theft"));
}
