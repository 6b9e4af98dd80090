//! What a handler can do with its session, and the headers that follow.

use std::time::Duration;

use axum::{
    Router,
    http::StatusCode,
    routing::{get, post},
};
use handstamp::{
    Cache, Config, CookieOptions, Error, Manager, Passive, SameSite, Session, SessionLayer,
    SessionMut,
};

use crate::support::{Backend::Memory, Browser, Story, captured_log, eventually, secs};

#[tokio::test]
async fn a_value_that_does_not_fit_is_an_error_for_its_key_alone() {
    let handler = async |mut session: SessionMut| {
        let error = session.get::<u32>("text").unwrap_err();
        assert!(
            matches!(&error, Error::Value { key, .. } if key == "text")
                && !error.to_string().contains("private")
        );
        session.insert("list", [(1, "a")]).unwrap();
        assert_eq!(
            session.get("list").unwrap(),
            Some(vec![(1, "a".to_owned())])
        );
        assert_eq!(session.keys().collect::<Vec<_>>(), ["list", "text"]);
        assert!(session.remove("text") && !session.remove("text"));
    };
    let story = Story::on(Memory).await;
    let mut user = story.browser_with(Router::new().route("/t", post(handler)));
    user.ok("POST /set?k=text&v=private").await;
    user.ok("POST /t").await;
    assert_eq!(user.ok("GET /get?k=text").await, "-");
}

#[tokio::test]
async fn a_flash_is_shown_once_even_after_logout() {
    let leave = async |mut session: SessionMut| {
        session
            .logout()
            .await
            .map(|()| session.flash("info", "bye"))
    };
    let show = async |session: Session| {
        session
            .take_flashes()
            .await
            .unwrap()
            .iter()
            .map(|flash| flash.text())
            .collect::<String>()
    };
    let story = Story::on(Memory).await;
    let mut user = story
        .browser_with(Router::new().route("/f", get(show).post(leave)))
        .logged_in("ann")
        .await;
    user.ok("POST /f").await;
    let (first, second) = tokio::join!(user.send("GET /f"), user.send("GET /f"));
    assert_eq!(
        (first.text + &second.text, user.me().await),
        ("bye".into(), "-".into())
    );
    story.calls();
    user.ok("GET /f").await;
    assert_eq!(story.calls(), ["load"]);
}

#[tokio::test(start_paused = true)]
async fn asking_for_the_lock_twice_does_not_hang() {
    let again = async |session: Session| {
        session.lock().await?.insert("a", "1")?;
        let mut second = session.lock().await?;
        assert!(matches!(session.lock().await, Err(Error::AlreadyLocked)));
        second.insert("b", second.get::<String>("a")?)
    };
    let routes = Router::new()
        .route("/two", post(async |_: SessionMut, _: SessionMut| ()))
        .route("/again", post(again));
    let story = Story::on(Memory).await;
    let mut user = story.browser_with(routes).logged_in("ann").await;
    assert_eq!(user.go("POST /two").await.status, 500);
    user.ok("POST /again").await;
    assert_eq!(user.ok("GET /get?k=b").await, "1");
}

#[tokio::test]
async fn a_failed_handler_saves_nothing_unless_it_committed() {
    async fn half(mut session: SessionMut) -> SessionMut {
        session.insert("a", "half").unwrap();
        session.login("bob").unwrap();
        session
    }
    let routes = Router::new()
        .route(
            "/panic",
            post(async |session: SessionMut| {
                assert!(half(session).await.user().is_none(), "on purpose")
            }),
        )
        .route(
            "/fail",
            post(async |session: SessionMut| {
                (drop(half(session).await), StatusCode::BAD_GATEWAY).1
            }),
        )
        .route(
            "/discard",
            post(async |session: SessionMut| half(session).await.discard().await),
        )
        .route(
            "/early",
            post(async |session: SessionMut| {
                half(session)
                    .await
                    .commit()
                    .await
                    .map(|_| StatusCode::BAD_GATEWAY)
            }),
        );
    let story = Story::on(Memory).await;
    let mut user = story.browser_with(routes).logged_in("ann").await;
    assert!(
        tokio::spawn(user.send("POST /panic"))
            .await
            .unwrap_err()
            .is_panic()
    );
    for line in ["POST /fail", "POST /discard"] {
        assert!(user.go(line).await.cookies().is_empty());
    }
    assert_eq!(
        (
            user.ok("POST /incr?k=n").await,
            user.ok("GET /get?k=a").await
        ),
        ("1".into(), "-".into())
    );
    user.go("POST /early").await;
    assert_eq!(
        (user.me().await, user.ok("GET /get?k=a").await),
        ("bob".into(), "half".into())
    );
}

