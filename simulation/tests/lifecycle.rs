//! What IDs and remember-me keys open, and when they change. Grace is 100, and so is the settling time.

mod world;

use handstamp_core::{
    credential::{
        Id, Serial,
        lifecycle::{Generations, Stage, Standing},
    },
    plan::{Fate, Intent, Renew},
    record::lifespan::Absence,
    rules::credentials::verdict::{
        Doubt::{Lapsed, Outlived, Stolen},
        Verdict::{Forged, Obsolete, Open, Over},
        judge_id, judge_key,
    },
    time::{Moment, Timing},
};
use world::{TIMING, World, key, session};

/// A session whose renewal was offered at 1000, its previous ID, and two siblings.
fn renewed(mut world: World) -> (World, Id, [Id; 2]) {
    let old = world.log_in().id.unwrap();
    let siblings = [1000, 1000].map(|now| world.visit(&old, now, Renew::IfDue).unwrap());
    assert_ne!(siblings[0], siblings[1]);
    (world, old, siblings)
}

#[test]
fn an_altered_id_or_one_of_the_other_kind_is_forged() {
    let mut world = World::new();
    let jar = world.log_in();
    let id = jar.id.unwrap();
    let remembered = jar.key.unwrap();
    let at = Moment {
        timing: &TIMING,
        arrived: 0,
        now: 0,
    };
    for place in 2..64 {
        let mut text = id.expose().into_bytes();
        text[place] = if text[place] == b'A' { b'B' } else { b'A' };
        assert_eq!(
            judge_id(session(&world, &id), &Id::parse(&text).unwrap(), at),
            Forged
        );
    }
    assert_eq!(judge_id(session(&world, &id), &remembered, at), Forged);
    assert_eq!(judge_key(key(&world, &remembered), &id, at), Forged);
    assert!(!world.opens(&remembered, 0));
}

#[test]
fn idle_and_absolute_limits_are_exact() {
    let mut world = World::with(|config| config.renew_every(Default::default()));
    let id = world.log_in().id.unwrap();
    assert_eq!(
        world.judge(&id, [2999, 3000]),
        [Open, Over(Absence::Expired)]
    );
    let written = [99, 100, 50, 199, 2900, 5800, 8700].map(|now| {
        world.visit(&id, now, Renew::IfDue);
        session(&world, &id).life.active == now
    });
    assert_eq!(written, [false, true, false, false, true, true, true]);
    assert_eq!(
        world.judge(&id, [9999, 10_000]),
        [Open, Over(Absence::Expired)]
    );
    assert_eq!(
        session(&world, &id).expires(&Timing {
            idle: 300,
            ..TIMING
        }),
        9000
    );
    assert_eq!(
        session(&world, &id).expires(&Timing {
            absolute: 90_000,
            ..TIMING
        }),
        10_000
    );
}

#[test]
fn grace_starts_when_the_successor_is_seen() {
    let mut world = World::new();
    let id = world.log_in().id.unwrap();
    assert_eq!(world.visit(&id, 999, Renew::IfDue), None);

    let (mut world, old, [new, _]) = renewed(World::new());
    assert_eq!(world.judge(&old, [1100, 3999]), [Open; 2]);
    assert!(world.visit(&old, 2000, Renew::IfDue).is_some());
    world.visit(&new, 2500, Renew::IfDue);
    assert!(world.visit(&old, 2599, Renew::IfDue).is_some());
    assert_eq!(world.judge(&old, [2599, 2600]), [Open, Obsolete(Lapsed)]);
    let slow = Moment {
        timing: &TIMING,
        arrived: 2599,
        now: 2900,
    };
    assert_eq!(judge_id(session(&world, &old), &old, slow), Open);
}

#[test]
fn the_previous_id_is_theft_only_once_its_successor_is_kept() {
    for (returns, verdict) in [
        (&[(0, 1000), (0, 1099)][..], Lapsed),
        (&[(0, 1000), (0, 1100)], Stolen),
        (
            &[(0, 1000), (1, 1050), (0, 1100), (1, 1150), (0, 1199)],
            Lapsed,
        ),
        (&[(0, 1000), (1, 1050), (1, 1150)], Stolen),
        (&[(0, 1000), (1, 1200)], Stolen),
    ] {
        let (mut world, old, siblings) = renewed(World::new());
        for &(sibling, now) in returns {
            world.visit(&siblings[sibling], now, Renew::IfDue);
        }
        assert_eq!(
            world.judge(&old, [1200]),
            [Obsolete(verdict)],
            "{returns:?}"
        );
    }
}

#[test]
fn the_first_sibling_after_two_graces_is_pinned() {
    let (mut world, old, [a, b]) = renewed(World::new());
    for (id, now) in [(&a, 1100), (&a, 1299), (&b, 1300)] {
        world.visit(id, now, Renew::IfDue);
    }
    assert_eq!(world.judge(&a, [1299, 1300]), [Open, Obsolete(Stolen)]);
    assert!(
        world.visit(&b, 2099, Renew::IfDue).is_none()
            && world.visit(&b, 2100, Renew::IfDue).is_some()
    );
    assert_eq!(
        [&old, &a, &b].map(|id| world.judge(id, [2100])[0]),
        [Obsolete(Stolen), Obsolete(Stolen), Open]
    );
}

