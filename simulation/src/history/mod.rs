//! Random histories on the real manager, with a virtual clock.
//!
//! An honest history must raise no alarm, lose no write that was answered 200, and log nobody out
//! without an [`Excuse`]. In a history with a thief, he must lose access within the documented bounds.

mod generate;
mod owner;
mod play;
mod script;
mod site;
mod thief;

use std::{collections::BTreeMap, fmt, ops::Range};

pub use generate::{batched, bound, bound_and_robbed, copied, hashed, honest, posing, robbed};
pub use owner::Excuse;
pub use script::{History, Thief};

use self::script::{Event, Mishap, Request};

/// What a batch of histories held.
#[derive(Debug, Default)]
pub struct Tally {
    /// How many were played.
    pub histories: u64,
    /// The requests that reached the site.
    pub requests: u64,
    /// Those for which the user and every acknowledged write were checked.
    pub checked: u64,
    /// How often checking stopped until the next login, by reason.
    pub excuses: BTreeMap<Excuse, u64>,
    /// The owner's requests that were served as those of a bound login.
    pub bound_requests: u64,
    /// The writes after which a lock was handed on.
    pub relayed_writes: u64,
    /// The passengers that were let in.
    pub passengers_in: u64,
    /// The crashes after which the browser had an older ID.
    pub times_gone_back: u64,
    /// The thieves who got in at all.
    pub thieves_in: u64,
    /// Those of them who left an incident.
    pub thieves_reported: u64,
    /// The longest that one was in after the copy, the last restore or the owner's last replacement, in ms.
    pub longest_access: u64,
}

impl Tally {
    /// Adds another batch.
    pub fn add(&mut self, other: Self) {
        self.histories += other.histories;
        self.requests += other.requests;
        self.checked += other.checked;
        self.bound_requests += other.bound_requests;
        self.relayed_writes += other.relayed_writes;
        self.passengers_in += other.passengers_in;
        self.times_gone_back += other.times_gone_back;
        self.thieves_in += other.thieves_in;
        self.thieves_reported += other.thieves_reported;
        self.longest_access = self.longest_access.max(other.longest_access);
        for (excuse, count) in other.excuses {
            *self.excuses.entry(excuse).or_default() += count;
        }
    }
}

/// A history that breaks a promise, shrunk.
pub struct Failure {
    fault: String,
    history: History,
}

impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let History {
            seed,
            idle,
            keeps_id,
            is_bound,
            is_batched,
            is_browser_login,
            hashes,
            thief,
            events,
        } = &self.history;
        writeln!(f, "seed {seed}: {}", self.fault)?;
        writeln!(
            f,
            "idle limit {idle} ms, session cookie on disk: {keeps_id}, bound: {is_bound}, batched: {is_batched}, a browser login: {is_browser_login}, hashes: {hashes:?}, thief: {thief:?}"
        )?;
        let mut now = 0;
        events.iter().try_for_each(|(pause, event)| {
            now += pause;
            writeln!(f, "{now:>10} ms  {event:?}")
        })
    }
}

/// Plays the histories that `generate` makes of these seeds, and stops at the first that fails.
pub fn check(generate: fn(u64) -> History, seeds: Range<u64>) -> Result<Tally, Failure> {
    let mut tally = Tally::default();
    for history in seeds.map(generate) {
        tally.add(play::play(&history).map_err(|fault| shrink(Failure { fault, history }))?);
    }
    Ok(tally)
}

/// Drops and simplifies events for as long as the history still fails.
fn shrink(mut failure: Failure) -> Failure {
    loop {
        let before = failure.history.events.clone();
        for index in (0..before.len()).rev() {
            for step in 0.. {
                let Some(history) = simpler(&failure.history, index, step) else {
                    break;
                };
                if let Err(fault) = play::play(&history) {
                    failure = Failure { fault, history };
                }
            }
        }
        if failure.history.events == before {
            return failure;
        }
    }
}

fn simpler(history: &History, index: usize, step: usize) -> Option<History> {
    let mut history = history.clone();
    let (pause, event) = history.events.get_mut(index)?;
    match (step, event) {
        (0, _) => {
            let pause = history.events.remove(index).0;
            history
                .events
                .get_mut(index)
                .into_iter()
                .for_each(|(next, _)| *next += pause);
        }
        (1, _) => *pause = 0,
        (2, Event::Request(Request { mishap, .. })) => *mishap = Mishap::None,
        (3, Event::Request(Request { up, .. })) => *up = 0,
        (4, Event::Request(Request { hold, .. })) => *hold = 0,
        (5, Event::Request(Request { down, .. })) => *down = 0,
        _ => return None,
    }
    Some(history)
}
