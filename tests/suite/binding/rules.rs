//! The rules of device binding, on a virtual clock.

use std::sync::atomic::Ordering::SeqCst;

use axum::{
    Router,
    routing::{get, post},
};
use handstamp::{AtCap, Config, CookieOptions, DeviceBinding, Error, Manager, Session, SessionMut};
use serde_json::json;

use crate::support::{
    Backend, Browser, Story, captured_log,
    device::{Device, encode, quoted},
    handstamp, secs,
};

const OFFER: &str = "secure-session-registration";

on_every_store!(a_copied_jar_stops_working_by_itself);

fn config() -> Config {
    Config::new().bind_to_device(DeviceBinding::new())
}

async fn story() -> Story {
    Story::with(Backend::Memory, config()).await
}

fn browser(story: &Story) -> Browser {
    let bound = async |session: Session| session.require_device_bound().map(str::to_owned);
    let act = async |mut session: SessionMut| -> Result<(), Error> { session.assume_user("bob") };
    story.browser_with(
        Router::new()
            .route("/bound", get(bound))
            .route("/act", post(act)),
    )
}

/// Returns the logged-in user, after following at most one redirect.
async fn who(browser: &mut Browser) -> String {
    let first = browser.go("GET /me").await;
    if first.status == 307 {
        browser.me().await
    } else {
        first.text
    }
}

async fn a_copied_jar_stops_working_by_itself(backend: Backend) {
    let story = Story::with(backend, config()).await;
    for mut device in [Device::new(), Device::with_rsa()] {
        let mut ann = device.log_in(&browser(&story), "ann&remember=1").await;
        assert_eq!(story.events(), ["device_bound"]);
        let mut thief = ann.clone();
        assert_eq!(ann.without_proof().ok("GET /why").await, "proof_missing");
        story.pass(599);
        assert_eq!(thief.me().await, "ann");
        story.pass(1);
        let again = thief.go("GET /me?a=1").await;
        assert_eq!((again.status, again.header("location")), (307, "/me?a=1"));
        story.calls();
        assert_eq!([thief.me().await, thief.restarted().me().await], ["-", "-"]);
        let calls = story.calls();
        assert!(!calls.is_empty());
        assert!(
            calls.iter().all(|&call| call == "load"),
            "the key is not spent"
        );
        for attempt in ["/logout", "/logout-others", "/login?user=mallory"] {
            thief.clone().go(&format!("POST {attempt}")).await;
            thief.restarted().go(&format!("POST {attempt}")).await;
        }

        device.refresh(&mut ann).await;
        assert_eq!(ann.ok("GET /bound").await, "ann");
        // The owner's cookies change. The thief's copy becomes obsolete, but without a proof it raises no alarm.
        for _ in 0..3 {
            ann.restart();
            device.refresh(&mut ann).await;
            assert_eq!(ann.ok("GET /bound").await, "ann");
            story.keep(&mut ann).await;
            story.pass(700);
        }
        assert_eq!([thief.me().await, thief.restarted().me().await], ["-", "-"]);
        device.refresh(&mut ann).await;
        assert_eq!(
            [ann.without_proof().me().await, ann.me().await],
            ["-", "ann"]
        );
        let events = story.events();
        assert!(!events.is_empty());
        assert!(events.iter().all(|&event| event == "proof_missing"));
    }
}

#[tokio::test]
async fn a_refresh_writes_nothing_and_a_request_reads_once() {
    let story = story().await;
    let mut device = Device::new();
    let mut ann = device.log_in(&browser(&story), "ann").await;
    story.calls();
    device.refresh(&mut ann).await;
    assert_eq!(story.calls(), ["load", "list", "load", "list"]);
    ann.me().await;
    assert_eq!(story.calls(), ["load"]);
}

#[tokio::test]
async fn a_browser_without_it_works_as_before() {
    let story = story().await;
    let mut ann = browser(&story).logged_in("ann&remember=1").await;
    assert_eq!(ann.go("GET /bound").await.status, 403);
    story.pass(120);
    assert_eq!(ann.me().await, "ann");
    story.calls();
    assert_eq!(
        (ann.me().await, story.calls()),
        ("ann".into(), vec!["load"])
    );
    story.pass(7200);
    ann.restart();
    assert_eq!((ann.me().await, story.events()), ("ann".into(), vec![]));
}

