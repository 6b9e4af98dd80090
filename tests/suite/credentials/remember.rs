//! Remember-me keys: restoring a session, detecting a replayed key, and ending a key with its login.

use std::sync::{Arc, Mutex};

use futures_util::future::join_all;
use handstamp::{AtCap, Config, Manager, TheftReason};

use crate::support::{Backend, KEY, Place, Story};

on_every_store!(
    six_tabs_share_one_session,
    a_replayed_key_is_judged_by_its_successor,
    a_key_ends_with_its_login,
    a_stolen_key_does_not_outlast_the_victims_answer,
    logout_ends_all_that_the_browser_had
);

async fn six_tabs_share_one_session(backend: Backend) {
    let story = Story::on(backend).await;
    let mut user = story.remembered().await;
    for day in 1..4 {
        story.pass(86_400);
        let key = user.jar[KEY].clone();
        let mut replies = join_all((0..5).map(|_| user.send("POST /incr?k=n"))).await;
        story.pass(299);
        replies.push(user.send("POST /incr?k=n").await);
        let life = format!(
            "; HttpOnly; SameSite=Lax; Secure; Path=/; Max-Age={}",
            30 * 86_400 - day * 86_699
        );
        assert!(replies[5].cookies()[1].ends_with(&life), "{:?}", replies[5]);
        replies.iter().rev().for_each(|reply| user.receive(reply));
        assert_eq!(
            (
                user.me().await,
                user.ok("GET /get?k=n").await,
                user.ok("GET /sessions").await
            ),
            ("ann".into(), "6".into(), "1".into())
        );
        assert_ne!(user.jar[KEY], key);
        user.restart();
    }
    assert!(story.events().is_empty());
    story.pass(27 * 86_400);
    assert_eq!(
        (user.ok("GET /why").await, user.jar.len()),
        ("expired".into(), 0)
    );
}

async fn a_replayed_key_is_judged_by_its_successor(backend: Backend) {
    let story = Story::on(backend).await;
    let mut other = story.browser().logged_in("ann").await;
    let mut user = story.remembered().await;
    let mut killed = user.clone();
    assert_eq!([killed.me().await, killed.me().await], ["ann"; 2]);
    story.pass(300);
    assert_eq!(
        (user.ok("GET /why").await, other.me().await),
        ("obsolete".into(), "ann".into()),
        "a killed browser"
    );
    assert_eq!((story.events(), user.jar.len()), (vec!["obsolete_id"], 0));

    let mut user = story.remembered().await;
    let mut thief = user.clone();
    assert_eq!(thief.me().await, "ann");
    story.keep(&mut thief).await;
    story.pass(240);
    assert_eq!(
        (
            user.ok("GET /why").await,
            thief.me().await,
            other.me().await
        ),
        ("theft".into(), "-".into(), "-".into())
    );
    assert_eq!(
        story.manager.incidents(None).await.unwrap()[0].reason(),
        TheftReason::ReplayedKey
    );
}

async fn a_key_ends_with_its_login(backend: Backend) {
    let story = Story::on(backend).await;
    for (line, stays) in [
        ("POST /logout", false),
        ("POST /forget", false),
        ("POST /login?user=bob", false),
        ("POST /login?user=ann", true),
    ] {
        let mut user = story.remembered().await;
        user.me().await;
        let mut copy = user.clone();
        user.ok(line).await;
        copy.restart();
        assert_eq!(
            (user.jar.contains_key(KEY), copy.me().await),
            (stays, "-".into()),
            "{line}"
        );
        user.restart();
        assert_eq!(user.me().await == "ann", stays, "{line}");
    }
    let mut user = story.remembered().await;
    user.ok("POST /logout").await;
    assert!(
        user.jar.is_empty(),
        "also when the logout is what restores it"
    );
    let key = story.remembered().await.jar[KEY].clone();
    assert_eq!(
        story
            .browser()
            .with("cookie", format!("__Host-sid={key}"))
            .me()
            .await,
        "-",
        "a key is no session ID"
    );
}

