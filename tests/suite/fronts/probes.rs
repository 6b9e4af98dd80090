//! The same HTTP tests for the Rust probe and the PHP one, as real processes that share a store.

use futures_util::{StreamExt, future::join_all, stream};

use crate::support::{
    Browser, Place, eventually, pause,
    servers::{Front, probe},
};

on_each_front_and_store!(
    sessions_work,
    three_processes_count_to_1000,
    ids_change_and_time_passes,
    forgeries_are_refused,
    mishaps_harm_nobody,
    thieves_are_put_out
);

async fn sessions_work(front: Front, place: Place) {
    let servers = [(); 2].map(|()| probe(front, &place.url, ""));
    let mut visitor = Browser::at(servers[0].port);
    let there = servers[1].port;
    for (line, text) in [
        ("GET /bare", "ok"),
        ("GET /get?k=a", "-"),
        ("GET /me", "-"),
        ("GET /sessions", "0"),
        ("POST /logout", "ok"),
    ] {
        let reply = visitor.go(line).await;
        assert_eq!(
            (&reply.text[..], reply.cookies().len()),
            (text, 0),
            "{line}"
        );
    }
    let mut planted = visitor.clone();
    assert!(
        planted
            .go("POST /set?k=a&v=K%C3%B6ln")
            .await
            .header("cache-control")
            .contains("no-store")
    );
    let mut user = planted.logged_in("ann&remember=1").await.via(there);
    assert_eq!(
        user.with("cookie", "city=Köln").ok("GET /get?k=a").await,
        "Köln"
    );
    let leftover = planted.go("GET /me").await;
    assert_eq!((&leftover.text[..], leftover.cookies().len()), ("-", 0));

    user.restart();
    for reply in join_all((0..6).map(|_| user.send("GET /me"))).await {
        assert_eq!((reply.status, &reply.text[..]), (200, "ann"));
        user.receive(&reply);
    }
    let mut other = visitor.logged_in("ann").await;
    assert_eq!(user.ok("GET /sessions").await, "2");
    user.ok("POST /logout-others").await;
    assert_eq!(
        (other.me().await, user.ok("GET /sessions").await),
        ("-".into(), "1".into())
    );

    let mut copy = user.clone();
    let slow = servers[0]
        .holds(
            user.via(servers[0].port)
                .send("POST /set?k=b&v=1&hold=2500"),
        )
        .await;
    assert_eq!(
        (
            user.me().await,
            user.ok("POST /logout").await,
            slow.is_finished()
        ),
        ("ann".into(), "ok".into(), false)
    );
    let slow = slow.await.unwrap();
    assert_eq!(
        (slow.status, slow.cookies().len(), copy.me().await),
        (409, 0, "-".into())
    );
}

async fn three_processes_count_to_1000(front: Front, place: Place) {
    let servers = [(); 3].map(|()| probe(front, &place.url, ""));
    let mut user = Browser::at(servers[0].port).logged_in("ann").await;
    let increment = |n: usize| {
        user.via(servers[n % 3].port).send(if n == 500 {
            "POST /renew"
        } else {
            "POST /incr?k=n"
        })
    };
    let replies: Vec<_> = stream::iter(0..=1000)
        .map(increment)
        .buffer_unordered(200)
        .collect()
        .await;
    assert!(
        replies.iter().all(|reply| reply.status == 200),
        "{:?}",
        replies.iter().find(|reply| reply.status != 200)
    );
    assert_eq!(user.ok("GET /get?k=n").await, "1000");
}

async fn ids_change_and_time_passes(front: Front, place: Place) {
    let servers = [(); 2].map(|()| probe(front, &place.url, "GRACE=1.5 RENEW=3.5 IDLE=4"));
    let visitor = Browser::at(servers[0].port);
    let [mut honest, mut idle, mut robbed, mut phone] =
        join_all(["ann", "bob", "cy", "cy"].map(|user| visitor.logged_in(user)))
            .await
            .try_into()
            .ok()
            .unwrap();
    let first = honest.id().to_owned();
    let mut thief = robbed.via(servers[1].port);
    let mut turn = 0;
    let found_out = async || {
        turn += 1;
        honest = honest.via(servers[turn % 2].port);
        assert_eq!(honest.me().await, "ann");
        [robbed.me().await, thief.me().await, phone.me().await] == ["-"; 3]
    };
    eventually("the thief is found out", found_out).await;
    assert!(honest.id() != first && idle.me().await == "-");
    assert!(
        servers
            .iter()
            .any(|server| server.log().contains("two parties"))
    );
}

