//! Lost replies, parallel tabs, killed browsers and proxies that drop cookies must not be mistaken for theft. The grace
//! period is 300 s and the renewal interval 900 s.

use axum::{Router, routing::post};
use futures_util::future::join_all;
use handstamp::{Config, Error, SessionMut};

use crate::support::{Backend, KEY, Story};

on_every_store!(
    a_lost_renewal_is_offered_again_however_late,
    a_front_that_drops_cookies_stays_in_and_is_reported_once,
    a_lost_restore_is_made_again_however_late,
    a_key_is_spent_once_its_last_sibling_has_landed,
    a_killed_browser_accuses_nobody,
    a_slow_reply_carries_no_superseded_cookie,
    a_write_behind_a_login_is_kept_or_refused,
    a_double_click_makes_a_successor_of_its_own,
    ending_others_from_a_leftover_spares_its_own_browser,
    a_key_opens_a_leftover_only_for_its_neighbours,
    a_login_after_a_lost_reply_has_a_grace_of_its_own,
    tabs_on_both_sides_of_a_spent_key_lose_no_write,
    a_late_tab_does_not_end_its_neighbours_replacement,
    a_slow_upload_is_refused_and_nothing_else_happens,
    an_upload_starts_no_renewal,
    the_fixed_deadline_is_a_setting,
    a_renewal_and_a_restore_cost_a_few_writes,
);

async fn a_lost_renewal_is_offered_again_however_late(backend: Backend) {
    let story = Story::on(backend).await;
    let mut user = story.browser().logged_in("ann").await;
    user.ok("POST /set?k=a&v=1").await;
    let first = user.id().to_owned();
    story.pass(900);
    assert_eq!(user.send("GET /me").await.cookies().len(), 1);
    story.pass(1799);
    assert_eq!(user.ok("GET /get?k=a").await, "1");
    assert_ne!(user.id(), first);
    assert_eq!((user.me().await, story.events()), ("ann".into(), vec![]));

    story.pass(900);
    user.send("GET /me").await;
    story.pass(1800);
    assert_eq!(
        user.ok("GET /why").await,
        "expired",
        "the idle limit still applies"
    );
}

async fn a_front_that_drops_cookies_stays_in_and_is_reported_once(backend: Backend) {
    let story = Story::on(backend).await;
    for user in [
        story.browser().logged_in("ann").await,
        story.remembered().await,
    ] {
        for _ in 0..60 {
            story.pass(60);
            assert_eq!(user.send("GET /me").await.text, "ann");
        }
        assert_eq!(story.events(), ["cookie_not_returned"]);
        if !user.jar.contains_key(KEY) {
            continue;
        }
        // Now the proxy passes on only the first cookie of each reply.
        let mut user = user;
        for _ in 0..2 {
            let reply = user.send("GET /me").await;
            let (name, value) = reply.cookies()[0]
                .split(';')
                .next()
                .unwrap()
                .split_once('=')
                .unwrap();
            user.jar.insert(name.into(), value.into());
        }
        story.keep(&mut user).await;
        story.pass(900);
        assert_eq!(
            (user.restarted().me().await, story.events()),
            ("ann".into(), vec![])
        );
    }
}

async fn a_lost_restore_is_made_again_however_late(backend: Backend) {
    let story = Story::on(backend).await;
    for pause in [300, 7 * 86_400] {
        let mut user = story.remembered().await;
        drop(story.slow(&user, "GET").await);
        story.pass(pause);
        user.send("GET /me").await;
        story.pass(pause);
        let key = user.jar[KEY].clone();
        assert_eq!(user.me().await, "ann");
        assert_ne!(user.jar[KEY], key);
    }
    assert!(story.events().is_empty());
}

async fn a_key_is_spent_once_its_last_sibling_has_landed(backend: Backend) {
    let story = Story::on(backend).await;
    for (wait, is_spent) in [(599, false), (600, true)] {
        let mut user = story.remembered().await;
        user.send("GET /me").await;
        story.pass(200);
        user.me().await;
        story.pass(wait);
        user.restart();
        let key = user.jar[KEY].clone();
        assert_eq!(user.me().await, "ann");
        assert_eq!(user.jar[KEY] != key, is_spent, "{wait}");
    }
    assert!(story.events().is_empty());
}