#[tokio::test]
async fn the_app_can_veto_a_restore() {
    let answers = Arc::new(Mutex::new(vec![
        Ok(false),
        Ok(true),
        Err("no database".into()),
    ]));
    let builder = Manager::builder().on_restore(move |user| {
        assert_eq!(user, "ann");
        std::future::ready(answers.lock().unwrap().pop().unwrap())
    });
    let story = Story::built(Place::new(Backend::Memory), builder).await;
    let mut user = story.remembered().await;
    assert_eq!(
        (user.go("GET /me").await.status, user.me().await),
        (503, "ann".into())
    );
    user.restart();
    let mut copy = user.clone();
    assert_eq!(
        (user.ok("GET /why").await, user.jar.len(), copy.me().await),
        ("revoked".into(), 0, "-".into())
    );
}

async fn a_stolen_key_does_not_outlast_the_victims_answer(backend: Backend) {
    let story = Story::on(backend).await;
    for (user, line, incidents) in [
        ("a", "POST /logout-others", 1),
        ("b", "POST /logout", 1),
        ("c", "POST /replace", 1),
    ] {
        let mut victim = story
            .browser()
            .logged_in(&format!("{user}&remember=1"))
            .await;
        let mut thief = victim.clone();
        thief.restart();
        assert_eq!(thief.me().await, user);
        story.keep(&mut thief).await;
        story.pass(240);
        victim.go(line).await;
        assert_eq!(
            (
                thief.me().await,
                story.manager.incidents(Some(user)).await.unwrap().len()
            ),
            ("-".into(), incidents),
            "{line}"
        );
    }
}

async fn logout_ends_all_that_the_browser_had(backend: Backend) {
    let story = Story::on(backend).await;
    let mut phone = story.browser().logged_in("ann").await;
    let mut visitor = story.browser();
    visitor.ok("POST /set?k=a&v=1").await;
    let mut first_click = visitor.logged_in("ann&remember=1").await;
    let mut before_restart = visitor.logged_in("ann&remember=1").await;
    before_restart.clone().ok("POST /logout").await;
    assert_eq!(
        (first_click.me().await, phone.me().await),
        ("-".into(), "ann".into())
    );

    before_restart = story.browser().logged_in("ann&remember=1").await;
    let mut user = before_restart.clone();
    user.restart();
    user.ok("POST /logout").await;
    assert_eq!(
        (before_restart.me().await, phone.ok("GET /sessions").await),
        ("-".into(), "1".into())
    );
}

#[tokio::test]
async fn a_slow_restored_tab_neither_undoes_a_login_nor_raises_an_alarm() {
    let story = Story::on(Backend::Memory).await;
    let mut phone = story.browser().logged_in("ann").await;
    let mut user = story.remembered().await;
    let slow = story.slow(&user, "GET").await;
    let on_the_wire = user.send("GET /me").await;
    user.me().await;
    user = user.logged_in("ann").await;
    assert!(slow.await.cookies().is_empty());
    user.receive(&on_the_wire);
    story.pass(300);
    user.me().await;
    assert_eq!(
        (story.events(), phone.me().await),
        (vec!["obsolete_id"], "ann".into())
    );
}

#[tokio::test]
async fn the_cap_does_not_hold_a_browsers_own_lost_sessions_against_it() {
    let story = Story::with(
        Backend::Memory,
        Config::new().max_sessions_per_user(1, AtCap::RefuseNewest),
    )
    .await;
    let mut user = story.browser();
    user.ok("POST /set?k=a&v=1").await;
    user.send("POST /login?user=ann").await;
    user = user.logged_in("ann&remember=1").await;
    user.restart();
    assert_eq!(
        (
            user.ok("GET /sessions").await,
            story.browser().go("POST /login?user=ann").await.status
        ),
        ("1".into(), 403)
    );
}
