//! Faults under load: no acknowledged write is lost, and no ended session returns.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
};

use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinHandle,
};

use crate::support::{
    Backend, Browser, Place, Postgres, Process, Redis, eventually, pause,
    servers::{Front, probe},
};

mod a_killed_or_paused_holder_loses_its_lock {
    on_every_store!(@ a_killed_or_paused_holder_loses_its_lock: sqlite Sqlite, redis Redis, postgres Postgres);
}

on_redis_and_valkey!(
    the_server_is_cut_off_and_restarted,
    sentinel_fails_over,
    slots_migrate
);

#[derive(Default)]
struct Tally {
    acknowledged: AtomicU64,
    /// Failed requests, whose writes may or may not have been made.
    unknown: AtomicU64,
    stop: AtomicBool,
}

/// Two app processes, six writers on one session, and one session that has ended.
struct Load {
    apps: [Process; 2],
    user: Browser,
    ended: Browser,
    tally: Arc<Tally>,
    writers: Vec<JoinHandle<()>>,
}

impl Load {
    async fn on(url: &str) -> Self {
        let apps = [(); 2].map(|()| probe(Front::Rust, url, "LEASE=1"));
        let user = Browser::at(apps[0].port).logged_in("ann").await;
        let ended = Browser::at(apps[0].port).logged_in("bob").await;
        assert_eq!(ended.send("POST /logout").await.status, 200);
        let mut load = Self {
            apps,
            user,
            ended,
            tally: Arc::default(),
            writers: Vec::new(),
        };
        load.start().await;
        load
    }

    async fn start(&mut self) {
        self.tally.stop.store(false, SeqCst);
        for n in 0..6 {
            let user = self.user.via(self.apps[n % 2].port);
            let tally = self.tally.clone();
            self.writers.push(tokio::spawn(async move {
                while !tally.stop.load(SeqCst) {
                    let reply = user.send("POST /incr?k=n").await;
                    assert!(
                        matches!(reply.status, 0 | 200 | 503) && reply.cookies().is_empty(),
                        "{reply:?}"
                    );
                    if reply.status == 200 {
                        &tally.acknowledged
                    } else {
                        &tally.unknown
                    }
                    .fetch_add(1, SeqCst);
                    pause(if reply.status == 200 { 1 } else { 100 }).await;
                }
            }));
        }
        self.goes_on().await;
    }

    async fn goes_on(&self) {
        let goal = self.tally.acknowledged.load(SeqCst) + 30;
        eventually("writes are served", async || {
            self.tally.acknowledged.load(SeqCst) > goal
        })
        .await;
    }

    async fn expect_outage(&self) {
        let reply = self.user.send("GET /me").await;
        assert_eq!(
            (
                reply.status,
                reply.cookies().len(),
                self.user.send("GET /bare").await.status
            ),
            (503, 0, 200)
        );
    }

    /// Stops the writers, and checks that at most `may_lose` acknowledged writes are missing.
    async fn check(&mut self, may_lose: u64) {
        self.goes_on().await;
        self.tally.stop.store(true, SeqCst);
        for writer in self.writers.drain(..) {
            writer.await.unwrap();
        }
        let acknowledged = self.tally.acknowledged.load(SeqCst);
        let unknown = self.tally.unknown.load(SeqCst);
        let count: u64 = self.user.ok("GET /get?k=n").await.parse().unwrap();
        assert!(
            (acknowledged - may_lose..=acknowledged + unknown).contains(&count),
            "{count} of {acknowledged} + {unknown}"
        );
        assert_eq!(self.ended.me().await, "-");
    }
}

async fn a_killed_or_paused_holder_loses_its_lock(backend: Backend) {
    let place = Place::new(backend);
    let mut load = Load::on(&place.url).await;
    let mut held = Browser::at(load.apps[0].port).logged_in("cy").await;
    let is_locked = async |held: &Browser| {
        tokio::time::timeout(
            std::time::Duration::from_millis(300),
            held.send("POST /set?k=x&v=x"),
        )
        .await
        .is_err()
    };

    // Pausing a process inside a SQLite commit blocks all writers, so the process to be paused gets no other load.
    let third = probe(Front::Rust, &place.url, "LEASE=1");
    let slow = third
        .holds(held.via(third.port).send("POST /incr?k=n&hold=2500"))
        .await;
    assert_eq!(
        held.ok("POST /incr?k=n").await,
        "2",
        "a living holder keeps its lease"
    );
    assert_eq!(slow.await.unwrap().text, "1");
    let slow = tokio::spawn(held.via(third.port).send("POST /set?k=n&v=0&hold=4000"));
    eventually("it holds the lock", async || is_locked(&held).await).await;
    loop {
        third.signal("STOP");
        if backend != Backend::Sqlite
            || place
                .sqlite()
                .execute_batch("BEGIN IMMEDIATE; COMMIT")
                .is_ok()
        {
            break;
        }
        third.signal("CONT");
    }
    assert_eq!(held.ok("POST /incr?k=n").await, "3");
    third.signal("CONT");
    assert_eq!(
        (slow.await.unwrap().status, held.ok("GET /get?k=n").await),
        (503, "3".into())
    );

    tokio::spawn(
        held.via(load.apps[1].port)
            .send("POST /incr?k=n&hold=60000"),
    );
    eventually("it holds the lock", async || is_locked(&held).await).await;
    load.apps[1].kill();
    assert_eq!(held.ok("POST /incr?k=n").await, "4");
    load.check(0).await;
    load.apps[0].kill();
    assert_eq!(load.user.via(third.port).ok("GET /me").await, "ann");
}

