//! SQLite's locks, which write nothing and still keep out every front and the first release.

use std::{
    fs,
    path::Path,
    time::{Duration, SystemTime},
};

use futures_util::future::join_all;
use handstamp::{Config, Error, Handle, Manager, SessionLayer};
use tokio::time::timeout;

use crate::support::{
    Backend, Browser, Place, eventually, repository,
    servers::{Front, probe, probe_from, released},
};

/// It changes whenever another connection commits.
fn commits(connection: &rusqlite::Connection) -> i64 {
    (connection.query_row("PRAGMA data_version", [], |row| row.get(0))).unwrap()
}

fn rows(place: &Place, keys: &str) -> u32 {
    let sql = format!("SELECT count(*) FROM leases WHERE {keys}");
    place
        .sqlite()
        .query_row(&sql, [], |row| row.get(0))
        .unwrap()
}

/// Covers file leases for an hour, as a busy store does second by second.
fn cover(place: &Place) {
    let sql = "REPLACE INTO leases VALUES (x'01', 0, (unixepoch() + 3600) * 1000)";
    place.sqlite().execute_batch(sql).unwrap();
}

#[tokio::test]
async fn a_php_request_that_changes_nothing_writes_nothing() {
    let place = Place::new(Backend::Sqlite);
    let php = probe(Front::Php, &place.url, "");
    let mut user = Browser::at(php.port);
    user.ok("POST /set?k=a&v=1").await;
    cover(&place);
    let watcher = place.sqlite();
    let before = commits(&watcher);
    for _ in 0..20 {
        assert_eq!(user.ok("GET /start?k=a").await, "1");
    }
    assert_eq!(commits(&watcher), before);
    user.ok("POST /set?k=a&v=2").await;
    assert_ne!(commits(&watcher), before);
}

#[tokio::test]
async fn servers_exclude_each_other_and_the_first_release() {
    for (front, fronts_of_first_release) in [
        (Front::Php, &[][..]),
        (Front::Php, &[Front::Php]),
        (Front::Rust, &[Front::Rust]),
    ] {
        let place = Place::new(Backend::Sqlite);
        let mut servers = vec![probe(front, &place.url, ""), probe(front, &place.url, "")];
        let mut user = Browser::at(servers[0].port);
        user.ok("POST /incr?k=n").await;
        let start = |&front| probe_from(released, front, &place.url, "");
        servers.extend(fronts_of_first_release.iter().map(start));
        // The first release asks for its first lease while a file lease is in force.
        let slow = servers[0].holds(user.send("POST /incr?k=n&hold=400")).await;
        assert_eq!(rows(&place, "length(key) = 32"), 0);
        let send = |turn: usize| {
            user.via(servers[turn % servers.len()].port)
                .send("POST /incr?k=n&hold=2")
        };
        let replies = join_all((0..60).map(send)).await;
        assert!(
            replies.iter().all(|reply| reply.status == 200),
            "{replies:?}"
        );
        assert_eq!(
            (slow.await.unwrap().status, user.ok("GET /get?k=n").await),
            (200, "62".into())
        );
        assert_eq!(
            rows(&place, "key = x'02'") as usize,
            fronts_of_first_release.len()
        );
    }
}

#[tokio::test]
async fn php_keeps_a_rust_app_out() {
    let place = Place::new(Backend::Sqlite);
    let php = probe(Front::Php, &place.url, "");
    let user = Browser::at(php.port).logged_in("ann").await;
    let config = Config::new().lock_wait(Duration::from_millis(100));
    let rust = Manager::builder()
        .url(&place.url)
        .config(config)
        .open()
        .await
        .unwrap();
    let handle = rust.sessions_of("ann").await.unwrap()[0].handle();
    let slow = tokio::spawn(user.send("GET /start?k=a&hold=2000"));
    eventually("PHP holds the lock", async || {
        matches!(
            rust.change_session(handle, |_| Ok(())).await,
            Err(Error::LockTimeout)
        )
    })
    .await;
    assert_eq!(rows(&place, "length(key) = 32"), 0);
    assert_eq!(slow.await.unwrap().status, 200);
    assert!(rust.change_session(handle, |_| Ok(())).await.unwrap());
}

#[tokio::test]
async fn an_idle_server_makes_way_for_the_first_release() {
    for front in [Front::Rust, Front::Php] {
        let place = Place::new(Backend::Sqlite);
        let new = probe(front, &place.url, "");
        let mut user = Browser::at(new.port);
        user.ok("POST /incr?k=n").await;
        cover(&place);
        let old = probe_from(released, front, &place.url, "");
        assert_eq!(user.via(old.port).ok("POST /incr?k=n").await, "2");
    }
}

#[tokio::test]
async fn a_store_that_the_first_release_serves_never_holds_it_up() {
    let place = Place::new(Backend::Sqlite);
    let old = probe_from(released, Front::Rust, &place.url, "");
    let mut user = Browser::at(old.port);
    user.ok("POST /incr?k=n").await;
    let new = probe(Front::Rust, &place.url, "");
    assert_eq!(user.via(new.port).ok("POST /incr?k=n").await, "2");
    assert_eq!(rows(&place, "key = x'01'"), 0);
}

#[tokio::test]
async fn a_lease_is_extended_for_a_slow_holder_and_runs_out_for_a_frozen_one() {
    let place = Place::new(Backend::Sqlite);
    let [first, second] = [(); 2].map(|()| probe(Front::Rust, &place.url, "LEASE=1"));
    let mut user = Browser::at(first.port);
    user.ok("POST /incr?k=n").await;
    let slow = first.holds(user.send("POST /incr?k=n&hold=2500")).await;
    assert_eq!(user.via(second.port).ok("POST /incr?k=n").await, "3");
    assert_eq!(slow.await.unwrap().text, "2");

    let frozen = first.holds(user.send("POST /incr?k=n&hold=900")).await;
    first.signal("STOP");
    assert_eq!(user.via(second.port).ok("POST /incr?k=n").await, "4");
    first.signal("CONT");
    assert_eq!(frozen.await.unwrap().status, 503);
    assert_eq!(user.ok("GET /get?k=n").await, "4");
}

