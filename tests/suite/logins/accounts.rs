//! A user's sessions: the list, ending them, the cap, incidents and step-up.

use std::time::Duration;

use axum::{
    Router,
    extract::Path,
    routing::{get, post},
};
use futures_util::future::join_all;
use handstamp::{AtCap, Config, Handle, Manager, RecentLogin, Session, TheftReason};

use crate::support::{Backend, Place, Story};

on_every_store!(
    the_list_shows_active_sessions,
    ending_takes_the_keys_along,
    a_login_that_races_with_end_all_is_listed_or_dead,
    the_cap_is_exact_under_parallel_logins,
    an_incident_keeps_the_evidence,
    the_end_can_be_awaited_from_another_manager,
);

const FIREFOX: &str = "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0";

async fn the_list_shows_active_sessions(backend: Backend) {
    let story = Story::with(backend, Config::new().trusted_proxy("10.0.0.0/8")).await;
    let current = async |session: Session| {
        format!(
            "{:?}",
            session
                .sessions()
                .await
                .unwrap()
                .iter()
                .map(|s| s.is_current())
                .collect::<Vec<_>>()
        )
    };
    let visitor = story.browser_with(Router::new().route("/current", get(current)));
    visitor.logged_in("ann").await;
    story.pass(1000);
    let mut laptop = visitor
        .with("user-agent", FIREFOX)
        .with("x-forwarded-for", "1.1.1.1, 192.0.2.7")
        .logged_in("ann")
        .await;
    story.pass(10);
    visitor.logged_in("ann&remember=1").await;
    visitor.logged_in("bob").await;
    story.pass(800);
    story.calls();
    let list = story.manager.sessions_of("ann").await.unwrap();
    assert_eq!(story.calls(), ["list"]);
    let shown: Vec<_> = list
        .iter()
        .map(|session| format!("{} {}", session.device(), session.ip().unwrap()))
        .collect();
    assert_eq!(
        shown,
        ["Unknown device 10.0.0.1", "Firefox on Linux 192.0.2.7"]
    );
    assert_eq!(
        story
            .clock
            .now()
            .duration_since(list[1].started())
            .unwrap()
            .as_secs(),
        810
    );
    assert_eq!(laptop.ok("GET /current").await, "[true, false]");
}

async fn ending_takes_the_keys_along(backend: Backend) {
    let story = Story::on(backend).await;
    let end = async |session: Session, Path(handle): Path<Handle>| {
        session.end_session(handle).await.unwrap().to_string()
    };
    let visitor = story.browser_with(Router::new().route("/end/{handle}", post(end)));
    let mut all = join_all(
        ["ann", "ann", "ann", "bob", "cy"]
            .map(async |user| visitor.logged_in(&format!("{user}&remember=1")).await),
    )
    .await;
    let users = async |all: &mut Vec<crate::support::Browser>| {
        join_all(
            all.iter_mut()
                .map(|browser| (browser.restart(), browser.me()).1),
        )
        .await
        .join(" ")
    };
    for (index, ended) in [(3, "false"), (1, "true"), (1, "false")] {
        let handle = match all[index].send("GET /me").await.text.as_str() {
            "-" => Handle::from_bytes([0; 32]).to_string(),
            _ => all[index].ok("GET /handle").await,
        };
        assert_eq!(all[0].ok(&format!("POST /end/{handle}")).await, ended);
    }
    assert_eq!(all[1].ok("GET /why").await, "revoked");
    assert_eq!(users(&mut all).await, "ann - ann bob cy");
    story.pass(1800);
    all[0].ok("POST /logout-others").await;
    assert_eq!(users(&mut all).await, "ann - - bob cy");
    assert_eq!(story.manager.end_sessions_of("bob").await.unwrap(), 1);
    assert_eq!(users(&mut all).await, "ann - - - cy");
    assert_eq!(
        story.manager.end_every_session().await.unwrap(),
        2,
        "a login has one live session"
    );
    assert_eq!(users(&mut all).await, "- - - - -");
}

