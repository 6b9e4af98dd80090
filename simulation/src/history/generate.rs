//! Generates random histories. Bugs tend to sit at the rules' time limits, so the pauses cluster around those.

use fastrand::Rng;

use super::script::{
    Attempt, Carry, DISK_LAG, Event, GRACE, History, Key, Mishap, Op, RENEW, Request, Sender, Thief,
};
use crate::device::PROOF_LIFE;

/// The longest that the owner leaves between requests while a thief is about, with their delays.
pub(super) const OWNER_PAUSE: u64 = 100_000;
const HOUR: u64 = 3_600_000;

fn pick<T: Copy>(random: &mut Rng, weighted: &[(u32, T)]) -> T {
    let mut left = random.u32(..weighted.iter().map(|(weight, _)| weight).sum::<u32>());
    for &(weight, choice) in weighted {
        match left.checked_sub(weight) {
            Some(rest) => left = rest,
            None => return choice,
        }
    }
    unreachable!("the weights add up")
}

fn up_to(random: &mut Rng, weighted: &[(u32, u64)]) -> u64 {
    let longest = pick(random, weighted);
    random.u64(..=longest)
}

fn pause(random: &mut Rng) -> u64 {
    if random.u8(..3) == 0 {
        let edge = pick(
            random,
            &[(2, 60_000), (3, GRACE), (3, 2 * GRACE), (2, RENEW)],
        );
        let slack = pick(random, &[(1, 10), (1, 1000), (1, 20_000)]);
        return edge - slack + random.u64(..=2 * slack);
    }
    up_to(
        random,
        &[
            (6, 100),
            (8, 5000),
            (8, 70_000),
            (5, GRACE),
            (3, RENEW),
            (1, 5 * HOUR),
        ],
    )
}

fn log_in(random: &mut Rng) -> (&'static str, Key) {
    let user = pick(random, &[(3, "ann"), (1, "bob")]);
    (
        user,
        pick(random, &[(3, Key::Wanted), (1, Key::Unmentioned)]),
    )
}

fn asked(random: &mut Rng) -> Op {
    let (user, key) = log_in(random);
    let ops = [
        (8, Op::LogIn(user, key)),
        (1, Op::LogInFromAfar(user, key)),
        (1, Op::LogOut),
        (3, Op::Replace),
        (2, Op::Regenerate),
        (3, Op::Renew),
        (2, Op::EndOthers),
        (1, Op::Remember),
        (1, Op::Forget),
    ];
    pick(random, &ops)
}

/// A round trip stays under grace, as the manual demands. Only an upload takes longer.
fn request(random: &mut Rng, op: Op, trouble: u32) -> Request {
    let delays = [(12, 5), (6, 300), (2, 5000), (1, GRACE / 4)];
    let mishaps = if op.is_asked() {
        [
            (40, Mishap::None),
            (8, Mishap::DoubleClick(random.u64(60..400))),
            (1, Mishap::ReplyLost),
            (1, Mishap::Aborted(random.u64(..12))),
        ]
    } else {
        [
            (10, Mishap::None),
            (trouble, Mishap::CookiesDropped),
            (trouble, Mishap::ReplyLost),
            (trouble, Mishap::Aborted(random.u64(..12))),
        ]
    };
    Request {
        op,
        up: if op == Op::Upload {
            random.u64(..4 * GRACE)
        } else {
            up_to(random, &delays)
        },
        hold: if op == Op::Read {
            up_to(random, &delays)
        } else {
            up_to(random, &[(6, 0), (3, 30), (1, 400)])
        },
        down: up_to(random, &delays),
        mishap: pick(random, &mishaps),
    }
}

fn plain(op: Op) -> Event {
    Event::Request(Request {
        op,
        up: 0,
        hold: 0,
        down: 0,
        mishap: Mishap::None,
    })
}

fn tabs(random: &mut Rng, after: u64, trouble: u32, events: &mut Vec<(u64, Event)>) {
    for tab in 0..pick(random, &[(40, 1), (14, 2), (6, 4), (1, 20)]) {
        let op = pick(random, &[(24, Op::Read), (16, Op::Write), (1, Op::Upload)]);
        let after = if tab == 0 {
            after
        } else {
            up_to(random, &[(3, 0), (2, 20), (1, 2000)])
        };
        events.push((after, Event::Request(request(random, op, trouble))));
    }
}

