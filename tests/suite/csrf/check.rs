//! CSRF protection and page rewriting, through the layer. The core crate tests the rules one by one.

use std::sync::atomic::Ordering::SeqCst;

use axum::{Router, body::Body, http::StatusCode, response::Redirect, routing::get};
use futures_util::{StreamExt, stream};
use handstamp::{
    Config, Csrf, CsrfPolicy, OnFailure, Protect, Session, SessionLayer, SessionMut, TokenKind,
};

use crate::support::{
    Backend::Memory,
    Browser, Story, captured_log,
    pages::{PAGE, app},
};

fn with(csrf: Csrf) -> Config {
    Config::new().csrf(csrf)
}

#[tokio::test]
async fn the_browsers_word_decides_and_a_token_stands_in_for_it() {
    let (_story, visitor) = app(with(
        Csrf::new()
            .exempt("/body")
            .trusted_origin("https://admin.example"),
    ))
    .await;
    let user = visitor.logged_in("ann").await;
    let token = user.old().send("GET /form").await.token().to_owned();
    for (site, origin, without, with) in [
        ("same-origin", "", 200, 200),
        ("none", "", 200, 200),
        ("same-site", "", 403, 403),
        ("cross-site", "https://app.example", 403, 403),
        ("cross-site", "https://admin.example", 200, 200),
        ("", "https://app.example", 200, 200),
        ("", "https://evil.example", 403, 403),
        ("", "null", 403, 200),
        ("", "", 403, 200),
    ] {
        let browser = user.with("sec-fetch-site", site).with("origin", origin);
        let statuses = (
            browser.send("POST /echo").await.status,
            browser
                .submit("POST /echo", &format!("a=1&SESSCSRF={token}"))
                .await
                .status,
        );
        assert_eq!(statuses, (without, with), "{site} {origin}");
        assert_eq!(browser.send("POST /body").await.status, 200);
    }
    assert_eq!(
        visitor.old().send("POST /echo").await.status,
        200,
        "a webhook"
    );
    assert_eq!(
        user.with("sec-fetch-site", "cross-site")
            .with("upgrade", "websocket")
            .send("GET /me")
            .await
            .status,
        403
    );
}

