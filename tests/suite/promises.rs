//! The first twelve promises of docs/security.md, each on every store. Grace is 300 s and renewal 900 s.

use std::sync::atomic::Ordering::SeqCst;

use futures_util::future::join_all;
use handstamp::{Config, TheftResponse};

use crate::support::{Backend, Story, captured_log, secs};

on_every_store!(
    p01_only_issued_ids_open,
    p02_the_store_and_logs_hold_no_id,
    p03_nothing_is_done_until_needed,
    p04_renewal_loses_nothing,
    p05_replacement_leaks_nothing,
    p05_leftovers_end_with_their_session,
    p06_a_polling_thief_is_found_out,
    p07_alarms_fit_the_evidence,
    p07_the_response_to_theft_is_a_choice,
    p08_an_ending_is_final,
    p09_time_is_checked_on_access,
    p10_no_update_is_lost,
    p11_a_reply_waits_until_its_changes_are_saved,
    p12_duplicates_are_all_judged,
);

async fn p01_only_issued_ids_open(backend: Backend) {
    let story = Story::on(backend).await;
    let mut user = story.browser().logged_in("ann").await;
    let id = user.id().to_owned();
    let tampered = (0..id.len()).map(|at| {
        format!(
            "{}{}{}",
            &id[..at],
            if &id[at..=at] == "A" { "B" } else { "A" },
            &id[at + 1..]
        )
    });
    story.calls();
    for guess in tampered.chain([
        "x".into(),
        id[1..].into(),
        format!("{id}A"),
        "A".repeat(5000),
    ]) {
        let reply = story
            .browser()
            .with("cookie", format!("__Host-sid={guess}"))
            .send("GET /me")
            .await;
        assert_eq!((&reply.text[..], reply.cookies().len()), ("-", 0));
    }
    let calls = story.calls();
    assert!(!calls.is_empty());
    assert!(calls.iter().all(|&call| call == "load"));
    let events = story.events();
    assert!(!events.is_empty());
    assert!(events.iter().all(|&event| event == "unknown_id"));
    assert_eq!(user.me().await, "ann");

    let mut chooser = story.browser();
    chooser
        .jar
        .insert("__Host-sid".into(), format!("AQ{}", "A".repeat(62)));
    chooser.ok("POST /set?k=a&v=1").await;
    assert!(
        !chooser.id().starts_with("AQAAAAAAAA"),
        "a chosen ID is not adopted"
    );
}

async fn p02_the_store_and_logs_hold_no_id(backend: Backend) {
    let log = captured_log();
    let story = Story::on(backend).await;
    let debug =
        async |session: handstamp::SessionMut| format!("{session:?} {:?}", session.manager());
    let mut user = story
        .browser_with(axum::Router::new().route("/debug", axum::routing::get(debug)))
        .logged_in("ann&remember=1")
        .await;
    let secrets: Vec<_> = user.jar.values().cloned().collect();
    let printed = user.ok("GET /debug").await;
    story.steal_from(&mut user).await;
    let text = printed + &log() + &format!("{:?}", story.manager.incidents(None).await.unwrap());
    assert!(text.contains("two parties"));
    let written = story.store.written.lock().unwrap();
    for secret in secrets {
        use base64::Engine;
        let raw = base64::engine::general_purpose::URL_SAFE_NO_PAD
            .decode(&secret)
            .unwrap();
        assert!(!text.contains(&secret[2..20]));
        for part in [&secret.as_bytes()[2..18], &raw[1..17], &raw[32..]] {
            assert!(!written.windows(16).any(|window| window == part));
        }
    }
}

async fn p03_nothing_is_done_until_needed(backend: Backend) {
    let story = Story::on(backend).await;
    let mut visitor = story.browser();
    for line in [
        "GET /bare",
        "GET /get?k=a",
        "POST /renew",
        "POST /replace",
        "POST /logout",
    ] {
        assert!(visitor.go(line).await.cookies().is_empty(), "{line}");
    }
    assert!(story.calls().is_empty());
    visitor.ok("POST /set?k=a&v=1").await;
    assert_eq!(story.calls(), ["create"]);
    let bare = visitor.go("GET /bare").await;
    assert_eq!(
        (
            story.calls().len(),
            bare.header("cache-control"),
            bare.header("vary")
        ),
        (0, "", "")
    );
    visitor.ok("GET /get?k=a").await;
    assert_eq!(story.calls(), ["load"]);
    visitor.ok("POST /set?k=a&v=2").await;
    assert_eq!(story.calls(), ["lock", "update"]);
}

