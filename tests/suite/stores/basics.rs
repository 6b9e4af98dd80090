//! The stores: conformance, URLs, TLS, file permissions, schemas and damaged records.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use futures_util::future::join_all;
use handstamp::testing::{conformance, open_store};

use crate::support::{
    Backend, Place, Postgres, Redis, Story, captured_log, certificates, free_port,
    stores::{refusal, works},
};

on_every_store!(conforms);
on_redis_and_valkey!(a_cluster_conforms, takes_tls_a_user_and_a_prefix);

async fn conforms(backend: Backend) {
    let place = Place::new(backend);
    conformance(open_store(&place.url).await.unwrap()).await;
}

async fn a_cluster_conforms(kind: Backend) {
    let nodes = Redis::cluster(kind).await;
    let url = format!(
        "redis+cluster://127.0.0.1:{},127.0.0.1:{}",
        free_port(),
        nodes[1].port()
    );
    conformance(open_store(&url).await.unwrap()).await;
    assert!(
        nodes
            .iter()
            .all(|node| node.cli("dbsize").parse::<u32>().unwrap() > 500)
    );
    let story = works(format!("{}?prefix=other:", nodes[0].url())).await;
    assert_eq!(
        story.manager.end_every_session().await.unwrap(),
        1,
        "a plain URL finds the cluster too"
    );
}

#[tokio::test]
async fn pgbouncer_conforms_and_ten_servers_can_start_at_once() {
    let postgres = Postgres::start("fsync = off");
    let bouncer = postgres.bouncer("");
    let pooled = format!(
        "postgres://app@127.0.0.1:{}/postgres?schema=My-App",
        bouncer.port
    );
    for url in [postgres.url(), pooled.clone()] {
        assert!(
            join_all((0..10).map(|_| open_store(&url)))
                .await
                .into_iter()
                .map(Result::unwrap)
                .count()
                == 10
        );
    }
    conformance(open_store(&pooled).await.unwrap()).await;
    let story = works(pooled + "&pool_size=1").await;
    let _holder = story
        .slow(&story.browser().logged_in("bob").await, "POST")
        .await;
    assert_eq!(
        story
            .browser()
            .logged_in("cy")
            .await
            .ok("POST /incr?k=n")
            .await,
        "1",
        "a slow handler pins no connection"
    );
    postgres.sql("INSERT INTO handstamp.handstamp_versions VALUES (2)");
    assert!(refusal(&postgres.url()).await.contains("newer release"));
}

#[tokio::test]
async fn postgres_takes_each_sslmode() {
    let secure = Postgres::start("ssl = on\nfsync = off");
    let plain = Place::new(Backend::Postgres);
    let url = |host, query: &str| {
        format!(
            "postgres://app:hunter2@{host}:{}/postgres?{query}",
            secure.port()
        )
    };
    let ca = format!("sslrootcert={}/ca.pem", secure.folder.path().display());
    for (host, query) in [
        ("127.0.0.1", "sslmode=prefer".into()),
        ("127.0.0.1", "sslmode=require".into()),
        ("127.0.0.1", format!("sslmode=verify-ca&{ca}")),
        ("localhost", format!("sslmode=verify-full&{ca}")),
    ] {
        let _open = works(url(host, &query)).await;
        let sql = "SELECT bool_and(ssl) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'handstamp'";
        assert_eq!(secure.sql(sql), "t", "{query}");
    }
    works(url("127.0.0.1", "sslmode=disable")).await;
    assert!(
        refusal(&url("127.0.0.1", &format!("sslmode=verify-full&{ca}")))
            .await
            .contains("certificate")
    );
    secure.sql("ALTER USER app SET default_transaction_read_only = on");
    assert!(
        refusal(&url("127.0.0.1", "sslmode=disable"))
            .await
            .contains("writes"),
        "a standby is not used"
    );
    assert!(
        refusal(&url("localhost", "sslmode=verify-full"))
            .await
            .contains("certificate")
    );
    assert!(
        refusal(&format!("{}&sslmode=require", plain.url))
            .await
            .contains("TLS")
    );
}