async fn a_killed_browser_accuses_nobody(backend: Backend) {
    let story = Story::on(backend).await;
    let mut phone = story.browser().logged_in("ann").await;
    let mut on_disk = story.remembered().await;
    let mut running = on_disk.clone();
    running.me().await;
    running.me().await;
    story.pass(59);
    running.me().await;
    story.pass(241);
    assert_eq!(on_disk.ok("GET /why").await, "obsolete");
    assert_eq!(
        [running.me().await, phone.me().await],
        ["-", "ann"],
        "only that login ends"
    );
    assert_eq!(story.events(), ["obsolete_id"]);

    // An ID that was lost in the same way ends its session, and the key starts another.
    let mut on_disk = story.browser().logged_in("ann&remember=1").await;
    let mut running = on_disk.clone();
    story.pass(900);
    running.me().await;
    running.me().await;
    story.pass(300);
    assert_eq!([on_disk.me().await, phone.me().await], ["ann"; 2]);
    assert_eq!(story.events(), ["obsolete_id"]);
}

async fn a_slow_reply_carries_no_superseded_cookie(backend: Backend) {
    let story = Story::on(backend).await;
    for (line, user) in [
        ("POST /renew", "ann"),
        ("POST /replace", "ann"),
        ("POST /login?user=bob&remember=1", "bob"),
    ] {
        let mut browser = story.remembered().await;
        let slow = story.slow(&browser, "GET").await;
        browser.me().await;
        browser.ok(line).await;
        story.keep(&mut browser).await;
        browser.receive(&slow.await);
        story.pass(600);
        assert_eq!(
            [browser.me().await, browser.restarted().me().await],
            [user; 2],
            "{line}"
        );
    }
    assert!(story.events().is_empty());

    // A login that is committed early is logged out by another tab before its reply leaves.
    let manager = story.manager.clone();
    let log_in = async move |mut session: SessionMut| -> Result<(), Error> {
        session.login("cy")?;
        session.remember(true)?;
        session.commit().await?;
        manager.end_sessions_of("cy").await.map(drop)
    };
    let reply = story
        .browser_with(Router::new().route("/early", post(log_in)))
        .send("POST /early")
        .await;
    assert_eq!((reply.status, reply.cookies().len()), (200, 0));
}

async fn a_write_behind_a_login_is_kept_or_refused(backend: Backend) {
    let story = Story::on(backend).await;
    let mut user = story.browser();
    user.ok("POST /set?k=a&v=1").await;
    let slow = story.slow(&user, "POST").await;
    let queued = async |line, after| {
        crate::support::pause(after).await;
        user.send(line).await
    };
    let release = async {
        crate::support::pause(400).await;
        slow.await
    };
    let (login, last, first) = tokio::join!(
        queued("POST /login?user=ann", 0),
        queued("POST /set?k=b&v=1", 200),
        release
    );
    assert_eq!([first.status, login.status, last.status], [200, 200, 409]);
    assert!(last.cookies().is_empty());
    user.receive(&login);
    assert_eq!(user.ok("GET /get?k=slow").await, "done");
}

async fn a_double_click_makes_a_successor_of_its_own(backend: Backend) {
    let story = Story::on(backend).await;
    let step_up = async |mut session: SessionMut| {
        session.insert("admin", "yes")?;
        session.replace()
    };
    let visitor = story.browser_with(Router::new().route("/step-up", post(step_up)));
    let mut user = visitor.logged_in("ann").await;
    user.ok("POST /set?k=a&v=1").await;
    let mut discarded = user.clone();
    discarded.ok("POST /step-up").await;
    user.ok("POST /replace").await;
    assert_ne!(user.id(), discarded.id());
    for _ in 0..4 {
        assert_eq!(
            [
                user.ok("GET /get?k=a").await,
                user.ok("GET /get?k=admin").await
            ],
            ["1", "-"]
        );
        assert_eq!(
            [user.me().await, user.ok("GET /sessions").await],
            ["ann", "1"]
        );
        story.pass(300);
    }
    assert!(story.events().is_empty());
}

