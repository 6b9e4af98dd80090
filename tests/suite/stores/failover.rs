//! Slow failover tests, which only `scripts/faults` runs. They print the figures of docs/reference/stores.md.

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use tokio::task::JoinHandle;

use crate::support::{
    Backend, Browser, Postgres, Process, Redis, eventually, handstamp, pause,
    servers::{Front, probe},
};

const USERS: usize = 16;
const LEAVERS: usize = 400;
/// Replication is cut for longer than the renewal interval, so that renewals are lost too.
const CUT: u64 = 9000;
const DURABLE: &str = "appendonly yes\nappendfsync always\n";

#[derive(Default)]
struct Tally {
    stop: bool,
    acknowledged: u64,
    failed: u64,
    renewals: u64,
    /// For each lost write, the time at which it had been acknowledged.
    lost: Vec<Instant>,
    ended: Vec<(Browser, Instant)>,
    /// Each user's last success.
    served: [Option<Instant>; USERS],
    longest_wait: Duration,
}

/// Two servers. Each user counts up in her own session, and others log out one by one.
struct Load {
    url: String,
    _apps: [Process; 2],
    tally: Arc<Mutex<Tally>>,
    tasks: Vec<JoinHandle<()>>,
    /// The periods in which replication was cut. Only writes from these periods may be lost.
    may_lose: Vec<Range<Instant>>,
}

async fn count_up(index: usize, mut user: Browser, ports: [u16; 2], tally: Arc<Mutex<Tally>>) {
    let mut acknowledged = BTreeMap::new();
    for port in ports.into_iter().cycle() {
        user = user.via(port);
        let reply = user.go("POST /incr?k=n").await;
        if reply.status == 200 {
            let count: u64 = reply.text.parse().unwrap();
            let mut tally = tally.lock().unwrap();
            let now = Instant::now();
            tally
                .lost
                .extend(acknowledged.split_off(&count).into_values());
            acknowledged.insert(count, now);
            tally.acknowledged += 1;
            tally.renewals += u64::from(!reply.cookies().is_empty());
            let last = tally.served[index].replace(now).unwrap_or(now);
            tally.longest_wait = tally.longest_wait.max(now - last);
            if tally.stop {
                break;
            }
        } else {
            assert_eq!(reply.status, 503, "{reply:?}");
            tally.lock().unwrap().failed += 1;
        }
        pause(50).await;
    }
    assert_eq!(user.me().await, format!("user{index}"));
}

async fn log_out(leavers: Vec<Browser>, tally: Arc<Mutex<Tally>>) {
    for leaver in leavers {
        if tally.lock().unwrap().stop {
            break;
        }
        if leaver.send("POST /logout").await.status == 200 {
            tally.lock().unwrap().ended.push((leaver, Instant::now()));
        }
        pause(150).await;
    }
}

impl Load {
    async fn on(url: String) -> Self {
        let apps = [(); 2].map(|()| probe(Front::Rust, &url, "LEASE=1 GRACE=2 RENEW=6"));
        let ports = apps.each_ref().map(|app| app.port);
        let tally = Arc::<Mutex<Tally>>::default();
        let mut leavers = Vec::new();
        for index in 0..LEAVERS {
            leavers.push(
                Browser::at(ports[index % 2])
                    .logged_in(&format!("leaver{index}"))
                    .await,
            );
        }
        let mut tasks = vec![tokio::spawn(log_out(leavers, tally.clone()))];
        for index in 0..USERS {
            let user = Browser::at(ports[0])
                .logged_in(&format!("user{index}"))
                .await;
            tasks.push(tokio::spawn(count_up(index, user, ports, tally.clone())));
        }
        let load = Self {
            url,
            _apps: apps,
            tally,
            tasks,
            may_lose: Vec::new(),
        };
        load.recovers().await;
        load
    }

    async fn recovers(&self) {
        let since = Some(Instant::now());
        eventually("everyone is served", async || {
            self.tally
                .lock()
                .unwrap()
                .served
                .iter()
                .all(|last| *last > since)
        })
        .await;
        pause(3000).await;
    }

    async fn pause(&self, signal: impl Fn(&str)) {
        signal("STOP");
        pause(4000).await;
        signal("CONT");
        self.recovers().await;
    }

    /// Cuts replication, and kills the primary some time later.
    async fn lose_writes(&mut self, cut: impl FnOnce(), kill: impl FnOnce()) {
        // The margin allows for normal replication lag, and for a reply that is still on its way at the kill.
        let margin = Duration::from_millis(500);
        let start = Instant::now() - margin;
        cut();
        pause(CUT).await;
        kill();
        self.may_lose.push(start..Instant::now() + margin);
    }

