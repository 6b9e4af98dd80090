//! A quick batch of histories, and the exhaustive search. `scripts/simulate` runs many more histories.

use handstamp_simulation::{
    apps::{self, Protocol, Tally},
    explore::WORLDS,
    history, proxy,
};

#[test]
fn honest_histories_harm_nobody() {
    let tally = history::check(history::honest, 0..10_000).unwrap();
    assert!(
        tally.checked > tally.requests * 2 / 3,
        "too much is excused: {tally:?}"
    );
}

#[test]
fn thieves_lose_access_within_the_bounds() {
    let tally = history::check(history::robbed, 0..3500).unwrap();
    assert!(
        tally.thieves_in > tally.histories * 3 / 4,
        "too few get in at all: {tally:?}"
    );
}

#[test]
fn bound_browsers_come_to_no_harm() {
    let tally = history::check(history::bound, 0..3000).unwrap();
    assert!(
        tally.bound_requests > tally.requests / 2,
        "too few are bound: {tally:?}"
    );
}

#[test]
fn a_copy_of_a_bound_jar_ends_with_its_proof() {
    let tally = history::check(history::bound_and_robbed, 0..1050).unwrap();
    assert!(
        tally.thieves_in > tally.histories / 4,
        "too few get in at all: {tally:?}"
    );
}

#[test]
fn honest_copies_of_a_cookie_harm_nobody() {
    let tally = history::check(history::copied, 0..4000).unwrap();
    assert!(
        tally.passengers_in > 2000 && tally.times_gone_back > 400,
        "too few are copied: {tally:?}"
    );
}

/// In these, a browser goes back within a grace period, or to a session that is over.
#[test]
fn rare_crashes_accuse_nobody() {
    for seed in [13_113, 21_888, 29_052, 53_149, 75_382, 158_979] {
        history::check(history::copied, seed..seed + 1).unwrap();
    }
}

#[test]
fn no_login_outlives_its_password() {
    let tally = history::check(history::hashed, 0..2000).unwrap();
    assert!(tally.checked > 20_000, "too few are checked: {tally:?}");
}

#[test]
fn thieves_who_pose_lose_access_within_the_bounds() {
    let tally = history::check(history::posing, 0..2100).unwrap();
    assert!(
        tally.thieves_in > tally.histories / 2,
        "too few get in at all: {tally:?}"
    );
}

#[test]
fn the_batcher_and_the_hand_over_keep_every_promise() {
    let tally = history::check(history::batched, 0..4000).unwrap();
    assert!(
        tally.relayed_writes > 100,
        "too few are handed on: {tally:?}"
    );
}

#[test]
fn apps_behind_the_proxy_get_their_cookies_and_thieves_do_not() {
    let (Tally(honest), Tally(robbed)) = (
        proxy::check(false, 0..5000).unwrap(),
        proxy::check(true, 0..3000).unwrap(),
    );
    assert!(
        honest["honest requests whose cookies were checked"] > honest["requests"] * 3 / 4,
        "{honest:?}"
    );
    assert!(
        robbed["thieves who got in at first"] > 1000
            && robbed["revoked cookies that were tried"] > 3000,
        "{robbed:?}"
    );
}

#[test]
fn every_history_of_a_small_world_keeps_the_promises() {
    for world in WORLDS {
        assert!(world.explore().unwrap() > 1000, "{}", world.name);
    }
}

#[test]
fn php_apps_keep_every_promise() {
    for protocol in [Protocol::Handler, Protocol::Guard] {
        let Tally(counts) = apps::check(protocol, 0..5000).unwrap();
        let excused = counts["looks that were excused"];
        assert!(
            counts["4, 10, 11: looks that were checked in full"] > excused,
            "{counts:?}"
        );
        assert!(
            counts.len() >= 16 && counts.values().all(|&count| count >= 20),
            "{counts:?}"
        );
    }
}

/// These are too rare for the batch above. In the first five, a login is several replacements away from an earlier one.
/// In the others, a tab races an adoption or a login.
#[test]
fn rare_histories_of_php_apps_keep_every_promise() {
    for seed in [
        31_203, 42_034, 47_673, 61_540, 75_983, 66_574, 113_640, 127_903, 143_199, 173_064,
    ] {
        for protocol in [Protocol::Handler, Protocol::Guard] {
            apps::check(protocol, seed..seed + 1).unwrap();
        }
    }
}

#[test]
fn device_binding_behind_the_proxy_survives_its_races() {
    // The reply to one of two passwords is lost.
    proxy::check(false, 28_669..28_670).unwrap();
    // A parallel first reply overwrites the ID that has invited the device.
    proxy::check(false, 476_870..476_871).unwrap();
    // The owner's request races the first one that a thief proves.
    proxy::check(true, 76_739..76_740).unwrap();
}
