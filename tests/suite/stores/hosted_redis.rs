//! Redis in hosted and unusual setups: proxies, TLS, access rights, replicas, resharding and other clients' URLs.

use std::{fs, path::Path, process::Command};

use futures_util::future::join_all;
use handstamp::testing::{conformance, open_store};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream, tcp::OwnedReadHalf},
};

use crate::support::{
    Backend, Browser, Redis, certificates, eventually, free_port, handstamp, repository, run,
    servers::{self, Front, probe},
    stores::{refusal, works, works_under_php},
};

on_redis_and_valkey!(
    the_documented_rights_are_enough,
    a_tls_cluster_may_announce_addresses,
    sentinel_works_with_tls,
    a_replica_is_refused_at_the_start,
    a_full_server_lets_php_log_out
);

async fn next_command(from: &mut BufReader<OwnedReadHalf>) -> Option<Vec<Vec<u8>>> {
    let number = async |from: &mut BufReader<OwnedReadHalf>| {
        let mut line = String::new();
        from.read_line(&mut line).await.ok()?;
        line.get(1..)?.trim().parse::<usize>().ok()
    };
    let mut words = Vec::new();
    for _ in 0..number(from).await? {
        let mut word = vec![0; number(from).await? + 2];
        from.read_exact(&mut word).await.ok()?;
        word.truncate(word.len() - 2);
        words.push(word);
    }
    Some(words)
}

/// Starts a proxy for `redis` and returns its URL. `refuses` gets each command's name and number of keys, and may
/// return an error to answer it with.
async fn front(redis: &Redis, refuses: fn(&str, usize) -> Option<&'static str>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("redis://{}", listener.local_addr().unwrap());
    let port = redis.port();
    let relay = move |near: TcpStream| async move {
        let far = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
        let _ = (near.set_nodelay(true), far.set_nodelay(true));
        let ((near_in, mut near_out), (mut far_in, mut far_out)) =
            (near.into_split(), far.into_split());
        tokio::spawn(async move { tokio::io::copy(&mut far_in, &mut near_out).await });
        let mut near_in = BufReader::new(near_in);
        while let Some(mut words) = next_command(&mut near_in).await {
            let name = String::from_utf8_lossy(&words[0]).to_uppercase();
            let keys = match &name[..] {
                "EVAL" | "EVALSHA" => str::from_utf8(&words[2]).unwrap().parse().unwrap(),
                "MGET" | "DEL" => words.len() - 1,
                _ => 1,
            };
            // Redis itself is made to return the error, so that the replies stay in order.
            if let Some(error) = refuses(&name, keys) {
                words = ["EVAL", "return {err = ARGV[1]}", "0", error]
                    .map(Vec::from)
                    .into();
            }
            let mut bytes = format!("*{}\r\n", words.len()).into_bytes();
            for word in words {
                bytes.extend([format!("${}\r\n", word.len()).as_bytes(), &word, b"\r\n"].concat());
            }
            far_out.write_all(&bytes).await.unwrap();
        }
    };
    tokio::spawn(async move {
        while let Ok((near, _)) = listener.accept().await {
            tokio::spawn(relay(near));
        }
    });
    url
}