#[test]
fn a_renewal_that_the_app_asks_for_has_a_fixed_deadline() {
    let mut world = World::new();
    let old = world.log_in().id.unwrap();
    let new = world.visit(&old, 10, Renew::Asked).unwrap();
    assert_eq!(world.judge(&old, [109, 110]), [Open, Obsolete(Lapsed)]);
    assert_eq!(
        world.visit(&new, 20, Renew::Asked),
        None,
        "it waits for the last one to settle"
    );
    assert_eq!(world.visit(&new, 209, Renew::IfDue), None);
    assert_eq!(
        world
            .visit(&new, 210, Renew::IfDue)
            .unwrap()
            .serial()
            .generation,
        2
    );

    let (mut world, old, _) = renewed(World::new());
    world.visit(&old, 1500, Renew::Asked);
    assert_eq!(
        world.judge(&old, [1599, 1600]),
        [Open, Obsolete(Lapsed)],
        "also for an offer that is open"
    );
    let (world, old, _) = renewed(World::with(|config| config.fixed_deadline()));
    assert_eq!(world.judge(&old, [1099, 1100]), [Open, Obsolete(Lapsed)]);
}

#[test]
fn a_store_that_lost_a_renewal_catches_up() {
    let (_, _, [new, _]) = renewed(World::new());
    let mut world = World::new();
    let old = world.log_in().id.unwrap();
    assert!(world.opens(&new, 1500));
    assert_eq!(
        [world.judge(&old, [1599]), world.judge(&new, [2000])],
        [[Open]; 2]
    );
}

#[test]
fn a_leftover_has_one_grace_and_sends_no_id() {
    let mut world = World::new();
    let id = world.log_in().id.unwrap();
    assert_ne!(world.replace(&id, 2000), world.replace(&id, 2099));
    assert_eq!(world.judge(&id, [2099, 2100]), [Open, Obsolete(Outlived)]);
    assert_eq!(world.visit(&id, 2050, Renew::Asked), None);

    let (mut world, old, [late, _]) = renewed(World::new());
    world.replace(&old, 1050);
    assert_eq!(
        [world.judge(&old, [1149]), world.judge(&late, [1150])],
        [[Open], [Obsolete(Lapsed)]]
    );
}

#[test]
fn an_ending_is_final() {
    let (mut world, old, [new, _]) = renewed(World::new());
    for why in [Absence::LoggedOut, Absence::Revoked] {
        world.run(
            Default::default(),
            1010,
            Intent::End(old.handle(), Fate::Tombstone(why)),
        );
    }
    assert_eq!(
        [world.judge(&old, [1040]), world.judge(&new, [9000])],
        [[Over(Absence::LoggedOut)]; 2]
    );
}

#[test]
fn a_later_key_is_spent_only_when_its_siblings_have_landed() {
    // When the next key is seen, when its last sibling is sent, and when it can be spent.
    for (seen, sent, spendable) in [
        (None, 1500, 1700),
        (Some(1010), 1100, 1210),
        (Some(1150), 1020, 1220),
    ] {
        let mut world = World::new();
        let first = world.log_in().key.unwrap();
        let restored = world.restore(&first, 1000);
        let second = restored.key.unwrap();
        let mut events = vec![(sent, &first)];
        events.extend(seen.map(|at| (at, &second)));
        events.sort_by_key(|(at, _)| *at);
        let rival = events
            .into_iter()
            .filter_map(|(at, key)| world.restore(key, at).key)
            .last()
            .unwrap();
        let early = world.restore(&second, spendable - 1);
        assert_eq!((early.id, early.key), (restored.id.clone(), None));
        let spent = world.restore(&second, spendable);
        assert!(spent.id != restored.id && spent.key.unwrap().serial().generation == 2);
        assert!(matches!(
            key(&world, &first).keys.stage,
            Stage::Offered { .. }
        ));
        let verdicts = [&first, &rival, &second].map(|key| world.judge(key, [spendable])[0]);
        assert_eq!(verdicts, [Obsolete(Stolen), Obsolete(Stolen), Open]);
        assert_eq!(
            world.judge(&second, [49_999, 50_000]),
            [Open, Over(Absence::Expired)]
        );
    }
}

#[test]
fn two_generations_back_is_theft_whatever_the_nonce() {
    let at = Moment {
        timing: &TIMING,
        arrived: 0,
        now: 0,
    };
    let standings = [1, 2].map(|current| {
        Generations {
            current,
            ..Generations::first(0)
        }
        .standing(Serial::default(), at)
    });
    assert_eq!(standings, [Standing::Previous, Standing::Stolen]);
}