async fn p04_renewal_loses_nothing(backend: Backend) {
    let story = Story::on(backend).await;
    let mut user = story.browser().logged_in("ann").await;
    let old = user.clone();
    let handle = user.ok("GET /handle").await;
    story.pass(900);
    assert_eq!(
        user.send("GET /me").await.cookies().len(),
        1,
        "this reply is lost"
    );
    story.pass(299);
    assert_eq!(user.ok("POST /incr?k=n").await, "1");
    assert_ne!(user.id(), old.id(), "the next reply mends it");
    join_all((0..20).map(|n| if n % 2 == 0 { &old } else { &user }.send("POST /incr?k=n"))).await;
    assert_eq!(
        (user.ok("GET /get?k=n").await, user.ok("GET /handle").await),
        ("21".into(), handle)
    );
    assert!(story.events().is_empty());
    story.pass(299);
    assert_eq!(
        old.send("GET /me").await.text,
        "ann",
        "grace starts when the new ID comes back"
    );
    story.pass(1);
    assert_eq!(
        old.send("GET /me").await.text,
        "-",
        "use does not extend grace"
    );
}

async fn p05_replacement_leaks_nothing(backend: Backend) {
    let story = Story::on(backend).await;
    let mut planter = story.browser();
    planter.ok("POST /set?k=a&v=before").await;
    story.pass(900);
    let slow = story.slow(&planter, "GET").await;
    let mut victim = planter.logged_in("ann").await;
    assert!(
        slow.await.cookies().is_empty(),
        "a slow reply sends no cookie over the login's"
    );
    assert_eq!(victim.ok("GET /get?k=a").await, "before");
    victim.ok("POST /set?k=a&v=private").await;
    for (line, text) in [
        ("GET /me", "-"),
        ("GET /get?k=a", "before"),
        ("POST /renew", "ok"),
        (
            "POST /set?k=b&v=1",
            "the session has ended, so the change was not saved",
        ),
    ] {
        let reply = planter.go(line).await;
        assert_eq!(
            (&reply.text[..], reply.cookies().len()),
            (text, 0),
            "{line}"
        );
    }
    assert_eq!(
        (
            victim.ok("GET /get?k=b").await,
            victim.ok("GET /sessions").await
        ),
        ("-".into(), "1".into())
    );
    assert_eq!(
        planter.logged_in("bob").await.me().await,
        "bob",
        "a double click logs in too"
    );
    story.pass(300);
    assert_eq!(planter.ok("GET /why").await, "obsolete");
    assert_eq!(
        victim.me().await,
        "ann",
        "an ID that never carried a user ends nobody's login"
    );
    assert_eq!(story.events(), ["obsolete_id"]);
}

async fn p05_leftovers_end_with_their_session(backend: Backend) {
    let story = Story::on(backend).await;
    let mut first = story.browser().logged_in("ann").await;
    let mut second = first.logged_in("ann").await;
    let mut third = second.clone();
    third.ok("POST /replace").await;
    assert_eq!(
        (first.me().await, third.ok("GET /sessions").await),
        ("ann".into(), "1".into())
    );
    assert_eq!(
        second.go("POST /replace").await.status,
        409,
        "a leftover cannot outlive its grace"
    );
    third.ok("POST /logout").await;
    assert_eq!(
        (first.me().await, second.me().await),
        ("-".into(), "-".into())
    );

    let mut planter = story.browser();
    planter.ok("POST /set?k=a&v=1").await;
    let mut victim = planter.logged_in("bob").await;
    assert!(planter.go("POST /logout").await.cookies().is_empty());
    assert_eq!(victim.me().await, "bob");
}

async fn p06_a_polling_thief_is_found_out(backend: Backend) {
    let story = Story::on(backend).await;
    let mut user = story.browser().logged_in("ann").await;
    let mut thief = user.clone();
    // The limit is one renewal interval, one 50-second pause until the new ID is seen, and two grace periods.
    for _ in 0..(900 + 50 + 2 * 300) / 50 {
        assert_eq!(
            (thief.me().await, user.me().await),
            ("ann".into(), "ann".into())
        );
        story.pass(50);
    }
    thief.me().await;
    assert_eq!(
        (user.me().await, thief.me().await),
        ("-".into(), "-".into())
    );
    assert_eq!(story.events(), ["obsolete_id", "theft"]);
}

