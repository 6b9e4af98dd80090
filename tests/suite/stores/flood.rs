//! Floods of anonymous requests must not create needless sessions, waste work or block logins.

use axum::{Router, body::Body, extract::Path, response::Html, routing::get};
use futures_util::{StreamExt, future::join_all, stream};
use handstamp::{AtCap, Config, Csrf, CsrfPolicy, Manager};

use crate::support::{
    Backend, Browser, Place, Story, pause,
    servers::{Front, probe},
};

const FORM: &str = r#"<form method="post"></form>"#;

fn token_policy() -> Config {
    Config::new().csrf(Csrf::new().policy(CsrfPolicy::Token))
}

/// Pages with or without a form: whole, in chunks that are all ready, and in chunks that take a while.
fn pages() -> Router {
    let page = async |Path((how, what)): Path<(String, String)>| {
        let chunks = ["<p>", if what == "form" { FORM } else { "" }, "</p>"];
        let ready = stream::iter(chunks).map(Ok::<_, std::io::Error>);
        Html(match &how[..] {
            "whole" => Body::from(chunks.concat()),
            "ready" => Body::from_stream(ready),
            _ => Body::from_stream(ready.then(async |chunk| (pause(1).await, chunk).1)),
        })
    };
    Router::new().route("/{how}/{what}", get(page))
}

#[tokio::test]
async fn a_page_costs_a_session_only_if_it_holds_a_token() {
    let story = Story::with(Backend::Memory, token_policy()).await;
    let visitor = story.browser_with(pages());
    for how in ["whole", "ready", "slow"] {
        for line in [
            format!("HEAD /{how}/form"),
            format!("HEAD /{how}/text"),
            format!("GET /{how}/text"),
        ] {
            let reply = visitor.send(&line).await;
            assert_eq!((reply.status, story.calls()), (200, vec![]), "{line}");
            // A slow page's headers are sent before it is known that no form follows, so it gets a cookie anyway.
            assert_eq!(
                reply.cookies().len(),
                usize::from(line == "GET /slow/text"),
                "{line}"
            );
        }
        let mut user = visitor.clone();
        let token = user
            .go(&format!("GET /{how}/form"))
            .await
            .token()
            .to_owned();
        assert_eq!(story.calls(), ["create"]);
        assert_eq!(
            user.submit("POST /incr?k=n", &format!("SESSCSRF={token}"))
                .await
                .text,
            "1"
        );
        story.calls();
    }
}

#[tokio::test]
async fn a_php_page_costs_a_session_only_if_it_holds_a_token() {
    let place = Place::new(Backend::Sqlite);
    // PHP's reply is streamed from 1 MiB on.
    for (name, end) in [("text", ""), ("form", FORM)] {
        std::fs::write(
            place.folder.path().join(name),
            "<p>text</p>".repeat(300_000) + end,
        )
        .unwrap();
    }
    let variables = format!("CSRF=token PAGES={}", place.folder.path().display());
    let server = probe(Front::Php, &place.url, &variables);
    let mut user = Browser::at(server.port);
    for line in [
        "HEAD /page?name=form",
        "HEAD /page?name=text",
        "GET /page?name=text",
    ] {
        assert_eq!(user.send(line).await.status, 200);
    }
    let manager = Manager::builder().url(&place.url).open().await.unwrap();
    assert_eq!(manager.stats().await.unwrap().sessions, 0);
    let token = user.go("GET /page?name=form").await.token().to_owned();
    assert_eq!(
        user.submit("POST /incr?k=n", &format!("SESSCSRF={token}"))
            .await
            .text,
        "1"
    );
}

/// Fills the store with anonymous sessions that hold data, and then has users log in through a form.
async fn a_flood_blocks_no_login(place: Place) {
    let csrf = Csrf::new().policy(CsrfPolicy::Token).exempt("/set");
    let config = Config::new()
        .csrf(csrf)
        .max_sessions_per_user(5, AtCap::EndOldest);
    let story = Story::built(place, Manager::builder().config(config)).await;
    let visitor = story.browser_with(pages());
    let mut regular = visitor.clone();
    regular.ok("POST /set?k=cart&v=tea").await;
    story.pass(60);
    regular.me().await;
    if let Some(redis) = &story.place.redis {
        let used: u64 = redis
            .cli("info memory")
            .split("used_memory:")
            .nth(1)
            .unwrap()
            .lines()
            .next()
            .unwrap()
            .parse()
            .unwrap();
        redis.cli(&format!("config set maxmemory {}", used + 600_000));
    }
    let line = format!("POST /set?k=a&v={}", "x".repeat(500));
    let mut users = Vec::new();
    for n in 0..8 {
        while join_all((0..8).map(|_| visitor.send(&line)))
            .await
            .iter()
            .all(|reply| reply.status == 200)
        {}
        let mut user = visitor.clone();
        let token = user.go("GET /whole/form").await.token().to_owned();
        let login = user
            .submit(
                &format!("POST /login?user=u{n}&remember=1"),
                &format!("SESSCSRF={token}"),
            )
            .await;
        assert_eq!(login.status, 200, "{login:?}");
        user.receive(&login);
        users.push(user);
    }
    for (n, user) in users.iter().enumerate() {
        assert_eq!(
            [user.send("GET /me").await.text, user.restarted().me().await],
            [0; 2].map(|_| format!("u{n}"))
        );
    }
    assert_eq!(
        regular.ok("GET /get?k=cart").await,
        "tea",
        "those who never came back go first"
    );
}

#[tokio::test]
async fn a_flood_blocks_no_login_in_memory() {
    let mut place = Place::new(Backend::Memory);
    place.url += "?max_bytes=300000";
    a_flood_blocks_no_login(place).await;
}

async fn a_flood_blocks_no_login_on(backend: Backend) {
    a_flood_blocks_no_login(Place::new(backend)).await;
}

on_redis_and_valkey!(a_flood_blocks_no_login_on);

#[tokio::test]
async fn a_long_boundary_is_refused_before_the_body_is_read() {
    let story = Story::with(Backend::Memory, token_policy()).await;
    let mut user = story.browser_with(pages()).old().with("origin", "null");
    let token = user.go("GET /whole/form").await.token().to_owned();
    for (length, status) in [(70, 200), (71, 403), (60_000, 403)] {
        let boundary = "b".repeat(length);
        let form = format!(
            "--{boundary}\r\nContent-Disposition: form-data; name=\"SESSCSRF\"\r\n\r\n{token}\r\n--{boundary}--\r\n"
        );
        let bytes = stream::iter(form.into_bytes()).map(move |byte| {
            assert_eq!(status, 200, "the body was read");
            Ok::<_, std::io::Error>(vec![byte])
        });
        let sender = user.with(
            "content-type",
            format!("multipart/form-data; boundary={boundary}"),
        );
        assert_eq!(
            sender
                .send_with("POST /echo", Body::from_stream(bytes))
                .await
                .status,
            status
        );
    }
}