/// Two servers on one store, and a session there.
async fn two_servers(place: &Place, config: Config) -> ([Manager; 2], Handle) {
    let open = || {
        Manager::builder()
            .url(&place.url)
            .config(config.clone())
            .open()
    };
    let servers = [open().await.unwrap(), open().await.unwrap()];
    let app = probe::routes(None).layer(SessionLayer::new(servers[0].clone()));
    Browser::of(app).logged_in("ann").await;
    let handle = servers[0].sessions_of("ann").await.unwrap()[0].handle();
    cover(place);
    (servers, handle)
}

#[tokio::test]
async fn a_request_that_is_cancelled_keeps_its_lock_until_its_write_is_over() {
    let place = Place::new(Backend::Sqlite);
    let config = Config::new().lock_wait(Duration::from_millis(100));
    let ([ours, other], handle) = two_servers(&place, config).await;
    let blocker = place.sqlite();
    blocker.execute_batch("BEGIN IMMEDIATE").unwrap();
    let write = ours.change_session(handle, |session| session.insert("n", 1));
    assert!(timeout(Duration::from_millis(100), write).await.is_err());
    let theirs = other.change_session(handle, |_| Ok(())).await;
    assert!(matches!(theirs, Err(Error::LockTimeout)), "{theirs:?}");
    drop(blocker);
    eventually("the lock is free", async || {
        other.change_session(handle, |_| Ok(())).await.is_ok()
    })
    .await;
}

/// As after a jump of the clock, which lets two requests believe that they hold the lock.
#[tokio::test]
async fn a_holder_does_not_overwrite_data_that_changed_under_its_lock() {
    let place = Place::new(Backend::Sqlite);
    let server = probe(Front::Rust, &place.url, "");
    let mut user = Browser::at(server.port);
    user.ok("POST /incr?k=n").await;
    let editor = place.sqlite();
    let earlier: Vec<u8> =
        (editor.query_row("SELECT data FROM records", [], |row| row.get(0))).unwrap();
    user.ok("POST /incr?k=n").await;
    let slow = server.holds(user.send("POST /incr?k=n&hold=600")).await;
    editor
        .execute("UPDATE records SET data = ?, revision = 7", [earlier])
        .unwrap();
    assert_eq!(slow.await.unwrap().status, 503);
    assert_eq!(user.ok("GET /get?k=n").await, "1");
}

#[tokio::test]
async fn an_operators_trigger_runs_and_ours_takes_no_long_lease_for_the_first_releases() {
    let place = Place::new(Backend::Sqlite);
    let config = Config::new().lock_lease(Duration::from_secs(30));
    let ([ours, _], handle) = two_servers(&place, config).await;
    let audit =
        "CREATE TABLE audit (leases INTEGER); CREATE TRIGGER audit AFTER UPDATE ON records BEGIN
                 INSERT INTO audit SELECT count(*) FROM leases WHERE key = NEW.key; END";
    place.sqlite().execute_batch(audit).unwrap();
    let write = ours.change_session(handle, |session| session.insert("n", 1));
    assert!(write.await.unwrap());
    let noted = (place.sqlite()).query_row("SELECT leases FROM audit", [], |row| row.get(0));
    assert_eq!((noted, rows(&place, "key != x'01'")), (Ok(1), 0));
}

/// The bytes of a store's log that this process has locked.
fn locked_bytes(place: &Place) -> Vec<u64> {
    let log = fs::canonicalize(place.folder.path().join("store/test.db-wal")).ok();
    let files = fs::read_dir("/proc/self/fd").unwrap().flatten();
    let states: String = files
        .filter(|file| fs::read_link(file.path()).ok() == log)
        .flat_map(|file| fs::read_to_string(Path::new("/proc/self/fdinfo").join(file.file_name())))
        .collect();
    let byte = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        ["lock:", _, "OFDLCK", _, "READ", .., first, last] if first == last => first.parse().ok(),
        _ => None,
    };
    states.lines().filter_map(byte).collect()
}

/// Servers of different releases exclude each other only while this and the fixture's trigger stay as they are.
#[tokio::test]
async fn leases_keep_layout_1() {
    let place = Place::new(Backend::Sqlite);
    let config = Config::new().lock_lease(Duration::from_secs(4));
    let ([ours, _], handle) = two_servers(&place, config).await;
    let record = u64::from(u32::from_be_bytes(*handle.as_bytes().first_chunk().unwrap()) >> 4);
    let byte = || {
        let end = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64 + 4000;
        (record << 35) + (end - 1_704_067_200_000) / 64
    };
    let (earliest, mut locked) = (byte(), Vec::new());
    let look = ours.change_session(handle, |_| {
        locked = locked_bytes(&place);
        Ok(())
    });
    assert!(look.await.unwrap());
    assert!(
        matches!(locked[..], [one] if (earliest..=byte()).contains(&one)),
        "{locked:?}"
    );

    let fixture =
        fs::read_to_string(repository("tests/fixtures/file-leases-v1/sqlite.sql")).unwrap();
    let sql = "SELECT sql FROM sqlite_schema WHERE type = 'trigger'";
    let trigger: String = place.sqlite().query_row(sql, [], |row| row.get(0)).unwrap();
    assert!(fixture.contains(&trigger), "{trigger}");
}
