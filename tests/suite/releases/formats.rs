//! Stores and cookies as earlier releases left them. Every later release must open them whole.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    process::Command,
    time::{Duration, SystemTime},
};

use handstamp::{Manager, SessionLayer, testing::ManualClock};
use serde_json::Value;

use crate::support::{Backend, Browser, Place, Postgres, Redis, extension, repository, run};

fn fixture(name: &str) -> String {
    fs::read_to_string(repository("tests/fixtures").join(name)).unwrap()
}

/// Opens a store with the clock set to when its fixture was made. Also returns the fixture's cookies and tokens.
async fn open(version: &str, store: &str, url: &str) -> (Manager, ManualClock, Browser, Value) {
    let browsers = fixture(&format!("{version}/browsers.json"));
    let facts = serde_json::from_str::<Value>(&browsers).unwrap()[store].take();
    let clock = ManualClock::at(
        SystemTime::UNIX_EPOCH + Duration::from_millis(facts["now"].as_u64().unwrap()),
    );
    let manager = Manager::builder()
        .url(url)
        .clock(clock.clone())
        .open()
        .await
        .unwrap();
    let visitor = Browser::of(probe::routes(None).layer(SessionLayer::new(manager.clone())));
    (manager, clock, visitor, facts)
}

async fn opens_v1(store: &str, url: &str) {
    let (manager, _, visitor, facts) = open("v1", store, url).await;
    let with = |name: &str| visitor.with("cookie", facts[name].as_str().unwrap());
    assert_eq!(
        (
            with("session").me().await,
            with("session").ok("GET /get?k=city").await
        ),
        ("ann".into(), "Köln".into())
    );
    assert_eq!(
        (
            with("leftover").me().await,
            with("leftover").ok("GET /get?k=city").await
        ),
        ("-".into(), "Köln".into())
    );
    assert_eq!(
        with("session")
            .old()
            .with("sesscsrf", facts["token"].as_str().unwrap())
            .ok("POST /incr?k=n")
            .await,
        "1"
    );
    assert_eq!(
        (with("key").me().await, with("stolen").me().await),
        ("ann".into(), "-".into())
    );
    assert_eq!(
        manager.sessions_of("ann").await.unwrap().len(),
        1,
        "the session and the key are one login"
    );
    assert_eq!(
        manager.incidents(Some("bob")).await.unwrap()[0].sessions()[0].user_agent(),
        "fixture"
    );
    assert_eq!(manager.stats().await.unwrap().unreadable, 0);
}

async fn opens_v2(store: &str, url: &str) {
    let (manager, clock, visitor, facts) = open("v2", store, url).await;
    let with = |name: &str| visitor.with("cookie", facts[name].as_str().unwrap());
    let list = manager.sessions_of("ann").await.unwrap();
    let mut logins: Vec<_> = list
        .iter()
        .map(|entry| entry.login_handle().unwrap().to_string())
        .collect();
    logins.sort();
    assert_eq!(Value::from(logins), facts["logins"]);
    assert_eq!(list.iter().filter(|entry| !entry.is_live()).count(), 1);
    for name in ["leftover", "successor", "restored", "spent key", "next key"] {
        assert_eq!(with(name).ok("GET /get?k=city").await, "Köln", "{name}");
    }
    let token = facts["token"].as_str().unwrap();
    assert_eq!(
        with("successor")
            .old()
            .with("sesscsrf", token)
            .ok("POST /incr?k=n")
            .await,
        "1"
    );
    assert_eq!(
        [
            with("retired key").me().await,
            with("remembered").me().await
        ],
        ["-", "ann"]
    );
    clock.advance(Duration::from_secs(300));
    assert_eq!(with("offered").ok("GET /get?k=city").await, "Köln");
    assert_eq!(manager.stats().await.unwrap().unreadable, 0);
    assert!(manager.incidents(None).await.unwrap().is_empty());
    assert_eq!(
        [with("spent key").me().await, with("offered").me().await],
        ["-"; 2],
        "its successor was kept"
    );
}

fn sqlite(version: &str) -> Place {
    let place = Place::new(Backend::Sqlite);
    let folder = place.folder.path().join("store");
    fs::create_dir(&folder).unwrap();
    place
        .sqlite()
        .execute_batch(&fixture(&format!("{version}/sqlite.sql")))
        .unwrap();
    for (path, mode) in [(folder.join("test.db"), 0o600), (folder, 0o700)] {
        fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
    }
    place
}

