//! The example app and the cookie rules, in a real browser.

use std::process::Command;

use axum::{Router, routing::any};
use handstamp::{
    Config, CookieOptions, Csrf, Manager, Protect, SameSite, Session, SessionLayer, SessionMut,
};

use crate::support::{
    Backend, Browser, Place, Process, built,
    driver::{Chromium, other_site, serve},
    eventually, free_port, repository,
};

fn notes(place: &Place, port: u16, renew: &str) -> (Process, String) {
    let mut command = Command::new(built("examples/notes"));
    command
        .current_dir(place.folder.path())
        .env("PORT", port.to_string())
        .env("RENEW", renew)
        .env_remove("STORE");
    (
        Process::start(&mut command, port),
        format!("http://127.0.0.1:{port}"),
    )
}

async fn log_in(browser: &Chromium, url: &str, remember: bool) {
    browser.go(url).await;
    browser.fill("#name", "Ada <3").await;
    if remember {
        browser.fill("#remember", " ").await;
    }
    browser.click("#login", "Welcome, Ada <3.").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_example_keeps_notes_and_refuses_another_origin() {
    for template in
        std::fs::read_dir(repository("crates/handstamp/examples/notes/templates")).unwrap()
    {
        let text = std::fs::read_to_string(template.unwrap().path())
            .unwrap()
            .to_lowercase();
        assert!(!text.contains("csrf") && !text.contains("token"));
    }
    let place = Place::new(Backend::Memory);
    let port = free_port();
    let browser = Chromium::start().await;
    let (mut app, url) = notes(&place, port, "900");
    log_in(&browser, &url, true).await;
    assert_eq!(
        browser
            .script("return [document.cookie, document.forms[1][0].name]")
            .await,
        serde_json::json!(["", "text"])
    );
    let file = place.folder.path().join("notes.txt");
    std::fs::write(
        &file,
        "Water the plants\nBook the train to Köln\nForget this",
    )
    .unwrap();
    browser.fill("#file", file.to_str().unwrap()).await;
    browser.click("#import", "3 notes added.").await;
    browser.click("[data-delete]", "").await;
    eventually("fetch() has deleted it", async || {
        !browser.text().await.contains("Forget this")
    })
    .await;
    browser
        .fill("#text", "Try <script>alert(1)</script> in a note")
        .await;
    browser.click("#add", "Note added.").await;
    browser.screenshot("notes").await;

    let attacker = other_site(&format!("{url}/notes"), "<input name=text value=forged>").await;
    for host in ["127.0.0.1", "localhost"] {
        browser.go(&format!("http://{host}:{attacker}")).await;
        browser.click("#post", "came from another site").await;
    }
    app.kill();
    let _app = notes(&place, port, "900");
    let page = browser.go(&url).await;
    assert!(
        page.contains("Köln")
            && page.contains("<script>")
            && !["forged", "Forget", "added"]
                .iter()
                .any(|word| page.contains(word)),
        "{page}"
    );

    browser.client.delete_cookie("sid").await.unwrap();
    assert!(
        browser.go(&url).await.contains("Log out Ada"),
        "it is remembered"
    );
    browser.click("#logout", "You are logged out.").await;
    assert!(browser.go(&url).await.contains("Log in"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_second_profile_is_signed_out_and_then_found_out_as_a_thief() {
    let place = Place::new(Backend::Memory);
    let user = Chromium::start().await;
    // With the same address and user agent, it would pass for her own browser after a crash.
    let agent = "--user-agent=Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 Chrome/120.0.0.0 Safari/537.36";
    let other = Chromium::with_flags(
        std::sync::Arc::new(tempfile::tempdir().unwrap()),
        &[agent.into()],
    )
    .await;
    let port = free_port();
    let (app, url) = notes(&place, port, "900");
    log_in(&user, &url, false).await;
    log_in(&other, &url, true).await;
    assert_eq!(
        user.go(&format!("{url}/devices"))
            .await
            .matches("on Linux")
            .count(),
        2
    );
    user.screenshot("devices").await;
    user.click(".end", "That device is signed out.").await;
    assert!(
        other
            .go(&url)
            .await
            .contains("signed out from another device")
    );

    other
        .client
        .add_cookie(user.client.get_named_cookie("sid").await.unwrap())
        .await
        .unwrap();
    assert!(other.go(&url).await.contains("Your notes"));
    drop(app);
    let _app = notes(&place, port, "3");
    let found_out = async || !(user.go(&url).await + &other.go(&url).await).contains("Your notes");
    eventually("both are signed out", found_out).await;
    assert!(
        user.text()
            .await
            .contains("Someone else was using your session")
    );
    log_in(&user, &url, false).await;
    assert!(
        user.go(&format!("{url}/devices"))
            .await
            .contains("A copy of your session was in use")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn same_site_decides_what_another_sites_link_and_form_carry() {
    let browser = Chromium::start().await;
    for (same_site, by_link, by_form) in [
        (SameSite::Strict, "-", "-"),
        (SameSite::Lax, "ann", "-"),
        (SameSite::None, "ann", "ann"),
    ] {
        let config = Config::new()
            .cookie(CookieOptions::new().with_same_site(same_site))
            .csrf(Csrf::new().protect(Protect::None));
        let manager = Manager::builder()
            .url("memory:")
            .config(config)
            .open()
            .await
            .unwrap();
        let who = async |session: Session| {
            session.lock().await.unwrap().insert("seen", true).unwrap();
            format!("user {}", session.user().unwrap_or("-"))
        };
        let routes = Router::new()
            .route(
                "/in",
                any(async |mut session: SessionMut| session.login("ann").and(Ok("in"))),
            )
            .route("/", any(who));
        let url = format!(
            "http://localhost:{}/",
            serve(routes.layer(SessionLayer::new(manager))).await
        );
        let site = format!("http://127.0.0.1:{}", other_site(&url, "").await);
        browser.go(&format!("{url}in")).await;
        for (control, user) in [("#link", by_link), ("#post", by_form)] {
            browser.go(&site).await;
            browser.click(control, "user ").await;
            assert_eq!(
                browser.text().await,
                format!("user {user}"),
                "{same_site:?} {control}"
            );
        }
        assert_eq!(
            browser.go(&format!("{url}?again")).await,
            "user ann",
            "the cookie was not overwritten"
        );
        assert_eq!(browser.cookie("__Host-sid").await.len(), 64);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_example_lists_a_remembered_device_and_signs_it_out() {
    let place = Place::new(Backend::Memory);
    let (_app, url) = notes(&place, free_port(), "900");
    // A laptop on the example's store, whose session has idled out at once.
    let store = format!("sqlite:{}/sessions/notes.db", place.folder.path().display());
    let hasty = Config::new().idle_timeout(std::time::Duration::from_millis(1));
    let manager = Manager::builder()
        .url(store)
        .config(hasty)
        .open()
        .await
        .unwrap();
    let mut laptop = Browser::of(probe::routes(None).layer(SessionLayer::new(manager.clone())));
    laptop.ok("POST /login?user=Ada%20%3C3&remember=1").await;
    let browser = Chromium::start().await;
    log_in(&browser, &url, false).await;
    assert_eq!(
        browser
            .go(&format!("{url}/devices"))
            .await
            .matches("Remembered")
            .count(),
        1
    );
    browser.screenshot("remembered").await;
    browser.click(".end", "That device is signed out.").await;
    assert_eq!(manager.stats().await.unwrap().remember_keys, 0);
}
