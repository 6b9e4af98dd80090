//! Long bodies, event streams and sockets.

use super::{
    harness::{BRISK, Proxy},
    wire::{Wire, by_hand},
};
use crate::support::{Backend, Browser, eventually, pause, secs};

const LARGE: usize = 200 << 20;

async fn app() -> u16 {
    by_hand(async |mut wire| {
        let head = wire.head().await;
        match head.line.split(' ').nth(1).unwrap_or_default() {
            "/events" => {
                wire.send("HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n").await;
                wire.closes_within(100).await;
            }
            "/socket" => {
                wire.send("HTTP/1.1 101 Go\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n").await;
                let (mut from, mut to) = tokio::io::split(wire.0);
                let _ = tokio::io::copy(&mut from, &mut to).await;
            }
            "/large" => {
                wire.send(format!("HTTP/1.1 200 OK\r\nContent-Length: {LARGE}\r\n\r\n")).await;
                for _ in 0..LARGE >> 20 {
                    let piece = wire.exactly(1 << 20).await;
                    wire.send(piece).await;
                }
            }
            "/refuse" => _ = wire.send("HTTP/1.1 403 No\r\nConnection: close\r\nContent-Length: 2\r\n\r\nno").await,
            _ => _ = wire.send("HTTP/1.1 200 OK\r\nConnection: close\r\nSet-Cookie: sid=1; HttpOnly\r\nHandstamp-User: ann\r\nContent-Length: 0\r\n\r\n").await,
        }
    }).await
}

pub(super) async fn open(port: u16, browser: &Browser, path: &str, more: &str) -> (Wire, u16) {
    let (mut wire, cookies) = (Wire::to(port).await, browser.cookie_header());
    let upgrade = "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n";
    let upgrade = if path == "/events" { "" } else { upgrade };
    wire.send(format!(
        "GET {path} HTTP/1.1\r\nHost: 127.0.0.1:{port}\r\nCookie: {cookies}\r\n{upgrade}{more}\r\n"
    ))
    .await;
    let status = wire.head().await.status();
    (wire, status)
}

#[tokio::test(flavor = "multi_thread")]
async fn streams_outlive_renewals_cost_no_calls_and_close_with_their_session() {
    let mut proxy = Proxy::on(Backend::Redis, app().await, BRISK);
    let (port, mut browsers, mut sockets) = (proxy.process.port, Vec::new(), Vec::new());
    for _ in 0..40 {
        let mut browser = proxy.browser();
        browser.ok("GET /").await;
        sockets.push(open(port, &browser, "/socket", "").await.0);
        browsers.push(browser);
    }
    let (mut events, _) = open(port, &browsers[0], "/events", "").await;
    assert_eq!(events.chunk().await, b"a");
    let (mut refused, status) = open(port, &browsers[0], "/refuse", "").await;
    assert_eq!((status, refused.exactly(2).await), (403, b"no".into()));
    for _ in 0..12 {
        browsers[0].ok("GET /").await;
        pause(1000).await;
    }
    let redis = proxy.place.redis.as_ref().unwrap();
    let commands = || {
        redis
            .cli("info stats")
            .split_once("total_commands_processed:")
            .unwrap()
            .1
            .lines()
            .next()
            .unwrap()
            .trim()
            .parse::<u64>()
            .unwrap()
    };
    let (before, began) = (commands(), std::time::Instant::now());
    pause(3000).await;
    assert!(commands() - before <= 4 * (began.elapsed().as_secs() + 2));
    assert_eq!(sockets[0].send("ping").await.exactly(4).await, b"ping");

    let (mut strangers, _) = open(port, &proxy.browser(), "/events", "").await;
    proxy.run("sessions revoke --user ann");
    assert!(
        tokio::time::timeout(secs(5), events.chunk())
            .await
            .unwrap()
            .is_empty()
    );
    for wire in &mut sockets {
        assert!(wire.closes_within(5).await);
    }
    assert!(!strangers.closes_within(1).await);
    proxy.process.signal("TERM");
    assert!(strangers.closes_within(20).await);
    eventually("it has stopped", async || {
        proxy.process.exit_code() == Some(0)
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_socket_closes_when_its_session_expires() {
    let proxy = Proxy::on(Backend::Sqlite, app().await, "--absolute-timeout 4s");
    let mut ann = proxy.browser();
    ann.ok("GET /").await;
    let (mut socket, _) = open(proxy.process.port, &ann, "/socket", "").await;
    assert!(!socket.closes_within(1).await && socket.closes_within(8).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn bodies_stream_both_ways_at_once_in_bounded_memory() {
    let proxy = Proxy::on(Backend::Memory, app().await, "");
    let (mut wire, before) = (
        Wire::to(proxy.process.port).await,
        proxy.process.peak_memory(),
    );
    wire.send(format!(
        "POST /large HTTP/1.1\r\nHost: a\r\nContent-Length: {LARGE}\r\n\r\n"
    ))
    .await;
    assert_eq!(wire.head().await.status(), 200);
    for round in 0..LARGE >> 20 {
        let piece = vec![round as u8; 1 << 20];
        assert!(wire.send(&piece).await.exactly(piece.len()).await == piece);
    }
    assert!(proxy.process.peak_memory() < before + 16_000);
}