#[tokio::test]
async fn the_proxys_cookies_and_records_of_version_1_open() {
    use handstamp::door::{Arrival, sealed::Sealing};
    let place = sqlite("proxy-v1");
    let (manager, clock, _, facts) = open("proxy-v1", "sqlite", &place.url).await;
    let sealing = Sealing::open(
        &manager,
        handstamp::Config::new(),
        Default::default(),
        false,
    )
    .await
    .unwrap();
    clock.advance(Duration::from_secs(301));
    assert_eq!(manager.sessions_of("ann").await.unwrap().len(), 1);
    for case in facts["cases"].as_array().unwrap() {
        let request =
            axum::http::Request::get("/").header("cookie", case["sent"].as_str().unwrap());
        let (mut head, ()) = request.body(()).unwrap().into_parts();
        let arrival = Arrival::for_proxy(
            sealing.manager(),
            (&head.method, &head.uri, &head.headers),
            [127, 0, 0, 1].into(),
        );
        assert!(arrival.unseal(&sealing, &mut head.headers).await.is_ok());
        let shown = head
            .headers
            .get("cookie")
            .map_or(&[][..], |it| it.as_bytes());
        assert_eq!(
            String::from_utf8_lossy(shown),
            case["shown"].as_str().unwrap(),
            "{}",
            case["name"]
        );
    }
}

fn redis(version: &str) -> Redis {
    let redis = Redis::start("");
    let commands =
        fs::File::open(repository(&format!("tests/fixtures/{version}/redis.txt"))).unwrap();
    run(Command::new("redis-cli")
        .args(["-p", &redis.port().to_string()])
        .stdin(commands));
    redis
}

fn postgres(version: &str) -> Postgres {
    let postgres = Postgres::start("fsync = off");
    postgres.sql(&fixture(&format!("{version}/postgres.sql")));
    postgres
}

#[tokio::test]
async fn sqlite_v1_with_a_php_session() {
    let place = sqlite("v1");
    opens_v1("sqlite", &place.url).await;
    // PHP has no virtual clock, so this session was made to last ten years.
    let script = format!(
        "session_id('fixture'); session_start(['save_path' => '{}', 'gc_maxlifetime' => 315360000]); echo $_SESSION['city'];",
        place.url
    );
    let settings = [
        "-d",
        &extension(),
        "-d",
        "session.save_handler=handstamp",
        "-d",
        "handstamp.absolute_timeout=0",
    ];
    assert_eq!(
        run(Command::new("php")
            .arg("-n")
            .args(settings)
            .args(["-r", &script])),
        "Köln"
    );
}

#[tokio::test]
async fn redis_v1() {
    opens_v1("redis", &redis("v1").url()).await;
}

#[tokio::test]
async fn postgres_v1() {
    opens_v1("postgres", &postgres("v1").url()).await;
}

#[tokio::test]
async fn sqlite_v2() {
    opens_v2("sqlite", &sqlite("v2").url).await;
}

#[tokio::test]
async fn redis_v2() {
    opens_v2("redis", &redis("v2").url()).await;
}

#[tokio::test]
async fn postgres_v2() {
    opens_v2("postgres", &postgres("v2").url()).await;
}

#[tokio::test]
async fn a_store_with_file_leases_opens_whole() {
    let place = sqlite("v1");
    let leases = fixture("file-leases-v1/sqlite.sql");
    place.sqlite().execute_batch(&leases).unwrap();
    opens_v1("sqlite", &place.url).await;
}

#[tokio::test]
async fn the_manuals_backup_of_a_running_sqlite_store_opens() {
    let folder = tempfile::tempdir().unwrap();
    let browser = async |file: &str| {
        let url = format!("sqlite:{}/sessions/{file}", folder.path().display());
        Browser::of(probe::routes(None).layer(SessionLayer::open(&url).await.unwrap()))
    };
    let ann = browser("app.db").await.logged_in("ann").await;
    let page = fs::read_to_string(repository("docs/deployment.md")).unwrap();
    let backup = page.lines().find(|line| line.contains("sqlite3 ")).unwrap();
    let script = format!("{backup} && mv sessions-backup.db sessions/restored.db");
    run(Command::new("sh")
        .args(["-c", &script])
        .current_dir(&folder));
    let mut restored = browser("restored.db").await;
    restored.jar = ann.jar.clone();
    assert_eq!(
        [restored.me().await, restored.ok("POST /incr?k=n").await],
        ["ann", "1"]
    );
}
