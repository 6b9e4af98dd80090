//! An ending always wins, and one that fails stops no other.

use std::{sync::atomic::Ordering::SeqCst, time::Instant};

use futures_util::future::join_all;
use serde_json::{Value, json};
use tokio::task::{JoinHandle, spawn_blocking};

use super::{app_on, log_in_many};
use crate::support::{
    Backend, Browser, Distance, Place, Postgres, Story, handstamp, pause, secs,
    servers::{Front, probe},
};

on_every_store!(
    an_ending_takes_few_calls_however_busy_its_record,
    one_failure_stops_no_other_ending
);

mod writers_near_the_store_lose_to_an_ending_from_afar {
    on_every_store!(@ writers_near_the_store_lose_to_an_ending_from_afar: redis Redis, postgres Postgres);
}

mod a_user_with_thousands_of_logins {
    on_every_store!(@ a_user_with_thousands_of_logins: redis Redis, postgres Postgres);
}

async fn an_ending_takes_few_calls_however_busy_its_record(backend: Backend) {
    let story = Story::on(backend).await;
    for way in ["logout", "handle", "user", "all"] {
        let mut user = story.browser().logged_in("ann&remember=1").await;
        let mut copy = user.clone();
        copy.jar.remove(crate::support::KEY);
        let (mut restarted, handle) = (user.restarted(), user.ok("GET /handle").await);
        let slow = story.slow(&user, "POST").await;
        story.store.is_busy.store(true, SeqCst);
        story.calls();
        match way {
            "logout" => drop(user.ok("POST /logout").await),
            "handle" => assert!(
                story
                    .manager
                    .end_session(handle.parse().unwrap())
                    .await
                    .unwrap()
            ),
            "user" => assert_eq!(story.manager.end_sessions_of("ann").await.unwrap(), 1),
            _ => assert_eq!(story.manager.end_every_session().await.unwrap(), 1),
        }
        story.store.is_busy.store(false, SeqCst);
        let updates = story.calls().into_iter().filter(|&call| call == "update");
        assert!(updates.count() <= 10, "{way}");
        assert_eq!(slow.await.status, 409, "{way}");
        let why = if way == "logout" {
            "logged_out"
        } else {
            "revoked"
        };
        assert_eq!(
            [copy.ok("GET /why").await, restarted.me().await],
            [why, "-"],
            "{way}"
        );
    }
}

async fn one_failure_stops_no_other_ending(backend: Backend) {
    let story = Story::on(backend).await;
    for user in [Some("ann"), None] {
        let visitor = story.browser();
        let mut browsers = join_all((0..5).map(|_| visitor.logged_in("ann"))).await;
        let broken = browsers[2].ok("GET /handle").await.parse().unwrap();
        *story.store.broken.lock().unwrap() = Some(broken);
        let progress = handstamp::Progress::default();
        let error = story
            .manager
            .end_all_with(user, &progress)
            .await
            .unwrap_err();
        assert_eq!(
            (error.to_string(), progress.ended(), progress.left()),
            ("broken".into(), 4, vec![broken])
        );
        assert_eq!(
            join_all(browsers.iter_mut().map(Browser::me)).await,
            ["-", "-", "ann", "-", "-"]
        );
        *story.store.broken.lock().unwrap() = None;
        assert_eq!(story.manager.end_sessions_of("ann").await.unwrap(), 1);
    }
}

async fn command(url: &str, arguments: &'static str) -> (i32, String) {
    let url = url.to_owned();
    spawn_blocking(move || handstamp(&url, arguments))
        .await
        .unwrap()
}

/// Sends this request again and again, until its login has ended.
fn keep_sending(browser: &Browser, line: &'static str) -> JoinHandle<()> {
    let mut browser = browser.clone();
    tokio::spawn(async move {
        loop {
            let reply = browser.go(line).await;
            assert!(matches!(reply.status, 200 | 401 | 409), "{reply:?}");
            let is_usual =
                reply.status == 200 && reply.cookies().is_empty() && line.contains("incr");
            if !is_usual && browser.me().await == "-" {
                break;
            }
        }
    })
}