async fn takes_tls_a_user_and_a_prefix(kind: Backend) {
    let folder = tempfile::tempdir().unwrap();
    let port = free_port();
    certificates(folder.path());
    let path = folder.path().display();
    let redis = Redis::start_as(
        kind,
        &format!(
            "tls-port {port}\ntls-cert-file {path}/server.pem\ntls-key-file {path}/server.key\ntls-ca-cert-file {path}/ca.pem\n\
         user app on >hunter2@/ ~shop:* +@all -keys -scan -info"
        ),
    );
    let tls = format!("cert={path}/server.pem&key={path}/server.key");
    let story = works(format!(
        "rediss://app:hunter2%40%2F@localhost:{port}/2?prefix=shop:&cacert={path}/ca.pem&{tls}"
    ))
    .await;
    redis.cli("script flush");
    assert_eq!(
        story
            .browser()
            .logged_in("ann")
            .await
            .ok("GET /sessions")
            .await,
        "2"
    );
    for key in redis.cli("-n 2 keys *").lines() {
        assert!(
            key.starts_with("shop:")
                && redis
                    .cli(&format!("-n 2 ttl {key}"))
                    .parse::<i64>()
                    .unwrap()
                    > 1800,
            "{key}"
        );
    }
    assert!(
        refusal(&format!(
            "rediss://app:hunter2%40%2F@localhost:{port}?{tls}"
        ))
        .await
        .contains("certificate")
    );
    assert!(
        refusal(&format!("redis://app:hunter2@127.0.0.1:{}", redis.port()))
            .await
            .to_lowercase()
            .contains("password")
    );
}

#[tokio::test]
async fn an_evicting_redis_is_warned_of() {
    for (config, warned) in [("", false), ("maxmemory-policy volatile-lru", true)] {
        let log = captured_log();
        let redis = Redis::start(config);
        open_store(&redis.url()).await.unwrap();
        assert_eq!(log().contains("noeviction"), warned);
    }
}

#[tokio::test]
async fn a_bad_url_is_explained_without_its_password() {
    let closed = free_port();
    for (url, words) in [
        ("sessions.db".into(), "must start with"),
        ("mysql://app:hunter2@127.0.0.1/db".into(), "must start with"),
        ("redis:hunter2@127.0.0.1".into(), "followed by //"),
        ("redis://:a?hunter2@127.0.0.1".into(), "%3F"),
        ("redis://:hunter2".into(), "port"),
        (
            format!("redis://127.0.0.1:{closed}?prefx=a"),
            "unknown parameter \"prefx\"",
        ),
        (
            format!("redis://:hunter2@127.0.0.1:{closed}"),
            "cannot use Redis at 127.0.0.1",
        ),
        (
            format!("redis+sentinel://127.0.0.1:{closed}"),
            "name the service",
        ),
        (
            format!("postgres://app:hunter2@127.0.0.1:{closed}/db"),
            "cannot connect",
        ),
        (
            format!("postgres://127.0.0.1:{closed}/db?password=hunter2&sslmode=on"),
            "sslmode \"on\"",
        ),
        (
            format!("postgres://127.0.0.1:{closed}/db?schema=a\"b"),
            "schema",
        ),
        ("memory:?max_bytes=lots".into(), "max_bytes"),
        ("sqlite::memory:".to_owned(), "memory:"),
    ] {
        let message = refusal(&url).await;
        assert!(message.contains(words), "{url}: {message}");
    }
}

#[tokio::test]
async fn sqlite_lives_only_in_a_private_place_of_its_own() {
    let story = Story::on(Backend::Sqlite).await;
    story.browser().logged_in("ann").await;
    let url = &story.place.url;
    let folder = story.place.folder.path().join("store");
    for (name, mode, open) in [
        ("test.db", 0o600, 0o604),
        ("test.db-wal", 0o600, 0o602),
        ("test.db-shm", 0o600, 0o644),
    ] {
        let path = folder.join(name);
        assert_eq!(
            fs::metadata(&path).unwrap().permissions().mode() & 0o777,
            mode,
            "{name}"
        );
        fs::set_permissions(&path, fs::Permissions::from_mode(open)).unwrap();
        assert!(refusal(url).await.contains(&format!("chmod {mode:o}")));
        fs::set_permissions(&path, fs::Permissions::from_mode(mode)).unwrap();
    }
    assert!(
        refusal(&format!("sqlite:{}", folder.display()))
            .await
            .contains("is a folder")
    );
    story
        .place
        .sqlite()
        .execute_batch("PRAGMA user_version = 2")
        .unwrap();
    assert!(refusal(url).await.contains("newer release"));
    story
        .place
        .sqlite()
        .execute_batch("PRAGMA application_id = 0; PRAGMA user_version = 0")
        .unwrap();
    assert!(refusal(url).await.contains("not a Handstamp store"));
}