async fn forgeries_are_refused(front: Front, place: Place) {
    let server = probe(front, &place.url, "");
    let strict = probe(front, &place.url, "CSRF=token");
    let user = Browser::at(server.port).logged_in("ann").await;
    for forger in [
        user.with("sec-fetch-site", "same-site"),
        user.old().with("origin", "http://evil.example"),
        user.old(),
    ] {
        assert_eq!(
            (
                forger.send("POST /set?k=a&v=1").await.status,
                forger.send("POST /logout").await.status
            ),
            (403, 403)
        );
    }
    assert_eq!(
        user.old()
            .with("origin", format!("http://127.0.0.1:{}", server.port))
            .ok("POST /incr?k=a")
            .await,
        "1"
    );
    assert_eq!(Browser::at(server.port).old().ok("POST /echo").await, "0");

    let mut visitor = Browser::at(strict.port);
    let page = visitor.go("GET /page?name=form.html").await;
    let token = page.token();
    let field = format!(
        r#"<input type="hidden" name="SESSCSRF" value="{}">"#,
        page.token()
    );
    assert_eq!(
        (
            page.text.matches(&field).count(),
            page.text.replace(&field, "")
        ),
        (1, include_str!("../../pages/form.html").into())
    );
    let multipart = format!(
        "--b\r\nContent-Disposition: form-data; name=\"SESSCSRF\"\r\n\r\n{token}\r\n--b--\r\n"
    );
    let upload = visitor
        .with("content-type", "multipart/form-data; boundary=b")
        .send_with("POST /echo", multipart.clone())
        .await;
    assert_eq!(upload.text, multipart.len().to_string());
    assert_eq!(
        visitor
            .submit("POST /echo", &format!("SESSCSRF={token}"))
            .await
            .text,
        "85"
    );
    assert_eq!(
        (
            visitor.send("POST /echo").await.status,
            visitor
                .with("sesscsrf", token)
                .send("POST /echo")
                .await
                .status
        ),
        (403, 200)
    );
}

/// Grace and the renewal interval, in milliseconds, and as the probe reads them.
const GRACE: u64 = 2000;
const RENEW: u64 = 5000;
const TIMES: &str = "GRACE=2 RENEW=5";

