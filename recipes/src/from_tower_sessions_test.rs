//! The migration of a real axum-login app, with signed cookies and a 30-day expiry.

use std::{convert::Infallible, sync::Mutex, time::SystemTime};

use axum::routing::{get, post};
use axum_login::{AuthManagerLayerBuilder, AuthSession, AuthUser, AuthnBackend};
use handstamp::{
    LoadUser, Passive, User,
    testing::{Client, ManualClock},
};
use tower_sessions::{MemoryStore, SessionManagerLayer, cookie::time};

use super::*;

const DAY: Duration = Duration::from_secs(86_400);

/// It holds the password hash of the only user, 7.
#[derive(Clone)]
struct Database(Arc<Mutex<&'static str>>);

#[derive(Debug, Clone)]
struct Account(&'static str);

impl Database {
    fn account(&self) -> Result<Option<Account>, Infallible> {
        Ok(Some(Account(*self.0.lock().unwrap())))
    }
}

impl AuthUser for Account {
    type Id = u32;

    fn id(&self) -> u32 {
        7
    }

    fn session_auth_hash(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl AuthnBackend for Database {
    type User = Account;
    type Credentials = ();
    type Error = Infallible;

    async fn authenticate(&self, (): ()) -> Result<Option<Account>, Infallible> {
        self.account()
    }

    async fn get_user(&self, _: &u32) -> Result<Option<Account>, Infallible> {
        self.account()
    }
}

impl LoadUser<Database> for Account {
    type Rejection = Infallible;

    async fn load(_: &str, database: &Database) -> Result<Option<Self>, Infallible> {
        database.account()
    }

    fn auth_hash(&self) -> Option<&[u8]> {
        Some(self.0.as_bytes())
    }
}

/// A browser that has logged in at the old app, and can reach both.
async fn site() -> (Client, Database, ManualClock, Manager) {
    let (store, key, database) = (
        MemoryStore::default(),
        Key::generate(),
        Database(Arc::new("first".into())),
    );
    let expiry = Expiry::OnInactivity(time::Duration::days(30));
    let sessions = SessionManagerLayer::new(store.clone())
        .with_signed(key.clone())
        .with_expiry(expiry);
    let log_in = async |auth: AuthSession<Database>, session: tower_sessions::Session| {
        let account = auth.authenticate(()).await.unwrap().unwrap();
        auth.login(&account).await.unwrap();
        session.insert("cart", ["tea"]).await.unwrap();
    };
    let before = Router::new()
        .route("/old/login", get(log_in))
        .layer(AuthManagerLayerBuilder::new(database.clone(), sessions).build());
    let me = async |_: User<Account>, session: Session| {
        format!(
            "{:?} {:?}",
            session.user(),
            session.get::<Vec<String>>("cart")
        )
    };
    let routes = Router::new()
        .route("/me", get(me))
        .route(
            "/poll",
            get(async |Passive(session): Passive| format!("{:?}", session.user())),
        )
        .route("/site.css", get(async || "p {}"))
        .route(
            "/logout",
            post(async |session: Session| session.logout().await.map(drop)),
        )
        .with_state(database.clone());
    let clock = ManualClock::at(SystemTime::now());
    let manager = Manager::builder()
        .url("memory:")
        .clock(clock.clone())
        .open()
        .await
        .unwrap();
    let old = Old {
        store: Arc::new(store),
        cookie: CookieOptions::named("id"),
        key: Some(key),
        expiry,
    };
    let mut browser = Client::new(app(routes, old, manager.clone()).merge(before));
    browser.get("/old/login").await;
    (browser, database, clock, manager)
}

const MOVED: &str = r#"Some("7") Ok(Some(["tea"]))"#;

#[tokio::test]
async fn a_user_of_the_old_app_stays_in_until_she_logs_out() {
    let (mut user, _, _, manager) = site().await;
    let (mut lost_reply, mut old_cookie) = (user.clone(), user.clone());
    assert_eq!(lost_reply.get("/me").await.body(), MOVED);
    for _ in 0..3 {
        assert_eq!(user.get("/me").await.body(), MOVED);
    }
    user.post("/logout", &[]).await;
    assert_eq!(user.get("/me").await.status(), 401);
    assert_eq!(old_cookie.get("/me").await.status(), 401);

    // A login that is ended before its cookie has come back does not return either.
    user.get("/old/login").await;
    user.clone().get("/me").await;
    manager.end_sessions_of("7").await.unwrap();
    assert_eq!(user.get("/me").await.status(), 401);
}

#[tokio::test]
async fn she_keeps_her_lifetime_and_neither_assets_nor_polls_are_affected() {
    let (mut user, _, clock, _) = site().await;
    let style = Request::get("/site.css")
        .header("sec-fetch-dest", "style")
        .body("")
        .unwrap();
    assert!(
        !user
            .send(style)
            .await
            .headers()
            .contains_key("cache-control")
    );
    assert!(
        user.get("/me").await.headers()[SET_COOKIE]
            .to_str()
            .unwrap()
            .contains("Max-Age=")
    );
    for _ in 0..3 {
        clock.advance(29 * DAY);
        assert_eq!(user.get("/me").await.body(), MOVED);
    }
    assert!(
        !user
            .get("/site.css")
            .await
            .headers()
            .contains_key("cache-control")
    );
    for expected in ["Some(\"7\")", "None"] {
        clock.advance(20 * DAY);
        assert_eq!(user.get("/poll").await.body(), expected);
    }
}

#[tokio::test]
async fn a_change_of_password_ends_her_login_before_the_move_or_after() {
    for first in [None, Some("/poll"), Some("/me")] {
        let (mut user, database, ..) = site().await;
        if let Some(path) = first {
            assert!(user.get(path).await.body().contains('7'));
        }
        *database.0.lock().unwrap() = "second";
        for _ in 0..2 {
            assert_eq!(user.get("/me").await.status(), 401, "{first:?}");
        }
    }
}