async fn ending_others_from_a_leftover_spares_its_own_browser(backend: Backend) {
    let story = Story::on(backend).await;
    let change_password = async |mut session: SessionMut| -> Result<(), Error> {
        session.login("ann")?;
        session.end_other_sessions().await.map(drop)
    };
    let visitor = story.browser_with(Router::new().route("/password", post(change_password)));
    let mut user = visitor.logged_in("ann&remember=1").await;
    let mut copy = user.restarted();
    user.send("POST /password").await;
    user.ok("POST /password").await;
    assert_eq!(copy.me().await, "-");

    let late_tab = user.clone();
    user.ok("POST /replace").await;
    user.me().await;
    assert_eq!(late_tab.send("POST /logout-others").await.status, 409);
    story.pass(600);
    assert_eq!([user.me().await, user.restarted().me().await], ["ann"; 2]);
    assert!(!story.events().contains(&"theft"));
}

async fn a_login_after_a_lost_reply_has_a_grace_of_its_own(backend: Backend) {
    let story = Story::on(backend).await;
    let late_tab = story.browser().logged_in("ann").await;
    late_tab.send("POST /replace").await;
    story.pass(260);
    let mut user = late_tab.logged_in("ann").await;
    story.keep(&mut user).await;
    late_tab.send("GET /me").await;
    assert_eq!((user.me().await, story.events()), ("ann".into(), vec![]));
}

async fn a_key_opens_a_leftover_only_for_its_neighbours(backend: Backend) {
    let story = Story::on(backend).await;
    let tab = story.remembered().await;
    let mut user = tab.clone();
    user.ok("POST /replace").await;
    let reply = tab.send("GET /me").await;
    assert_eq!((&reply.text[..], reply.cookies().len()), ("ann", 0));
    assert_eq!(user.me().await, "ann");
    assert_eq!(
        user.restarted().ok("POST /incr?k=n").await,
        "1",
        "the next key shows a restart"
    );
}

async fn tabs_on_both_sides_of_a_spent_key_lose_no_write(backend: Backend) {
    let story = Story::on(backend).await;
    for is_reversed in [false, true] {
        let mut user = story.remembered().await;
        user.ok("POST /incr?k=n").await;
        user.restart();
        story.pass(599);
        let before = user.send("POST /incr?k=n").await;
        assert!(
            !before.cookies().iter().any(|line| line.starts_with(KEY)),
            "the key is not spent yet"
        );
        let holding = story.slow(&user, "POST").await;
        story.pass(1);
        let after = join_all((0..4).map(|_| user.send("POST /incr?k=n")));
        let release = async {
            crate::support::pause(100).await;
            holding.await
        };
        let (after, held) = tokio::join!(after, release);
        let mut replies: Vec<_> = [before, held].into_iter().chain(after).collect();
        assert!(
            replies.iter().all(|reply| reply.status == 200),
            "{replies:?}"
        );
        if is_reversed {
            replies.reverse();
        }
        replies.iter().for_each(|reply| user.receive(reply));
        story.pass(900);
        assert_eq!(
            [
                user.ok("GET /get?k=n").await,
                user.ok("GET /get?k=slow").await
            ],
            ["6", "done"]
        );

        user.restart();
        story.pass(900);
        assert_eq!(
            [user.me().await, user.ok("GET /get?k=n").await],
            ["ann", "-"],
            "a later restore is empty"
        );
    }
    assert!(story.events().is_empty());
}

async fn a_late_tab_does_not_end_its_neighbours_replacement(backend: Backend) {
    let story = Story::on(backend).await;
    let mut user = story.remembered().await;
    user.me().await;
    user.restart();
    story.pass(550);
    let late = user.clone();
    user.ok("POST /set?k=a&v=1").await;
    user.ok("POST /replace").await;
    story.pass(60);
    user.receive(&late.send("GET /me").await);
    assert_eq!(user.ok("GET /get?k=a").await, "1");
}

async fn an_upload_starts_no_renewal(backend: Backend) {
    let story = Story::on(backend).await;
    let user = story.browser().logged_in("ann").await;
    story.pass(900);
    let upload = user.send_with("POST /echo", vec![0; (1 << 20) + 1]).await;
    assert_eq!((upload.status, upload.cookies().len()), (200, 0));
    assert_eq!(user.send("GET /me").await.cookies().len(), 1);
}