#[tokio::test]
async fn an_unreadable_record_fails_alone_and_is_kept() {
    let sqlite = Story::on(Backend::Sqlite).await;
    let redis = Story::on(Backend::Redis).await;
    let server = redis.place.redis.as_ref().unwrap();
    for damage in [
        "head = x'02'",
        "head = x'01ff'",
        "data = x'01'",
        "junk",
        "\u{2}0123456789012345678901234567890123",
    ] {
        let story = if damage.contains('=') {
            &sqlite
        } else {
            &redis
        };
        let mut user = story
            .browser()
            .logged_in(damage.len().to_string().as_str())
            .await;
        let mut other = story.browser().logged_in("bob").await;
        let handle = user.ok("GET /handle").await;
        let record = || match damage.contains('=') {
            true => sqlite
                .place
                .sqlite()
                .query_row(
                    &format!("SELECT hex(head || data) FROM records WHERE key = x'{handle}'"),
                    [],
                    |row| row.get(0),
                )
                .unwrap(),
            false => server.cli(&format!("get handstamp:r:{handle}")),
        };
        match damage.contains('=') {
            true => drop(
                sqlite
                    .place
                    .sqlite()
                    .execute(
                        &format!("UPDATE records SET {damage} WHERE key = x'{handle}'"),
                        [],
                    )
                    .unwrap(),
            ),
            false => drop(server.cli(&format!("set handstamp:r:{handle} {damage}"))),
        }
        let before: String = record();
        for line in ["GET /me", "POST /set?k=a&v=1", "POST /login?user=ann"] {
            let reply = user.go(line).await;
            assert!(
                reply.status == 500 && reply.text.contains("damaged") && reply.cookies().is_empty(),
                "{damage}: {reply:?}"
            );
        }
        assert_eq!(
            (record(), other.ok("POST /incr?k=n").await),
            (before, "1".into())
        );
    }
}

#[tokio::test]
async fn a_full_redis_still_takes_a_logout() {
    let story = Story::on(Backend::Redis).await;
    let user = story.browser().logged_in("ann&remember=1").await;
    story
        .place
        .redis
        .as_ref()
        .unwrap()
        .cli("config set maxmemory 1");
    story.pass(60);
    let statuses = [
        story.browser().send("POST /set?k=a&v=1").await.status,
        user.send("POST /logout").await.status,
    ];
    assert_eq!(
        (statuses, user.send("GET /me").await.text),
        ([503, 200], "-".into())
    );
}

#[tokio::test]
async fn a_restored_sqlite_backup_runs_in_wal_mode() {
    let place = Place::new(Backend::Sqlite);
    drop(open_store(&place.url).await.unwrap());
    place
        .sqlite()
        .execute_batch("PRAGMA journal_mode = DELETE")
        .unwrap();
    let _story = works(format!("{}?synchronous=full", place.url)).await;
    assert!(place.folder.path().join("store/test.db-wal").exists());
}

#[tokio::test]
async fn sqlite_takes_a_folder_that_only_we_can_write_to() {
    let mode = |path: &Path| fs::metadata(path).unwrap().permissions().mode() & 0o7777;
    let chmod =
        |path: &Path, mode| fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
    let temporary = tempfile::tempdir().unwrap();
    let folder = temporary.path();
    let url = format!("sqlite:{}/app.db", folder.display());
    for shared in [0o1777, 0o2775] {
        chmod(folder, shared);
        let message = refusal(&url).await;
        assert!(!message.contains("chmod"), "{message}");
        works(message[message.rfind("sqlite:").unwrap()..].into()).await;
        assert_eq!(mode(folder), shared);
    }
    chmod(folder, 0o755);
    let _first = works(url.clone()).await;
    let files = ["app.db", "app.db-wal", "app.db-shm"].map(|name| folder.join(name));
    assert_eq!(
        (mode(folder), files.each_ref().map(|file| mode(file))),
        (0o755, [0o600; 3])
    );

    // As Kubernetes does at each mount of a volume with `fsGroup`.
    chmod(folder, 0o2775);
    files.iter().for_each(|file| chmod(file, 0o660));
    works(url).await;
    assert_eq!(
        (mode(folder), files.each_ref().map(|file| mode(file))),
        (0o2755, [0o600; 3])
    );
}