async fn writers_near_the_store_lose_to_an_ending_from_afar(backend: Backend) {
    let place = Place::new(backend);
    let far = Distance::to(&place.url, 20);
    let apps = [&place.url, &far.url].map(|url| probe(Front::Rust, url, ""));
    let visitor = Browser::at(apps[0].port);
    for is_logout in [true, false] {
        let mut user = visitor.logged_in("ann").await;
        log_in_many(&visitor, if is_logout { 0 } else { 1000 }, |n| {
            n.to_string()
        })
        .await;
        let writers = [(); 4].map(|()| keep_sending(&user, "POST /incr?k=n"));
        while user.ok("GET /get?k=n").await.len() < 2 {}
        let started = Instant::now();
        if is_logout {
            user.via(apps[1].port).ok("POST /logout").await;
        } else {
            let (code, said) = command(&far.url, "sessions revoke --all --yes").await;
            assert_eq!(code, 0, "{said}");
        }
        assert!(
            started.elapsed() < secs(if is_logout { 3 } else { 10 }),
            "{:?}",
            started.elapsed()
        );
        assert_eq!(user.me().await, "-");
        for writer in writers {
            writer.await.unwrap();
        }
    }
    assert!(
        command(&place.url, "stats --json")
            .await
            .1
            .contains(r#""logged_in": 0"#)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_thief_who_keeps_replacing_his_session_cannot_outrun_an_ending() {
    let story = Story::on(Backend::Redis).await;
    let far = Distance::to(&story.place.url, 40);
    for arguments in ["sessions revoke --user ann", "sessions revoke --all --yes"] {
        let thief = keep_sending(&story.browser().logged_in("ann").await, "POST /replace");
        let (code, said) = command(&far.url, arguments).await;
        assert_eq!(code, 0, "{arguments}: {said}");
        assert_eq!(
            story.manager.sessions_of("ann").await.unwrap().len(),
            0,
            "{arguments}"
        );
        thief.await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_thief_who_keeps_restoring_from_new_keys_cannot_outrun_an_ending() {
    let story = Story::on(Backend::Redis).await;
    let far = Distance::to(&story.place.url, 40);
    let mut thief = story.browser().logged_in("ann&remember=1").await;
    let thief = tokio::spawn(async move {
        while thief.me().await == "ann" {
            thief.go("POST /logout-others").await;
            thief.restart();
        }
    });
    assert_eq!(command(&far.url, "sessions revoke --user ann").await.0, 0);
    let stats = story.manager.stats().await.unwrap();
    assert_eq!((stats.sessions, stats.remember_keys), (0, 0));
    thief.await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn an_ending_that_new_logins_outrun_names_those_that_are_left() {
    let story = Story::on(Backend::Redis).await;
    let far = Distance::to(&story.place.url, 40);
    let visitor = story.browser();
    visitor.logged_in("ann").await;
    let logins = tokio::spawn(async move {
        loop {
            visitor.logged_in("ann").await;
            pause(5).await;
        }
    });
    let (code, report) = command(&far.url, "sessions revoke --user ann --json").await;
    logins.abort();
    let report: Value = serde_json::from_str(&report).unwrap();
    let live = story.manager.sessions_of("ann").await.unwrap();
    let live: Vec<_> = live.iter().map(|it| json!(it.handle())).collect();
    let left = report["left"].as_array().unwrap();
    assert_eq!(code, 3);
    assert!(!left.is_empty() && left.iter().all(|it| live.contains(it)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_thief_who_keeps_writing_her_bar_cannot_hold_up_an_ending() {
    let story = Story::on(Backend::Redis).await;
    let far = Distance::to(&story.place.url, 40);
    let thief = keep_sending(
        &story.browser().logged_in("ann").await,
        "POST /logout-others",
    );
    let started = Instant::now();
    assert_eq!(
        command(&far.url, "sessions revoke --user ann").await,
        (0, "Ended 1 session.\n".into())
    );
    assert!(started.elapsed() < secs(10));
    thief.await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn the_command_names_what_is_left() {
    let postgres = Postgres::start("fsync = off");
    let (manager, visitor) = app_on(&postgres.url()).await;
    log_in_many(&visitor, 20, |_| "ann".into()).await;
    let stuck = manager.sessions_of("ann").await.unwrap()[7].handle();
    let mut holder = postgres.hold(&format!(
        r"SELECT FROM handstamp.handstamp_records WHERE key = '\x{stuck}' FOR UPDATE"
    ));
    let (code, report) = command(&postgres.url(), "sessions revoke --user ann --json").await;
    let report: Value = serde_json::from_str(&report).unwrap();
    assert_eq!((code, report), (3, json!({ "ended": 19, "left": [stuck] })));
    holder.wait().unwrap();
    assert_eq!(
        command(&postgres.url(), "sessions revoke --user ann").await,
        (0, "Ended 1 session.\n".into())
    );
}

async fn a_user_with_thousands_of_logins(backend: Backend) {
    a_user_with_many_logins(backend, 3000).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it takes minutes; run scripts/faults"]
async fn long_a_user_with_30_000_logins() {
    a_user_with_many_logins(Backend::Redis, 30_000).await;
    a_user_with_many_logins(Backend::Postgres, 30_000).await;
}

async fn a_user_with_many_logins(backend: Backend, count: usize) {
    let place = Place::new(backend);
    let (manager, visitor) = app_on(&place.url).await;
    log_in_many(&visitor, count, |_| "ann&remember=1".into()).await;
    let far = Distance::to(&place.url, 5);
    let app = probe(Front::Rust, &far.url, "");
    far.fetched();
    let mut user = Browser::at(app.port).logged_in("ann&remember=1").await;
    assert!(far.fetched() < 10_000, "a login reads none of the others");
    let started = Instant::now();
    user.ok("POST /logout").await;
    let logout = started.elapsed();
    let (code, said) = command(&far.url, "sessions revoke --user ann --json").await;
    let revocation = started.elapsed() - logout;
    println!(
        "{backend:?}, {count} logins: a logout takes {logout:.1?}, ending all {revocation:.1?}"
    );
    assert!(
        code == 0 && said.contains(&format!(": {count}")) && revocation < secs(60),
        "{said}"
    );
    let stats = manager.stats().await.unwrap();
    assert_eq!((stats.sessions, stats.remember_keys), (0, 0));
}
