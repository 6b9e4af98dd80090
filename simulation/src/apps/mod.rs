//! Random histories of two PHP apps on one store, with our handler or under the guard.
//!
//! The apps run on the door that the extension uses, and only PHP itself is a model. A history is a series of rounds.
//! In each, one browser does something while its other tabs, some attackers and an operator act at the same time.
//!
//! | File | Job |
//! | --- | --- |
//! | `site` | the settings of a history, our store, and what the apps keep themselves |
//! | `php` | PHP's session functions, and the extension's C |
//! | `page` | the apps' scripts |
//! | `world` | the browsers, and what each must and must not see |
//! | `round`, `attack` | what happens in a history |

mod attack;
mod page;
mod php;
mod round;
mod site;
mod world;

use std::{collections::BTreeMap, fmt, ops::Range};

pub use handstamp_core::rules::app_id::state::Protocol;

/// How often each thing was done or checked.
#[derive(Debug, Default)]
pub struct Tally(pub BTreeMap<&'static str, u64>);

impl Tally {
    /// Adds another batch.
    pub fn add(&mut self, other: Self) {
        for (what, count) in other.0 {
            *self.0.entry(what).or_default() += count;
        }
    }
}

/// A history that breaks a promise, with all that happened in it.
pub struct Failure(pub(crate) String);

impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Plays the histories of these seeds, and stops at the first that fails.
pub fn check(protocol: Protocol, seeds: Range<u64>) -> Result<Tally, Failure> {
    play_each(seeds, async |seed| {
        let mut world = world::World::new(protocol, seed).await;
        let result = world.play().await;
        result.map_err(|fault| format!("{fault}\n{}", world.trace()))?;
        Ok(world.tally.take())
    })
}

/// Gives each seed's history a paused clock of its own, and adds up their tallies.
pub(crate) fn play_each(
    seeds: Range<u64>,
    play: impl AsyncFn(u64) -> Result<Tally, String>,
) -> Result<Tally, Failure> {
    let mut tally = Tally::default();
    for seed in seeds {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .build();
        let played = (runtime.unwrap().block_on(play(seed)))
            .map_err(|fault| Failure(format!("seed {seed}: {fault}")));
        tally.add(played?);
    }
    Ok(tally)
}