/// One browser and the people who share it, on a bad network.
pub fn honest(seed: u64) -> History {
    let random = &mut Rng::with_seed(seed);
    // Each history stresses something else, so that none of these is always rare or always there.
    let trouble = pick(random, &[(1, 0), (2, 1), (1, 5)]);
    let restarts = pick(random, &[(1, 0), (2, 3), (1, 8)]);
    let kills = pick(random, &[(2, 0), (1, 2), (1, 6)]);
    let changes = pick(random, &[(1, 0), (2, 2), (1, 8)]);
    let (user, key) = log_in(random);
    let mut events = vec![(0, plain(Op::LogIn(user, key)))];
    for _ in 0..random.usize(8..36) {
        let after = pause(random);
        let soon = up_to(random, &[(2, 200), (2, DISK_LAG), (1, 2 * GRACE)]);
        match pick(
            random,
            &[(20, 0), (restarts, 1), (kills, 2), (changes, 3), (1, 4)],
        ) {
            0 => tabs(random, after, trouble, &mut events),
            1 => events.push((soon, Event::Restart)),
            2 => events.push((soon, Event::Kill(random.u64(..=DISK_LAG)))),
            3 => {
                let op = asked(random);
                events.push((soon, Event::Request(request(random, op, trouble))));
                if random.bool() {
                    let after = up_to(random, &[(1, 10), (1, 500)]);
                    tabs(random, after, trouble, &mut events);
                }
            }
            _ => events.push((0, Event::CollectGarbage)),
        }
    }
    events.extend([(2 * GRACE, plain(Op::Read)), (1000, plain(Op::Read))]);
    History {
        seed,
        idle: pick(random, &[(1, HOUR / 2), (2, 240 * HOUR)]),
        keeps_id: random.u8(..3) == 0,
        is_bound: false,
        is_batched: false,
        is_browser_login: false,
        hashes: None,
        thief: None,
        events,
    }
}

fn attempt(random: &mut Rng, thief: Thief, copied: Carry) -> Attempt {
    let any = pick(random, &[(1, Carry::Id), (1, Carry::Key), (3, Carry::Both)]);
    let mut attempt = Attempt {
        op: Op::Read,
        carry: Carry::Both,
        back: 0,
        is_disguised: random.bool(),
        poses_as: Sender::OtherBrowser,
    };
    match thief {
        Thief::Polling => attempt.is_disguised = false,
        Thief::LyingLow => attempt.carry = any,
        Thief::TakingTheRenewal => attempt.op = pick(random, &[(4, Op::Read), (1, Op::Renew)]),
        Thief::NeverTakingIt => (attempt.back, attempt.carry) = (usize::MAX, copied),
        Thief::SingleRequests => attempt.carry = Carry::Key,
        Thief::DestroyingEvidence => {
            let ops = [
                (24, Op::Read),
                (3, Op::Replace),
                (3, Op::Regenerate),
                (1, Op::Renew),
                (3, Op::EndOthers),
                (2, Op::Remember),
                (1, Op::Forget),
                (1, Op::LogOut),
                (1, Op::LogIn("mallory", Key::Unmentioned)),
            ];
            attempt.op = pick(random, &ops);
            attempt.carry = any;
            attempt.back = pick(random, &[(8, 0), (1, 1)]);
        }
    }
    attempt
}

/// An owner who stays active, and a thief who copies her cookies once.
pub fn robbed(seed: u64) -> History {
    use Thief::*;
    let random = &mut Rng::with_seed(seed);
    let thief = [
        Polling,
        LyingLow,
        TakingTheRenewal,
        NeverTakingIt,
        SingleRequests,
        DestroyingEvidence,
        DestroyingEvidence,
    ][seed as usize % 7];
    let copied = match thief {
        SingleRequests => Carry::Key,
        _ => pick(random, &[(1, Carry::Id), (1, Carry::Key), (2, Carry::Both)]),
    };
    let key = if copied == Carry::Id && random.bool() {
        Key::Unmentioned
    } else {
        Key::Wanted
    };
    let copied_at = up_to(random, &[(1, 1000), (2, 2 * RENEW)]);
    let end = copied_at + random.u64(2 * RENEW..5 * RENEW);
    let mut timed = vec![
        (0, plain(Op::LogIn("ann", key))),
        (copied_at + 100, Event::Copy(copied)),
    ];
    // Without a key, a restart leaves the thief alone with the session, which nothing can notice.
    let restarts = if key == Key::Wanted {
        pick(random, &[(1, 0), (1, 2)])
    } else {
        0
    };
    let changes = pick(random, &[(2, 0), (1, 1)]);
    let mut now = 100;
    while now < end {
        now += random.u64(OWNER_PAUSE / 10..OWNER_PAUSE - 1000);
        if random.u32(..20) < restarts {
            timed.push((now - 1000, Event::Restart));
        }
        let change = pick(
            random,
            &[
                (2, Op::Replace),
                (1, Op::Regenerate),
                (1, Op::Renew),
                (1, Op::EndOthers),
                (1, Op::LogIn("ann", Key::Unmentioned)),
                (1, Op::LogOut),
            ],
        );
        timed.push((
            now,
            plain(pick(
                random,
                &[(12, Op::Read), (4, Op::Write), (changes, change)],
            )),
        ));
    }
    let longest = if thief == LyingLow {
        2 * RENEW
    } else {
        pick(random, &[(1, 40_000), (2, GRACE)])
    };
    now = copied_at + 100;
    while now < end - longest {
        now += random.u64(1..longest);
        timed.push((now, Event::Theft(attempt(random, thief, copied))));
    }
    timed.sort_by_key(|(at, _)| *at);
    let mut before = 0;
    let events = timed
        .into_iter()
        .map(|(at, event)| (at - std::mem::replace(&mut before, at), event));
    History {
        seed,
        idle: HOUR / 2,
        keeps_id: false,
        is_bound: false,
        is_batched: false,
        is_browser_login: false,
        hashes: None,
        thief: Some(thief),
        events: events.collect(),
    }
}

