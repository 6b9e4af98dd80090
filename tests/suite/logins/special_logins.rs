//! Logins with limits of their own, without credentials, or without cookies.

use axum::{Router, extract::Path, routing::post};
use handstamp::{AtCap, Authentication, Config, RecentLogin, SessionMut};

use crate::support::{Backend, Backend::Memory, Browser, Story, captured_log, secs};

on_every_store!(
    a_sessions_own_limits_outlast_renewal_and_restore,
    an_assumed_login_is_neither_recent_nor_counted,
    a_copy_that_acts_as_another_is_put_out
);

fn browser(story: &Story) -> Browser {
    let idle = async |Path(limit): Path<u64>, mut session: SessionMut| {
        session.set_idle_timeout(secs(limit))
    };
    let absolute = async |Path(limit): Path<u64>, mut session: SessionMut| {
        session.set_absolute_timeout(secs(limit))
    };
    let assume =
        async |Path(user): Path<String>, mut session: SessionMut| session.assume_user(user);
    let routes = Router::new()
        .route("/idle/{limit}", post(idle))
        .route("/absolute/{limit}", post(absolute))
        .route("/assume/{user}", post(assume))
        .route(
            "/move-in",
            post(async |mut session: SessionMut| {
                session.assume_user("ann")?;
                session.remember(true)
            }),
        )
        .route("/recent", post(async |_: RecentLogin<300>| ()));
    story.browser_with(routes)
}

async fn a_sessions_own_limits_outlast_renewal_and_restore(backend: Backend) {
    let story = Story::on(backend).await;
    let mut admin = browser(&story).logged_in("root").await;
    story.pass(1000);
    admin.ok("POST /absolute/3600").await;
    let id = admin.id().to_owned();
    admin.ok("POST /absolute/3600").await;
    assert_eq!(admin.id(), id, "the same limit changes nothing");
    admin.ok("POST /replace").await;
    for user in ["root", "root", "root", "root", "root", "-"] {
        story.pass(500);
        assert_eq!(admin.me().await, user);
    }

    let mut kiosk = browser(&story).logged_in("ann&remember=1").await;
    kiosk.ok("POST /idle/120").await;
    kiosk.restart();
    kiosk.ok("POST /set?k=a&v=1").await;
    for (pause, value) in [(100, "1"), (100, "1"), (120, "-")] {
        story.pass(pause);
        assert_eq!(kiosk.ok("GET /get?k=a").await, value);
    }

    let mut display = browser(&story).logged_in("hall").await;
    display.ok("POST /idle/7200").await;
    display.ok("POST /absolute/86400").await;
    for _ in 0..8 {
        story.pass(7000);
        assert_eq!(display.me().await, "hall");
    }
    let mut next = display.logged_in("bob").await;
    story.pass(1800);
    assert_eq!(next.me().await, "-", "they are not the next user's");
}

async fn an_assumed_login_is_neither_recent_nor_counted(backend: Backend) {
    for at_cap in [AtCap::EndOldest, AtCap::RefuseNewest] {
        let story = Story::with(backend, Config::new().max_sessions_per_user(1, at_cap)).await;
        let mut customer = browser(&story).logged_in("ann").await;
        let mut admin = browser(&story).logged_in("root").await;
        admin.ok("POST /assume/ann").await;
        admin.ok("POST /replace").await;
        assert_eq!([admin.me().await, customer.me().await], ["ann", "ann"]);
        assert_eq!(
            [
                admin.send("POST /recent").await.status,
                customer.send("POST /recent").await.status
            ],
            [401, 200]
        );
        customer.ok("POST /logout").await;
        let listed = story.manager.sessions_of("ann").await.unwrap();
        assert_eq!(listed[0].authentication(), Some(Authentication::Assumed));
        let mut customer = customer.logged_in("ann").await;
        assert_eq!(admin.me().await, "ann");
        customer.ok("POST /logout-others").await;
        assert_eq!(admin.me().await, "-");
    }
}

#[tokio::test]
async fn a_client_without_cookies_has_a_bearer_id_and_a_key() {
    const KEY: &str = "authorization-remember";
    let story = Story::with(Memory, Config::new().id_header("authorization")).await;
    let client = story.browser().old();
    let bearer = |id: &str| client.with("authorization", format!("Bearer {id}"));
    let login = client
        .with("authorization", "Bearer")
        .send("POST /login?user=ann&remember=1")
        .await;
    assert!(login.cookies().is_empty());
    assert_eq!(bearer(login.header("authorization")).me().await, "ann");
    story.pass(3600);
    let restore = client.with(KEY, login.header(KEY)).send("GET /me").await;
    assert_eq!(restore.text, "ann");
    assert_ne!(restore.header(KEY), login.header(KEY));
    let user = bearer(restore.header("authorization")).with(KEY, restore.header(KEY));
    let logout = user.send("POST /logout").await;
    assert_eq!(
        [&logout.headers["authorization"], &logout.headers[KEY]],
        ["", ""]
    );
    assert_eq!(client.with(KEY, restore.header(KEY)).me().await, "-");
    // Basic credentials for a proxy use the same header, and must not be taken for a session ID.
    let mut staging = story
        .browser()
        .with("authorization", "Basic YTpi")
        .logged_in("bob")
        .await;
    assert_eq!(staging.me().await, "bob");
}

