//! The replies and log lines for refused requests, and the warnings about settings that have no effect.

use axum::{
    Router,
    routing::{get, post},
};
use handstamp::{Config, Error, Session, SessionLayer, SessionMut, testing::Client};

use crate::support::{Backend::Memory, Story, captured_log, secs};

#[tokio::test(start_paused = true)]
async fn a_refusal_names_its_path_cause_and_setting() {
    let log = captured_log();
    let routes = Router::new()
        .route(
            "/user",
            get(async |session: Session| session.require_user().map(drop)),
        )
        .route(
            "/big",
            post(async |mut session: SessionMut| session.insert("a", "x".repeat(200))),
        )
        .route(
            "/twice",
            post(async |session: Session, _: SessionMut| session.lock().await.map(drop)),
        )
        .route(
            "/own",
            get(async || (axum::http::StatusCode::IM_A_TEAPOT, Error::NotLoggedIn)),
        );
    let story = Story::with(Memory, Config::new().max_session_size(100)).await;
    let api = story
        .browser_with(routes)
        .with("accept", "application/problem+json, */*");
    let other_port = api
        .with("sec-fetch-site", "same-site")
        .with("origin", "https://app.example:5173");
    for (browser, line, status, words) in [
        (
            &api,
            "GET /user?secret=1",
            401,
            ["path=\"/user\"", "not logged in", "RequireLogin"],
        ),
        (
            &api,
            "GET /own",
            418,
            ["path=\"/own\"", "not logged in", "RequireLogin"],
        ),
        (
            &api,
            "POST /big",
            413,
            ["path=\"/big\"", "limit of 100", "max_session_size"],
        ),
        (
            &api,
            "POST /twice",
            500,
            ["path=\"/twice\"", "holds the session's lock", "lock_wait"],
        ),
        (
            &other_port,
            "POST /set",
            403,
            [
                "path=\"/set\"",
                "origin=\"https://app.example:5173\"",
                "trusted_origin",
            ],
        ),
    ] {
        let before = log().len();
        let reply = browser.send(line).await;
        assert_eq!(
            (reply.status, reply.header("content-type")),
            (status, "application/json")
        );
        assert!(
            !reply.text.contains("::") && reply.text.starts_with('{'),
            "{reply:?}"
        );
        let told = &log()[before..];
        assert!(
            told.lines().count() == 1 && words.iter().all(|word| told.contains(word)),
            "{told}"
        );
    }
    assert!(!log().contains("secret"));
}

#[tokio::test]
async fn settings_that_have_no_effect_are_warned_of_once() {
    let log = captured_log();
    let month = secs(30 * 86_400);
    Story::with(
        Memory,
        Config::new().idle_timeout(month).absolute_timeout(month),
    )
    .await;
    assert_eq!(log(), "");
    let story = Story::with(
        Memory,
        Config::new()
            .idle_timeout(month)
            .trusted_proxy("10.0.0.0/8"),
    )
    .await;
    story.browser().me().await;
    assert!(!log().contains("ConnectInfo"));
    let mut client =
        Client::new(probe::routes(None).layer(SessionLayer::new(story.manager.clone())));
    for _ in 0..2 {
        client.get("/me").await;
    }
    assert_eq!(
        ["absolute_timeout (", "ConnectInfo"].map(|word| log().matches(word).count()),
        [1, 1]
    );
}
