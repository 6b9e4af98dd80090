//! Random requests and replies are the same with and without the proxy, apart from its documented headers.

use std::sync::{Arc, Mutex};

use fastrand::Rng;

use super::{
    harness::Proxy,
    wire::{Message, Wire, by_hand},
};
use crate::support::Backend;

fn text(random: &mut Rng, symbols: &[u8], most: usize) -> Vec<u8> {
    (0..random.usize(..=most))
        .map(|_| *random.choice(symbols).unwrap())
        .collect()
}

/// The rest of a message, after its first line.
fn rest(random: &mut Rng, names: &[&str], has_body: bool, sends_body: bool) -> Vec<u8> {
    let (symbols, mut bytes) = (
        (b' '..=b'~').chain(128..=255).collect::<Vec<_>>(),
        Vec::new(),
    );
    for _ in 0..random.usize(..8) {
        bytes.extend(
            [
                random.choice(names).unwrap().as_bytes(),
                b": ",
                &text(random, &symbols, 60),
                b"\r\n",
            ]
            .concat(),
        );
    }
    let most = *random.choice(&[0, 10, 3000, 200_000]).unwrap();
    let body = text(random, &symbols, most);
    if !has_body {
        bytes.extend(b"\r\n");
    } else if random.bool() || !sends_body {
        bytes.extend(format!("Content-Length: {}\r\n\r\n", body.len()).bytes());
        bytes.extend(body.iter().filter(|_| sends_body));
    } else {
        bytes.extend(b"Transfer-Encoding: chunked\r\n\r\n");
        for chunk in body.chunks(random.usize(100..70_000)).chain([&[][..]]) {
            bytes.extend([format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat());
        }
    }
    bytes
}

/// How a body is framed is each hop's own affair, and so is the order of headers with different names.
fn plain(mut message: Message) -> Message {
    let is_framing = |name: &str| {
        name == "transfer-encoding" || (name == "content-length" && message.body.is_empty())
    };
    message.headers.retain(|(name, value)| {
        let name = name.to_lowercase();
        !(name.starts_with("x-forwarded-")
            || is_framing(&name) && matches!(&value[..], b"0" | b"chunked"))
    });
    message.headers.sort_by_key(|(name, _)| name.to_lowercase());
    message
}

#[tokio::test(flavor = "multi_thread")]
async fn random_exchanges_are_the_same_without_the_proxy() {
    let (got, reply) = (
        Arc::<Mutex<Message>>::default(),
        Arc::<Mutex<Vec<u8>>>::default(),
    );
    let shared = (got.clone(), reply.clone());
    let app = by_hand(move |mut wire| {
        let (got, reply) = shared.clone();
        async move {
            while let request = wire.message().await
                && !request.line.is_empty()
            {
                *got.lock().unwrap() = request;
                let reply = reply.lock().unwrap().clone();
                wire.send(reply).await;
            }
        }
    })
    .await;
    let proxy = Proxy::on(Backend::Memory, app, "");
    let mut wires = [Wire::to(app).await, Wire::to(proxy.process.port).await];
    for seed in 0..1500 {
        let random = &mut Rng::with_seed(seed);
        let method = *random
            .choice(&[
                "GET", "GET", "HEAD", "POST", "POST", "PUT", "DELETE", "PATCH", "OPTIONS",
                "PROPFIND",
            ])
            .unwrap();
        let target =
            String::from_utf8(text(random, b"abc/./%2F;=&?+:@!$'()*,~[]{}|^", 40)).unwrap();
        let names = [
            "Accept",
            "x-lower",
            "X-UPPER",
            "Authorization",
            "Origin",
            "Content-Type",
            "Range",
            "Referer",
            "Sec-Fetch-Site",
        ];
        let has_body = random.u8(..8) < if method.starts_with('P') { 7 } else { 1 };
        let request = [
            format!("{method} /{target} HTTP/1.1\r\nHost: a.example\r\nCookie: a=1;b=\"2\"\r\n")
                .as_bytes(),
            &rest(random, &names, has_body, true),
        ]
        .concat();
        let status = *random
            .choice(&[
                "200 OK",
                "200 All Right",
                "204 No Content",
                "302 Found",
                "304 Not Modified",
                "404 Not Found",
                "500 Oops",
                "599 Own",
            ])
            .unwrap();
        let names = [
            "Cache-Control",
            "ETag",
            "Location",
            "vary",
            "Content-Type",
            "Content-Encoding",
            "Date",
            "Expires",
            "WWW-Authenticate",
        ];
        let has_body = !status.ends_with("Content") && !status.ends_with("Modified");
        *reply.lock().unwrap() = [
            format!("HTTP/1.1 {status}\r\nSet-Cookie: open=1\r\n").as_bytes(),
            &rest(random, &names, has_body, method != "HEAD"),
        ]
        .concat();
        let mut results = Vec::new();
        for wire in &mut wires {
            let head = wire.send(&request).await.head().await;
            let answer = if method == "HEAD" {
                head
            } else {
                wire.body(head).await
            };
            results.push([
                plain(std::mem::take(&mut got.lock().unwrap())),
                plain(answer),
            ]);
        }
        for (direct, proxied) in results[0].iter().zip(&results[1]) {
            assert_eq!(
                (&direct.line, &direct.headers),
                (&proxied.line, &proxied.headers),
                "seed {seed}"
            );
            assert!(direct.body == proxied.body, "seed {seed}");
        }
    }
}