#[tokio::test]
async fn acting_as_another_gains_no_time_and_no_standing() {
    let story = Story::on(Memory).await;
    let mut admin = browser(&story).logged_in("root").await;
    admin.ok("POST /absolute/3600").await;
    for user in ["bob", "root", "bob"] {
        story.pass(1000);
        admin.ok(&format!("POST /assume/{user}")).await;
    }
    story.pass(600);
    assert_eq!(admin.me().await, "-");

    let mut moved = browser(&story);
    moved.ok("POST /move-in").await;
    moved.restart();
    assert_eq!(moved.me().await, "ann");
    let listed = story.manager.sessions_of("ann").await.unwrap();
    assert_eq!(listed[0].authentication(), Some(Authentication::Assumed));
}

#[tokio::test]
async fn an_idle_limit_beyond_the_absolute_one_is_warned_of() {
    let log = captured_log();
    let story = Story::on(Memory).await;
    browser(&story).ok("POST /idle/2592000").await;
    assert!(log().contains("call set_absolute_timeout too"));
}

/// Root, with a remember-me key, and a copy of her cookies that has made these requests.
async fn robbed(story: &Story, lines: &str) -> (Browser, Browser) {
    let admin = browser(story).logged_in("root&remember=1").await;
    let mut thief = admin.clone();
    for path in lines.split(' ') {
        thief.ok(&format!("POST {path}")).await;
    }
    (admin, thief)
}

async fn a_copy_that_acts_as_another_is_put_out(backend: Backend) {
    for lines in [
        "/assume/bob",
        "/assume/bob /replace /assume/cy",
        "/assume/bob /assume/root",
    ] {
        for is_busy in [false, true] {
            let story = Story::on(backend).await;
            let (mut admin, mut thief) = robbed(&story, lines).await;
            for _ in 0..4 {
                story.pass(100);
                if is_busy {
                    thief.me().await;
                }
                admin.me().await;
            }
            assert_eq!(thief.me().await, "-", "{lines}");
            let incidents = story.manager.incidents(Some("root")).await.unwrap();
            assert_eq!(incidents.len(), usize::from(is_busy), "{lines}");
        }
    }
}

#[tokio::test]
async fn whatever_ends_a_login_ends_it_as_another_user_too() {
    for line in [
        "POST /logout",
        "POST /login?user=root",
        "POST /login?user=bob",
        "restart",
        "revoke",
    ] {
        let story = Story::on(Memory).await;
        let (mut admin, mut thief) = robbed(&story, "/assume/bob").await;
        match line {
            "restart" => {
                story.pass(300);
                admin.restarted().me().await;
            }
            "revoke" => drop(story.manager.end_sessions_of("root").await.unwrap()),
            line => drop(admin.ok(line).await),
        }
        assert_eq!(thief.me().await, "-", "{line}");
        if let Some((_, user)) = line.split_once('=') {
            assert_eq!(admin.me().await, user);
        }
    }
}

#[tokio::test]
async fn a_leftover_acts_as_another_only_for_a_double_click() {
    let story = Story::on(Memory).await;
    let (mut first, mut second) = robbed(&story, "/assume/bob").await;
    let late = first.clone();
    first.ok("POST /assume/bob").await;
    assert_eq!([first.me().await, second.me().await], ["bob"; 2]);
    assert_eq!(late.send("POST /assume/bob").await.status, 409);
    story.pass(600);
    assert_eq!([first.me().await, second.me().await], ["bob", "-"]);

    let admin = browser(&story).logged_in("root").await;
    admin.logged_in("root").await;
    assert_eq!(admin.send("POST /assume/bob").await.status, 409);
}

#[tokio::test]
async fn the_next_users_login_stays_apart_from_the_last_ones() {
    let story = Story::on(Memory).await;
    let mut shared = browser(&story).logged_in("ann").await;
    for line in ["POST /assume/cy", "POST /login?user=bob", "POST /assume/cy"] {
        shared.ok(line).await;
    }
    story.manager.end_sessions_of("ann").await.unwrap();
    assert_eq!(shared.me().await, "cy");
    story.manager.end_sessions_of("bob").await.unwrap();
    assert_eq!(shared.me().await, "-");
}

#[tokio::test]
async fn a_customer_has_no_say_over_who_once_acted_as_her() {
    let story = Story::on(Memory).await;
    let (_, mut admin) = robbed(&story, "/assume/bob /assume/root").await;
    story.manager.end_sessions_of("bob").await.unwrap();
    admin.ok("POST /logout-others").await;
    for _ in 0..30 {
        story.pass(120);
        assert_eq!(admin.me().await, "root");
    }
    assert!(!story.events().contains(&"theft"));
}