/// A relay to a port, whose connections can be cut or left silent.
struct Relay {
    port: u16,
    links: Arc<Mutex<Vec<JoinHandle<()>>>>,
    /// Connections are numbered from 1. Those up to this number forward nothing.
    silent_up_to: Arc<AtomicU64>,
}

impl Relay {
    async fn to(target: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let relay = Self {
            port: listener.local_addr().unwrap().port(),
            links: Arc::default(),
            silent_up_to: Arc::default(),
        };
        let links = relay.links.clone();
        let silent = relay.silent_up_to.clone();
        tokio::spawn(async move {
            while let Ok((mut near, _)) = listener.accept().await {
                let number = links.lock().unwrap().len() as u64 + 1;
                let silent = silent.clone();
                links.lock().unwrap().push(tokio::spawn(async move {
                    let mut far = TcpStream::connect(("127.0.0.1", target)).await.unwrap();
                    let silenced = eventually_true(move || number <= silent.load(SeqCst));
                    tokio::select! {
                        biased;
                        () = silenced => std::future::pending().await,
                        _ = tokio::io::copy_bidirectional(&mut near, &mut far) => {}
                    }
                }));
            }
        });
        relay
    }
}

async fn eventually_true(check: impl Fn() -> bool) {
    while !check() {
        pause(5).await;
    }
}

async fn the_network_fails(url: &str, port: u16) {
    let relay = Relay::to(port).await;
    let apps_url = url.replace(&port.to_string(), &relay.port.to_string());
    let mut load = Load::on(&apps_url).await;
    for _ in 0..5 {
        relay
            .links
            .lock()
            .unwrap()
            .iter()
            .for_each(JoinHandle::abort);
        load.goes_on().await;
    }
    relay.silent_up_to.store(u64::MAX, SeqCst);
    pause(50).await;
    load.expect_outage().await;
    relay
        .silent_up_to
        .store(relay.links.lock().unwrap().len() as u64, SeqCst);
    eventually("reads are served", async || {
        load.user.send("GET /me").await.status == 200
    })
    .await;
    load.check(0).await;
}

async fn the_server_is_cut_off_and_restarted(kind: Backend) {
    let mut redis = Redis::start_as(kind, "appendonly yes\nappendfsync always");
    the_network_fails(&redis.url(), redis.port()).await;
    let mut load = Load::on(&redis.url()).await;
    redis.process.kill();
    load.expect_outage().await;
    redis.start_again();
    load.check(0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn postgres_is_cut_off_and_restarted() {
    let postgres = Postgres::start("");
    the_network_fails(&postgres.url(), postgres.port()).await;
    let mut load = Load::on(&postgres.url()).await;
    postgres.control("stop -m immediate");
    load.expect_outage().await;
    postgres.control("start");
    load.check(0).await;
}

async fn sentinel_fails_over(kind: Backend) {
    let mut primary = Redis::start_as(kind, "");
    let replica = Redis::start_as(kind, &format!("replicaof 127.0.0.1 {}", primary.port()));
    replica.catches_up().await;
    let sentinel = Redis::start_as(
        kind,
        &format!(
            "sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 2000",
            primary.port()
        ),
    );
    eventually("it is known", async || {
        sentinel
            .cli("sentinel replicas main")
            .contains("master-link-status\nok")
    })
    .await;
    let mut load = Load::on(&format!(
        "redis+sentinel://127.0.0.1:{},127.0.0.1:{}/main",
        crate::support::free_port(),
        sentinel.port()
    ))
    .await;
    // What the replica has confirmed must stay; replication itself may lose what follows.
    let confirmed = load.tally.acknowledged.load(SeqCst);
    let offset = |server: &Redis| {
        server
            .cli("info replication")
            .split("master_repl_offset:")
            .nth(1)
            .unwrap()
            .lines()
            .next()
            .unwrap()
            .parse::<u64>()
            .unwrap()
    };
    let goal = offset(&primary);
    eventually("it has caught up", async || offset(&replica) >= goal).await;
    primary.process.kill();
    load.expect_outage().await;
    load.check(load.tally.acknowledged.load(SeqCst) - confirmed)
        .await;
    assert!(replica.cli("role").starts_with("master"));
}

async fn slots_migrate(kind: Backend) {
    let nodes = Redis::cluster(kind).await;
    let mut load = Load::on(&format!("redis+cluster://127.0.0.1:{}", nodes[0].port())).await;
    let ids = [0, 1, 2].map(|index| nodes[index].cli("cluster myid"));
    let keys: Vec<_> = (0..3)
        .flat_map(|from| {
            nodes[from]
                .cli("keys *")
                .lines()
                .map(|key| (from, key.to_owned()))
                .collect::<Vec<_>>()
        })
        .collect();
    for (from, key) in keys {
        let to = (from + 1) % 3;
        let slot = nodes[0].cli(&format!("cluster keyslot {key}"));
        for (node, command) in [
            (
                to,
                format!("cluster setslot {slot} importing {}", ids[from]),
            ),
            (
                from,
                format!("cluster setslot {slot} migrating {}", ids[to]),
            ),
            (
                from,
                format!("migrate 127.0.0.1 {} {key} 0 5000", nodes[to].port()),
            ),
            (to, format!("cluster setslot {slot} node {}", ids[to])),
            (from, format!("cluster setslot {slot} node {}", ids[to])),
        ] {
            assert_eq!(nodes[node].cli(&command), "OK", "{command}");
            load.goes_on().await;
            assert_eq!(load.user.ok("GET /sessions").await, "1");
        }
    }
    load.check(0).await;
}