#[tokio::test]
async fn a_binding_counts_only_once_its_proof_has_come_back() {
    let story = story().await;
    let mut ann = browser(&story).with("sec-fetch-dest", "document");
    let login = ann.go("POST /login?user=ann&remember=1").await;
    let registered = Device::new().register(&ann, &login).await;
    story.pass(400);
    assert_eq!([ann.me().await, ann.restarted().me().await], ["ann", "ann"]);

    let mut ann = ann.stranger();
    let login = ann.go("POST /login?user=ann").await;
    let registered_anew = Device::new().register(&ann, &login).await;
    ann.receive(&registered);
    let mut early = ann.clone();
    ann.receive(&registered_anew);
    ann.me().await;
    // A request that was sent before the proof arrived is redirected once, and only once.
    let again = early.go("POST /set?k=a&v=1").await;
    assert_eq!(
        (again.status, again.header("location")),
        (307, "/set?k=a&v=1")
    );
    ann.receive(&again);
    assert_eq!([ann.me().await, early.me().await], ["ann", "-"]);
}

#[tokio::test]
async fn only_a_login_offers_and_its_key_is_never_replaced() {
    let story = story().await;
    let mut ann = browser(&story);
    let (mut device, mut thiefs) = (Device::new(), Device::new());
    let login = ann.go("POST /login?user=ann&remember=1").await;
    let registered = device.register(&ann, &login).await;
    assert_eq!(thiefs.register(&ann, &login).await.status, 400);
    ann.receive(&registered);
    for step in [
        "GET /me",
        "POST /replace",
        "POST /renew",
        "POST /login?user=ann",
        "POST /logout-others",
        "POST /act",
    ] {
        assert_eq!(ann.go(step).await.header(OFFER), "", "{step}");
        assert_eq!(ann.without_proof().me().await, "-", "{step}");
        assert_eq!(ann.restarted().me().await, "-", "{step}");
        story.pass(1);
        device.refresh(&mut ann).await;
        ann.ok("GET /bound").await;
    }
    let late = ann.go("POST /login?user=cy").await;
    story.pass(60);
    assert_eq!(thiefs.register(&ann, &late).await.status, 400);
    assert_eq!(ann.me().await, "cy");
}

#[tokio::test]
async fn a_wrong_token_gets_no_proof() {
    let story = story().await;
    let (mut device, mut other) = (Device::new(), Device::with_rsa());
    let ann = device.log_in(&browser(&story), "ann").await;
    let bob = other.log_in(&browser(&story), "bob").await;
    let stale = device.challenge(&ann).await;
    story.pass(60);
    let fresh = device.challenge(&ann).await;
    let claims = json!({ "jti": fresh });
    let header = |key: &str, value| {
        let mut header = device.header();
        header[key] = value;
        device.sign_with(&header, &claims)
    };
    let unsigned = [json!({ "alg": "none", "typ": "dbsc+jwt" }), claims.clone()]
        .map(|it| encode(it.to_string()));
    for (token, status) in [
        (unsigned.join(".") + ".", 400),
        (header("alg", "none".into()), 400),
        (header("alg", "RS256".into()), 400),
        (header("typ", "JWT".into()), 400),
        (header("padding", "x".repeat(4096).into()), 400),
        (Device::new().sign(&fresh), 400),
        (other.sign(&fresh), 400),
        (device.sign(&stale), 403),
        (device.sign(&other.challenge(&bob).await), 403),
        (device.sign(&ann.jar["__Host-sid-proof"]), 403),
    ] {
        let reply = device.answer(&ann, &token).await;
        assert_eq!(
            (reply.status, reply.cookies().len()),
            (status, 0),
            "{reply:?}"
        );
        assert_eq!(story.events().last(), Some(&"binding_refused"));
    }
    // A token that is sent again buys no more time.
    let good = device.sign_with(
        &device.header(),
        &json!({ "jti": fresh, "aud": "https://app.example" }),
    );
    story.pass(50);
    assert!(device.answer(&ann, &good).await.cookies()[0].ends_with("Max-Age=550"));
}

