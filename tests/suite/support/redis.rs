//! Redis and Valkey on loopback.

use std::{fs, path::Path, process::Command};

use tempfile::TempDir;

use super::{Backend, Process, eventually, free_port, run};

pub(crate) struct Redis {
    pub(crate) process: Process,
    kind: Backend,
    folder: TempDir,
}

impl Redis {
    pub(crate) fn start(config: &str) -> Self {
        Self::start_as(Backend::Redis, config)
    }

    /// Starts Redis or Valkey with these lines of configuration.
    pub(crate) fn start_as(kind: Backend, config: &str) -> Self {
        let port = free_port();
        let folder = tempfile::tempdir().unwrap();
        let config = format!(
            "bind 127.0.0.1\nport {port}\ndir {}\n{config}\n",
            folder.path().display()
        );
        let role = if config.contains("sentinel") {
            ""
        } else {
            "save \"\"\nrepl-diskless-sync-delay 0\n"
        };
        fs::write(folder.path().join("redis.conf"), role.to_owned() + &config).unwrap();
        Self {
            process: Self::launch(kind, folder.path(), port),
            kind,
            folder,
        }
    }

    fn launch(kind: Backend, folder: &Path, port: u16) -> Process {
        let mut command = Command::new(if kind == Backend::Valkey {
            "valkey-server"
        } else {
            "redis-server"
        });
        let file = folder.join("redis.conf");
        let is_sentinel = fs::read_to_string(&file)
            .unwrap()
            .contains("sentinel monitor");
        Process::start(
            command.arg(file).args(is_sentinel.then_some("--sentinel")),
            port,
        )
    }

    pub(crate) fn start_again(&mut self) {
        self.process = Self::launch(self.kind, self.folder.path(), self.port());
    }

    pub(crate) fn port(&self) -> u16 {
        self.process.port
    }

    pub(crate) fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port())
    }

    pub(crate) fn cli(&self, command: &str) -> String {
        run(Command::new("redis-cli")
            .args(["-p", &self.port().to_string()])
            .args(command.split(' ')))
        .trim()
        .into()
    }

    /// A number in the answer to `INFO`.
    pub(crate) fn figure(&self, name: &str) -> u64 {
        let info = self.cli("info all");
        let rest = info
            .split_once(&format!("\n{name}"))
            .map_or(":0", |(_, rest)| rest);
        rest[1..]
            .split(['\r', ','])
            .next()
            .unwrap()
            .parse()
            .unwrap()
    }

    /// Three primaries.
    pub(crate) async fn cluster(kind: Backend) -> [Self; 3] {
        Self::cluster_with(kind, String::new).await
    }

    fn node(kind: Backend, config: &str) -> Self {
        let bus = free_port();
        Self::start_as(
            kind,
            &format!("cluster-enabled yes\ncluster-port {bus}\n{config}"),
        )
    }

    pub(crate) fn setting(&self, name: &str) -> String {
        self.cli(&format!("config get {name}"))
            .lines()
            .last()
            .unwrap()
            .into()
    }

    fn meet(&self, other: &Self) {
        self.cli(&format!(
            "cluster meet 127.0.0.1 {} {}",
            other.port(),
            other.setting("cluster-port")
        ));
    }

    /// A replica of this member of a cluster.
    pub(crate) async fn cluster_replica(&self, config: &str) -> Self {
        let replica = Self::node(self.kind, config);
        replica.meet(self);
        let order = format!("cluster replicate {}", self.cli("cluster myid"));
        eventually("it has joined", async || replica.cli(&order) == "OK").await;
        replica.catches_up().await;
        replica
    }

    pub(crate) async fn catches_up(&self) {
        eventually("it replicates", async || {
            self.cli("info replication").contains("link_status:up")
        })
        .await;
    }

    /// Three primaries, with further lines for each.
    pub(crate) async fn cluster_with(kind: Backend, config: impl Fn() -> String) -> [Self; 3] {
        let nodes = [(); 3].map(|()| Self::node(kind, &config()));
        for (index, slots) in ["0 5460", "5461 10922", "10923 16383"]
            .into_iter()
            .enumerate()
        {
            nodes[index].cli(&format!("cluster addslotsrange {slots}"));
            nodes[index].cli(&format!("cluster set-config-epoch {}", index + 1));
        }
        for node in &nodes[1..] {
            node.meet(&nodes[0]);
        }
        eventually("the cluster is up", async || {
            nodes
                .iter()
                .all(|node| node.cli("cluster info").contains("state:ok"))
        })
        .await;
        nodes
    }
}
