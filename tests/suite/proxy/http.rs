//! That it is a correct proxy, also for clients and apps that are not correct.

use std::sync::{
    Arc,
    atomic::{AtomicU32, Ordering::SeqCst},
};

use super::{
    harness::{Proxy, scripted},
    wire::{Wire, by_hand},
};
use crate::support::{Backend, Https, Place, certificates, driver::serve, eventually, free_port};

const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n";

async fn ask(proxy: &Proxy, request: &str) -> super::wire::Message {
    Wire::to(proxy.process.port)
        .await
        .send(request)
        .await
        .message()
        .await
}

/// An app that answers with the head that it has got.
async fn mirror() -> u16 {
    by_hand(async |mut wire| {
        let request = wire.message().await;
        let lines = request
            .headers
            .iter()
            .map(|(name, value)| format!("\n{name}: {}", String::from_utf8_lossy(value)));
        let mut lines: Vec<_> = lines.collect();
        lines.sort();
        let text = request.line + &lines.concat();
        let hop = "Connection: close, X-Hop\r\nX-Hop: 1\r\nKeep-Alive: timeout=5";
        wire.send(format!(
            "HTTP/1.1 200 Fine\r\n{hop}\r\nContent-Length: {}\r\n\r\n{text}",
            text.len()
        ))
        .await;
    })
    .await
}