#[tokio::test]
async fn a_user_needs_a_name_of_a_sane_length() {
    let story = Story::on(Memory).await;
    for (length, status) in [(0, 500), (1024, 200), (10_240, 500)] {
        assert_eq!(
            story
                .browser()
                .go(&format!("POST /login?user={}", "x".repeat(length)))
                .await
                .status,
            status
        );
    }
}

#[tokio::test]
async fn polling_does_not_count_as_activity() {
    let story = Story::on(Memory).await;
    let poll = async |Passive(session): Passive| session.user().unwrap_or("-").to_owned();
    let mut user = story
        .browser_with(Router::new().route("/poll", get(poll)))
        .logged_in("ann&remember=1")
        .await;
    for expected in ["ann", "ann", "-"] {
        story.pass(600);
        assert_eq!(user.ok("GET /poll").await, expected);
    }
}

#[tokio::test]
async fn the_cookie_has_its_options_when_set_and_when_deleted() {
    let scoped = (CookieOptions::new()
        .with_domain("app.example")
        .with_path("/")
        .with_lifetime(secs(60)))
    .with_same_site(SameSite::None)
    .with_partitioned(true);
    for (config, name, attributes) in [
        (
            Config::new(),
            "__Host-sid",
            "HttpOnly; SameSite=Lax; Secure; Path=/",
        ),
        (
            Config::new().insecure_http_for_development(),
            "sid",
            "HttpOnly; SameSite=Lax; Path=/",
        ),
        (
            Config::new().cookie(scoped),
            "__Secure-sid",
            "HttpOnly; SameSite=None; Partitioned; Secure; Path=/; Domain=app.example",
        ),
    ] {
        let story = Story::with(Memory, config).await;
        let mut user = story.browser();
        let set = user.go("POST /login?user=ann").await;
        let life = story
            .manager
            .cookie()
            .lifetime()
            .map_or("", |_| "; Max-Age=60");
        assert_eq!(
            set.cookies(),
            [
                format!("{name}={}; {attributes}{life}", user.id()),
                format!("{name}-remember=; {attributes}; Max-Age=0")
            ]
        );
        assert_eq!(
            user.go("POST /logout").await.cookies(),
            [format!("{name}=; {attributes}; Max-Age=0")]
        );
    }
    let unfit = Config::new().cookie(CookieOptions::named("__Host-x").with_path("/app"));
    let error = Manager::builder()
        .url("memory:")
        .config(unfit)
        .open()
        .await
        .unwrap_err();
    assert!(error.to_string().contains("__Host- prefix"), "{error}");
}

#[tokio::test]
async fn planted_cookies_are_expired_on_request() {
    let story = Story::with(
        Memory,
        Config::new()
            .cookie(CookieOptions::named("s"))
            .clean_planted_cookies(),
    )
    .await;
    let reply = story
        .browser()
        .with("host", "a.app.example")
        .send("POST /login?user=ann")
        .await;
    let mut expired = reply.cookies();
    assert!(expired.pop().unwrap().starts_with("s-remember=;"));
    let own = expired.pop().unwrap();
    assert!(
        !own.contains("Max-Age")
            && expired
                .iter()
                .any(|line| line.ends_with("Path=/login; Domain=app.example; Max-Age=0"))
    );
}

#[tokio::test]
async fn plain_http_is_warned_of_once() {
    let log = captured_log();
    let story = Story::on(Memory).await;
    story.browser().logged_in("ann").await;
    assert!(!log().contains("plain HTTP"));
    for _ in 0..2 {
        let browser = story.browser_with(Router::new().route(
            "/g",
            get(async |mut session: SessionMut| session.insert("a", 1)),
        ));
        browser
            .old()
            .with("referer", "http://app.example/")
            .ok("GET /g")
            .await;
    }
    assert_eq!(log().matches("insecure_http_for_development").count(), 1);
}

#[tokio::test]
async fn a_payment_return_does_not_overwrite_the_cookie() {
    let story = Story::with(
        Memory,
        Config::new().csrf(handstamp::Csrf::new().exempt("/set").exempt("/logout")),
    )
    .await;
    for line in ["POST /set?k=paid&v=1", "POST /logout"] {
        let reply = story
            .browser()
            .with("sec-fetch-site", "cross-site")
            .send(line)
            .await;
        assert_eq!((reply.status, reply.cookies().len()), (200, 0));
    }
}

