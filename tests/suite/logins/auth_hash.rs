//! A change of password ends the logins from before it.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
};

use axum::{
    Router,
    extract::{Path, State},
    routing::{get, post},
};
use handstamp::{Error, LoadUser, RequireLogin, Session, SessionMut, User};

use crate::support::{Backend, Browser, Story};

on_every_store!(
    another_hash_ends_the_login_and_its_key,
    the_documented_change_keeps_only_this_browser
);

/// The password hash, or none for a deleted account.
type Database = Arc<Mutex<Option<String>>>;

#[derive(Clone)]
struct Account(String);

impl LoadUser<Database> for Account {
    type Rejection = Infallible;

    async fn load(_: &str, database: &Database) -> Result<Option<Self>, Infallible> {
        Ok(database.lock().unwrap().clone().map(Self))
    }

    fn auth_hash(&self) -> Option<&[u8]> {
        Some(self.0.as_bytes())
    }
}

async fn site(backend: Backend) -> (Story, Browser, impl Fn(Option<&str>)) {
    let (story, database) = (
        Story::on(backend).await,
        Database::new(Some("hash-one".to_owned()).into()),
    );
    let log_in = async |Path(hash): Path<String>, mut session: SessionMut| {
        session
            .login_with_hash("ann", hash)
            .and(session.remember(true))
    };
    let change = async |State(database): State<Database>, mut session: SessionMut| {
        *database.lock().unwrap() = Some("hash-two".into());
        session.password_changed("hash-two").await
    };
    let write =
        async |mut session: SessionMut, user: Option<User<Account>>| -> Result<String, Error> {
            session.insert("seen", true)?;
            Ok(format!("{} {:?}", user.is_some(), session.user()))
        };
    let routes = Router::new()
        .route("/account", get(async || "in"))
        .route_layer(RequireLogin::new().load_user::<Account, _>(database.clone()))
        .route("/in/{hash}", post(log_in))
        .route("/change", post(change))
        .route("/write", post(write))
        .route(
            "/clear",
            post(async |mut session: SessionMut| session.clear()),
        )
        .route(
            "/keys",
            get(async |session: Session| session.keys().collect::<Vec<_>>().join(",")),
        )
        .with_state(database.clone());
    let visitor = story.browser_with(routes);
    (story, visitor, move |hash| {
        *database.lock().unwrap() = hash.map(Into::into)
    })
}

async fn logged_in(visitor: &Browser, hash: &str) -> Browser {
    let mut browser = visitor.clone();
    browser.ok(&format!("POST /in/{hash}")).await;
    browser
}

async fn is_in(browser: &mut Browser) -> bool {
    browser.go("GET /account").await.status == 200
}

async fn another_hash_ends_the_login_and_its_key(backend: Backend) {
    let (story, visitor, set) = site(backend).await;
    let mut all = Vec::new();
    for (has_hash, step) in [true, false].into_iter().flat_map(|has| {
        ["", "/clear", "/replace", "/logout-others", "restore"].map(|step| (has, step))
    }) {
        let mut ann = if has_hash {
            logged_in(&visitor, "hash-one").await
        } else {
            visitor.logged_in("ann&remember=1").await
        };
        assert!(has_hash || is_in(&mut ann).await);
        match step {
            "" => {}
            "restore" => ann.restart(),
            _ => drop(ann.ok(&format!("POST {step}")).await),
        }
        assert_eq!([ann.me().await, ann.ok("GET /keys").await], ["ann", ""]);
        set(Some("hash-two"));
        // Either its session or its key is the first to be checked.
        story.pass(601);
        let mut first = if all.len() % 2 == 0 {
            ann.clone()
        } else {
            ann.restarted()
        };
        assert!(!is_in(&mut first).await, "{has_hash} {step}");
        assert_eq!(
            [ann.restarted().me().await, ann.me().await],
            ["-"; 2],
            "{has_hash} {step}"
        );
        set(Some("hash-one"));
        all.push(ann);
    }
    assert!(story.manager.incidents(None).await.unwrap().is_empty());
}

async fn the_documented_change_keeps_only_this_browser(backend: Backend) {
    let (story, visitor, _) = site(backend).await;
    let (mut ann, phone) = (
        logged_in(&visitor, "hash-one").await,
        logged_in(&visitor, "hash-one").await,
    );
    ann.ok("POST /set?k=cart&v=tea").await;
    let copy = ann.clone();
    ann.ok("POST /change").await;
    for other in [copy.restarted(), copy, phone.restarted(), phone] {
        assert_eq!(other.clone().me().await, "-");
    }
    // Its password was being checked while it changed.
    assert!(!is_in(&mut logged_in(&visitor, "hash-one").await).await);
    assert!(is_in(&mut ann).await);
    assert_eq!(ann.ok("GET /get?k=cart").await, "tea");
    story.pass(29 * 86_400);
    assert!(is_in(&mut ann.restarted()).await);
    assert!(story.manager.incidents(None).await.unwrap().is_empty());
}

#[tokio::test]
async fn a_check_beside_the_lock_neither_waits_nor_leaves_the_user() {
    let (story, visitor, set) = site(Backend::Sqlite).await;
    let mut ann = visitor.logged_in("ann").await;
    assert_eq!(ann.ok("POST /write").await, "true Some(\"ann\")");
    story.calls();
    assert!(is_in(&mut ann).await);
    assert_eq!(story.calls(), ["load"]);
    let stored: u32 = (story.place.sqlite())
        .query_row(
            "SELECT count(*) FROM records WHERE instr(data, CAST('hash-one' AS BLOB))",
            [],
            |row| row.get(0),
        )
        .unwrap();
    assert_eq!(stored, 0);
    set(Some("hash-two"));
    assert_eq!(ann.ok("POST /write").await, "false None");
    assert_eq!([ann.me().await, ann.ok("GET /keys").await], ["-", "seen"]);
}

#[tokio::test]
async fn a_login_with_the_new_password_outlives_its_leftover_and_a_deleted_account_is_out() {
    let (_story, visitor, set) = site(Backend::Memory).await;
    let mut other_tab = logged_in(&visitor, "hash-one").await;
    set(Some("hash-two"));
    let mut ann = logged_in(&other_tab, "hash-two").await;
    assert_eq!(
        [is_in(&mut other_tab).await, is_in(&mut ann).await],
        [false, true]
    );
    set(None);
    assert!(!is_in(&mut ann).await);
}

/// The fixture has the data of a key, and of the session that it has restored.
#[test]
fn stored_digests_still_match() {
    let lines = std::fs::read_to_string(crate::support::repository(
        "tests/fixtures/login-data-v1/data.txt",
    ))
    .unwrap();
    assert_eq!(lines.lines().count(), 2);
    for (line, authenticated) in lines.lines().zip([None, Some(1_798_800_399_999)]) {
        let bytes: Vec<u8> = (0..line.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(&line[at..at + 2], 16).unwrap())
            .collect();
        let login = handstamp_core::record::data::Data::login_in(&bytes.into()).unwrap();
        let digest = login.digest.unwrap();
        assert!(digest.is_of(b"hash-one") && !digest.is_of(b"hash-two"));
        assert_eq!(
            (login.authenticated, login.is_lasting),
            (authenticated, false)
        );
    }
}