async fn p07_alarms_fit_the_evidence(backend: Backend) {
    let story = Story::on(backend).await;
    let mut phone = story.browser().logged_in("ann&remember=1").await;
    let mut laptop = story.browser().logged_in("ann").await;
    laptop.send("POST /renew").await;
    story.pass(300);
    assert_eq!(
        (laptop.ok("GET /why").await, phone.me().await),
        ("obsolete".into(), "ann".into()),
        "a lost reply"
    );
    assert_eq!(story.events(), ["obsolete_id"]);

    let mut laptop = laptop.logged_in("ann").await;
    let mut other = story.browser().logged_in("bob").await;
    let thief = laptop.clone();
    laptop.ok("POST /renew").await;
    story.keep(&mut laptop).await;
    story.pass(240);
    join_all((0..5).map(|_| thief.send("GET /me"))).await;
    assert_eq!(
        (laptop.ok("GET /why").await, phone.ok("GET /why").await),
        ("theft".into(), "theft".into())
    );
    assert_eq!(other.me().await, "bob");
    let mut again = laptop.logged_in("ann").await;
    thief.send("GET /me").await;
    assert_eq!(again.me().await, "ann", "one ID raises one alarm");
    assert_eq!(
        story
            .events()
            .iter()
            .filter(|&&event| event == "theft")
            .count(),
        1
    );

    let mut before_step_up = again.clone();
    again = again.logged_in("ann").await;
    story.keep(&mut again).await;
    story.pass(240);
    assert_eq!(
        (before_step_up.ok("GET /why").await, again.me().await),
        ("theft".into(), "-".into())
    );
}

async fn p07_the_response_to_theft_is_a_choice(backend: Backend) {
    for (response, this) in [
        (TheftResponse::EndThisSession, "-"),
        (TheftResponse::ReportOnly, "ann"),
    ] {
        let story = Story::with(backend, Config::new().on_theft(response)).await;
        let mut phone = story.browser().logged_in("ann").await;
        let mut laptop = story.browser().logged_in("ann").await;
        story.steal_from(&mut laptop).await;
        assert_eq!(
            (laptop.me().await, phone.me().await),
            (this.into(), "ann".into())
        );
        assert_eq!(story.manager.incidents(Some("ann")).await.unwrap().len(), 1);
    }
}

#[tokio::test]
async fn destroying_a_login_that_followed_another_users_leaves_no_record() {
    let story = Story::on(Backend::Memory).await;
    let mut user = story
        .browser()
        .logged_in("ann")
        .await
        .logged_in("bob")
        .await;
    let handle = user.ok("GET /handle").await.parse().unwrap();
    user.ok("POST /destroy").await;
    assert_eq!(story.store.inner.load(handle).await.unwrap(), None);
}

async fn p08_an_ending_is_final(backend: Backend) {
    let story = Story::on(backend).await;
    for (line, why) in [("POST /logout", "logged_out"), ("POST /destroy", "unknown")] {
        let mut user = story.browser().logged_in("ann").await;
        let mut copy = user.clone();
        story.pass(900);
        let slow = story.slow(&user, "POST").await;
        let mut queued = user.send("POST /set?k=a&v=1");
        story.calls();
        assert!(
            tokio::time::timeout(std::time::Duration::from_millis(200), &mut queued)
                .await
                .is_err()
        );
        assert!(
            user.go(line).await.cookies()[0].contains("Max-Age=0"),
            "it waits for no lock"
        );
        for late in [slow.await, queued.await] {
            assert_eq!((late.status, late.cookies().len()), (409, 0));
        }
        assert_eq!(copy.ok("GET /why").await, why);
        assert_eq!(
            copy.ok("POST /incr?k=n").await,
            "1",
            "a new session starts straight away"
        );
        assert_eq!(copy.me().await, "-");
    }
}

