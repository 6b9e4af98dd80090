//! What every adapter for a Rust framework must do, on the routes of `probe/README.md`. With `ADAPTER` set to the path
//! of another probe, the tests named `axum` run against that.

use std::process::Command;

use futures_util::future::join_all;

use crate::support::{
    Browser, Process, free_port, repository,
    servers::{Front, probe},
};

macro_rules! on_each_adapter {
    ($($test:ident),*) => {$(mod $test {
        #[tokio::test(flavor = "multi_thread")]
        async fn axum() { super::$test(super::Front::Rust).await; }

        #[tokio::test(flavor = "multi_thread")]
        async fn actix() { super::$test(super::Front::Actix).await; }
    })*};
}
on_each_adapter!(
    no_write_is_lost_and_a_failure_saves_nothing,
    forms_get_their_token_and_lose_it_again,
    refusals_suit_their_client,
    the_login_guard_leads_to_its_pages
);

fn serve(front: Front, variables: &str) -> (Process, Browser) {
    let server = match std::env::var_os("ADAPTER").filter(|_| front == Front::Rust) {
        None => probe(front, "memory:", variables),
        Some(path) => {
            let (mut command, port) = (Command::new(path), free_port());
            command
                .env("PORT", port.to_string())
                .env("STORE", "memory:")
                .env("PAGES", repository("tests/pages"));
            Process::start(command.envs(variables.split_once('=')), port)
        }
    };
    let browser = Browser::at(server.port);
    (server, browser)
}

async fn no_write_is_lost_and_a_failure_saves_nothing(front: Front) {
    let (server, visitor) = serve(front, "");
    let mut ann = visitor.logged_in("ann&remember=1").await;
    assert_eq!(ann.send("GET /bare").await.header("cache-control"), "");
    assert_eq!(
        ann.send("GET /me").await.header("cache-control"),
        "no-store"
    );
    join_all((0..40).map(|_| ann.send("POST /incr?k=n&hold=1"))).await;
    assert_eq!(ann.send("POST /change-and-fail").await.status, 500);
    assert_eq!(
        [
            ann.ok("POST /incr?k=n").await,
            ann.ok("GET /get?k=failed").await
        ],
        ["41", "-"]
    );
    assert_eq!(ann.restarted().me().await, "ann");

    let mut bob = visitor.logged_in("bob").await;
    let slow = server.holds(bob.send("POST /set?k=a&v=b&hold=1500")).await;
    bob.ok("POST /logout").await;
    assert_eq!(slow.await.unwrap().status, 409);
    assert!(bob.jar.is_empty());
}

async fn forms_get_their_token_and_lose_it_again(front: Front) {
    let (_server, visitor) = serve(front, "");
    let ann = visitor.old().logged_in("ann").await;
    let page = ann.send("GET /page?name=form.html").await;
    assert_eq!(page.header("content-length"), page.text.len().to_string());
    let text = "x".repeat(300_000);
    let echo = ann
        .submit("POST /echo", &format!("SESSCSRF={}&a={text}", page.token()))
        .await;
    assert_eq!((echo.status, &echo.text[..]), (200, "300002"));
    assert_eq!(ann.submit("POST /echo", "a=b").await.status, 403);

    let (_server, mut visitor) = serve(front, "CSRF=token");
    let page = visitor.go("GET /page?name=form.html").await;
    assert_eq!(
        visitor
            .submit("POST /echo", &format!("SESSCSRF={}", page.token()))
            .await
            .status,
        200
    );
    assert_eq!(visitor.send("POST /echo").await.status, 403);
}

async fn refusals_suit_their_client(front: Front) {
    let (server, visitor) = serve(front, "");
    let ann = visitor.logged_in("ann").await;
    let (forger, json) = (ann.with("sec-fetch-site", "cross-site"), "application/json");
    let page = forger.send("POST /logout").await;
    assert!(
        page.status == 403 && page.header("content-type").starts_with("text/html"),
        "{page:?}"
    );
    for (reply, status, reason) in [
        (
            forger.with("accept", json).send("POST /logout").await,
            403,
            "cross_site",
        ),
        (
            ann.with("accept", json).send("POST /change-and-fail").await,
            500,
            "internal",
        ),
    ] {
        assert_eq!(
            (
                reply.status,
                reply.header("content-type"),
                reply.after("\"reason\":\"")
            ),
            (status, json, reason)
        );
    }
    server.logs("path=\"/change-and-fail\"").await;
    assert_eq!(ann.clone().me().await, "ann");
}

async fn the_login_guard_leads_to_its_pages(front: Front) {
    let (_server, visitor) = serve(front, "");
    let ann = visitor.logged_in("ann&remember=1").await;
    assert_eq!(
        [
            ann.clone().ok("GET /guarded/me").await,
            ann.clone().ok("GET /guarded/recent").await
        ],
        ["ann", "ok"]
    );
    assert_eq!(
        visitor
            .logged_in("banned")
            .await
            .send("GET /guarded/me")
            .await
            .status,
        403
    );
    let mut restored = ann.restarted();
    assert_eq!(restored.me().await, "ann");
    for (asker, path, page, reason) in [
        (visitor, "me", "/login", "not_logged_in"),
        (restored, "recent", "/confirm", "login_not_recent"),
    ] {
        let (line, url) = (
            format!("GET /guarded/{path}"),
            format!("{page}?next=%2Fguarded%2F{path}"),
        );
        let browser = asker.with("accept", "text/html").send(&line).await;
        assert_eq!(
            (browser.status, browser.header("location")),
            (303, &url[..])
        );
        let htmx = asker
            .with("hx-request", "true")
            .with("hx-boosted", "true")
            .send(&line)
            .await;
        assert_eq!((htmx.status, htmx.header("hx-redirect")), (401, &url[..]));
        let script = asker.send(&line).await;
        assert_eq!(
            (script.status, script.after("\"reason\":\"")),
            (401, reason)
        );
    }
}