#[tokio::test(flavor = "multi_thread")]
async fn a_service_may_refuse_scripts_without_keys() {
    let redis = Redis::start("");
    let url = front(&redis, |name, keys| match (name, keys) {
        (_, 0) => Some("ERR Lua scripts without any input keys are not supported."),
        ("CONFIG" | "SCRIPT" | "ROLE" | "KEYS", _) => Some("ERR unknown command"),
        _ => None,
    });
    assert_eq!(
        works(url.await)
            .await
            .manager
            .end_every_session()
            .await
            .unwrap(),
        1
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn one_endpoint_may_hide_shards() {
    let redis = Redis::start("");
    let crossing = |_: &str, keys| {
        (keys > 1).then_some("CROSSSLOT Keys in request don't hash to the same slot")
    };
    let url = front(&redis, crossing).await;
    let story = works(url.clone()).await;
    let visit = async |_| {
        let mut user = story.browser().logged_in("bob").await;
        for count in 1..=12 {
            assert_eq!(user.ok("POST /incr?k=n").await, count.to_string());
            assert_eq!(user.me().await, "bob");
        }
    };
    join_all((0..16).map(visit)).await;
    assert_eq!(
        handstamp(&url, "sessions revoke --user bob").1.trim(),
        "Ended 16 sessions."
    );
    conformance(open_store(&(url + "?prefix=other:")).await.unwrap()).await;
}

/// The lines that make a server speak TLS on a port of its own, with a certificate for `localhost` alone.
fn tls(folder: &Path, port: u16) -> String {
    let path = folder.display();
    format!(
        "tls-port {port}\ntls-cert-file {path}/server.pem\ntls-key-file {path}/server.key\n\
         tls-ca-cert-file {path}/ca.pem\ntls-auth-clients no\ntls-replication yes\n"
    )
}

async fn a_tls_cluster_may_announce_addresses(kind: Backend) {
    let folder = tempfile::tempdir().unwrap();
    certificates(folder.path());
    let nodes =
        Redis::cluster_with(kind, || tls(folder.path(), free_port()) + "tls-cluster yes").await;
    let rest = format!(
        "{}?cacert={}/ca.pem",
        nodes[0].setting("tls-port"),
        folder.path().display()
    );
    for scheme in ["rediss+cluster", "rediss"] {
        let story = works(format!("{scheme}://localhost:{rest}")).await;
        for _ in 0..30 {
            story.browser().logged_in("bob").await;
        }
        assert_eq!(story.manager.end_every_session().await.unwrap(), 31);
    }
    assert!(
        refusal(&format!("rediss+cluster://127.0.0.1:{rest}"))
            .await
            .contains("certificate")
    );
}

async fn sentinel_works_with_tls(kind: Backend) {
    let folder = tempfile::tempdir().unwrap();
    certificates(folder.path());
    let [primary, sentinel] = [free_port(), free_port()];
    let _primary = Redis::start_as(kind, &tls(folder.path(), primary));
    let watch = format!("sentinel monitor main 127.0.0.1 {primary} 1");
    let _sentinel = Redis::start_as(kind, &(tls(folder.path(), sentinel) + &watch));
    let url = format!("rediss+sentinel://localhost:{sentinel}/main");
    assert!(refusal(&url).await.contains("cacert"));
    let url = format!("{url}?cacert={}/ca.pem", folder.path().display());
    works(url.clone()).await;
    works_under_php(&url).await;
}

#[tokio::test]
async fn an_unchecked_certificate_must_be_asked_for() {
    let folder = tempfile::tempdir().unwrap();
    let request =
        "req -x509 -newkey rsa:2048 -nodes -keyout server.key -out server.pem -subj /CN=other";
    run(Command::new("openssl")
        .args(request.split(' '))
        .current_dir(folder.path()));
    fs::copy(
        folder.path().join("server.pem"),
        folder.path().join("ca.pem"),
    )
    .unwrap();
    let port = free_port();
    let redis = Redis::start(&tls(folder.path(), port));
    let url = format!("rediss://127.0.0.1:{port}");
    assert!(refusal(&url).await.contains("#insecure"));
    for waiver in ["#insecure", "/0#insecure", "?ssl_cert_reqs=none"] {
        works(format!("{url}{waiver}")).await;
    }
    works_under_php(&format!("tls://127.0.0.1:{port}?stream[verify_peer]=0")).await;
    assert!(
        refusal(&format!("redis://127.0.0.1:{port}"))
            .await
            .contains("rediss://")
    );
    assert!(
        refusal(&(redis.url() + "#insecure"))
            .await
            .contains("rediss://")
    );
}

async fn a_full_server_lets_php_log_out(kind: Backend) {
    let redis = Redis::start_as(kind, "");
    let folder = tempfile::tempdir().unwrap();
    let script = r#"<?php session_start();
        match ($_SERVER['QUERY_STRING']) { 'in' => $_SESSION['user'] = 'ann', 'out' => session_destroy(), '' => 0 };
        echo $_SESSION['user'] ?? '-';"#;
    fs::write(folder.path().join("index.php"), script).unwrap();
    let path = format!("session.save_path=\"{}\"", redis.url());
    let php = servers::php(folder.path(), &[&path], &[]);
    let mut user = Browser::at(php.port);
    user.ok("GET /?in").await;
    redis.cli("config set maxmemory 1");
    assert_eq!(user.ok("GET /").await, "ann");
    assert_eq!(user.send("GET /?out").await.status, 200);
    redis.cli("config set maxmemory 0");
    assert_eq!(user.ok("GET /").await, "-");
}

async fn the_documented_rights_are_enough(kind: Backend) {
    let manual = fs::read_to_string(repository("docs/deployment.md")).unwrap();
    let line = manual
        .lines()
        .find(|line| line.starts_with("ACL SETUSER"))
        .unwrap();
    let line = line.replace("PASSWORD", "hunter2");
    let alone = Redis::start_as(kind, "");
    let nodes = Redis::cluster(kind).await;
    let sentinel = Redis::start_as(
        kind,
        &format!("sentinel monitor main 127.0.0.1 {} 1", alone.port()),
    );
    for server in nodes.iter().chain([&alone]) {
        assert_eq!(server.cli(&line), "OK");
    }
    let url = |scheme, port, path| format!("{scheme}://handstamp:hunter2@127.0.0.1:{port}{path}");
    for url in [
        url("redis", alone.port(), "/2"),
        url("redis", nodes[0].port(), ""),
        url("redis+sentinel", sentinel.port(), "/main/3"),
    ] {
        let (code, report) = handstamp(&url, "check");
        assert_eq!(code, 0, "{report}");
        conformance(open_store(&url).await.unwrap()).await;
    }
    alone.cli("acl setuser handstamp -del");
    let (code, report) = handstamp(&url("redis", alone.port(), ""), "check");
    let rights = &line[line.find('+').unwrap()..];
    assert!(code == 3 && report.contains(rights), "{report}");
}

async fn a_replica_is_refused_at_the_start(kind: Backend) {
    let primary = Redis::start_as(kind, "");
    for lines in ["", "replica-read-only no"] {
        let replica = Redis::start_as(
            kind,
            &format!("replicaof 127.0.0.1 {}\n{lines}", primary.port()),
        );
        replica.catches_up().await;
        assert!(refusal(&replica.url()).await.contains("it is a replica"));
    }
}

#[tokio::test]
async fn other_clients_urls_work_or_name_ours() {
    let socket = tempfile::tempdir().unwrap();
    let socket = format!("{}/redis.sock", socket.path().display());
    let redis = Redis::start(&format!(
        "user default on nopass ~* +@all\nuser app on >hunter2 ~* +@all\nunixsocket {socket}"
    ));
    let at = format!("127.0.0.1:{}", redis.port());
    for (database, url) in (1..).zip([
        format!("tcp://{at}?auth[]=app&auth[]=hunter2&database=1&timeout=2.5&persistent=1"),
        format!("tcp://{at}?auth[user]=app&auth[pass]=hunter2&database=2&prefix=PHPREDIS_SESSION:"),
        format!("unix://{socket}?database=3"),
        format!("redis+unix://{socket}?db=4&user=app&pass=hunter2"),
        format!("valkey://app:hunter2@{at}/5?protocol=resp3"),
    ]) {
        works(url.clone()).await;
        assert_ne!(redis.cli(&format!("-n {database} dbsize")), "0", "{url}");
    }
    redis.cli("config set requirepass hunter2");
    let php = probe(
        Front::Php,
        &format!("tcp://{at}?auth=hunter2&database=6"),
        "",
    );
    Browser::at(php.port).logged_in("ann").await;
    assert_ne!(redis.cli("--no-auth-warning -a hunter2 -n 6 dbsize"), "0");
    for (url, remedy) in [
        (
            format!("{at},password=hunter2,ssl=True,abortConnect=False"),
            "rediss://:KEY@",
        ),
        (format!("seed[]={at}&auth=hunter2"), "redis+cluster://"),
        (
            format!("tcp://{at}?weight=1, tcp://{at}?weight=2"),
            "name one",
        ),
    ] {
        let message = refusal(&url).await;
        assert!(message.contains(remedy), "{message}");
        let php = probe(Front::Php, &url, "");
        assert_ne!(
            Browser::at(php.port).send("POST /incr?k=n").await.status,
            200
        );
        eventually("PHP names the remedy", async || php.log().contains(remedy)).await;
    }
}

#[tokio::test]
async fn ending_everything_fails_while_a_slot_moves() {
    let nodes = Redis::cluster(Backend::Redis).await;
    let url = nodes[0].url();
    let story = works(url.clone()).await;
    let ids = nodes.each_ref().map(|node| node.cli("cluster myid"));
    nodes[0].cli(&format!("cluster setslot 7000 importing {}", ids[1]));
    nodes[1].cli(&format!("cluster setslot 7000 migrating {}", ids[0]));
    let (code, text) = handstamp(&url, "sessions revoke --all --yes");
    assert!(code == 3 && text.contains("resharding"), "{text}");
    for node in &nodes[..2] {
        node.cli("cluster setslot 7000 stable");
    }
    assert_eq!(handstamp(&url, "sessions revoke --all --yes").0, 0);

    // A slot move that begins and ends during the scan must be noticed too.
    for _ in 0..30 {
        story.browser().logged_in("bob").await;
    }
    let walk = story.manager.for_each_session(|_| {
        for node in &nodes {
            node.cli(&format!("cluster setslot 7000 node {}", ids[0]));
        }
    });
    assert!(walk.await.unwrap_err().to_string().contains("resharding"));
}