#[tokio::test]
async fn caching_follows_the_mode_but_never_shares_a_cookie() {
    let minute = secs(60);
    for (mode, control, expires, with_cookie) in [
        (Cache::NoCache, "no-store", false, "no-store"),
        (
            Cache::Private(minute),
            "private, max-age=60",
            true,
            "private, max-age=60",
        ),
        (
            Cache::PrivateNoExpire(minute),
            "private, max-age=60",
            false,
            "private, max-age=60",
        ),
        (
            Cache::Public(minute),
            "public, max-age=60",
            false,
            "private, max-age=60",
        ),
        (Cache::Off, "", false, "private"),
    ] {
        let story = Story::with(Memory, Config::new().cache(mode).hsts(minute, true)).await;
        let own = async |_: Session| [("cache-control", "max-age=5")];
        let mut user = story.browser_with(Router::new().route("/own", get(own)));
        assert_eq!(
            user.go("POST /login?user=ann")
                .await
                .header("cache-control"),
            with_cookie
        );
        let reply = user.go("GET /me").await;
        assert_eq!(
            (
                reply.header("cache-control"),
                !reply.header("expires").is_empty()
            ),
            (control, expires)
        );
        assert_eq!(
            reply.header("vary"),
            if mode == Cache::Off { "" } else { "Cookie" }
        );
        assert_eq!(
            user.go("GET /own").await.header("cache-control"),
            "max-age=5"
        );
        assert_eq!(
            user.go("GET /bare")
                .await
                .header("strict-transport-security"),
            "max-age=60; includeSubDomains"
        );
    }
}

#[tokio::test]
async fn garbage_is_collected_in_the_background_and_on_demand() {
    let story = Story::with(Memory, Config::new().gc_every(Duration::from_millis(10))).await;
    for count in [10, 600] {
        for _ in 0..count {
            story.browser().ok("POST /set?k=a&v=1").await;
        }
        story.pass(1800);
    }
    let mut alive = story.browser().logged_in("ann").await;
    eventually("the older ones are gone", async || {
        story.manager.stats().await.unwrap().ended == 600
    })
    .await;
    let mut steps = Vec::new();
    assert_eq!(
        story
            .manager
            .collect_garbage(|count| steps.push(count))
            .await
            .unwrap(),
        600
    );
    assert_eq!(
        (steps, alive.me().await),
        (vec![250, 500, 600], "ann".into())
    );
}

#[tokio::test]
async fn an_extractor_outside_the_layer_says_so_in_the_log() {
    let log = captured_log();
    let app = Router::new()
        .route("/", get(async || ()))
        .layer(SessionLayer::open("memory:").await.unwrap());
    assert_eq!(
        Browser::of(app.merge(probe::routes(None)))
            .go("GET /me")
            .await
            .status,
        500
    );
    assert!(log().contains("not behind a SessionLayer"));
}

#[tokio::test]
async fn another_framework_needs_only_a_visit() {
    let manager = Manager::builder().url("memory:").open().await.unwrap();
    let mut cookie = String::new();
    for expected in 1..=2 {
        let (request, ()) = axum::http::Request::get("/")
            .header("cookie", &cookie)
            .body(())
            .unwrap()
            .into_parts();
        let visit = manager.visit(&request, None);
        let mut headers = Default::default();
        visit.check_csrf(None).await.unwrap();
        let mut session = visit.session_mut().await.unwrap();
        assert_eq!(session.get("n").unwrap().unwrap_or(0) + 1, expected);
        session.insert("n", expected).unwrap();
        drop(session);
        visit.save().await.unwrap();
        visit.finish(&mut headers);
        cookie.extend(headers.get("set-cookie").map(|line| line.to_str().unwrap()));
    }
}

#[test]
fn store_calls_and_events_are_counted() {
    let recorder = metrics_util::debugging::DebuggingRecorder::new();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    metrics::with_local_recorder(&recorder, || {
        runtime.block_on(async {
            let story = Story::on(Memory).await;
            story
                .browser()
                .logged_in("ann")
                .await
                .with("sec-fetch-site", "cross-site")
                .send("POST /logout")
                .await;
        });
    });
    let seen = format!("{:?}", recorder.snapshotter().snapshot().into_vec());
    for word in [
        "handstamp_store_seconds",
        "\"load\"",
        "handstamp_events_total",
        "csrf_failure",
    ] {
        assert!(seen.contains(word), "{word}: {seen}");
    }
}

#[tokio::test]
async fn a_handler_sees_its_timestamps_and_adds_variables_to_its_page() {
    let show = async |session: Session| {
        let since_start = |moment: Option<std::time::SystemTime>| {
            moment
                .unwrap()
                .duration_since(session.started().unwrap())
                .unwrap()
                .as_secs()
        };
        let spans = [
            session.authenticated_at(),
            session.last_active(),
            session.expires(),
        ]
        .map(since_start);
        session.rewrite_variable("lang", "de");
        axum::response::Html(format!(
            "{spans:?} {:?}<a href=/x>",
            session.authentication().unwrap()
        ))
    };
    let story = Story::on(Memory).await;
    let mut user = story
        .browser_with(Router::new().route("/t", get(show)))
        .logged_in("ann")
        .await;
    story.pass(100);
    assert_eq!(
        user.ok("GET /t").await,
        "[0, 100, 1900] Credentials<a href=/x?lang=de>"
    );
}
