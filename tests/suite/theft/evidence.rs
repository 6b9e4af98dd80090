//! Promise 13 of docs/security.md: a thief cannot erase, crowd out or avoid the evidence of the theft.

use handstamp::{Config, TheftReason, TheftResponse};

use crate::support::{Backend, Browser, KEY, Story, secs};

on_every_store!(
    new_credentials_leave_no_copy_of_a_key_working,
    a_login_with_credentials_leaves_a_copied_id_no_successor,
    logging_out_erases_no_evidence,
    withdrawing_the_key_erases_no_evidence,
    more_successors_hide_no_thief,
    a_rival_successor_is_found_out,
    shutting_the_owner_out_hides_no_thief,
    a_key_that_a_thief_asks_for_ends_with_his_session,
    leaving_the_key_out_hides_no_use_of_it,
    single_requests_with_a_key_do_not_ride_along,
    whoever_has_most_incidents_loses_first,
);

/// Returns an owner who has only her key, and a thief who has restored a session with it and used that for a minute.
async fn robbed_of_key(story: &Story, user: &str) -> (Browser, Browser) {
    let owner = story
        .browser()
        .logged_in(&format!("{user}&remember=1"))
        .await
        .restarted();
    let mut thief = owner.clone();
    assert_eq!(thief.me().await, user);
    story.keep(&mut thief).await;
    (owner, thief)
}

async fn incidents(story: &Story, user: &str) -> Vec<TheftReason> {
    let incidents = story.manager.incidents(Some(user)).await.unwrap();
    incidents.iter().map(|incident| incident.reason()).collect()
}

async fn new_credentials_leave_no_copy_of_a_key_working(backend: Backend) {
    let story = Story::on(backend).await;
    let again = "POST /login?user=ann";
    for lines in [
        &[again][..],
        &["POST /login?user=ann&remember=1"],
        &["POST /logout-others"],
        &[again, "POST /logout-others"],
    ] {
        for is_restored in [false, true] {
            let mut owner = story.browser().logged_in("ann&remember=1").await;
            let mut copies = vec![owner.restarted()];
            if is_restored {
                owner.restart();
                owner.me().await;
                copies.push(owner.restarted());
            }
            for line in lines {
                owner.ok(line).await;
            }
            for copy in &copies {
                assert_eq!(copy.send("GET /me").await.text, "-", "{lines:?}");
            }
            if lines[0].contains("login") {
                story.pass(300);
                assert_eq!(
                    copies[0].me().await,
                    "-",
                    "credentials have shown who the owner is"
                );
            }
            assert_eq!(
                [owner.me().await, owner.restarted().me().await],
                ["ann"; 2],
                "{lines:?}"
            );
        }
    }
    assert!(story.events().is_empty());
}

async fn a_login_with_credentials_leaves_a_copied_id_no_successor(backend: Backend) {
    let story = Story::on(backend).await;
    for is_thief_first in [false, true] {
        let mut owner = story.browser().logged_in("ann").await;
        let mut thief = owner.clone();
        if is_thief_first {
            thief.ok("POST /replace").await;
        }
        owner.ok("POST /login?user=ann").await;
        if !is_thief_first {
            assert_eq!(thief.go("POST /replace").await.status, 409);
            continue;
        }
        assert_eq!([thief.me().await, owner.me().await], ["-", "ann"]);
    }
}

async fn logging_out_erases_no_evidence(backend: Backend) {
    let story = Story::on(backend).await;
    let (mut owner, mut thief) = robbed_of_key(&story, "ann").await;
    let mut other = story.browser().logged_in("mallory").await;
    other.jar.insert(KEY.into(), thief.jar[KEY].clone());
    other.ok("POST /logout").await;
    assert_eq!(thief.me().await, "-");
    story.pass(7 * 86_400);
    story.manager.collect_garbage(drop).await.unwrap();
    assert_eq!(owner.ok("GET /why").await, "theft");
    assert_eq!(incidents(&story, "ann").await, [TheftReason::ReplayedKey]);

    for (line, reason) in [
        ("POST /renew", TheftReason::ObsoleteId),
        ("POST /replace", TheftReason::ReplacedId),
    ] {
        let user = reason.as_str();
        let mut owner = story.browser().logged_in(user).await;
        let mut thief = owner.clone();
        thief.ok(line).await;
        story.keep(&mut thief).await;
        thief.ok("POST /logout").await;
        story.pass(240);
        assert_eq!(owner.ok("GET /why").await, "theft");
        let mut again = story.browser().logged_in(user).await;
        owner.me().await;
        assert_eq!(
            (incidents(&story, user).await, again.me().await),
            (vec![reason], user.into())
        );
    }
}

async fn withdrawing_the_key_erases_no_evidence(backend: Backend) {
    let story = Story::on(backend).await;
    for (user, line) in [("a", "POST /forget"), ("b", "POST /logout-others")] {
        let (mut owner, mut thief) = robbed_of_key(&story, user).await;
        thief.ok(line).await;
        story.pass(300);
        assert_eq!(
            [owner.ok("GET /why").await, thief.me().await],
            ["theft", "-"],
            "{line}"
        );

        // This time the thief has all the cookies, and withdraws a key that nobody has spent.
        let mut thief = story
            .browser()
            .logged_in(&format!("{user}&remember=1"))
            .await;
        let mut owner = thief.restarted();
        thief.ok(line).await;
        assert_eq!(
            owner.go("POST /set?k=a&v=1").await.status,
            409,
            "she keeps her key"
        );
        story.pass(300);
        assert_eq!(
            [
                owner.me().await,
                thief.me().await,
                thief.restarted().me().await
            ],
            ["-"; 3],
            "{line}"
        );
    }
}

