//! Watch mode: the app behaves as it would alone, and nobody is logged out by a switch.

use fastrand::Rng;
use handstamp::{AtCap, Config, Csrf, CsrfPolicy, DeviceBinding, Manager, SessionLayer};

use crate::support::{Backend::Memory, Browser, Story, captured_log, device::Device, secs};

/// What the app alone would know of one login.
#[derive(Default)]
struct Login {
    user: Option<&'static str>,
    /// The counter of each of its sessions.
    counters: Vec<u32>,
}

/// Someone who has a login's cookies, honestly or not.
#[derive(Clone)]
struct Holder {
    browser: Browser,
    login: usize,
    /// `None` after a restore, since tabs that restore together share one session.
    session: Option<usize>,
    is_remembered: bool,
}

/// The same cookies, sent to another manager on the story's store.
async fn under(config: Config, story: &Story, browser: &Browser) -> Browser {
    let builder = Manager::builder()
        .store(story.store.clone())
        .clock(story.clock.clone());
    let manager = builder.config(config).open().await.unwrap();
    let mut other = Browser::of(probe::routes(None).layer(SessionLayer::new(manager))).firefox();
    other.jar.clone_from(&browser.jar);
    other
}

async fn play(seed: u64) {
    let random = &mut Rng::with_seed(seed);
    let at_cap = [AtCap::EndOldest, AtCap::RefuseNewest][random.usize(..2)];
    let policy = [CsrfPolicy::Origin, CsrfPolicy::Token][random.usize(..2)];
    let config = Config::new()
        .watch(true)
        .max_sessions_per_user(1, at_cap)
        .csrf(Csrf::new().policy(policy));
    let story = Story::with(Memory, config).await;
    let (mut logins, mut holders) = (Vec::<Login>::new(), Vec::<Holder>::new());
    for step in 0..60 {
        story.pass([0, 1, 61, 301, 601, 901, 7200, 50_000][random.usize(..8)]);
        if step == 0 || random.u8(..12) == 0 {
            let (user, is_remembered) = (["ann", "bob"][random.usize(..2)], random.bool());
            let browser = if random.bool() {
                story.browser().firefox()
            } else {
                story.browser()
            };
            let browser = browser
                .logged_in(&format!(
                    "{user}{}",
                    if is_remembered { "&remember=1" } else { "" }
                ))
                .await;
            holders.push(Holder {
                browser,
                login: logins.len(),
                session: Some(0),
                is_remembered,
            });
            logins.push(Login {
                user: Some(user),
                counters: vec![0],
            });
        }
        let index = random.usize(..holders.len());
        let mut holder = holders[index].clone();
        let login = &mut logins[holder.login];
        let sender = match random.u8(..6) {
            0 => holder
                .browser
                .with("sec-fetch-site", "cross-site")
                .with("origin", "https://evil.example"),
            1 => holder.browser.passenger(),
            2 => holder.browser.with("user-agent", "thief"),
            _ => holder.browser.clone(),
        };
        let (line, expected) = match (random.u8(..20), login.user, holder.session) {
            (0..4, ..) => {
                holders.push(holder);
                continue;
            }
            (4, Some(user), _) if holder.is_remembered => {
                holders[index].browser.restart();
                holders[index].session = None;
                assert_eq!(
                    holders[index].browser.me().await,
                    user,
                    "seed {seed}, step {step}"
                );
                continue;
            }
            (5, Some(_), _) if random.u8(..4) == 0 => {
                login.user = None;
                ("POST /logout", "ok".into())
            }
            (6, Some(_), _) => ("POST /renew", "ok".into()),
            (7..14, Some(_), Some(session)) => {
                login.counters[session] += 1;
                ("POST /incr?k=n", login.counters[session].to_string())
            }
            (_, user, _) => ("GET /me", user.unwrap_or("-").into()),
        };
        let reply = sender.send(line).await;
        assert_eq!(
            (reply.status, &reply.text),
            (200, &expected),
            "seed {seed}, step {step}: {line}"
        );
        // Some replies are lost, and some thieves keep to what they have copied.
        if random.u8(..4) > 0 {
            holder.browser.receive(&reply);
        }
        holders[index] = holder;
    }
    let alarms = ["theft", "obsolete_id"];
    assert!(
        !story.events().iter().any(|event| alarms.contains(event)),
        "seed {seed}: {:?}",
        story.events()
    );
    assert!(story.manager.incidents(None).await.unwrap().is_empty());
}

