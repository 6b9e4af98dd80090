//! Routes that need a login.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use axum::{
    Router,
    http::StatusCode,
    routing::{any, get},
};
use handstamp::{LoadUser, Next, Passive, RecentLogin, RequireLogin, User, testing};
use tower::ServiceExt;

use crate::support::{Backend::Memory, Browser, Story};

#[derive(Clone)]
struct Account(String);

impl LoadUser<Arc<AtomicUsize>> for Account {
    type Rejection = StatusCode;

    async fn load(name: &str, loads: &Arc<AtomicUsize>) -> Result<Option<Self>, StatusCode> {
        loads.fetch_add(1, SeqCst);
        match name {
            "broken" => Err(StatusCode::BAD_GATEWAY),
            name => Ok((name != "deleted").then(|| Self(name.into()))),
        }
    }
}

async fn app() -> (Story, Browser, Arc<AtomicUsize>) {
    let loads = Arc::new(AtomicUsize::new(0));
    let login = RequireLogin::redirect_to("/enter?lang=de");
    let twice = async |User(first): User<Account>, second: Option<User<Account>>| {
        first.0 + &second.unwrap().0.0
    };
    let admin = Router::new().route("/", get(twice)).route_layer(
        login
            .clone()
            .only_users(loads.clone(), |account: &Account| account.0 == "root"),
    );
    let staff = Router::new()
        .route("/staff", get(async || "in"))
        .route_layer(
            login
                .clone()
                .only(|session| session.keys().any(|key| key == "staff")),
        );
    let routes = Router::new()
        .route("/private", any(async || "in"))
        .route(
            "/account",
            get(async |User(account): User<Account>| account.0),
        )
        .route("/poll", get(async |_: Passive| "in"))
        .route("/recent", get(async |_: RecentLogin<60>| "in"))
        .route("/enter", get(async || "form"))
        .route_layer(login)
        .nest("/admin", admin)
        .merge(staff)
        .route(
            "/maybe",
            get(async |user: Option<User>| user.map_or("-".into(), |User(name)| name)),
        )
        .route("/back", get(async |next: Next| next))
        .with_state(loads.clone());
    let story = Story::on(Memory).await;
    let browser = story
        .browser_with(routes)
        .with("accept", "text/html,*/*;q=0.8");
    (story, browser, loads)
}

#[tokio::test]
async fn each_kind_of_client_is_asked_to_log_in_in_its_own_way() {
    let (story, mut browser, _) = app().await;
    let poster = browser.with("referer", "https://app.example/edit?a=1");
    for (browser, line, next) in [
        (
            &browser,
            "GET /private?a=1&b=%2F",
            "&next=%2Fprivate%3Fa%3D1%26b%3D%252F",
        ),
        (&browser, "GET /admin", "&next=%2Fadmin"),
        (&poster, "POST /private", "&next=%2Fedit%3Fa%3D1"),
        (&browser, "POST /private", ""),
        (
            &browser.with("referer", "https://app.example//evil.example"),
            "POST /private",
            "",
        ),
    ] {
        let reply = browser.send(line).await;
        assert_eq!(
            (reply.status, reply.header("location")),
            (303, &format!("/enter?lang=de{next}")[..])
        );
    }
    let htmx = browser
        .with("hx-request", "true")
        .with("hx-current-url", "https://app.example/list");
    assert_eq!(
        htmx.send("GET /private").await.header("hx-redirect"),
        "/enter?lang=de&next=%2Flist"
    );
    for accept in ["application/json", "*/*", ""] {
        let reply = browser.with("accept", accept).send("GET /private").await;
        assert_eq!(
            (reply.status, reply.header("content-type")),
            (401, "application/json")
        );
        assert_eq!(reply.after(r#""message":""#), "you are not logged in");
    }
    // A login page that is guarded by mistake neither opens nor leads to itself.
    assert_eq!(browser.send("GET /enter").await.status, 401);
    assert_eq!(browser.ok("GET /maybe").await, "-");
    let mut user = browser.logged_in("ann").await;
    assert_eq!(
        [user.ok("GET /recent").await, user.ok("GET /maybe").await],
        ["in", "ann"]
    );
    story.pass(61);
    assert_eq!(user.send("GET /recent").await.status, 303);
}

#[tokio::test]
async fn the_way_back_never_leads_to_another_site() {
    let (_story, browser, _) = app().await;
    for (next, location) in [
        ("%2Fa%3Fb%3D%2520", "/a?b=%20"),
        ("/K%C3%B6ln", "/K%C3%B6ln"),
        ("//evil.example", "/"),
        ("https://evil.example", "/"),
        ("javascript:alert(1)", "/"),
        ("%20//evil.example", "/"),
        ("/%5Cevil.example", "/%5Cevil.example"),
        ("/%09/evil.example", "/%09/evil.example"),
        ("/%0D%0ASet-Cookie:a=1", "/%0D%0ASet-Cookie:a=1"),
        ("", "/"),
    ] {
        assert_eq!(
            browser
                .send(&format!("GET /back?next={next}"))
                .await
                .header("location"),
            location
        );
    }
}

#[tokio::test]
async fn a_guard_gives_403_and_a_user_is_loaded_once() {
    let (_story, browser, loads) = app().await;
    assert_eq!(
        browser.logged_in("root").await.ok("GET /admin").await,
        "rootroot"
    );
    assert_eq!(loads.load(SeqCst), 1);
    for (user, line, status) in [
        ("ann", "GET /admin", 403),
        ("ann", "GET /staff", 403),
        ("deleted", "GET /admin", 303),
        ("deleted", "GET /account", 303),
        ("broken", "GET /account", 502),
    ] {
        assert_eq!(
            browser.logged_in(user).await.send(line).await.status,
            status,
            "{user} {line}"
        );
    }
    let mut user = browser.logged_in("ann").await;
    user.ok("POST /set?k=staff&v=1").await;
    assert_eq!(user.ok("GET /staff").await, "in");
}

#[tokio::test]
async fn a_guarded_route_is_activity_unless_it_is_passive() {
    let (story, browser, _) = app().await;
    for (line, status) in [("GET /private", 200), ("GET /poll", 303)] {
        let mut user = browser.logged_in("ann").await;
        story.pass(1000);
        user.ok(line).await;
        story.pass(1000);
        assert_eq!(user.send(line).await.status, status);
    }
}

#[tokio::test]
async fn one_call_gives_a_logged_in_request() {
    let by_header = handstamp::Config::new()
        .id_header("authorization")
        .dangerous_disable_cookies();
    for config in [handstamp::Config::new(), by_header] {
        let story = Story::with(Memory, config).await;
        let app = Router::new()
            .route("/", any(async |_: User| ()))
            .layer(handstamp::SessionLayer::new(story.manager.clone()));
        let request = testing::logged_in(&story.manager, "ann")
            .await
            .unwrap()
            .method("POST");
        let reply = app
            .oneshot(request.body(axum::body::Body::empty()).unwrap())
            .await;
        assert_eq!(reply.unwrap().status(), 200);
    }
}

#[tokio::test]
async fn polling_behind_a_passive_guard_uses_no_key() {
    let routes = Router::new()
        .route("/poll", get(async || "in"))
        .route_layer(RequireLogin::new().passive());
    let story = Story::on(Memory).await;
    let mut user = story.browser_with(routes).logged_in("ann&remember=1").await;
    for status in [200, 401] {
        story.pass(1000);
        assert_eq!(user.send("GET /poll").await.status, status);
    }
    assert_eq!(user.me().await, "ann");
}
