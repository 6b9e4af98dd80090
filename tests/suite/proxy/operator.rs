//! What an operator sees of the proxy: its options, its log and metrics, and the manual's lines for the server in front.

use std::{fs, process::Command};

use super::harness::{Proxy, command, scripted};
use crate::support::{
    Backend, Browser, Place, Process, built, driver::serve, free_port, repository, run,
};

#[test]
fn a_bad_option_is_refused_with_its_name() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let admin = format!("--admin-listen {}", taken.local_addr().unwrap());
    for options in [
        "--grace soon",
        "--grace 0s",
        "--grace 5M",
        "--idle-timeout=-1s",
        "--renew-every 1m --grace 1m",
        "--trusted-proxy 10.0.0.0/99",
        "--trusted-origin example.com",
        "--exempt hooks",
        "--guard a=b",
        "--leave [a",
        "--guard a --leave a",
        "--user-url /me",
        "--user-url me --user-pattern (a)",
        "--user-pattern a --user-url /me",
        "--user-pattern ( --user-url /me",
        "--on-theft shrug",
        "--upstream-ca /missing",
        "--access-log /missing/log",
        "--admin-listen 8080",
        &admin,
    ] {
        let output = command("memory:", "http://127.0.0.1:1", free_port(), options)
            .output()
            .unwrap();
        let (text, name) = (
            String::from_utf8(output.stderr).unwrap(),
            options.split([' ', '=']).next().unwrap(),
        );
        assert!(
            output.status.code() == Some(2) && text.contains(name),
            "{options}: {text}"
        );
    }
    for upstream in [
        "127.0.0.1:3000",
        "ftp://a",
        "http://a/app",
        "http://ann:secret@a",
        "http://a:99999",
        "unix:",
        "http://127.0.0.1:9",
    ] {
        let output = command("memory:", upstream, 9, "").output().unwrap();
        let text = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code() == Some(2)
                && text.contains("--upstream")
                && !text.contains("secret"),
            "{upstream}: {text}"
        );
    }
    let help = run(Command::new(built("handstamp")).args(["proxy", "--help"]));
    let options = help
        .lines()
        .filter(|line| line.trim_start().starts_with("--"))
        .count();
    assert_eq!(
        help.matches("[env: HANDSTAMP_").count(),
        options - 1,
        "only --json has no variable"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn it_runs_from_variables_alone_and_keeps_a_store_of_its_own() {
    let (home, port, admin) = (tempfile::tempdir().unwrap(), free_port(), free_port());
    let handstamp = |arguments: &str| {
        let mut command = Command::new(built("handstamp"));
        command
            .env_clear()
            .env("HOME", home.path())
            .args(arguments.split(' '));
        command
    };
    let log = home.path().join("access.log");
    let mut command = handstamp("proxy");
    command
        .env(
            "HANDSTAMP_UPSTREAM",
            format!("http://127.0.0.1:{}", serve(scripted()).await),
        )
        .env("HANDSTAMP_ACCESS_LOG", &log);
    command.envs(
        [
            ("HANDSTAMP_LISTEN", port),
            ("HANDSTAMP_ADMIN_LISTEN", admin),
        ]
        .map(|(name, port)| (name, format!("127.0.0.1:{port}"))),
    );
    let proxy = Process::start(
        command.envs([
            ("HANDSTAMP_GUARD", "a, sid"),
            ("HANDSTAMP_LEAVE", ""),
            ("HANDSTAMP_WATCH", "0"),
        ]),
        port,
    );
    proxy.logs(".local/state/handstamp/proxy.db").await;

    let mut ann = Browser::at(port);
    ann.told("set-cookie: sid=secret || handstamp-user: ann")
        .await;
    assert_eq!(
        (ann.ok("GET /page?token=secret").await, ann.jar.len()),
        ("sid=secret".into(), 2)
    );
    assert!(run(&mut handstamp("sessions list")).contains("ann"));
    run(&mut handstamp("check"));
    let lines = fs::read_to_string(log).unwrap();
    assert!(
        lines.contains(" 127.0.0.1 GET /page 200 ")
            && !lines.contains("secret")
            && !lines.contains("hs"),
        "{lines}"
    );
    assert_eq!(Browser::at(admin).ok("GET /ready").await, "ready\n");
    assert!(
        Browser::at(admin)
            .ok("GET /metrics")
            .await
            .contains("handstamp_proxy_requests_total{status=\"200\"} 2")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn it_is_ready_only_with_its_store_and_gives_that_its_keys_back() {
    let admin = free_port();
    let proxy = Proxy::on(
        Backend::Redis,
        serve(scripted()).await,
        &format!("--admin-listen 127.0.0.1:{admin}"),
    );
    let (redis, before) = (
        proxy.place.redis.as_ref().unwrap(),
        proxy.logged_in("ann").await,
    );
    redis.process.signal("STOP");
    assert_eq!(Browser::at(admin).send("GET /ready").await.status, 503);
    redis.process.signal("CONT");
    redis.cli("flushall");
    crate::support::eventually("the keys are back", async || {
        crate::support::handstamp(&proxy.place.url, "rotate-key").0 == 0
    })
    .await;
    let twin = proxy.twin("");
    let mut after = Browser::at(twin.port);
    after.told("set-cookie: sid=1; HttpOnly").await;
    assert!(after.jar.keys().eq(before.jar.keys()));
}

/// The block of the proxy's page that starts with this.
fn from_manual(start: &str, upstream: u16) -> String {
    let page = fs::read_to_string(repository("docs/proxy.md")).unwrap();
    let block = page
        .split_once(start)
        .unwrap()
        .1
        .split_once("```")
        .unwrap()
        .0;
    block.replace("127.0.0.1:8080", &format!("127.0.0.1:{upstream}"))
}

#[tokio::test(flavor = "multi_thread")]
async fn the_manuals_lines_for_nginx_and_caddy_work() {
    let app = super::apps::App::express();
    let proxy = Proxy::on(
        Backend::Sqlite,
        app.server.port,
        "--trusted-proxy 127.0.0.1",
    );
    let (place, ports) = (Place::new(Backend::Memory), [free_port(), free_port()]);
    let folder = place.folder.path();
    let temporary = ["client_body", "fastcgi", "proxy", "scgi", "uwsgi"]
        .map(|kind| format!("{kind}_temp_path {kind};"))
        .concat();
    let lines = from_manual("```nginx", proxy.process.port);
    let start = "daemon off; master_process off; pid nginx.pid; events {}";
    fs::write(folder.join("nginx.conf"), format!("{start} http {{ {temporary} access_log off; server {{ listen 127.0.0.1:{}; {lines} }} }}", ports[0])).unwrap();
    let site = from_manual("```caddyfile", proxy.process.port)
        .replace("app.example", &format!("http://127.0.0.1:{}", ports[1]));
    fs::write(
        folder.join("Caddyfile"),
        format!("{{\nadmin off\nauto_https off\ndefault_bind 127.0.0.1\n}}\n{site}"),
    )
    .unwrap();
    let _nginx = Process::start(
        Command::new("nginx")
            .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
            .arg(folder),
        ports[0],
    );
    let _caddy = Process::start(
        Command::new("caddy")
            .arg("run")
            .current_dir(folder)
            .env("HOME", folder),
        ports[1],
    );

    for port in ports {
        // Without Fetch Metadata, the check goes by `Host` and `X-Forwarded-Proto`.
        let origin = format!("http://127.0.0.1:{port}");
        let mut ann = Browser::at(port).old().with("origin", &origin);
        app.is_in(&mut ann).await;
        app.log_in(&mut ann).await;
        assert!(app.is_in(&mut ann).await);
        assert_eq!(
            super::apps::greeting(port, &ann, &origin).await.1,
            "ann: hi"
        );
    }
}

#[test]
fn systemd_finds_no_fault_in_the_unit() {
    let unit =
        fs::read_to_string(repository("crates/handstamp-cli/handstamp-proxy.service")).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("handstamp-proxy.service");
    fs::write(
        &path,
        unit.replace("/usr/bin/handstamp", built("handstamp").to_str().unwrap()),
    )
    .unwrap();
    let output = Command::new("systemd-analyze")
        .args(["verify", "--man=no"])
        .arg(path)
        .output()
        .unwrap();
    let text = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success() && !text.contains("handstamp-proxy"),
        "{text}"
    );
}
