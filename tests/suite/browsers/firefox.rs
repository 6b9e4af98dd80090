//! Real Firefox, under a host name: a login, renewals, a forged form, and a crash. The app's clock is virtual.

use std::{fs, path::Path};

use axum::{
    Router,
    response::Html,
    routing::{get, post},
};
use handstamp::{Config, Error, Session, SessionLayer, SessionMut};

use crate::support::{
    Backend, Https, Story,
    driver::{PLAIN_HOST, other_site, serve},
    eventually,
    firefox::Firefox,
    pause, secs,
};

async fn app(config: Config) -> (Story, u16) {
    let story = Story::with(Backend::Memory, config.idle_timeout(secs(86_400))).await;
    let page = async |session: Session| {
        let (user, notes) = (
            session.user().unwrap_or("nobody"),
            session.get::<u32>("n").unwrap().unwrap_or(0),
        );
        Html(format!(
            "<meta name=referrer content=no-referrer><p>{user} has {notes}</p>\
             <form method=post action=/in><button id=in>In</button></form>\
             <form method=post action=/add><button id=add>Add</button></form>"
        ))
    };
    let log_in = async |mut session: SessionMut| {
        session
            .login("ann")
            .and(session.remember(true))
            .and(Ok("logged in"))
    };
    let add = async |mut session: SessionMut| -> Result<&str, Error> {
        let notes = session.get::<u32>("n")?.unwrap_or(0);
        session.insert("n", notes + 1).and(Ok("added"))
    };
    let routes = Router::new()
        .route("/", get(page))
        .route("/in", post(log_in))
        .route("/add", post(add));
    let port = serve(routes.layer(SessionLayer::new(story.manager.clone()))).await;
    (story, port)
}

/// Has the ID renewed, and the new one kept and pinned.
fn work_through_a_renewal(story: &Story, firefox: &mut Firefox, url: &str, cookie: &str) {
    let id = firefox.cookie(cookie);
    for seconds in [900, 1, 60, 600] {
        story.pass(seconds);
        assert!(firefox.go(url).starts_with("ann has"));
    }
    assert_ne!(firefox.cookie(cookie), id);
}

#[tokio::test(flavor = "multi_thread")]
async fn it_logs_in_renews_and_refuses_a_forgery() {
    let profile = tempfile::tempdir().unwrap();
    let mut firefox = Firefox::start(profile.path());
    for (config, cookie) in [
        (Config::new(), "__Host-sid"),
        (Config::new().insecure_http_for_development(), "sid"),
    ] {
        let (story, port) = app(config).await;
        let front = Https::before(port);
        let url = match cookie {
            "sid" => format!("http://{PLAIN_HOST}:{port}/"),
            _ => format!("https://{PLAIN_HOST}:{}/", front.proxy.port),
        };
        firefox.go(&url);
        firefox.click("#in", "logged in").await;
        firefox.go(&url);
        work_through_a_renewal(&story, &mut firefox, &url, cookie);
        firefox.click("#add", "added").await;
        firefox.go(&format!(
            "http://other.test:{}/",
            other_site(&format!("{url}add"), "").await
        ));
        firefox.click("#post", "came from another site").await;
        assert!(firefox.go(&url).starts_with("ann has 1"));
        assert_eq!(story.events(), ["csrf_failure"]);
    }
}

/// The session-restore file, once it has been written after this moment's cookies were set.
async fn saved(file: &Path, firefox: &mut Firefox, url: &str) -> Vec<u8> {
    for round in 0..3 {
        let before = fs::read(file).ok();
        firefox.go(&format!("{url}?{round}"));
        eventually("Firefox has saved its session", async || {
            fs::read(file).is_ok_and(|now| Some(now) != before)
        })
        .await;
    }
    fs::read(file).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_crash_that_restores_old_cookies_accuses_nobody() {
    let (story, port) = app(Config::new()).await;
    let front = Https::before(port);
    let url = format!("https://{PLAIN_HOST}:{}/", front.proxy.port);
    let mut phone = story.browser().logged_in("ann").await;
    let profile = tempfile::tempdir().unwrap();
    let backups = profile.path().join("sessionstore-backups");
    let mut firefox = Firefox::start(profile.path());
    firefox.go(&url);
    firefox.click("#in", "logged in").await;
    firefox.go(&url);
    firefox.click("#add", "added").await;
    let early = saved(&backups.join("recovery.jsonlz4"), &mut firefox, &url).await;
    for _ in 0..2 {
        work_through_a_renewal(&story, &mut firefox, &url, "__Host-sid");
    }
    // Cookies with a lifetime, such as the key, are written a moment after they are set.
    pause(500).await;
    firefox.kill();
    // An idle Firefox writes the file only once an hour, which the virtual clock cannot bring about.
    fs::write(backups.join("recovery.jsonlz4"), early).unwrap();

    let mut firefox = Firefox::start(profile.path());
    assert!(
        firefox.go(&url).starts_with("ann has 0"),
        "the key has started a new session"
    );
    assert_eq!(story.events(), ["obsolete_id"], "the old ID was restored");
    assert_eq!(phone.me().await, "ann");
}