#[tokio::test]
async fn an_outage_or_a_spent_quota_ends_nothing() {
    let story = story().await;
    let mut device = Device::new();
    let mut ann = device
        .log_in(&browser(&story), "ann&remember=1")
        .await
        .without_proof();
    story.store.down.store(true, SeqCst);
    assert_eq!(device.answer(&ann, "").await.status, 503);
    story.store.down.store(false, SeqCst);
    for (why, status) in [
        ("server_error", 503),
        ("unreachable", 503),
        ("quota_exceeded", 200),
    ] {
        let skipped = ann.with(
            "secure-session-skipped",
            format!("{why};session_identifier=\"s\""),
        );
        for browser in [skipped.clone(), skipped.restarted()] {
            let reply = browser.send("GET /me").await;
            assert_eq!((reply.status, reply.cookies().len()), (status, 0));
            assert_ne!(reply.text, "ann");
        }
    }
    let mut anew = ann.clone();
    anew.ok("POST /login?user=ann").await;
    device.refresh(&mut ann).await;
    assert_eq!([anew.me().await, ann.me().await], ["ann", "ann"]);
}

#[tokio::test]
async fn an_upload_that_outlasts_its_proof_is_sent_round_once() {
    let story = story().await;
    let mut device = Device::new();
    let ann = device.log_in(&browser(&story), "ann").await;
    let mut uploader = ann.with("content-length", "2000000");
    story.pass(700);
    assert_eq!(uploader.go("GET /me").await.status, 307);
    device.refresh(&mut uploader).await;
    assert_eq!(uploader.clone().me().await, "ann");
    story.pass(700);
    assert_eq!(uploader.go("GET /me").await.status, 409);
}

#[tokio::test]
async fn a_lost_binding_does_not_use_up_the_cap() {
    let capped = config().max_sessions_per_user(1, AtCap::RefuseNewest);
    let story = Story::with(Backend::Memory, capped).await;
    let bound = Device::new().log_in(&browser(&story), "ann").await;
    assert_eq!(
        bound.stranger().go("POST /login?user=ann").await.status,
        403
    );
    let mut lost = bound.without_proof();
    lost.ok("POST /login?user=ann").await;
    assert_eq!([lost.me().await, bound.clone().me().await], ["ann", "-"]);
}

#[tokio::test]
async fn an_obsolete_id_without_a_proof_ends_nothing() {
    let story = story().await;
    let mut device = Device::new();
    let mut ann = device.log_in(&browser(&story), "ann").await;
    let mut thief = ann.without_proof();
    ann.ok("POST /remember").await;
    ann.restart();
    device.refresh(&mut ann).await;
    story.keep(&mut ann).await;
    story.pass(300);
    assert_eq!([thief.me().await, ann.me().await], ["-", "ann"]);
}

#[tokio::test]
async fn the_refresh_path_is_not_the_one_that_a_proxy_passes_on() {
    let story = story().await;
    let (mut ann, device) = (browser(&story), Device::new());
    let login = ann.go("POST /login?user=ann").await;
    let offer = login.header(OFFER);
    let sender = ann.with(
        "secure-session-response",
        device.sign(quoted(offer, "challenge=")),
    );
    let reply = sender
        .send(&format!("POST /inner{}", quoted(offer, "path=")))
        .await;
    assert!(
        reply.text.contains("\"/_handstamp?handstamp-refresh="),
        "{reply:?}"
    );
}

#[tokio::test]
async fn a_site_has_one_identifier_however_its_logins_arrive() {
    let story = story().await;
    let mut identifiers = Vec::new();
    for origin in ["http://app.test", "https://app.test"] {
        let mut device = Device::new();
        let ann = browser(&story).with("host", "app.test");
        device
            .log_in(
                &ann.with("origin", origin)
                    .with("sec-fetch-site", "same-origin"),
                "ann",
            )
            .await;
        identifiers.push(device.instructions["session_identifier"].clone());
    }
    assert!(identifiers[0].is_string());
    assert_eq!(identifiers[0], identifiers[1]);
}