#[tokio::test]
async fn tokens_survive_renewal_but_not_login_or_their_life() {
    let (story, mut user) = app(with(Csrf::new().policy(CsrfPolicy::Token))).await;
    assert!(user.go("GET /plain").await.cookies().is_empty());
    let anonymous = user.go("GET /form").await.token().to_owned();
    let login = user
        .submit("POST /login?user=ann", &format!("SESSCSRF={anonymous}"))
        .await;
    user.receive(&login);
    let token = user.go("GET /form").await.token().to_owned();
    assert_ne!(token, user.go("GET /form").await.token());
    let reason = async |user: &Browser, token: &str| {
        user.with("accept", "application/json")
            .with("sesscsrf", token)
            .send("POST /echo")
            .await
            .text
    };
    assert!(
        reason(&user, &anonymous)
            .await
            .contains(r#""reason":"token_invalid""#)
    );
    for _ in 0..3 {
        story.pass(1199);
        user.me().await;
        assert_eq!(reason(&user, &token).await, "0");
    }
    story.pass(3);
    assert!(reason(&user, &token).await.contains("token_expired"));
}

#[tokio::test]
async fn the_handler_gets_the_body_byte_for_byte() {
    let (_story, mut user) = app(with(Csrf::new().policy(CsrfPolicy::Token))).await;
    let token = user.go("GET /form").await.token().to_owned();
    let part =
        |name| format!("--b\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{token}\r\n");
    for (media, body) in [
        (
            "application/x-www-form-urlencoded",
            format!("a=%zz&SESSCSRF={token}&b=+"),
        ),
        (
            "multipart/form-data; boundary=b",
            part("a") + &part("SESSCSRF") + &part("z") + "--b--\r\n",
        ),
    ] {
        let bytes =
            stream::iter(body.clone().into_bytes()).map(|byte| Ok::<_, std::io::Error>(vec![byte]));
        assert_eq!(
            user.with("content-type", media)
                .send_with("POST /body", Body::from_stream(bytes))
                .await
                .text,
            body
        );
    }
}

#[tokio::test]
async fn a_failure_is_refused_logged_or_left_to_the_handler() {
    for (on_failure, text, events) in [
        (OnFailure::Reject, "Open this site directly", 1),
        (OnFailure::LogOnly, "Invalid(CrossSite)", 1),
        (OnFailure::LeaveToHandler, "Invalid(CrossSite)", 0),
    ] {
        let (story, mut user) = app(with(Csrf::new().on_failure(on_failure))).await;
        assert!(
            user.with("sec-fetch-site", "cross-site")
                .send("POST /status")
                .await
                .text
                .contains(text)
        );
        assert_eq!(story.events().len(), events);
        assert_eq!(
            (user.ok("GET /status").await, user.ok("POST /status").await),
            ("Disabled".into(), "Valid".into())
        );
    }
    let layer = SessionLayer::open("memory:")
        .await
        .unwrap()
        .on_csrf_failure(|reason, _| (StatusCode::IM_A_TEAPOT, reason.as_str()));
    let reply = Browser::of(probe::routes(None).layer(layer))
        .with("sec-fetch-site", "same-site")
        .send("POST /echo")
        .await;
    assert_eq!((reply.status, &reply.text[..]), (418, "cross_site"));
}

#[tokio::test]
async fn a_handler_can_make_and_check_tokens_itself() {
    let story = Story::with(Memory, with(Csrf::new().without_rewriting())).await;
    let check = async |session: Session, token: String| {
        format!(
            "{:?}",
            [TokenKind::Get, TokenKind::Post].map(|kind| session.validate_csrf(kind, &token))
        )
    };
    let log_in = async |mut session: SessionMut| {
        session
            .login("ann")
            .and_then(|()| session.csrf_token(TokenKind::Post))
    };
    let routes = Router::new().route(
        "/t",
        get(async |session: Session| session.csrf_token(TokenKind::Get))
            .post(check)
            .put(log_in),
    );
    let mut user = story.browser_with(routes);
    let token = user.ok("GET /t").await;
    assert_eq!(
        user.send_with("POST /t", token).await.text,
        "[Ok(()), Err(TokenInvalid)]"
    );
    let token = user.ok("PUT /t").await;
    assert_eq!(
        user.send_with("POST /t", token).await.text,
        "[Err(TokenInvalid), Ok(())]"
    );
}

#[tokio::test]
async fn get_protection_puts_tokens_in_links_and_trusted_redirects() {
    let (_story, mut user) = app(with(
        Csrf::new()
            .protect(Protect::Both)
            .exempt("/form")
            .route("/away", Protect::Post),
    ))
    .await;
    let page = user.go("GET /form").await;
    let link = page.after("href=\"").to_owned();
    assert_eq!(
        (
            user.go("GET /me").await.status,
            user.go(&format!("GET {link}")).await.status
        ),
        (403, 200)
    );
    assert_eq!(
        user.go(&format!("GET /me?SESSCSRF={}", page.token()))
            .await
            .status,
        403
    );
    assert_eq!(user.go("GET /away").await.header("location"), "/me");
    let target = user.go("POST /away").await.header("location").to_owned();
    user.ok(&format!("GET {target}")).await;
}

#[tokio::test]
async fn a_target_that_the_client_chose_gets_no_token() {
    let story = Story::with(Memory, with(Csrf::new().route("/delete", Protect::Get))).await;
    let note = async |mut session: SessionMut| session.insert("return to", "/delete?id=7");
    let log_in = async |mut session: SessionMut, _form: String| {
        session.remove("return to");
        session.login("ann").map(|()| Redirect::to("/delete?id=7"))
    };
    let visitor = story.browser_with(Router::new().route("/enter", get(note).post(log_in)));
    for (query, referer, form, is_noted, has_token) in [
        ("", "", "", false, true),
        ("?next=/delete?id=8", "?a=/", "do=delete&b=/me", false, true),
        ("?next=/delete", "", "", false, false),
        ("?to=%252Fdelete%253Fid%253D7", "", "", false, false),
        ("?to=delete/", "", "", false, false),
        ("?to=L2RlbGV0ZT9pZD03", "", "", false, false),
        (
            "?to=/sso?next=https://app.example/delete",
            "",
            "",
            false,
            false,
        ),
        ("", "?next=/delete?id=7", "", false, false),
        ("", "", "name=ann&next=%2Fdelete%3Fid%3D7", false, false),
        ("", "", "", true, false),
    ] {
        let mut user = visitor.with("referer", format!("https://app.example/enter{referer}"));
        if is_noted {
            user.ok("GET /enter").await;
        }
        let reply = user.submit(&format!("POST /enter{query}"), form).await;
        let target = reply.header("location");
        assert!(target.starts_with("/delete?id=7"), "{reply:?}");
        assert_eq!(
            target.contains("SESSCSRF"),
            has_token,
            "{query} {referer} {form}"
        );
    }
}

#[tokio::test]
async fn pages_are_mended_streamed_or_left_alone() {
    let log = captured_log();
    let (story, mut visitor) = app(with(Csrf::new().meta_tag())).await;
    assert_eq!(
        (visitor.ok("GET /form").await, story.calls().len()),
        (PAGE.into(), 0)
    );
    let mut user = visitor.logged_in("ann").await;
    let page = user.go("GET /form").await;
    assert_eq!(
        (page.header("content-length"), page.header("etag")),
        (&page.text.len().to_string()[..], "")
    );
    assert_eq!(
        (
            page.after(r#"<meta name="SESSCSRF" content=""#),
            page.header("cache-control")
        ),
        (page.token(), "no-store")
    );
    assert_ne!(
        user.go("HEAD /form").await.header("content-length"),
        PAGE.len().to_string()
    );
    story.calls();
    for path in ["/public", "/gzip", "/gzip"] {
        assert_eq!(user.ok(&format!("GET {path}")).await, PAGE);
    }
    user.ok("GET /plain").await;
    assert_eq!(
        (
            story.calls().len(),
            log().matches("compression layer").count()
        ),
        (0, 1)
    );

    let mut chunks = user
        .open("GET /stream", "")
        .await
        .unwrap()
        .into_body()
        .into_data_stream();
    let mut seen = String::new();
    while !seen.contains("</form>") {
        seen += str::from_utf8(&chunks.next().await.unwrap().unwrap()).unwrap();
    }
    assert!(seen.starts_with(r#"<p><form method=post><input type="hidden" name="SESSCSRF""#));
    story.store.down.store(true, SeqCst);
    assert_eq!(
        user.ok("GET /form").await,
        PAGE,
        "an outage spares a page that used no session"
    );
}