#[tokio::test]
async fn any_history_gets_what_the_app_alone_would_give() {
    for seed in 0..std::env::var("SEEDS").map_or(400, |count| count.parse().unwrap()) {
        play(seed).await;
    }
}

#[tokio::test]
async fn a_switch_either_way_logs_no_active_browser_out() {
    let story = Story::with(Memory, Config::new().watch(true)).await;
    let mut ann = story.browser().firefox().logged_in("ann&remember=1").await;
    let mut behind = ann.with("user-agent", "WebView");
    for _ in 0..60 {
        story.pass(100);
        ann.me().await;
    }
    let old = behind.id().to_owned();
    assert_eq!(behind.me().await, "ann");
    assert_ne!(behind.id(), old);
    for browser in [&ann, &behind] {
        let mut enforced = under(Config::new(), &story, browser).await;
        assert_eq!(enforced.me().await, "ann");
        assert_eq!(
            under(Config::new().watch(true), &story, &enforced)
                .await
                .me()
                .await,
            "ann"
        );
    }
    assert!(story.manager.incidents(None).await.unwrap().is_empty());
}

#[tokio::test]
async fn limits_that_the_app_has_not_set_wait_for_the_switch() {
    let log = captured_log();
    let story = Story::with(Memory, Config::new().watch(true)).await;
    assert!(log().contains("watch mode is on"));
    let (mut ann, idle) = (
        story.browser().logged_in("ann").await,
        story.browser().logged_in("bob").await,
    );
    for _ in 0..30 {
        story.pass(1500);
        assert_eq!(ann.me().await, "ann");
    }
    ann.ok("POST /replace").await;
    for browser in [&ann, &idle] {
        assert_eq!(under(Config::new(), &story, browser).await.me().await, "-");
    }
    assert_eq!(idle.clone().me().await, "bob");
    assert_eq!(
        ["absolute_limit", "idle_limit"].map(|cause| log()
            .lines()
            .filter(|line| line.contains("let this pass") && line.contains(cause))
            .count()),
        [1, 1]
    );
    assert_eq!(story.manager.end_sessions_of("ann").await.unwrap(), 1);
    assert_eq!(ann.me().await, "-");

    for config in [
        Config::new().idle_timeout(secs(600)),
        Config::new().absolute_timeout(secs(600)),
    ] {
        let story = Story::with(Memory, config.watch(true)).await;
        let mut ann = story.browser().logged_in("ann").await;
        story.pass(600);
        assert_eq!(ann.me().await, "-");
    }
}

#[tokio::test]
async fn what_was_never_a_key_to_the_account_stays_none() {
    let story = Story::with(Memory, Config::new().watch(true)).await;
    let mut planted = story.browser().firefox();
    planted.ok("POST /set?k=a&v=b").await;
    let mut ann = planted.logged_in("ann").await;
    let before_second_login = ann.clone();
    ann = ann.logged_in("ann").await;
    let mut altered = ann.clone();
    altered
        .jar
        .values_mut()
        .for_each(|id| id.replace_range(60.., if id.ends_with("AAAA") { "BBBB" } else { "AAAA" }));
    for seconds in [0, 301, 900] {
        story.pass(seconds);
        assert_eq!(
            [
                planted.clone().me().await,
                altered.me().await,
                ann.me().await
            ],
            ["-", "-", "ann"]
        );
    }
    assert_eq!(
        [before_second_login.clone().me().await, ann.me().await],
        ["-", "ann"]
    );
}

#[tokio::test]
async fn a_missing_proof_and_conflicting_cookies_are_only_noted() {
    let log = captured_log();
    let story = Story::with(
        Memory,
        Config::new()
            .watch(true)
            .bind_to_device(DeviceBinding::new()),
    )
    .await;
    let mut ann = story.browser();
    let login = ann.go("POST /login?user=ann").await;
    let mut copy = ann.clone();
    ann.receive(&Device::new().register(&story.browser(), &login).await);
    ann.me().await;
    assert_eq!(copy.me().await, "ann");
    let bob = story.browser().logged_in("bob").await;
    assert_eq!(ann.with("cookie", bob.cookie_header()).me().await, "bob");
    assert!(
        ["proof_missing", "conflicting_cookies"]
            .iter()
            .all(|cause| log().contains(cause)),
        "{}",
        log()
    );
}
