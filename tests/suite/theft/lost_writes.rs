//! A store that loses its latest writes, as in a failover to a lagging replica, must raise no false theft alarm.

use crate::support::{Backend::Redis, Story};

fn cli(story: &Story, command: &str) -> String {
    story.place.redis.as_ref().unwrap().cli(command)
}

/// Copies database 0 to database 1, which plays the replica.
fn replicate(story: &Story) {
    cli(story, "-n 1 flushdb");
    let script = "for\t_,key\tin\tipairs(redis.call('keys','*'))\tdo\tredis.call('copy',key,key,'db',1)\tend";
    cli(story, &format!("eval {script} 0"));
}

fn fail_over(story: &Story) {
    cli(story, "swapdb 0 1");
}

#[tokio::test]
async fn a_credential_from_ahead_moves_a_live_record_forward() {
    let story = Story::on(Redis).await;
    let mut user = story.browser().logged_in("ann").await;
    let mut thief = user.clone();
    replicate(&story);
    for _ in 0..3 {
        story.pass(900);
        user.me().await;
        story.keep(&mut user).await;
    }
    fail_over(&story);
    assert_eq!(
        user.me().await,
        "-",
        "for the replica it has been idle for too long"
    );

    let mut user = story.browser().logged_in("ann").await;
    thief.jar = user.jar.clone();
    replicate(&story);
    for _ in 0..2 {
        user.ok("POST /renew").await;
        story.keep(&mut user).await;
        story.pass(600);
    }
    fail_over(&story);
    story.keep(&mut user).await;
    assert_eq!(user.me().await, "ann");
    story.pass(600);
    assert_eq!(thief.ok("GET /why").await, "theft");
}

#[tokio::test]
async fn it_revives_no_ended_or_missing_record() {
    let story = Story::on(Redis).await;
    let mut user = story.browser().logged_in("ann&remember=1").await;
    replicate(&story);
    user.restart();
    story.keep(&mut user).await;
    user.ok("POST /renew").await;
    let mut later = story.browser().logged_in("bob&remember=1").await;
    fail_over(&story);
    story.manager.end_sessions_of("ann").await.unwrap();
    assert_eq!([user.me().await, later.me().await], ["-", "-"]);
}

#[tokio::test]
async fn whatever_is_lost_nobody_is_accused() {
    let story = Story::on(Redis).await;
    for seed in 0..150 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut user = story.browser().logged_in("ann&remember=1").await;
        let copied = random.usize(..6);
        let lost = copied + random.usize(1..12);
        let mut history = Vec::new();
        for step in 0..lost + 14 {
            if step == copied {
                replicate(&story);
            } else if step == lost {
                fail_over(&story);
            }
            let pause = [0, 1, 70, 70, 300][random.usize(..5)];
            let lines = [
                "GET /me",
                "GET /me",
                "POST /incr?k=n",
                "POST /renew",
                "POST /replace",
                "restart",
            ];
            let line = lines[random.usize(..lines.len())];
            history.push((pause, line));
            story.pass(pause);
            if line == "restart" {
                user.restart();
            } else {
                user.go(line).await;
            }
            let failure = format!("seed {seed}, lost {copied}..{lost}: {history:?}");
            assert!(!story.events().contains(&"theft"), "{failure}");
        }
        assert_eq!(
            user.me().await,
            "ann",
            "seed {seed}, lost {copied}..{lost}: {history:?}"
        );
        cli(&story, "flushall");
    }
}
