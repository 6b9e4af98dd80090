//! CSRF rewriting stays invisible to the app: handlers do not see the added field, and unchanged pages keep their
//! caching headers.

use axum::{
    Router,
    body::Body,
    http::HeaderMap,
    response::Html,
    routing::{get, post},
};
use futures_util::{StreamExt, stream};
use handstamp::{Config, Csrf, CsrfPolicy, OnFailure, Protect, Session, TokenKind};

use crate::support::{Backend::Memory, Browser, Story, pause};

const FORM: &str = "<form method=post></form>";

async fn logged_in(csrf: Csrf) -> Browser {
    let echo = async |headers: HeaderMap, body: String| {
        let length = headers
            .get("content-length")
            .map(|length| length.to_str().unwrap());
        assert!(length.is_none_or(|length| length == body.len().to_string()));
        body
    };
    // As a file server sends it: in pieces, with waits between them.
    let file = |text: &'static str| {
        get(async move || {
            let pieces = stream::iter([text, "<p>end"]).then(async |piece| {
                pause(1).await;
                Ok::<_, String>(piece)
            });
            ([("etag", "\"1\"")], Html(Body::from_stream(pieces)))
        })
    };
    let routes = Router::new()
        .route("/form", get(async || Html(FORM)).post(echo))
        .route(
            "/own",
            get(async |session: Session| session.csrf_token(TokenKind::Post)),
        )
        .route(
            "/read",
            get(async |_: Session| ([("etag", "\"1\"")], Html("<p>"))),
        )
        .route(
            "/valid",
            post(async |session: Session| {
                session
                    .validate_csrf(TokenKind::Post, "")
                    .is_ok()
                    .to_string()
            }),
        )
        .route("/plain.html", file("<p>text"))
        .route("/form.html", file(FORM));
    let csrf = csrf
        .exempt("/login")
        .exempt("/me")
        .route("/form", Protect::Post);
    let story = Story::with(Memory, Config::new().csrf(csrf)).await;
    story.browser_with(routes).logged_in("ann").await
}

#[tokio::test]
async fn the_rewriters_field_never_reaches_a_handler() {
    let mut user = logged_in(Csrf::new()).await;
    assert_eq!(user.ok("GET /form").await, FORM);
    let token = user.old().send("GET /form").await.token().to_owned();
    let part = |rest: &str| format!("--b\r\nContent-Disposition: form-data; name={rest}\r\n");
    let upload = part(&format!("f; filename=f\r\n\r\n{}", "x".repeat(300_000))) + "--b--\r\n";
    // The field must be removed even if `Origin` or `Sec-Fetch-Site` has already passed the check.
    for browser in [
        user.old(),
        user.old().with("origin", "https://app.example"),
        user.clone(),
    ] {
        for (media, field, own) in [
            (
                "application/x-www-form-urlencoded",
                format!("SESSCSRF={token}&"),
                "a=1&b=2",
            ),
            (
                "multipart/form-data; boundary=b",
                part(&format!("SESSCSRF\r\n\r\n{token}")),
                &upload,
            ),
        ] {
            let body = field + own;
            let poster = browser
                .with("content-type", media)
                .with("content-length", body.len().to_string());
            assert_eq!(poster.send_with("POST /form", body).await.text, own);
        }
    }
    let own = format!("SESSCSRF={}&a=1", user.ok("GET /own").await);
    assert_eq!(user.old().submit("POST /form", &own).await.text, own);
    assert_eq!(user.ok("POST /valid").await, "false");
}

#[tokio::test]
async fn the_field_is_added_and_left_where_the_app_may_want_it() {
    for csrf in [
        Csrf::new().keep_field(),
        Csrf::new().meta_tag(),
        Csrf::new().policy(CsrfPolicy::Token),
        Csrf::new().protect(Protect::Both),
        Csrf::new().on_failure(OnFailure::LeaveToHandler),
        Csrf::new().on_failure(OnFailure::LogOnly),
    ] {
        let user = logged_in(csrf).await;
        let form = format!("SESSCSRF={}&a=1", user.send("GET /form").await.token());
        assert_eq!(user.submit("POST /form", &form).await.text, form);
    }
}

#[tokio::test]
async fn a_page_keeps_its_validators_unless_it_changes_or_used_the_session() {
    let user = logged_in(Csrf::new()).await;
    for (browser, line, etag, caching) in [
        (user.clone(), "GET /plain.html", "\"1\"", ""),
        (user.clone(), "GET /form.html", "\"1\"", ""),
        (user.old(), "GET /plain.html", "\"1\"", ""),
        (user.old(), "HEAD /plain.html", "\"1\"", ""),
        (user.old(), "GET /form.html", "", "no-store"),
        (user.clone(), "GET /read", "\"1\"", "no-store"),
    ] {
        let reply = browser.send(line).await;
        assert_eq!(
            (reply.header("etag"), reply.header("cache-control")),
            (etag, caching),
            "{line}"
        );
    }
}