async fn a_login_that_races_with_end_all_is_listed_or_dead(backend: Backend) {
    let story = Story::on(backend).await;
    for head_start in 0..16 {
        let mut racers = [
            story.browser(),
            story.browser().logged_in("ann").await,
            story.browser().logged_in("ann&remember=1").await,
        ];
        racers[2].restart();
        let end = async {
            for _ in 0..head_start {
                tokio::task::yield_now().await;
            }
            story.manager.end_sessions_of("ann").await.unwrap()
        };
        let lines = ["POST /login?user=ann", "POST /replace", "GET /me"];
        tokio::join!(
            end,
            join_all(
                racers
                    .iter_mut()
                    .zip(lines)
                    .map(|(racer, line)| racer.go(line))
            )
        );
        let listed = story.manager.sessions_of("ann").await.unwrap().len();
        let users = join_all(racers.iter_mut().map(|racer| racer.me())).await;
        assert_eq!(
            users[1..],
            ["-", "-"],
            "only credentials get past it ({head_start})"
        );
        assert_eq!(listed, usize::from(users[0] == "ann"));
    }
}

async fn the_cap_is_exact_under_parallel_logins(backend: Backend) {
    for (at_cap, accepted, why) in [
        (AtCap::EndOldest, 20, "displaced"),
        (AtCap::RefuseNewest, 2, "-"),
    ] {
        let config = Config::new().max_sessions_per_user(3, at_cap);
        let story = Story::with(backend, config.clone()).await;
        let other = Manager::builder()
            .store(story.store.clone())
            .clock(story.clock.clone())
            .config(config)
            .open()
            .await
            .unwrap();
        let elsewhere = crate::support::Browser::of(
            probe::routes(None).layer(handstamp::SessionLayer::new(other)),
        );
        let mut oldest = story.browser().logged_in("ann&remember=1").await;
        story.pass(1);
        let mut browsers: Vec<_> = [story.browser(), elsewhere]
            .into_iter()
            .cycle()
            .take(20)
            .collect();
        let replies = join_all(
            browsers
                .iter_mut()
                .map(|browser| browser.go("POST /login?user=ann")),
        )
        .await;
        assert_eq!(
            replies.iter().filter(|reply| reply.status == 200).count(),
            accepted
        );
        assert_eq!(oldest.ok("GET /why").await, why);
        browsers.push(oldest);
        browsers.retain(|browser| !browser.id().is_empty());
        let users = join_all(browsers.iter_mut().map(|browser| browser.me())).await;
        assert_eq!(users.iter().filter(|user| *user == "ann").count(), 3);
        let last = users.iter().rposition(|user| user == "ann").unwrap();
        assert_eq!(
            browsers[last]
                .logged_in("ann")
                .await
                .ok("GET /sessions")
                .await,
            "3",
            "logging in again adds none"
        );
    }
}

async fn an_incident_keeps_the_evidence(backend: Backend) {
    let story = Story::on(backend).await;
    let mut laptop = story
        .browser()
        .with("user-agent", FIREFOX)
        .logged_in("ann")
        .await;
    let stolen = laptop.ok("GET /handle").await;
    story.browser().logged_in("ann").await;
    story.steal_from(&mut laptop).await;
    let [incident] = &story.manager.incidents(Some("ann")).await.unwrap()[..] else {
        panic!()
    };
    assert_eq!(
        (
            incident.reason(),
            incident.at(),
            incident.stolen().to_string()
        ),
        (TheftReason::ObsoleteId, story.clock.now(), stolen)
    );
    assert_eq!(
        (incident.user_agent(), incident.ip()),
        ("curl/8 \u{202e}thief", Some([10, 0, 0, 1].into()))
    );
    assert!(
        incident.sessions().len() == 2
            && incident
                .sessions()
                .iter()
                .any(|session| session.user_agent() == FIREFOX)
    );
    assert!(
        story
            .manager
            .incidents(Some("bob"))
            .await
            .unwrap()
            .is_empty()
    );
}