#[tokio::test(flavor = "multi_thread")]
async fn the_target_and_host_arrive_unchanged_and_no_header_of_the_hop() {
    let request = "GET //a/../%7e%2F;b?q=%zz&&x HTTP/1.1\r\nHost: App.example:81\r\nCookie: a=1\r\nCookie: b=2\r\nConnection: X-Hop, Upgrade\r\n\
                   X-Hop: 1\r\nUpgrade: h2c\r\nProxy-Authorization: x\r\nX-Forwarded-For: 9.9.9.9\r\nX_Forwarded_For: 8.8.8.8\r\nX-Forwarded-Proto: https\r\n\r\n";
    for (options, forwarded) in [
        ("", "127.0.0.1\nX-Forwarded-Proto: http"),
        (
            "--trusted-proxy 127.0.0.0/8",
            "9.9.9.9, 127.0.0.1\nX-Forwarded-Proto: https",
        ),
    ] {
        let reply = ask(
            &Proxy::on(Backend::Memory, mirror().await, options),
            request,
        )
        .await;
        let wanted = format!(
            "GET //a/../%7e%2F;b?q=%zz&&x HTTP/1.1\nCookie: a=1; b=2\nHost: App.example:81\nX-Forwarded-For: {forwarded}"
        );
        assert_eq!(
            (
                &reply.line[..],
                reply.headers.len(),
                String::from_utf8(reply.body).unwrap()
            ),
            ("HTTP/1.1 200 Fine", 1, wanted)
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_malformed_request_gets_its_status() {
    let proxy = Proxy::scripted("--client-timeout 1s").await;
    let post = |rest: &str| format!("POST / HTTP/1.1\r\nHost: a\r\n{rest}");
    for (request, status) in [
        (
            post("Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n"),
            400,
        ),
        (
            post("Transfer-Encoding: chunked\r\nContent-Length: 5\r\n\r\n0\r\n\r\n"),
            400,
        ),
        (
            post("Content-Length: 1\r\nContent-Length: 2\r\n\r\nab"),
            400,
        ),
        (post("Content-Length: +1\r\n\r\na"), 400),
        (
            post("Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n"),
            400,
        ),
        (post("Transfer-Encoding : chunked\r\n\r\n0\r\n\r\n"), 400),
        (post("Transfer-Encoding: chunked\r\n\r\nzz\r\n"), 400),
        (post("Host: b\r\n\r\n"), 400),
        (post(&format!("X: {}\r\n\r\n", "x".repeat(70_000))), 431),
        (post(&("X: x\r\n".repeat(300) + "\r\n")), 431),
        (post("Content-Length: 5\r\n\r\nab"), 408),
        (
            post("Transfer-Encoding: chunked\r\n\r\n13\r\n\r\ncontent-length: 1\r\n0\r\n\r\n"),
            200,
        ),
        ("GET / HTTP/1.1\r\n\r\n".into(), 400),
        ("GET / HTTP/1.0\r\n\r\n".into(), 200),
        ("CONNECT a:1 HTTP/1.1\r\nHost: a:1\r\n\r\n".into(), 405),
        ("\x16\x03\x01\r\n\r\n".into(), 400),
    ] {
        assert_eq!(
            ask(&proxy, &request).await.status(),
            status,
            "{request:.90?}"
        );
    }
    let mut kept = Wire::to(proxy.process.port).await;
    assert_eq!(
        kept.send(post("Content-Length: 1\r\n\r\na"))
            .await
            .message()
            .await
            .status(),
        200
    );
    assert_eq!(
        kept.send(post(
            "Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n"
        ))
        .await
        .message()
        .await
        .status(),
        400
    );
    for start in ["", "GET / HTTP/1.1\r\nHo"] {
        assert!(
            Wire::to(proxy.process.port)
                .await
                .send(start)
                .await
                .closes_within(20)
                .await
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dead_malformed_or_silent_app_gets_its_status() {
    let get = |path: &str| format!("GET /{path} HTTP/1.1\r\nHost: a\r\n\r\n");
    assert_eq!(
        ask(&Proxy::on(Backend::Memory, free_port(), ""), &get(""))
            .await
            .status(),
        502
    );
    let replies = [
        "",
        "nonsense\r\n\r\n",
        "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab",
        "HTTP/1.1 101 Go\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n",
    ];
    let app = by_hand(move |mut wire| async move {
        match replies.get(wire.head().await.line[5..6].parse::<usize>().unwrap()) {
            Some(reply) => _ = wire.send(reply).await,
            None => _ = wire.closes_within(30).await,
        }
    });
    let proxy = Proxy::on(Backend::Memory, app.await, "--upstream-timeout 1s");
    for (index, status) in [502, 502, 502, 502, 504].into_iter().enumerate() {
        assert_eq!(
            ask(&proxy, &get(&index.to_string())).await.status(),
            status,
            "{index}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_an_idempotent_request_is_repeated_on_a_closed_connection() {
    let arrivals = Arc::<AtomicU32>::default();
    let count = arrivals.clone();
    // It closes each connection when the second request has come.
    let app = by_hand(move |mut wire| {
        let count = count.clone();
        async move {
            for reply in [OK, ""] {
                count.fetch_add(wire.message().await.body.len() as u32, SeqCst);
                wire.send(reply).await;
            }
        }
    });
    let proxy = Proxy::on(Backend::Memory, app.await, "");
    let mut wire = Wire::to(proxy.process.port).await;
    for (method, status, total) in [("PUT", 200, 1), ("PUT", 200, 3), ("POST", 502, 4)] {
        let reply = wire
            .send(format!(
                "{method} / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\nx"
            ))
            .await
            .message()
            .await;
        assert_eq!((reply.status(), arrivals.load(SeqCst)), (status, total));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_app_decides_whether_a_held_body_is_sent() {
    let app = by_hand(async |mut wire| {
        let head = wire.head().await;
        match &head.line[6..7] {
            "r" => {
                wire.send("HTTP/1.1 413 No\r\nContent-Length: 0\r\n\r\n")
                    .await
                    .closes_within(30)
                    .await;
                return;
            }
            "c" => _ = wire.send("HTTP/1.1 100 Continue\r\n\r\n").await,
            _ => {}
        }
        assert_eq!(wire.body(head).await.body, b"abc");
        wire.send("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")
            .await;
    });
    let proxy = Proxy::on(Backend::Memory, app.await, "");
    for (path, first) in [("continue", 100), ("ignore", 100), ("refuse", 413)] {
        let mut wire = Wire::to(proxy.process.port).await;
        wire.send(format!(
            "POST /{path} HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 3\r\n\r\n"
        ))
        .await;
        assert_eq!(wire.head().await.status(), first);
        assert!(first != 100 || wire.send("abc").await.head().await.status() == 200);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_app_may_be_behind_https_or_a_unix_socket() {
    let place = Place::new(Backend::Memory);
    let folder = place.folder.path();
    certificates(folder);
    let nginx = Https::start(folder, serve(scripted()).await, "");
    let (secure, socket) = (
        format!("https://localhost:{}", nginx.port),
        folder.join("app.sock"),
    );
    let listener = tokio::net::UnixListener::bind(&socket).unwrap();
    tokio::spawn(async { axum::serve(listener, scripted()).await });
    let before = |upstream: &str, options: &str| {
        Proxy::before(Place::new(Backend::Memory), upstream.into(), options)
    };
    before(
        &secure,
        &format!("--upstream-ca {}/ca.pem", folder.display()),
    )
    .logged_in("ann")
    .await;
    before(&format!("unix:{}", socket.display()), "")
        .logged_in("ann")
        .await;
    assert_eq!(
        before(&secure, "").browser().send("GET /").await.status,
        502
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn sigterm_finishes_open_requests() {
    let mut proxy = Proxy::scripted("").await;
    let (ann, _idle) = (
        proxy.logged_in("ann").await,
        Wire::to(proxy.process.port).await,
    );
    let slow = proxy.holds(ann.with("x-hold", "2000").send("GET /")).await;
    proxy.process.signal("TERM");
    assert_eq!(slow.await.unwrap().text, "sid=secret");
    eventually("it has stopped", async || {
        proxy.process.exit_code() == Some(0)
    })
    .await;
    assert!(!proxy.process.log().contains("cut off"));
}
