//! On Redis, no step costs more for data that it does not need.

use std::process::Command;

use futures_util::future::join_all;

use super::{app_on, log_in_many};
use crate::support::{
    Backend, Browser, Distance, Place, Redis, handstamp_ok, pause, repository, run,
    servers::{Front, probe},
    stores::works,
};

on_redis_and_valkey!(only_heads_are_fetched, a_refusal_reads_a_sample);

async fn only_heads_are_fetched(backend: Backend) {
    let place = Place::new(backend);
    let (_manager, visitor) = app_on(&place.url).await;
    let line = |key| format!("POST /set?k={key}&v={}", "x".repeat(60_000));
    // A long name makes the head longer than the part that is read first.
    let name = "ann".repeat(300);
    for _ in 0..20 {
        let mut user = visitor.logged_in(&name).await;
        for key in 0..4 {
            user.ok(&line(key)).await;
        }
    }
    let far = Distance::to(&place.url, 0);
    assert!(handstamp_ok(&far.url, "stats --json").contains(r#""logged_in": 20"#));
    app_on(&far.url)
        .await
        .1
        .logged_in(&name)
        .await
        .ok("POST /logout")
        .await;
    assert_eq!(
        handstamp_ok(&far.url, &format!("sessions revoke --user {name}")),
        "Ended 20 sessions.\n"
    );
    let fetched = far.fetched();
    assert!(fetched < 240_000, "{fetched} bytes");
}

async fn a_refusal_reads_a_sample(backend: Backend) {
    let place = Place::new(backend);
    let redis = place.redis.as_ref().unwrap();
    let (_manager, visitor) = app_on(&place.url).await;
    let mut user = visitor.logged_in("ann").await;
    // These are copies of her session, which are quicker to make than logins.
    let copy = "local one = redis.call('GET', redis.call('KEYS', 'handstamp:r:*')[1])
        for n = 1, 50000 do redis.call('SET', string.format('handstamp:r:%064x', n), one) end";
    run(Command::new("redis-cli").args(["-u", &place.url, "eval", copy, "0"]));
    redis.cli(&format!(
        "config set maxmemory {}",
        redis.figure("used_memory") - 500_000
    ));
    redis.cli("config resetstat");
    // Each process begins without knowing of the others' searches.
    for _ in 0..4 {
        assert_eq!(
            app_on(&place.url)
                .await
                .1
                .send("POST /login?user=bob")
                .await
                .status,
            503
        );
    }
    let reads = redis.figure("cmdstat_getrange:calls");
    assert!((1..4 * 50_000 / 10).contains(&reads), "{reads}");
    assert_eq!(user.me().await, "ann");
    user.ok("POST /logout").await;
}

#[tokio::test]
async fn a_try_for_a_held_lock_copies_no_data() {
    let place = Place::new(Backend::Redis);
    let redis = place.redis.as_ref().unwrap();
    let php = probe(Front::Php, &place.url, "");
    let mut user = Browser::at(php.port);
    user.ok(&format!("POST /set?k=a&v={}", "x".repeat(10_000)))
        .await;
    redis.cli("config resetstat");
    let holder = tokio::spawn(user.send("POST /incr?k=n&hold=1000"));
    while redis.figure("cmdstat_evalsha:calls") == 0 {
        pause(5).await;
    }
    join_all((0..5).map(|_| user.send("POST /incr?k=n"))).await;
    assert_eq!(holder.await.unwrap().text, "1");
    let [tries, copies] =
        ["evalsha", "mget"].map(|name| redis.figure(&format!("cmdstat_{name}:calls")));
    // Each request reads the session before it waits, and again with its lock.
    assert!(
        tries > 30 && copies <= 12,
        "{copies} copies in {tries} tries"
    );
    assert_eq!(user.ok("GET /get?k=n").await, "6");
}

#[tokio::test]
async fn an_index_that_nobody_reads_sheds_its_dead_members() {
    let place = Place::new(Backend::Redis);
    let redis = place.redis.as_ref().unwrap();
    let (_manager, visitor) = app_on(&place.url).await;
    visitor.logged_in("ann").await;
    let index = redis.cli("keys handstamp:u:*");
    let fill = "for n = 1, 2000 do redis.call('ZADD', KEYS[1], '9000000000000', string.format('%032d', n) .. struct.pack('>d', 0)) end";
    run(Command::new("redis-cli").args(["-u", &place.url, "eval", fill, "1", &index]));
    log_in_many(&visitor, 300, |_| "ann".into()).await;
    let size: u32 = redis.cli(&format!("zcard {index}")).parse().unwrap();
    assert!(size < 1800, "{size}");
}

#[tokio::test]
async fn the_rights_that_the_last_release_needed_are_enough() {
    let redis = Redis::start(
        "user app on >hunter2 ~handstamp:* +eval +evalsha +time +mget +set +setrange +del +pttl +pexpire +zadd +zrange \
         +zrem +zremrangebyscore +scan +select +info +role +ping",
    );
    let story = works(redis.url().replace("//", "//app:hunter2@")).await;
    assert_eq!(story.manager.end_sessions_of("ann").await.unwrap(), 1);
}

/// Redis 7.2.0 to 7.2.4 would pass a round one on as `4e+8`.
#[tokio::test]
async fn the_scripts_pass_no_number_to_a_command() {
    let redis = Redis::start("");
    let strict = "local real = redis
        local function strict(call) return function(...)
            for _, it in ipairs({...}) do assert(type(it) == 'string', 'a number for ' .. (...)) end
            return call(...) end end
        local redis = { call = strict(real.call), pcall = strict(real.pcall) }
        local function pack(op, revision, expected) return struct.pack('>c1c8dc8c1c8c16I4', op, '12345678', 4e8, expected,
            '\\1', revision, string.rep('\\0', 16), 1) .. 'h' end";
    let (a, b) = ("'aaaaaaaa'", "'bbbbbbbb'");
    let steps = format!(
        "local ARGV = {{ pack('c', {a}, {a}), pack('l', {a}, {a}), pack('W', {b}, {a}), pack('h', {a}, {b}) }}"
    );
    for (name, arguments, keys) in [
        ("steps", &steps[..], &["4", "k", "k", "k", "k"][..]),
        ("heads", "", &["1", "k"]),
        (
            "index",
            "local ARGV = { 'add', string.rep('k', 32), '400000000' }",
            &["1", "i"],
        ),
    ] {
        let source = std::fs::read_to_string(repository(&format!(
            "crates/handstamp/src/store/redis/{name}.lua"
        )))
        .unwrap();
        let script = format!("{strict}\n{arguments}\n{source}");
        let answer = run(Command::new("redis-cli")
            .args(["-u", &redis.url(), "--no-raw", "eval", &script])
            .args(keys));
        assert!(!answer.contains("(error)"), "{name}: {answer}");
    }
    for key in ["k", "i"] {
        assert!(redis.cli(&format!("pttl {key}")).parse::<u64>().unwrap() > 399_000_000);
    }
}