/// An honest history in a browser that binds its logins.
pub fn bound(seed: u64) -> History {
    History {
        is_bound: true,
        ..honest(seed)
    }
}

/// A thief copies every cookie of a bound browser. In some histories the owner never returns. In
/// others he comes only once his proof has ended, and she must then be as well off as without him.
pub fn bound_and_robbed(seed: u64) -> History {
    let mut history = robbed(seed);
    let (is_late, is_alone) = (seed.is_multiple_of(3), seed % 3 == 1);
    // The binding counts once its first proof has come back.
    history.events.insert(1, (1000, plain(Op::Read)));
    let mut since_copy = None;
    let mut skipped = 0;
    history.events.retain_mut(|(pause, event)| {
        since_copy = since_copy.map(|time| time + *pause);
        let stays = match event {
            Event::Copy(carry) => {
                (*carry, since_copy) = (Carry::Both, Some(0));
                true
            }
            Event::Theft(_) => !is_late || since_copy > Some(PROOF_LIFE + 1000),
            _ => !is_alone || since_copy.is_none(),
        };
        *pause += std::mem::take(&mut skipped);
        skipped = if stays { 0 } else { *pause };
        stays
    });
    History {
        is_bound: true,
        thief: history.thief.filter(|_| !is_late),
        ..history
    }
}

/// A history of any of the other kinds, through the batcher and the hand-over of a busy session.
pub fn batched(seed: u64) -> History {
    let kinds = [
        honest,
        honest,
        honest,
        honest,
        honest,
        robbed,
        bound,
        bound_and_robbed,
    ];
    History {
        is_batched: true,
        ..kinds[seed as usize % kinds.len()](seed)
    }
}

/// An honest history in a browser that hands its cookies to other programs, and goes back in time.
pub fn copied(seed: u64) -> History {
    let mut history = honest(seed);
    let random = &mut Rng::with_seed(!seed);
    for _ in 0..random.usize(1..8) {
        let age = up_to(random, &[(1, 1000), (1, GRACE), (3, HOUR)]);
        let event = pick(
            random,
            &[
                (2, Event::Passenger(age, Op::Read)),
                (1, Event::Passenger(age, Op::Write)),
                (1, Event::GoBack(age)),
            ],
        );
        let place = random.usize(1..history.events.len() - 1);
        history
            .events
            .insert(place, (up_to(random, &[(1, 1000), (1, GRACE)]), event));
    }
    History {
        is_browser_login: true,
        ..history
    }
}

/// A thief who poses as a passenger, or as the owner's own browser, always or by turns.
pub fn posing(seed: u64) -> History {
    let mut history = robbed(seed);
    let random = &mut Rng::with_seed(!seed);
    let [passenger, owner, other] = pick(
        random,
        &[
            (1, [1, 0, 0]),
            (1, [0, 1, 0]),
            (1, [4, 1, 0]),
            (1, [1, 1, 1]),
        ],
    );
    for (_, event) in &mut history.events {
        if let Event::Theft(attempt) = event {
            attempt.poses_as = pick(
                random,
                &[
                    (passenger, Sender::Passenger),
                    (owner, Sender::Owner),
                    (other, Sender::OtherBrowser),
                ],
            );
        }
    }
    History {
        is_browser_login: true,
        ..history
    }
}

/// A history of an app that checks auth hashes, after which every password changes.
pub fn hashed(seed: u64) -> History {
    let kinds = [honest, robbed, bound, copied, batched];
    History {
        hashes: Some(seed.is_multiple_of(2)),
        ..kinds[seed as usize % kinds.len()](seed)
    }
}