#[tokio::test]
async fn a_late_registration_follows_a_replacement_but_not_a_later_login() {
    let story = story().await;
    for (next, status) in [
        ("/replace", 200),
        ("/login?user=ann", 400),
        ("/login?user=bob", 400),
    ] {
        let mut ann = browser(&story);
        let login = ann.go("POST /login?user=ann").await;
        ann.ok(&format!("POST {next}")).await;
        assert_eq!(
            Device::new().register(&ann, &login).await.status,
            status,
            "{next}"
        );
    }
}

#[tokio::test]
async fn the_binding_ends_with_its_login() {
    let story = story().await;
    let mut device = Device::new();
    let mut ann = device.log_in(&browser(&story), "ann&remember=1").await;
    story.pass(29 * 86_400);
    story.manager.collect_garbage(drop).await.unwrap();
    assert!(story.manager.sessions_of("ann").await.unwrap()[0].is_device_bound());
    device.refresh(&mut ann).await;
    assert_eq!(who(&mut ann).await, "ann");
    ann.ok("POST /logout").await;
    let end = device.answer(&ann, "").await;
    assert_eq!(
        (end.status, &end.text[..]),
        (200, r#"{"session_identifier":"asked","continue":false}"#)
    );
    let first = device.instructions["session_identifier"].clone();
    assert_eq!(
        device.log_in(&ann, "bob").await.ok("GET /bound").await,
        "bob"
    );
    assert_eq!(device.instructions["session_identifier"], first);
    device
        .log_in(&ann.with("host", "other.example"), "bob")
        .await;
    assert_ne!(device.instructions["session_identifier"], first);
}

#[tokio::test]
async fn the_command_shows_it_and_the_log_keeps_its_secrets() {
    let log = captured_log();
    let story = Story::with(Backend::Sqlite, config()).await;
    let ann = Device::new().log_in(&browser(&story), "ann").await;
    ann.without_proof().me().await;
    browser(&story).logged_in("bob").await;
    let run = |words| handstamp(&story.place.url, words).1;
    assert!(run("sessions list").contains("BOUND"));
    assert!(run("sessions list --user ann --json").contains(r#""bound": true"#));
    assert!(run("sessions list --user bob --json").contains(r#""bound": false"#));
    assert!(run("stats --json").contains(r#""device_bound": 1"#));
    assert!(log().contains("proof_missing") && !log().contains(&ann.jar["__Host-sid-proof"]));
}

#[tokio::test]
async fn its_settings_are_checked() {
    let open = async |binding| {
        Manager::builder()
            .url("memory:")
            .config(Config::new().bind_to_device(binding))
            .open()
            .await
    };
    let plain = DeviceBinding::new;
    for (binding, cause) in [
        (plain().proof_life(secs(0)), "life"),
        (plain().refresh_path("refresh"), "must start with /"),
        (plain().refresh_path("/index.php?refresh"), "no query"),
        (plain().refresh_path("/"), "ever asking"),
        (plain().registration_path("/key"), "needs a refresh path"),
    ] {
        assert!(
            open(binding).await.unwrap_err().to_string().contains(cause),
            "{cause}"
        );
    }
    let log = captured_log();
    open(plain().proof_life(secs(300))).await.unwrap();
    assert_eq!(log(), "");
    open(plain().proof_life(secs(299))).await.unwrap();
    assert!(log().contains("under 300 s"));
    let both = Config::new().idle_timeout(secs(86_400));
    Story::with(
        Backend::Memory,
        both.bind_to_device(plain().proof_life(secs(299))),
    )
    .await;
    assert!(log().contains("longer than the absolute limit"));

    let paths = plain().refresh_path("/a/proof").registration_path("/a/key");
    let story = Story::with(Backend::Memory, Config::new().bind_to_device(paths)).await;
    let login = story.browser().go("POST /login?user=ann").await;
    assert!(quoted(login.header(OFFER), "path=").starts_with("/a/key?"));
    let registered = Device::new().register(&story.browser(), &login).await;
    assert!(registered.text.contains(r#""/a/proof?"#));

    let shared = config().cookie(CookieOptions::new().with_domain("example"));
    for config in [shared, Config::new()] {
        let story = Story::with(Backend::Memory, config).await;
        assert_eq!(
            story
                .browser()
                .go("POST /login?user=ann")
                .await
                .header(OFFER),
            ""
        );
    }
}
