//! What PHP's many short-lived workers must not do to a store, nor a store to them.

use std::time::Instant;

use futures_util::future::join_all;
use handstamp::{Manager, SessionLayer, testing::ManualClock};

use crate::support::{
    Backend, Browser, HOLDING, Place, Postgres, Process, Redis, eventually, pause, repository,
    secs, servers,
};

fn serve(url: &str, lines: &[&str], variables: &[(&str, &str)]) -> (Process, Browser) {
    let path = format!("session.save_path=\"{url}\"");
    let lines = [&[&path, "session.gc_probability=0"], lines].concat();
    let server = servers::php(&repository("tests/php"), &lines, variables);
    let browser =
        Browser::at(server.port).with("x-script", "session_start(); $_SESSION['n'] = microtime();");
    (server, browser)
}

#[tokio::test(flavor = "multi_thread")]
async fn the_log_stays_short_under_writes_without_pause() {
    let place = Place::new(Backend::Sqlite);
    let (_server, visitor) = serve(
        &place.url,
        &["handstamp.store_timeout=30"],
        &[("WORKERS", "16")],
    );
    let writer = visitor.with(
        "x-script",
        "session_start(); $_SESSION['v'] = random_bytes(200000);",
    );
    let log = format!("{}-wal", place.url.strip_prefix("sqlite:").unwrap());
    let write = async |rounds| {
        let (mut user, mut longest) = (writer.clone(), 0);
        for _ in 0..rounds {
            user.ok("GET /").await;
            longest = longest.max(std::fs::metadata(&log).unwrap().len());
        }
        longest
    };
    let longest = join_all([150; 16].map(write))
        .await
        .into_iter()
        .max()
        .unwrap();
    assert!(longest < 80 << 20, "{} MiB", longest >> 20);

    // A backup keeps the log from being emptied, and must stop no writer.
    let backup = place.sqlite();
    backup
        .execute_batch("BEGIN; SELECT count(*) FROM records;")
        .unwrap();
    assert!(
        join_all([30; 16].map(write))
            .await
            .into_iter()
            .any(|size| size > 80 << 20)
    );
    drop(backup);
    join_all([20; 16].map(write)).await;
    assert!(std::fs::metadata(&log).unwrap().len() < 80 << 20);
}

#[tokio::test]
async fn workers_that_never_live_a_minute_collect_garbage() {
    for pool in [
        "pm.max_requests = 1",
        "pm.max_requests = 20",
        "pm = ondemand\npm.process_idle_timeout = 1",
    ] {
        let place = Place::new(Backend::Sqlite);
        let long_ago = ManualClock::at(std::time::SystemTime::now() - secs(86_400));
        let builder = Manager::builder().url(&place.url).clock(long_ago);
        let earlier = Browser::of(
            probe::routes(None).layer(SessionLayer::new(builder.open().await.unwrap())),
        );
        super::log_in_many(&earlier, 1000, |n| n.to_string()).await;
        let (_server, mut user) = serve(&place.url, &[], &[("WORKERS", "1"), ("FPM_LINE", pool)]);
        let count = || {
            place
                .sqlite()
                .query_row("SELECT count(*) FROM records", [], |row| {
                    row.get::<_, u32>(0)
                })
        };
        eventually(pool, async || {
            user.ok("GET /").await;
            pause(500).await;
            count().unwrap() < 10
        })
        .await;
    }
}

async fn a_frozen_store_gets_503_in_time(url: &str, signal: impl Fn(&str)) {
    let lines = ["handstamp.store_timeout=2", "handstamp.lock_lease=2"];
    let (server, visitor) = serve(url, &lines, &[("WORKERS", "1")]);
    let (_fresh, stranger) = serve(url, &lines, &[("WORKERS", "1")]);
    let mut user = visitor.clone();
    user.ok("GET /").await;
    let is_refused = async |browser: &Browser, after: u64| {
        let started = Instant::now();
        let status = browser.send("GET /").await.status;
        assert!(
            status == 503 && started.elapsed() < secs(3 + after),
            "{status} after {:?}",
            started.elapsed()
        );
    };
    // The first has its lock when the store stops, and the worker's other thread is extending that lease.
    let holder = user.with(
        "x-script",
        format!("session_start(); {HOLDING} sleep(2); $_SESSION['n'] = 0;"),
    );
    tokio::join!(is_refused(&holder, 2), async {
        server.logs("holding").await;
        signal("STOP");
    });
    for browser in [&user, &user, &visitor, &stranger, &stranger] {
        is_refused(browser, 0).await;
    }
    signal("CONT");
    user.ok("GET /").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_frozen_redis_gets_503_in_time() {
    let redis = Redis::start("requirepass hunter2");
    let url = redis.url().replace("//", "//:hunter2@") + "/3";
    a_frozen_store_gets_503_in_time(&url, |name| redis.process.signal(name)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_frozen_postgres_gets_503_in_time() {
    let postgres = Postgres::start("fsync = off");
    a_frozen_store_gets_503_in_time(&postgres.url(), |name| postgres.signal(name)).await;
}
