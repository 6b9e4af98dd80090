//! A rolling upgrade: the first release, which knows only record format 1, and this one share a store.

use std::process::Command;

use fastrand::Rng;
use futures_util::future::join_all;

use crate::support::{
    Browser, Place, Process, built, pause, run,
    servers::{Front, probe, probe_from, released},
};

on_each_front_and_store!(
    both_releases_serve_one_store,
    nobody_is_logged_out_or_accused
);

fn servers(front: Front, place: &Place, variables: &str) -> [Process; 2] {
    [
        probe_from(released, front, &place.url, variables),
        probe(front, &place.url, variables),
    ]
}

async fn both_releases_serve_one_store(front: Front, place: Place) {
    let servers = servers(front, &place, "");
    let [old, new] = [servers[0].port, servers[1].port];
    for (first, second) in [(old, new), (new, old)] {
        // Starting, logging in and writing stay in format 1, whoever does it.
        let mut user = Browser::at(first);
        user.ok("POST /incr?k=n").await;
        user = user.via(second).logged_in("ann&remember=1").await;
        for (port, count) in [(first, "2"), (second, "3")] {
            assert_eq!(
                [
                    user.via(port).ok("POST /incr?k=n").await,
                    user.via(port).ok("GET /sessions").await
                ],
                [count, "1"]
            );
        }
        user.via(first).ok("POST /logout").await;
        assert_eq!(
            [
                user.via(second).me().await,
                user.via(second).restarted().me().await
            ],
            ["-"; 2]
        );
    }

    // The new release continues a renewal, a replacement or a restore that the old one has begun.
    for (line, is_restarted) in [
        ("POST /renew", false),
        ("POST /login?user=bob", false),
        ("GET /me", true),
    ] {
        let mut user = Browser::at(old).logged_in("bob&remember=1").await;
        if is_restarted {
            user.restart();
        }
        let other_tab = user.via(new);
        user.ok(line).await;
        assert_eq!(
            [
                other_tab.send("GET /me").await.text,
                user.via(new).me().await
            ],
            ["bob"; 2],
            "{line}"
        );
        assert_eq!(user.via(new).restarted().me().await, "bob", "{line}");
    }

    // If the old release has spent a key, its grace period starts when the new release first sees the new session.
    let copy = Browser::at(old)
        .logged_in("di&remember=1")
        .await
        .restarted();
    let mut user = copy.clone();
    user.me().await;
    let hasty = probe(front, &place.url, "GRACE=1");
    user.via(hasty.port).me().await;
    pause(1100).await;
    assert_eq!(copy.via(hasty.port).me().await, "-");

    // A renewal needs format 2. The old server refuses that visitor and harms nothing, and the old command misses her.
    let mut user = Browser::at(new).logged_in("cy").await;
    user.ok("POST /renew").await;
    let refused = user.via(old).send("POST /set?k=a&v=1").await;
    assert_eq!((refused.status, refused.cookies().len()), (500, 0));
    for (command, afterwards) in [(released("handstamp"), "cy"), (built("handstamp"), "-")] {
        run(Command::new(command)
            .args(["--store", &place.url, "sessions", "revoke", "--user", "cy"]));
        assert_eq!(user.me().await, afterwards);
    }
    assert!(
        servers
            .iter()
            .all(|server| !server.log().contains("two parties"))
    );
}

/// Browsers go to either server at random, through two renewals, and then only to the new one.
async fn nobody_is_logged_out_or_accused(front: Front, place: Place) {
    let servers = servers(front, &place, "GRACE=2 RENEW=4.5");
    let ports = [servers[0].port, servers[1].port];
    let browse = async |seed: u64| {
        let mut random = Rng::with_seed(seed);
        let name = format!("u{seed}");
        let mut user = Browser::at(ports[0])
            .logged_in(&format!("{name}&remember=1"))
            .await;
        let again = format!("POST /login?user={name}");
        for round in 0..40 {
            pause(250).await;
            // Each browser restarts, renews or logs in again exactly once, in a round that depends on its seed.
            let is_due = round == 2 + 5 * (seed / 3);
            if is_due && seed.is_multiple_of(3) {
                user.restart();
            }
            let line = match seed % 3 {
                1 if is_due => "POST /renew",
                2 if is_due => &again,
                _ => "GET /me",
            };
            let server = if round < 36 { random.usize(..2) } else { 1 };
            user = user.via(ports[server]);
            let reply = user.go(line).await;
            let is_refused = server == 0 && reply.status == 500 && reply.cookies().is_empty();
            assert!(
                is_refused || [&name, "ok"].contains(&&reply.text[..]),
                "{seed}, {round}: {reply:?}"
            );
        }
        assert_eq!(
            [user.me().await, user.restarted().me().await],
            [&name[..]; 2]
        );
    };
    join_all((0..9).map(browse)).await;
    assert!(
        servers
            .iter()
            .all(|server| !server.log().contains("obsolete"))
    );
}