async fn p09_time_is_checked_on_access(backend: Backend) {
    let story = Story::with(
        backend,
        Config::new()
            .renew_every(secs(0))
            .absolute_timeout(secs(7200)),
    )
    .await;
    let mut idle = story.browser().logged_in("ann").await;
    let mut busy = story.browser().logged_in("ann").await;
    story.calls();
    for _ in 0..120 {
        story.pass(1);
        busy.me().await;
    }
    assert_eq!(
        story
            .calls()
            .iter()
            .filter(|&&call| call == "update")
            .count(),
        2,
        "once in 60 s"
    );
    let slow = story.slow(&busy, "POST").await;
    story.pass(1680);
    assert_eq!(
        (idle.ok("GET /why").await, busy.me().await),
        ("expired".into(), "ann".into())
    );
    assert_eq!(slow.await.status, 200);
    for _ in 0..3 {
        story.pass(1799);
        assert_eq!(
            busy.me().await,
            "ann",
            "the slow write has not moved last-seen back"
        );
    }
    story.pass(3);
    assert_eq!(busy.ok("GET /why").await, "expired");
}

async fn p10_no_update_is_lost(backend: Backend) {
    let story = Story::on(backend).await;
    let mut user = story.browser().logged_in("ann").await;
    let replies = join_all((0..48).map(|_| user.send("POST /incr?k=n&hold=1"))).await;
    let mut counts: Vec<u32> = replies
        .iter()
        .map(|reply| reply.text.parse().unwrap())
        .collect();
    counts.sort();
    assert_eq!(counts, (1..=48).collect::<Vec<_>>());
    let holder = story.slow(&user, "POST").await;
    assert_eq!(user.ok("GET /get?k=n").await, "48", "reading does not wait");
    drop(holder);
    assert_eq!(user.ok("POST /incr?k=n").await, "49");
    assert!(
        story.calls().contains(&"unlock"),
        "a dropped request frees its lock"
    );
    assert_eq!(user.ok("GET /get?k=slow").await, "-");
}

async fn p11_a_reply_waits_until_its_changes_are_saved(backend: Backend) {
    let story = Story::on(backend).await;
    let mut user = story.browser().logged_in("ann").await;
    user.ok("POST /set?k=a&v=1").await;
    story.calls();
    user.ok("POST /set?k=a&v=1").await;
    assert_eq!(
        story.calls(),
        ["lock", "unlock"],
        "unchanged data is not written"
    );
    let slow = story.slow(&user, "POST").await;
    story.store.down.store(true, SeqCst);
    let mut replies = vec![slow.await];
    for line in ["GET /me", "POST /logout", "POST /login?user=bob"] {
        replies.push(user.send(line).await);
    }
    for reply in replies {
        assert_eq!(
            (
                reply.status,
                reply.header("retry-after"),
                reply.cookies().len()
            ),
            (503, "1", 0)
        );
    }
    assert_eq!(user.ok("GET /bare").await, "ok");
    assert!(story.events().contains(&"store_error"));
    story.store.down.store(false, SeqCst);
    assert_eq!(
        (user.me().await, user.ok("GET /get?k=slow").await),
        ("ann".into(), "-".into())
    );
}

async fn p12_duplicates_are_all_judged(backend: Backend) {
    let story = Story::on(backend).await;
    let [ann, bob, gone] = [(); 3].map(|()| story.browser());
    let ann = ann.logged_in("ann").await;
    let bob = bob.logged_in("bob").await;
    let gone = gone.logged_in("cy").await;
    gone.send("POST /logout").await;
    let ann = ann.cookie_header();
    let bob = bob.cookie_header();
    let gone = gone.cookie_header();
    for header in [
        format!("{gone}; {ann}"),
        format!("{ann}; __Host-sid=junk; {gone}; {ann}"),
        format!("city=Köln; {ann}"),
        format!("a=\"; =; ;;{ann};b; c=%zz"),
    ] {
        assert_eq!(
            story.browser().with("cookie", &header).me().await,
            "ann",
            "{header}"
        );
    }
    assert!(story.events().is_empty());
    assert_eq!(
        story
            .browser()
            .with("cookie", format!("{ann}; {bob}"))
            .ok("GET /why")
            .await,
        "conflicting_cookies"
    );
    assert_eq!(story.events(), ["conflicting_cookies"]);
}

/// The limit of promise 6.
#[tokio::test]
async fn a_thief_is_noticed_only_when_the_owner_comes_back() {
    let story = Story::on(Backend::Memory).await;
    let mut owner = story.browser().logged_in("ann").await;
    let mut thief = owner.clone();
    for _ in 0..24 {
        story.pass(300);
        assert_eq!(thief.me().await, "ann");
    }
    assert_eq!([owner.me().await, thief.me().await], ["-"; 2]);
}