    async fn report(self, name: &str) {
        self.recovers().await;
        self.tally.lock().unwrap().stop = true;
        for task in self.tasks {
            task.await.unwrap();
        }
        let mut tally = std::mem::take(&mut *self.tally.lock().unwrap());
        let mut returned = Vec::new();
        for (leaver, at) in &mut tally.ended {
            returned.extend((leaver.me().await != "-").then_some(*at));
        }
        let is_allowed = |at: &Instant| self.may_lose.iter().any(|window| window.contains(at));
        let beyond = tally
            .lost
            .iter()
            .chain(&returned)
            .filter(|at| !is_allowed(at))
            .count();
        let stats: serde_json::Value =
            serde_json::from_str(&handstamp(&self.url, "stats --json").1).unwrap();
        println!(
            "\n| {name} | {} | {} | {} | {} of {} | {} | {:.1} s |",
            tally.acknowledged,
            tally.failed,
            tally.lost.len(),
            returned.len(),
            tally.ended.len(),
            tally.renewals,
            tally.longest_wait.as_secs_f64()
        );
        assert_eq!((beyond, &stats["incidents"]), (0, &0.into()));
    }
}

fn cut_off(replica: &Redis, primary: &Redis) {
    replica.process.signal("STOP");
    primary.cli("client kill type replica");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "scripts/faults runs it"]
async fn redis_with_sentinel() {
    let mut primary = Redis::start(DURABLE);
    let replica = Redis::start(&format!("replicaof 127.0.0.1 {}", primary.port()));
    replica.catches_up().await;
    let sentinel = Redis::start(&format!(
        "sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 6000",
        primary.port()
    ));
    let mut load = Load::on(format!(
        "redis+sentinel://127.0.0.1:{}/main",
        sentinel.port()
    ))
    .await;
    primary.process.kill();
    primary.start_again();
    load.recovers().await;
    load.pause(|name| primary.process.signal(name)).await;
    replica.catches_up().await;
    load.lose_writes(
        || cut_off(&replica, &primary),
        || primary.process.signal("KILL"),
    )
    .await;
    replica.process.signal("CONT");
    load.report("Redis with Sentinel").await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "scripts/faults runs it"]
async fn redis_cluster() {
    let config =
        || format!("{DURABLE}cluster-node-timeout 6000\ncluster-replica-validity-factor 0");
    let mut nodes = Redis::cluster_with(Backend::Redis, config).await;
    let replica = nodes[0].cluster_replica(&config()).await;
    let mut load = Load::on(format!(
        "redis+cluster://127.0.0.1:{},127.0.0.1:{}",
        nodes[0].port(),
        nodes[1].port()
    ))
    .await;
    let [to, from] = [0, 1].map(|index| nodes[index].cli("cluster myid"));
    nodes[0].cli(&format!(
        "--cluster reshard 127.0.0.1:{} --cluster-from {from} --cluster-to {to} --cluster-slots 2000 --cluster-yes",
        nodes[0].port()
    ));
    nodes[2].process.kill();
    nodes[2].start_again();
    load.recovers().await;
    load.pause(|name| nodes[1].process.signal(name)).await;
    load.lose_writes(
        || cut_off(&replica, &nodes[0]),
        || nodes[0].process.signal("KILL"),
    )
    .await;
    replica.process.signal("CONT");
    load.report("Redis Cluster").await;
}

async fn postgres_with_a_standby(is_synchronous: bool) {
    let primary = Postgres::start("");
    let standby = primary.standby();
    if is_synchronous {
        primary.sql("ALTER SYSTEM SET synchronous_standby_names = '*'");
        primary.control("reload");
    }
    let mut load = Load::on(format!(
        "postgres://app@127.0.0.1:{},127.0.0.1:{}/postgres",
        primary.port(),
        standby.port()
    ))
    .await;
    primary.control("restart -m immediate");
    load.recovers().await;
    load.pause(|name| primary.signal(name)).await;
    load.lose_writes(
        || standby.control("stop -m immediate"),
        || primary.control("stop -m immediate"),
    )
    .await;
    if is_synchronous {
        load.may_lose.clear();
    }
    standby.control("start");
    standby.control("promote");
    load.report(if is_synchronous {
        "PostgreSQL, synchronous"
    } else {
        "PostgreSQL"
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "scripts/faults runs it"]
async fn postgres() {
    postgres_with_a_standby(false).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "scripts/faults runs it"]
async fn synchronous_postgres() {
    postgres_with_a_standby(true).await;
}
