//! What apps that come from axum-login need: lifetimes, hooks, and replies that a client can act on.

use std::sync::{Arc, Mutex};

use axum::{
    Router,
    body::Body,
    extract::{FromRequestParts, Request},
    http::header,
    routing::{get, post},
};
use handstamp::{
    Absence, Config, Csrf, CsrfPolicy, Error, Manager, RequireLogin, Session, SessionLayer,
    SessionMut, testing::Client,
};

use crate::support::{Backend::Memory, Browser, Place, Story, secs};

const DAY: u64 = 86_400;

fn change(path: &str, change: fn(&mut SessionMut) -> Result<(), Error>) -> Router {
    Router::new().route(
        path,
        post(async move |mut session: SessionMut| change(&mut session)),
    )
}

fn lifetimes(story: &Story) -> Browser {
    let cart = |it: &mut SessionMut| {
        it.set_idle_timeout(secs(30 * DAY))?;
        it.set_absolute_timeout(secs(30 * DAY))?;
        it.insert("cart", "tea").and(it.set_lasting_cookie(true))
    };
    let routes = change("/cart", cart)
        .merge(change("/kiosk", |it| it.set_idle_timeout(secs(60))))
        .merge(change("/reset", SessionMut::reset_timeouts));
    story.browser_with(routes.merge(change("/act", |it| {
        it.assume_user("bob").and(it.remember(true))
    })))
}

#[tokio::test]
async fn a_lasting_cart_keeps_its_data_and_a_login_does_not_inherit_its_life() {
    let story = Story::on(Memory).await;
    let mut ann = lifetimes(&story);
    assert!(ann.go("POST /cart").await.cookies()[0].contains("Max-Age=2592000"));
    story.pass(20 * DAY);
    let renewal = ann.go("GET /get?k=cart").await;
    assert!(
        renewal.text == "tea" && renewal.cookies()[0].contains("Max-Age=864000"),
        "{renewal:?}"
    );
    assert!(!ann.go("POST /login?user=ann").await.cookies()[0].contains("Max-Age"));
    story.pass(1800);
    assert_eq!(ann.me().await, "-");
}

#[tokio::test]
async fn a_shorter_timeout_passes_through_a_login_until_it_is_reset() {
    for (is_reset, user) in [(false, "-"), (true, "ann")] {
        let story = Story::on(Memory).await;
        let mut ann = lifetimes(&story);
        ann.ok("POST /kiosk").await;
        ann = ann.logged_in("ann").await;
        if is_reset {
            ann.ok("POST /reset").await;
        }
        story.pass(61);
        assert_eq!(ann.me().await, user);
    }
}

#[tokio::test]
async fn acting_as_another_ends_with_the_administrators_login_or_her_deadline() {
    for is_revoked in [true, false] {
        let story = Story::on(Memory).await;
        let mut admin = lifetimes(&story).logged_in("admin").await;
        admin.ok("POST /act").await;
        story.pass(12 * 3600 - 60);
        admin.restart();
        assert_eq!(admin.me().await, "bob");
        if is_revoked {
            story.manager.end_sessions_of("admin").await.unwrap();
        } else {
            story.pass(60);
        }
        assert_eq!([admin.restarted().me().await, admin.me().await], ["-"; 2]);
    }
}

#[tokio::test]
async fn a_handler_that_ends_its_own_logins_goes_on_as_after_a_logout() {
    let story = Story::on(Memory).await;
    let end = async |uri: axum::http::Uri, mut session: SessionMut| {
        session.manager().end_sessions_of("ann").await?;
        session.flash("info", "bye");
        if uri.query().is_some() {
            session.login("ann")
        } else {
            Ok(())
        }
    };
    let flashes = async |session: Session| {
        session
            .take_flashes()
            .await
            .map(|all| all.len().to_string())
    };
    let visitor = story.browser_with(Router::new().route("/end", post(end).get(flashes)));
    for (line, user) in [("POST /end", "-"), ("POST /end?again", "ann")] {
        let mut ann = visitor.logged_in("ann&remember=1").await;
        ann.ok("POST /set?k=a&v=b").await;
        let mut copy = ann.clone();
        ann.ok(line).await;
        assert_eq!(
            [
                ann.me().await,
                ann.ok("GET /end").await,
                ann.ok("GET /get?k=a").await,
                copy.me().await
            ],
            [user, "1", "-", "-"]
        );
    }
}