async fn a_slow_upload_is_refused_and_nothing_else_happens(backend: Backend) {
    let story = Story::on(backend).await;
    let mut user = story.browser().logged_in("ann").await;
    let uploading = user.clone();
    story.pass(900);
    user.me().await;
    story.keep(&mut user).await;
    story.pass(300);
    let late = uploading
        .send_with("POST /echo", vec![0; (1 << 20) + 1])
        .await;
    assert_eq!(
        (late.status, late.cookies().len(), story.events()),
        (409, 0, vec![])
    );
    assert_eq!(user.me().await, "ann");
    uploading.send_with("POST /echo", vec![0; 1 << 20]).await;
    assert_eq!(
        story.events(),
        ["obsolete_id", "theft"],
        "a smaller body is no excuse"
    );

    // An upload that left between two replies has a sibling that the browser no longer holds.
    let mut user = story.browser().logged_in("ann").await;
    story.pass(900);
    let replies = [user.send("GET /me").await, user.send("GET /me").await];
    user.receive(&replies[0]);
    let uploading = user.clone();
    user.receive(&replies[1]);
    user.me().await;
    story.pass(600);
    assert_eq!(
        uploading
            .send_with("POST /echo", vec![0; 2 << 20])
            .await
            .status,
        200
    );
    assert_eq!((user.me().await, story.events()), ("ann".into(), vec![]));
}

async fn the_fixed_deadline_is_a_setting(backend: Backend) {
    let story = Story::with(backend, Config::new().fixed_deadline()).await;
    let session = story.browser().logged_in("ann").await;
    let key = story.remembered().await;
    story.pass(900);
    for (pause, user) in [(0, "ann"), (299, "ann"), (1, "-")] {
        story.pass(pause);
        assert_eq!(
            [
                session.send("GET /me").await.text,
                key.send("GET /me").await.text
            ],
            [user; 2]
        );
    }
    assert_eq!(story.events(), ["obsolete_id"; 2]);
}

async fn a_renewal_and_a_restore_cost_a_few_writes(backend: Backend) {
    // Without time limits, no write is needed to record activity, so those writes do not add to the count.
    let long = std::time::Duration::MAX;
    let story = Story::with(
        backend,
        Config::new().idle_timeout(long).absolute_timeout(long),
    )
    .await;
    let mut user = story.remembered().await;
    // The first round has a restore. It writes the new session, the key and the earlier session, writes once more for
    // the reply, and then marks both session and key as seen and as kept: 8 writes. The second round has a renewal,
    // which writes once each for offered, seen, kept and pinned: 4 writes.
    for writes in [8, 4] {
        story.calls();
        let mut plain_reads = 0;
        let mut calls = Vec::new();
        for _ in 0..90 {
            user.me().await;
            let own = story.calls();
            plain_reads += usize::from(own == ["load"]);
            calls.extend(own);
            story.pass(10);
        }
        let written = calls
            .iter()
            .filter(|&&call| call == "update" || call == "create")
            .count();
        assert_eq!(written, writes, "{calls:?}");
        assert!(plain_reads >= 86, "{plain_reads}");
    }
    user.ok("POST /set?k=a&v=1").await;
    assert_eq!(story.calls(), ["lock", "update"]);
}

#[tokio::test]
async fn a_restored_id_that_was_not_checked_is_not_sent() {
    for is_saved in [true, false] {
        let story = Story::on(Backend::Memory).await;
        let ann = story.remembered().await.restarted();
        let request = axum::http::Request::get("/").header("cookie", ann.cookie_header());
        let slow = (story.manager).visit(&request.body(()).unwrap().into_parts().0, None);
        assert_eq!(slow.session().await.unwrap().user(), Some("ann"));
        story
            .store
            .down
            .store(true, std::sync::atomic::Ordering::SeqCst);
        if is_saved {
            slow.save().await.unwrap();
        }
        let mut headers = axum::http::HeaderMap::new();
        slow.finish(&mut headers);
        assert_eq!(headers.get("set-cookie"), None);
    }
}
