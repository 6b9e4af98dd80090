//! SQLite gets back from a full volume.

use std::{
    ffi::OsStr,
    io::{BufRead, BufReader, Write},
    process::{Child, Command, Stdio},
};

use tempfile::TempDir;

use crate::support::{Browser, Process, built, eventually, free_port, pause, run};

/// A small tmpfs. It is in a namespace of its own, which needs no root and leaves nothing mounted.
struct Volume {
    keeper: Child,
    folder: TempDir,
}

impl Volume {
    fn of(size: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let script =
            format!(r#"mount -t tmpfs -o size={size},mode=700 none "$0" && echo mounted && cat"#);
        let mut keeper = Command::new("unshare");
        keeper.args(["-rm", "sh", "-c", &script]).arg(folder.path());
        let mut keeper = keeper
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let said = BufReader::new(keeper.stdout.take().unwrap()).lines().next();
        assert!(
            said.is_some(),
            "this test needs user namespaces, for unshare -rm"
        );
        Self { keeper, folder }
    }

    fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let store = format!("sqlite:{}/sessions.db", self.folder.path().display());
        let mut command = Command::new("nsenter");
        command.args([
            "-t",
            &self.keeper.id().to_string(),
            "-U",
            "-m",
            "--preserve-credentials",
        ]);
        command
            .arg(program)
            .envs([("STORE", &store), ("HANDSTAMP_STORE", &store)]);
        command
    }

    fn app(&self, idle: &str) -> Process {
        let port = free_port();
        Process::start(
            self.command(built("probe"))
                .env("PORT", port.to_string())
                .env("IDLE", idle),
            port,
        )
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        self.keeper.wait().unwrap();
    }
}

/// Stores sessions of this size until one is refused, and returns how many bytes fitted.
async fn fill(visitor: &Browser, size: usize) -> usize {
    let line = format!("POST /set?k=a&v={}", "x".repeat(size));
    let mut bytes = 0;
    loop {
        let replies = futures_util::future::join_all((0..8).map(|_| visitor.send(&line))).await;
        bytes += size * replies.iter().filter(|reply| reply.status == 200).count();
        if replies.iter().any(|reply| reply.status == 503) {
            return bytes;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_command_and_the_app_free_a_full_volume() {
    for (size, value, least, by_command) in [
        ("64m", 60_000, 45 << 20, true),
        ("8m", 3000, 4 << 20, false),
    ] {
        let volume = Volume::of(size);
        let [lasting, brief] = ["3600", "12"].map(|idle| volume.app(idle));
        let mut early = Browser::at(lasting.port).logged_in("ann").await;
        let bytes = fill(&Browser::at(brief.port), value).await;
        assert!(bytes > least, "only {bytes} bytes fit into {size}");
        early.ok("POST /logout").await;
        let visitor = Browser::at(lasting.port);
        assert_eq!(
            visitor.logged_in("bob").await.me().await,
            "bob",
            "logins have room of their own"
        );
        let large = format!("POST /set?k=a&v={}", "x".repeat(60_000));
        if by_command {
            pause(12_000).await;
            let removed = run(volume.command(built("handstamp")).arg("gc"));
            assert!(
                removed.starts_with("Removed") && !removed.contains(" 0 "),
                "{removed}"
            );
        }
        eventually("there is room", async || {
            visitor.send(&large).await.status == 200
        })
        .await;
        pause(if by_command { 0 } else { 12_000 }).await;
        assert!(
            fill(&visitor, 60_000).await > least / 2,
            "the space is used again"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_log_that_filled_the_volume_during_a_backup_is_emptied_afterwards() {
    let volume = Volume::of("16m");
    let app = volume.app("3600");
    let mut user = Browser::at(app.port).logged_in("ann").await;
    let mut backup = volume.command("sqlite3");
    backup.arg(volume.folder.path().join("sessions.db"));
    let backup = backup.stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut backup = backup.spawn().unwrap();
    let query = "BEGIN; SELECT count(*) FROM records;";
    writeln!(backup.stdin.as_ref().unwrap(), "{query}").unwrap();
    let mut said = BufReader::new(backup.stdout.take().unwrap()).lines();
    assert!(said.next().is_some());
    let mut lines =
        (0..).map(|n| format!("POST /set?k=a&v={}", (n % 10).to_string().repeat(60_000)));
    while user.go(&lines.next().unwrap()).await.status == 200 {}
    backup.wait().unwrap();
    eventually("there is room", async || {
        user.go(&lines.next().unwrap()).await.status == 200
    })
    .await;
}
