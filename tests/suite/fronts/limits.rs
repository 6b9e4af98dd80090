//! Each stated limit, tried at ten times its size.

use std::time::Duration;

use axum::{Router, body::Body, routing::post};
use futures_util::{StreamExt, future::join_all, stream};
use handstamp::{Config, Manager, SessionMut};

use crate::support::{
    Backend::{self, Memory},
    Browser, Place, Story, secs,
    servers::{Front, probe},
};

on_every_store!(a_session_holds_16_mib_by_default);

async fn a_session_holds_16_mib_by_default(backend: Backend) {
    let fill = |size: usize| {
        post(async move |mut session: SessionMut| session.insert("big", "x".repeat(size)))
    };
    let routes = Router::new()
        .route("/fits", fill(16 << 20))
        .route("/over", fill(32 << 20));
    // Unoptimized code on a busy machine is slow.
    let story = Story::with(backend, Config::new().store_timeout(secs(60))).await;
    let mut user = story.browser_with(routes);
    user.ok("POST /fits").await;
    assert_eq!(user.go("POST /over").await.status, 413);
    assert_eq!(user.ok("POST /incr?k=n").await, "1");
    assert_eq!(user.ok("GET /get?k=big").await.len(), 16 << 20);
}

#[tokio::test]
async fn a_session_is_bounded_in_size() {
    let fill = |count: usize, size: usize| {
        post(move |mut session: SessionMut| async move {
            (0..count).try_for_each(|n| session.insert(&n.to_string(), "x".repeat(size)))
        })
    };
    let routes = Router::new()
        .route("/fits", fill(1, 1_000_000))
        .route("/one", fill(1, 10 << 20))
        .route("/many", fill(20, 1 << 19));
    let story = Story::with(Memory, Config::new().max_session_size(1 << 20)).await;
    let mut user = story.browser_with(routes);
    user.ok("POST /fits").await;
    for line in ["POST /one", "POST /many"] {
        let reply = user.go(line).await;
        assert!(
            reply.status == 413 && reply.text.contains("limit of 1048576"),
            "{reply:?}"
        );
    }
    assert_eq!(
        (
            user.ok("GET /get?k=0").await.len(),
            user.ok("POST /incr?k=n").await
        ),
        (1_000_000, "1".into())
    );
}

#[tokio::test]
async fn the_cookies_that_are_judged_are_bounded() {
    let story = Story::on(Memory).await;
    let user = story.browser().logged_in("ann").await;
    let others = |count| {
        (0..count)
            .map(|n| format!("__Host-sid=AQ{n:062}; "))
            .collect::<String>()
    };
    assert_eq!(user.with("cookie", others(15)).me().await, "ann");
    assert_eq!(
        user.with("cookie", "a=b; __Host-sid=junk; ".repeat(5000))
            .me()
            .await,
        "ann"
    );
    story.calls();
    assert_eq!(
        (
            user.with("cookie", others(160))
                .send("GET /me")
                .await
                .status,
            story.calls().len()
        ),
        (400, 0)
    );
}

#[tokio::test(start_paused = true)]
async fn waiting_is_bounded_in_time_and_in_waiters() {
    let story = Story::on(Memory).await;
    let mut user = story.browser().logged_in("ann").await;
    let holder = story.slow(&user, "POST").await;
    let started = tokio::time::Instant::now();
    let wait = async |_| {
        (
            user.send("POST /incr?k=n").await,
            started.elapsed().as_secs(),
        )
    };
    let replies = join_all((0..10_240).map(wait)).await;
    assert!(
        replies
            .iter()
            .all(|(reply, _)| (reply.status, reply.header("retry-after")) == (503, "1"))
    );
    let after = |seconds| {
        replies
            .iter()
            .filter(|(_, waited)| *waited == seconds)
            .count()
    };
    assert_eq!((after(0), after(10)), (10_240 - 1024, 1024));
    assert!(!story.calls()[3..].contains(&"lock"), "waiters do not poll");
    assert!(story.events().contains(&"lock_timeout"));
    assert_eq!(holder.await.status, 200, "the holder's lease was extended");
    assert_eq!(user.ok("POST /incr?k=n").await, "1");
}

