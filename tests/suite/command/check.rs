//! `handstamp check`, `Manager::health`, and the command's refusal to work on a store that no app uses.

use crate::support::{Backend, Place, Postgres, Redis, Story, free_port, handstamp};

fn check(url: &str, code: i32, words: &[&str]) {
    let (found, report) = handstamp(url, "check");
    assert!(
        found == code && words.iter().all(|word| report.contains(word)),
        "{found}: {report}"
    );
    assert!(!report.contains("hunter2"), "{report}");
}

#[test]
fn redis_is_described_and_left_as_it_was() {
    let redis = Redis::start("");
    check(
        &redis.url(),
        0,
        &[
            "version     Redis",
            "primary",
            "TLS         off",
            "noeviction",
            "appendonly yes",
            "clock",
            "new;",
        ],
    );
    assert_eq!(redis.cli("dbsize"), "0");
    redis.cli("config set maxmemory-policy allkeys-lru");
    check(
        &redis.url(),
        1,
        &["risk    eviction    allkeys-lru", "set maxmemory-policy"],
    );
    check(
        &format!("redis://:hunter2@127.0.0.1:{}", free_port()),
        3,
        &["failed"],
    );
    let (code, json) = handstamp(&redis.url(), "check --json");
    let findings: Vec<serde_json::Value> = serde_json::from_str(&json).unwrap();
    assert!(code == 1 && findings.iter().any(|finding| finding["level"] == "risk"));
}

#[tokio::test]
async fn postgres_is_described_and_left_as_it_was() {
    let postgres = Postgres::start("");
    let url = postgres.url();
    check(
        &url,
        0,
        &[
            "PostgreSQL 1",
            "primary",
            "commits reach the disk",
            "clock",
            "new;",
        ],
    );
    assert_eq!(
        postgres.sql("SELECT count(*) FROM pg_namespace WHERE nspname = 'handstamp'"),
        "0"
    );
    postgres.sql("CREATE USER weak");
    let weak = url.replace("app@", "weak:hunter2@");
    check(&weak, 3, &["right to create"]);
    handstamp::testing::open_store(&url).await.unwrap();
    check(&url, 0, &["in use"]);
    check(&weak, 3, &["USAGE on the schema"]);
    assert_eq!(
        postgres.sql("SELECT count(*) FROM handstamp.handstamp_records"),
        "0"
    );
    check(
        &(url + "?options=-c%20synchronous_commit%3Doff"),
        1,
        &["risk    durability"],
    );
}

#[tokio::test]
async fn sqlite_is_described_and_left_as_it_was() {
    let place = Place::new(Backend::Sqlite);
    check(&place.url, 0, &["SQLite 3", "new;"]);
    assert_eq!(place.folder.path().read_dir().unwrap().count(), 0);
    handstamp::testing::open_store(&place.url).await.unwrap();
    check(&place.url, 0, &["in use"]);
    let count = place
        .sqlite()
        .query_row("SELECT count(*) FROM records", [], |row| row.get(0));
    assert_eq!(count, Ok(0));
}

#[tokio::test]
async fn the_command_reports_no_success_from_the_wrong_place() {
    let story = Story::on(Backend::Redis).await;
    let url = &story.place.url;
    let revoke =
        |url: &str, flags: &str| handstamp(url, &format!("sessions revoke --user ann{flags}"));
    assert_eq!(
        revoke(url, "").0,
        0,
        "an app has been here, and she has no session"
    );
    story.browser().logged_in("ann").await;
    for (url, flags) in [
        (format!("{url}/1"), ""),
        (format!("{url}?prefix=hand"), ""),
        (url.clone(), " --realm shop"),
    ] {
        for _ in 0..2 {
            let (code, text) = revoke(&url, flags);
            assert!(code == 3 && !text.contains("Ended"), "{text}");
        }
    }
    let shop = handstamp::Manager::builder()
        .url(url)
        .realm("shop")
        .open()
        .await
        .unwrap();
    assert_eq!(revoke(url, " --realm shop").0, 0);
    story.place.redis.as_ref().unwrap().cli("flushall");
    let _request = handstamp::testing::logged_in(&shop, "ann").await.unwrap();
    assert_eq!(revoke(url, " --realm shop").1.trim(), "Ended 1 session.");
    story.browser().logged_in("ann").await;
    // The first release does not write this marker key, so the command must also accept a store without it.
    story
        .place
        .redis
        .as_ref()
        .unwrap()
        .cli("del handstamp:here");
    assert_eq!(revoke(url, "").1.trim(), "Ended 1 session.");
}

#[tokio::test]
async fn health_follows_the_store() {
    let mut story = Story::on(Backend::Redis).await;
    story.calls();
    story.manager.health().await.unwrap();
    assert_eq!(story.calls(), ["load", "unlock"]);
    let redis = story.place.redis.as_mut().unwrap();
    redis.process.kill();
    assert!(story.manager.health().await.is_err());
    redis.start_again();
    story.manager.health().await.unwrap();
}

#[test]
fn a_standby_that_commits_do_not_wait_for_is_not_counted() {
    let postgres =
        Postgres::start("synchronous_commit = local\nsynchronous_standby_names = 'other'");
    check(&postgres.url(), 0, &["a failover can lose the last ones"]);
}
