//! PostgreSQL in hosted and unusual setups: stuck servers, poolers, standbys, certificates and URL parameters.

use std::{fs, net::TcpListener, process::Command};

use futures_util::future::join_all;

use crate::support::{
    Backend, Browser, Place, Postgres, built, eventually, pause, run,
    servers::{self, Front, probe},
    stores::{refusal, works, works_under_php},
};

const OURS: &str = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'handstamp'";

#[tokio::test(flavor = "multi_thread")]
async fn a_stuck_server_gets_no_more_than_the_pool() {
    let postgres = Postgres::start("fsync = off");
    let story = works(postgres.url() + "?pool_size=2").await;
    let users = join_all((0..10).map(async |_| story.browser().logged_in("bob").await)).await;
    let wait_for_standby = |name| {
        postgres.sql(&format!(
            "ALTER SYSTEM SET synchronous_standby_names = '{name}'"
        ));
        postgres.sql("SELECT pg_reload_conf(), pg_sleep(0.5)");
    };
    for locks_table in [true, false] {
        let holder = locks_table.then(|| postgres.hold("LOCK handstamp.handstamp_records"));
        wait_for_standby(if locks_table { "" } else { "absent" });
        let mut requests = Vec::new();
        for user in &users {
            requests.push(tokio::spawn(user.send("POST /incr?k=n")));
            pause(500).await;
            // A connection that is closing may still be listed, so only active ones are counted.
            let busy = postgres.sql(&format!("{OURS} AND state = 'active'"));
            assert!(busy.parse::<u32>().unwrap() <= 2, "{busy}");
        }
        for request in requests {
            assert_eq!(request.await.unwrap().status, 503);
        }
        eventually("the work is cancelled", async || {
            postgres.sql(&format!("{OURS} AND state <> 'idle'")) == "0"
        })
        .await;
        assert!(postgres.sql(OURS).parse::<u32>().unwrap() <= 2);
        holder.map(|mut holder| holder.wait().unwrap());
        wait_for_standby("");
        assert_eq!(story.browser().logged_in("cy").await.me().await, "cy");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_locked_row_stalls_only_its_own_session() {
    let postgres = Postgres::start("fsync = off");
    let story = works(postgres.url() + "?pool_size=2").await;
    let mut stuck = story.browser().logged_in("bob").await;
    let handle = stuck.ok("GET /handle").await;
    let mut holder = postgres.hold(&format!(
        "SELECT FROM handstamp.handstamp_records WHERE key = '\\x{handle}' FOR UPDATE"
    ));
    let tries = tokio::spawn(async move {
        for _ in 0..2 {
            assert_eq!(stuck.send("POST /incr?k=n").await.status, 503);
        }
        stuck
    });
    let other = async |_| {
        let mut user = story.browser().logged_in("cy").await;
        while !tries.is_finished() {
            user.ok("POST /incr?k=n").await;
        }
    };
    join_all((0..4).map(other)).await;
    holder.wait().unwrap();
    assert_eq!(tries.await.unwrap().ok("POST /incr?k=n").await, "1");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_default_isolation_does_not_matter() {
    let postgres = Postgres::start("fsync = off\ndefault_transaction_isolation = serializable");
    let apps = [(); 3].map(|()| probe(Front::Rust, &postgres.url(), ""));
    let mut shared = Browser::at(apps[0].port).logged_in("ann").await;
    let visit = async |index: usize| {
        let port = apps[index % 3].port;
        let mut own = Browser::at(port).logged_in("bob").await;
        for _ in 0..15 {
            own.ok("POST /incr?k=n").await;
            shared.via(port).ok("POST /incr?k=n").await;
        }
    };
    join_all((0..12).map(visit)).await;
    assert_eq!(shared.ok("GET /get?k=n").await, "180");
}

#[tokio::test]
async fn php_outlives_an_idle_kill() {
    let postgres = Postgres::start("fsync = off\nidle_session_timeout = 500");
    let bouncer = postgres.bouncer("client_idle_timeout = 0.3");
    for port in [postgres.port(), bouncer.port] {
        let php = probe(
            Front::Php,
            &format!("postgres://app@127.0.0.1:{port}/postgres"),
            "",
        );
        let user = Browser::at(php.port).logged_in("ann").await;
        for _ in 0..3 {
            for reply in join_all((0..6).map(|_| user.send("POST /incr?k=n&hold=20"))).await {
                assert_eq!(reply.status, 200);
            }
            pause(1000).await;
        }
    }
}

#[tokio::test]
async fn a_silent_host_and_a_standby_are_passed_over() {
    let primary = Postgres::start("fsync = off");
    let standby = primary.standby();
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    for first in [silent.local_addr().unwrap().port(), standby.port()] {
        let url = format!(
            "postgres://app@127.0.0.1:{first},127.0.0.1:{}/postgres",
            primary.port()
        );
        works(url.clone()).await;
        works_under_php(&url).await;
    }
}

#[tokio::test]
async fn an_odd_certificate_connects_or_names_the_way_out() {
    // Only `localhost` in lower case counts as loopback, so `LOCALHOST` gets the TLS rules of a remote host.
    let remote = Place::new(Backend::Postgres)
        .url
        .replace("127.0.0.1", "LOCALHOST");
    assert!(refusal(&remote).await.contains("sslmode=disable"));
    works(remote + "&sslmode=disable").await;

    let postgres = Postgres::start("ssl = on\nfsync = off");
    let folder = postgres.folder.path();
    let url = format!("postgres://app@LOCALHOST:{}/postgres", postgres.port());
    let new = "openssl req -nodes -subj /CN=localhost -keyout server.key";
    let named = "-x509 -addext subjectAltName=DNS:localhost -out server.pem";
    let pinned = format!(
        "sslmode=verify-full&sslrootcert={}/server.pem",
        folder.display()
    );
    for (script, named_remedy, working) in [
        (
            format!("{new} {named} -newkey rsa:2048"),
            "sslrootcert",
            &pinned[..],
        ),
        (
            format!("{new} {named} -newkey ec -pkeyopt ec_paramgen_curve:P-521"),
            "sslmode=disable",
            "sslmode=disable",
        ),
        (
            format!("{new} -newkey rsa:2048 | openssl x509 -req -key server.key -out server.pem"),
            "sslmode=disable",
            "sslmode=disable",
        ),
    ] {
        let script = script.replace(" | ", " -out request && < request ");
        run(Command::new("sh").args(["-c", &script]).current_dir(folder));
        postgres.control("restart");
        let message = refusal(&url).await;
        assert!(message.contains(named_remedy), "{script}: {message}");
        works(format!("{url}?{working}")).await;
    }
}

#[tokio::test]
async fn parameters_mean_what_they_mean_to_psql() {
    let postgres = Postgres::start("fsync = off\nunix_socket_directories = '..'");
    let (port, folder) = (postgres.port(), postgres.folder.path().display());
    let url = postgres.url();
    for url in [
        format!("postgres://app@127.0.0.1/postgres?port={port}"),
        format!("postgresql:///postgres?host={folder}&port={port}&user=app&sslmode=require"),
        format!(
            "postgres://app@{}:{port}/postgres",
            folder.to_string().replace('/', "%2F")
        ),
        format!("postgres://app@db.invalid:{port}/postgres?hostaddr=127.0.0.1"),
        format!("{url}?target_session_attrs=primary&gssencmode=disable&client_encoding=UTF8"),
        format!("{url}?keepalives=1&keepalives_count=3&tcp_user_timeout=9000&connect_timeout=10"),
        format!("{url}?pgbouncer=true&connection_limit=1&supa=base-pooler.x"),
        format!("postgres://app@/postgres?host={folder}&host={folder}/absent&port={port}"),
        format!("{url}?options=-c%20work_mem%3D1MB"),
    ] {
        works(url).await;
    }
    for (query, words) in [
        ("gssencmode=require", "sslmode=verify-full"),
        ("target_session_attrs=standby", "use primary"),
        ("sslcrl=revoked.pem", "sslrootcert"),
        ("require_auth=scram-sha-256", "channel_binding"),
        ("channel_binding=require", "channel binding"),
        ("ssl=true", "TLS"),
    ] {
        let message = refusal(&format!("{url}?{query}")).await;
        assert!(message.contains(words), "{query}: {message}");
    }

    postgres.sql("CREATE USER guarded SUPERUSER PASSWORD 'hunter2'");
    let rules = postgres.folder.path().join("data/pg_hba.conf");
    fs::write(rules, "host all guarded 127.0.0.1/32 scram-sha-256\n").unwrap();
    postgres.control("restart");
    let home = tempfile::tempdir().unwrap();
    let check = |variables: &str| {
        let mut command = Command::new(built("handstamp"));
        command
            .args(["--store", "postgres://", "check"])
            .env("HOME", home.path());
        let all = format!(
            "PGHOST=127.0.0.1 PGPORT={port} PGUSER=guarded PGDATABASE=postgres {variables}"
        );
        command.envs(all.split(' ').filter_map(|pair| pair.split_once('=')));
        let output = command.output().unwrap();
        match output.status.code() {
            // It has connected, and reports `fsync = off` as a risk.
            Some(1) => true,
            Some(3) => false,
            _ => panic!("{variables}: {output:?}"),
        }
    };
    assert_eq!(
        [
            "",
            "PGPASSWORD=hunter2",
            "PGPASSWORD=hunter2 PGSSLMODE=require"
        ]
        .map(check),
        [false, true, false]
    );
    run(Command::new("sh")
        .args(["-c", "umask 077; echo '*:*:*:guarded:hunter2' > .pgpass"])
        .current_dir(home.path()));
    assert!(check(""));
}

#[tokio::test]
async fn a_script_cannot_redirect_the_store_by_the_environment() {
    let postgres = Postgres::start("fsync = off");
    let folder = tempfile::tempdir().unwrap();
    let script = "<?php putenv('PGPORT=1'); putenv('PGSSLMODE=require'); session_start(); echo $_SESSION['n'] = 1;";
    fs::write(folder.path().join("index.php"), script).unwrap();
    let path = r#"session.save_path="postgres://app@127.0.0.1/postgres""#;
    let php = servers::php(
        folder.path(),
        &[path],
        &[("PGPORT", &postgres.port().to_string())],
    );
    assert_eq!(Browser::at(php.port).ok("GET /").await, "1");
}

#[tokio::test]
async fn a_password_can_be_bound_to_the_channel_as_neon_asks() {
    let postgres = Postgres::start("ssl = on\nfsync = off");
    postgres.sql("CREATE USER \"owner.project\" SUPERUSER PASSWORD 'hunter2'");
    let rules = postgres.folder.path().join("data/pg_hba.conf");
    fs::write(rules, "hostssl all all 127.0.0.1/32 scram-sha-256\n").unwrap();
    postgres.control("restart");
    works(format!(
        "postgresql://owner.project:hunter2@localhost:{}/postgres?sslmode=require&channel_binding=require",
        postgres.port()
    ))
    .await;
}

#[test]
fn files_in_the_home_folder_are_heeded_as_by_libpq_or_refused() {
    let postgres = Postgres::start("ssl = on\nunix_socket_directories = '..'");
    postgres.sql("CREATE USER guarded SUPERUSER PASSWORD 'hunter2'");
    let rules = "local all all scram-sha-256\nhost all all 127.0.0.1/32 trust\n";
    fs::write(postgres.folder.path().join("data/pg_hba.conf"), rules).unwrap();
    postgres.control("restart");
    let (port, folder, home) = (
        postgres.port(),
        postgres.folder.path().display(),
        tempfile::tempdir().unwrap(),
    );
    let check = |script: &str, url: &str| {
        run(Command::new("sh")
            .args(["-c", script])
            .current_dir(home.path()));
        let mut command = Command::new(built("handstamp"));
        let output = command
            .args(["check", url])
            .env("HOME", home.path())
            .output()
            .unwrap();
        (
            output.status.success(),
            String::from_utf8(output.stdout).unwrap(),
        )
    };
    let lines =
        format!("umask 077; printf 'localhost:*:*:*:wrong\\n{folder}:*:*:*:hunter2\\n' > .pgpass");
    let (works, said) = check(
        &lines,
        &format!("postgres://guarded@/postgres?host={folder}&port={port}"),
    );
    assert!(works, "{said}");
    let verified = format!(
        "{}?sslmode=verify-ca&sslrootcert={folder}/ca.pem",
        postgres.url()
    );
    assert!(check("true", &verified).0);
    let (works, said) = check("mkdir .postgresql; touch .postgresql/root.crl", &verified);
    assert!(!works && said.contains("root.crl"), "{said}");
    assert!(check("true", &format!("{}?sslmode=require", postgres.url())).0);
}