#[tokio::test]
async fn a_full_memory_store_refuses_newcomers_and_logs_nobody_out() {
    let mut place = Place::new(Memory);
    place.url += "?max_bytes=40000";
    let story = Story::built(place, Manager::builder()).await;
    let mut user = story.browser().logged_in("ann").await;
    let replies = join_all((0..1000).map(|_| story.browser().send("POST /set?k=a&v=1"))).await;
    assert!((50..200).contains(&replies.iter().filter(|reply| reply.status == 200).count()));
    assert_eq!(
        (
            story.browser().send("POST /set?k=a&v=1").await.status,
            user.me().await,
            user.ok("POST /logout").await
        ),
        (503, "ann".into(), "ok".into())
    );
    story.pass(1800);
    story.manager.collect_garbage(drop).await.unwrap();
    user.ok("POST /set?k=a&v=1").await;
}

#[tokio::test]
async fn a_huge_tag_or_form_passes_whole_and_a_long_agent_is_cut() {
    let story = Story::on(Memory).await;
    for (start, size, added) in [
        ("<p title='", 80 << 20, 0),
        ("<form method=post>", 2560 << 10, 1),
    ] {
        let chunks = std::iter::once(start.to_owned())
            .chain(std::iter::repeat_n("x".repeat(1 << 19), size >> 19));
        let page = move || {
            std::future::ready(axum::response::Html(Body::from_stream(
                stream::iter(chunks).map(Ok::<_, std::io::Error>),
            )))
        };
        let visitor = story.browser_with(Router::new().route("/huge", post(page)));
        let text = visitor
            .with("user-agent", "x".repeat(2560))
            .logged_in("ann")
            .await
            .old()
            .with("origin", "https://app.example")
            .ok("POST /huge")
            .await;
        assert_eq!(text.len(), start.len() + size + added * 122);
    }
    assert_eq!(
        story.manager.sessions_of("ann").await.unwrap()[0]
            .user_agent()
            .len(),
        256
    );
}

#[tokio::test]
async fn incidents_are_bounded_in_number_and_time() {
    let story = Story::with(
        Memory,
        Config::new().keep_incidents(Duration::from_secs(86_400), 3),
    )
    .await;
    for n in 0..30 {
        story
            .steal_from(&mut story.browser().logged_in(&format!("u{n}")).await)
            .await;
    }
    let kept = story.manager.incidents(None).await.unwrap();
    assert_eq!(
        kept.iter()
            .map(|incident| incident.user().unwrap())
            .collect::<Vec<_>>(),
        ["u29", "u28", "u27"]
    );
    story.pass(86_400);
    assert!(story.manager.incidents(None).await.unwrap().is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn huge_uploads_and_invented_ids_take_constant_memory() {
    let server = probe(Front::Rust, "memory:", "CSRF=token");
    let mut user = Browser::at(server.port);
    let token = user.go("GET /page?name=form.html").await.token().to_owned();
    let upload = |field: &str, mebibytes: usize| {
        let start = format!(
            "--b\r\nContent-Disposition: form-data; name=\"{field}\"\r\n\r\n{token}\r\n--b\r\n\r\n"
        );
        let filler = stream::repeat(axum::body::Bytes::from(vec![b'\r'; 1 << 20])).take(mebibytes);
        let length = start.len();
        let body = stream::iter([start.into()])
            .chain(filler)
            .map(Ok::<_, std::io::Error>);
        (
            length,
            user.with("content-type", "multipart/form-data; boundary=b")
                .send_with("POST /echo", Body::from_stream(body)),
        )
    };
    let before = server.peak_memory();
    let (start, reply) = upload("SESSCSRF", 1024);
    assert_eq!(reply.await.text, (start + (1 << 30)).to_string());
    assert!(
        matches!(upload("other", 20).1.await.status, 403 | 0),
        "it is refused after 2 MiB"
    );
    for n in 0..2000 {
        assert_eq!(
            Browser::at(server.port)
                .with("cookie", format!("__Host-sid=AQ{n:062}"))
                .me()
                .await,
            "-"
        );
    }
    assert!(
        server.peak_memory() - before < 24 << 10,
        "{before} KiB grew to {}",
        server.peak_memory()
    );
}