async fn more_successors_hide_no_thief(backend: Backend) {
    let story = Story::on(backend).await;
    let mut owner = story.browser().logged_in("ann").await;
    let mut thief = owner.clone();
    thief.ok("POST /replace").await;
    for _ in 0..20 {
        owner.send("POST /replace").await;
    }
    story.keep(&mut thief).await;
    story.pass(240);
    assert_eq!(
        [owner.ok("GET /why").await, thief.me().await],
        ["theft", "-"]
    );

    let mut owner = story.browser().logged_in("bob").await;
    let mut thief = owner.clone();
    thief.ok("POST /replace").await;
    for _ in 0..8 {
        owner.send("POST /login?user=mallory").await;
    }
    story.pass(300);
    assert_eq!([owner.me().await, thief.me().await], ["-"; 2]);

    // The thief replaces the session every 15 seconds, so that none of his successors ever counts as kept.
    let mut owner = story.browser().logged_in("cy").await;
    let mut thief = owner.clone();
    for _ in 0..41 {
        thief.ok("POST /replace").await;
        story.pass(15);
    }
    assert_eq!(
        [owner.ok("GET /why").await, thief.me().await],
        ["theft", "-"]
    );
}

async fn a_rival_successor_is_found_out(backend: Backend) {
    let story = Story::on(backend).await;
    let mut owner = story.browser().logged_in("ann").await;
    let mut thief = owner.clone();
    thief.ok("POST /replace").await;
    owner.ok("POST /replace").await;
    for _ in 0..6 {
        assert_eq!([thief.me().await, owner.me().await], ["ann"; 2]);
        story.pass(100);
    }
    thief.me().await;
    assert_eq!(
        [owner.ok("GET /why").await, thief.me().await],
        ["theft", "-"]
    );
}

async fn shutting_the_owner_out_hides_no_thief(backend: Backend) {
    let story = Story::on(backend).await;
    for (pause, line) in [(300, "GET /me"), (0, "POST /login?user=ann")] {
        let mut owner = story.browser().logged_in("ann").await;
        let mut thief = owner.clone();
        thief.ok("POST /replace").await;
        thief.ok("POST /logout-others").await;
        assert_eq!(owner.ok("GET /why").await, "revoked");
        assert_eq!(
            owner.go("POST /set?k=a&v=1").await.status,
            409,
            "she keeps her ID"
        );
        story.pass(pause);
        owner.ok(line).await;
        assert_eq!(thief.me().await, "-", "{line}");
    }
}

async fn a_key_that_a_thief_asks_for_ends_with_his_session(backend: Backend) {
    let story = Story::on(backend).await;
    for (query, thief_then) in [
        ("ann", "GET /me"),
        ("ann&remember=1", "GET /me"),
        ("ann", "POST /forget"),
        ("ann&remember=1", "POST /forget"),
    ] {
        let mut owner = story.browser().logged_in(query).await;
        owner.ok("POST /forget").await;
        let mut thief = owner.clone();
        thief.ok("POST /remember").await;
        thief.restart();
        assert_eq!(thief.me().await, "ann");
        thief.go(thief_then).await;
        assert_eq!(
            owner.go("POST /set?k=a&v=1").await.status,
            409,
            "she keeps her ID"
        );
        assert_eq!(
            thief.me().await,
            "ann",
            "her request could be one from before an honest restart"
        );
        story.pass(60);
        assert_eq!(
            [
                owner.me().await,
                thief.me().await,
                thief.restarted().me().await
            ],
            ["-"; 3]
        );
    }
}

async fn leaving_the_key_out_hides_no_use_of_it(backend: Backend) {
    let story = Story::on(backend).await;
    for (user, shows_old_key) in [("a", false), ("b", true)] {
        let mut owner = story
            .browser()
            .logged_in(&format!("{user}&remember=1"))
            .await
            .restarted();
        let mut thief = owner.clone();
        thief.me().await;
        thief.jar.remove(KEY);
        if shows_old_key {
            thief.jar.extend(owner.jar.clone());
        }
        for pause in [60, 240] {
            assert_eq!(thief.send("GET /me").await.text, user);
            story.pass(pause);
        }
        assert_eq!(
            [owner.ok("GET /why").await, thief.me().await],
            ["theft", "-"],
            "{user}"
        );
    }
}

async fn single_requests_with_a_key_do_not_ride_along(backend: Backend) {
    let story = Story::on(backend).await;
    let mut owner = story.remembered().await;
    let mut thief = owner.clone();
    assert_eq!([owner.me().await, thief.me().await], ["ann"; 2]);
    assert_eq!(owner.id(), thief.id(), "all tabs get the same ID");
    assert_ne!(owner.jar[KEY], thief.jar[KEY], "and each a key of its own");
    story.pass(86_400);
    assert_eq!(owner.restarted().me().await, "ann");
    assert_eq!(thief.restarted().ok("GET /why").await, "theft");
}

async fn whoever_has_most_incidents_loses_first(backend: Backend) {
    let config = Config::new()
        .keep_incidents(secs(86_400), 12)
        .on_theft(TheftResponse::ReportOnly);
    let story = Story::with(backend, config).await;
    story
        .steal_from(&mut story.browser().logged_in("ann").await)
        .await;
    for n in 0..24 {
        story
            .steal_from(&mut story.browser().logged_in(&format!("noisy{}", n % 3)).await)
            .await;
    }
    assert_eq!(
        (
            incidents(&story, "ann").await.len(),
            story.manager.incidents(None).await.unwrap().len()
        ),
        (1, 12)
    );
}