async fn the_end_can_be_awaited_from_another_manager(backend: Backend) {
    let story = Story::with(backend, Config::new().watch_every(Duration::from_millis(5))).await;
    let watch = async |session: Session| session.ended().await.as_str();
    let user = story
        .browser_with(Router::new().route("/watch", get(watch)))
        .logged_in("ann")
        .await;
    let mut watching = user.send("GET /watch");
    assert!(
        tokio::time::timeout(Duration::from_millis(200), &mut watching)
            .await
            .is_err()
    );
    Manager::builder()
        .store(story.store.inner.clone())
        .open()
        .await
        .unwrap()
        .end_sessions_of("ann")
        .await
        .unwrap();
    assert_eq!(watching.await.text, "revoked");
}

#[tokio::test]
async fn a_route_can_demand_a_recent_login() {
    let story = Story::on(Backend::Memory).await;
    let visitor =
        story.browser_with(Router::new().route("/pay", get(async |_: RecentLogin<60>| ())));
    let mut user = visitor.logged_in("ann&remember=1").await;
    assert_eq!(
        (
            visitor.send("GET /pay").await.status,
            user.go("GET /pay").await.status
        ),
        (401, 200)
    );
    story.pass(61);
    user.ok("POST /replace").await;
    assert_eq!(user.go("GET /pay").await.status, 401);
    user.restart();
    assert_eq!(
        (user.go("GET /pay").await.status, user.me().await),
        (401, "ann".into())
    );
    assert_eq!(user.logged_in("ann").await.go("GET /pay").await.status, 200);
}

/// A database in the MaxMind format that places the lower half of IPv4 in Köln.
fn maxmind() -> Vec<u8> {
    let text = |text: &str| [&[0x40 | text.len() as u8], text.as_bytes()].concat();
    let map = |pairs: &[(&str, Vec<u8>)]| {
        [
            vec![0xe0 | pairs.len() as u8],
            pairs
                .iter()
                .flat_map(|(key, value)| [text(key), value.clone()].concat())
                .collect(),
        ]
        .concat()
    };
    let named = |name| map(&[("names", map(&[("en", text(name))]))]);
    let metadata = map(&[
        ("binary_format_major_version", vec![0xa1, 2]),
        ("binary_format_minor_version", vec![0xa0]),
        ("build_epoch", vec![0x01, 0x02, 1]),
        ("database_type", text("Test-City")),
        ("description", map(&[])),
        ("ip_version", vec![0xa1, 4]),
        ("languages", vec![0x00, 0x04]),
        ("node_count", vec![0xc1, 1]),
        ("record_size", vec![0xa1, 24]),
    ]);
    let data = map(&[("city", named("Köln")), ("country", named("Germany"))]);
    [
        &[0, 0, 17, 0, 0, 1][..],
        &[0; 16],
        &data,
        b"\xab\xcd\xefMaxMind.com",
        &metadata,
    ]
    .concat()
}

#[tokio::test]
async fn the_area_comes_from_a_maxmind_database() {
    let place = Place::new(Backend::Memory);
    let path = place.folder.path().join("city.mmdb");
    let error = Manager::builder()
        .url("memory:")
        .maxmind(&path)
        .open()
        .await
        .unwrap_err();
    assert!(error.to_string().contains("city.mmdb"));
    std::fs::write(&path, maxmind()).unwrap();
    let story = Story::built(place, Manager::builder().maxmind(path)).await;
    story
        .browser()
        .with("x-forwarded-for", "200.0.0.1")
        .logged_in("ann")
        .await;
    assert_eq!(
        story.manager.sessions_of("ann").await.unwrap()[0].area(),
        Some("Köln, Germany"),
        "no proxy is trusted"
    );
}