/// Runs cases of `false_alarms.rs` and `logins.rs` on real processes. Those files check exact times on a virtual clock.
async fn mishaps_harm_nobody(front: Front, place: Place) {
    let server = probe(front, &place.url, TIMES);
    let visitor = &Browser::at(server.port);
    let dropped_renewal = async {
        let mut user = visitor.logged_in("ann").await;
        user.ok("POST /set?k=a&v=1").await;
        pause(RENEW).await;
        assert_eq!(user.send("GET /me").await.cookies().len(), 1);
        pause(GRACE + 500).await;
        assert_eq!(user.ok("GET /get?k=a").await, "1");
    };
    let deaf_front = async {
        let user = visitor.logged_in("bob").await;
        for _ in 0..(RENEW + 3 * GRACE) / 500 {
            pause(500).await;
            assert_eq!(user.send("GET /me").await.text, "bob");
        }
    };
    let lost_restore = async {
        let mut user = visitor.logged_in("cy&remember=1").await.restarted();
        user.send("GET /me").await;
        pause(GRACE + 500).await;
        assert_eq!(user.me().await, "cy");
    };
    let killed = async {
        let mut phone = visitor.logged_in("di").await;
        let mut on_disk = visitor.logged_in("di&remember=1").await.restarted();
        let mut running = on_disk.clone();
        assert_eq!([running.me().await, running.me().await], ["di"; 2]);
        pause(GRACE + 500).await;
        assert_eq!([on_disk.me().await, phone.me().await], ["-", "di"]);
    };
    let slow_tab = async {
        let mut user = visitor.logged_in("eve&remember=1").await.restarted();
        let slow = tokio::spawn(user.send("GET /get?k=a&hold=700"));
        for line in ["GET /me", "POST /renew", "GET /me"] {
            user.ok(line).await;
        }
        user.receive(&slow.await.unwrap());
        pause(GRACE + 500).await;
        assert_eq!(user.me().await, "eve");
    };
    let queued_write = async {
        let mut user = visitor.clone();
        user.ok("POST /set?k=a&v=1").await;
        let before = user.clone();
        user.ok("POST /login?user=fay").await;
        let late = before.send("POST /set?k=b&v=1").await;
        assert_eq!((late.status, late.cookies().len()), (409, 0));
    };
    let two_people = async {
        let mut browser = visitor.logged_in("gus&remember=1").await;
        browser.ok("POST /set?k=role&v=admin").await;
        assert_eq!(
            browser.logged_in("hal").await.ok("GET /get?k=role").await,
            "-"
        );
        let mut browser = visitor.logged_in("gus&remember=1").await;
        browser.receive(&visitor.send("POST /login?user=hal").await);
        assert_eq!(browser.restarted().me().await, "-");
    };
    tokio::join!(
        dropped_renewal,
        deaf_front,
        lost_restore,
        killed,
        slow_tab,
        queued_write,
        two_people
    );
    let log = server.log();
    assert!(!log.contains("two parties"), "{log}");
    // nginx repeats what PHP has logged.
    let reports = log
        .lines()
        .filter(|line| line.contains("cookie_not_returned") && !line.contains("FastCGI"));
    assert_eq!(reports.count(), 1, "{log}");
}

/// Runs cases of `evidence.rs` on real processes. That file checks exact times on a virtual clock.
async fn thieves_are_put_out(front: Front, place: Place) {
    let server = probe(front, &place.url, &format!("{TIMES} IDLE=6"));
    let visitor = &Browser::at(server.port);
    let password_change = async {
        let mut owner = visitor.logged_in("ann&remember=1").await;
        let mut thief = owner.restarted();
        owner.ok("POST /login?user=ann").await;
        owner.ok("POST /logout-others").await;
        assert_eq!(
            [thief.me().await, owner.restarted().me().await],
            ["-", "ann"]
        );
    };
    let logout_elsewhere = async {
        let mut owner = visitor.logged_in("bob&remember=1").await.restarted();
        let mut thief = owner.clone();
        assert_eq!(thief.me().await, "bob");
        let mut other = visitor.logged_in("mallory").await;
        other.jar.extend(thief.restarted().jar);
        other.ok("POST /logout").await;
        assert_eq!([owner.me().await, thief.me().await], ["-"; 2]);
    };
    let many_successors = async {
        let mut owner = visitor.logged_in("cy").await;
        let mut thief = owner.logged_in("cy").await;
        for _ in 0..9 {
            owner.send("POST /login?user=cy").await;
        }
        pause(GRACE + 500).await;
        assert_eq!([owner.me().await, thief.me().await], ["-"; 2]);
    };
    let idle_laptop = async {
        let laptop = visitor.logged_in("di&remember=1").await;
        pause(6500).await;
        let mut phone = visitor.logged_in("di").await;
        assert_eq!(phone.ok("GET /sessions").await, "2");
        phone.ok("POST /logout-others").await;
        assert_eq!(
            [
                phone.ok("GET /sessions").await,
                laptop.restarted().me().await
            ],
            ["1", "-"]
        );
    };
    let slow_upload = async {
        let mut user = visitor.logged_in("eve").await;
        let before = user.clone();
        user.ok("POST /renew").await;
        user.me().await;
        pause(GRACE + 500).await;
        user.me().await;
        let late = before.send_with("POST /echo", vec![0; (1 << 20) + 1]).await;
        // The server may close the connection before it has read the body.
        assert!(
            matches!(late.status, 409 | 0) && late.cookies().is_empty(),
            "{late:?}"
        );
        assert_eq!(user.me().await, "eve");
    };
    tokio::join!(
        password_change,
        logout_elsewhere,
        many_successors,
        idle_laptop,
        slow_upload
    );
}