#[tokio::test]
async fn a_streamed_body_may_be_the_first_to_ask() {
    let story = Story::on(Memory).await;
    let page = async |request: Request| {
        let (mut parts, cache) = (request.into_parts().0, "public, max-age=60");
        let headers = parts.uri.query().map(|_| [(header::CACHE_CONTROL, cache)]);
        let text = async move {
            tokio::task::yield_now().await;
            let session = Session::from_request_parts(&mut parts, &()).await?;
            Ok::<_, Error>(session.user().unwrap_or("-").to_owned())
        };
        (
            headers,
            axum::response::Html(Body::from_stream(futures_util::stream::once(text))),
        )
    };
    let ann = story
        .browser_with(Router::new().route("/late", get(page)))
        .logged_in("ann&remember=1")
        .await;
    assert!(
        ann.restarted()
            .send("GET /late?public")
            .await
            .cookies()
            .is_empty()
    );
    story.pass(901);
    for (browser, cookies) in [(ann.clone(), 1), (ann.restarted(), 2)] {
        let reply = browser.send("GET /late").await;
        assert_eq!(
            (
                &reply.text[..],
                reply.header("cache-control"),
                reply.cookies().len()
            ),
            ("ann", "no-store", cookies)
        );
    }
}

#[tokio::test]
async fn a_restore_is_refilled_knows_when_the_password_was_given_and_is_audited() {
    let trail = Arc::<Mutex<Vec<_>>>::default();
    let seen = trail.clone();
    let builder = Manager::builder()
        .refill(async |user| Ok(serde_json::json!({ "greeting": format!("Hello {user}") })))
        .on_audit(move |it| {
            seen.lock().unwrap().push((
                it.action().as_str(),
                it.user().to_owned(),
                it.login_handle(),
            ))
        });
    let story = Story::built(Place::new(Memory), builder).await;
    let given = get(async |session: Session| format!("{:?}", session.authenticated_at()));
    let visitor = story.browser_with(Router::new().route("/given", given));
    let mut ann = visitor.logged_in("ann&remember=1").await;
    let given = ann.ok("GET /given").await;
    for _ in 0..2 {
        story.pass(DAY);
        ann.restart();
        assert_eq!(
            [
                ann.ok("GET /given").await,
                ann.ok("GET /get?k=greeting").await
            ],
            [&given, "Hello ann"]
        );
        ann.ok("POST /logout-others").await;
    }
    ann.ok("POST /logout").await;
    visitor.logged_in("bob&remember=1").await;
    story.manager.end_sessions_of("bob").await.unwrap();
    visitor.logged_in("cy").await;
    story.manager.end_every_session().await.unwrap();
    let trail = trail.lock().unwrap();
    let words: Vec<_> = trail
        .iter()
        .map(|(action, user, _)| format!("{action} {user}"))
        .collect();
    assert_eq!(
        words,
        [
            "login ann",
            "restore ann",
            "restore ann",
            "logout ann",
            "login bob",
            "revocation bob",
            "login cy",
            "revocation cy"
        ]
    );
    assert!(trail[..4].iter().all(|entry| entry.2 == trail[0].2));
    assert!(story.events().is_empty());
}

#[tokio::test]
async fn a_socket_learns_of_a_second_login_at_once_and_a_dropped_visit_frees_its_lock() {
    let story = Story::with(Memory, Config::new().lock_wait(secs(1))).await;
    let mut ann = story.browser().logged_in("ann").await;
    let request = Request::builder()
        .header("cookie", ann.cookie_header())
        .body(())
        .unwrap();
    let visit = story.manager.visit(&request.into_parts().0, None);
    let socket = visit.session().await.unwrap();
    visit.session_mut().await.unwrap().insert("n", "7").unwrap();
    drop(visit);
    assert_eq!(ann.ok("POST /incr?k=n").await, "1");
    ann.logged_in("ann").await;
    assert_eq!(
        tokio::time::timeout(secs(30), socket.ended()).await,
        Ok(Absence::Obsolete)
    );
}

#[tokio::test]
async fn a_bearer_client_is_challenged_and_a_condition_may_wait() {
    let story = Story::with(Memory, Config::new().id_header("authorization")).await;
    let is_ann = async |session: Session| {
        session
            .sessions()
            .await
            .map(|all| all[0].user() == Some("ann"))
    };
    let visitor = story.browser_with(
        Router::new()
            .route("/own", get(async || "ok"))
            .route_layer(RequireLogin::new().only_async(is_ann)),
    );
    let refusal = visitor
        .with("authorization", "Bearer old")
        .send("GET /own")
        .await;
    assert_eq!(
        (refusal.status, refusal.header("www-authenticate")),
        (401, "Bearer")
    );
    for (user, status) in [("ann", 200), ("bob", 403)] {
        assert_eq!(
            visitor.logged_in(user).await.send("GET /own").await.status,
            status
        );
    }
}

#[tokio::test]
async fn the_test_client_sends_a_token() {
    let story = Story::with(
        Memory,
        Config::new().csrf(Csrf::new().policy(CsrfPolicy::Token)),
    )
    .await;
    let mut client =
        Client::new(probe::routes(None).layer(SessionLayer::new(story.manager.clone())));
    assert_eq!(client.post("/login?user=ann", &[]).await.body(), "ok");
    assert_eq!(client.post("/incr?k=n", &[("a", "b")]).await.body(), "1");
    assert_eq!(
        client
            .post("/incr?k=n", &[("SESSCSRF", "wrong")])
            .await
            .status(),
        403
    );
}
