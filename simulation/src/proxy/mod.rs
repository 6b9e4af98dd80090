//! Random histories of an app behind two proxies that share a store. They run on the door that the proxy uses.
//!
//! An app's races are its own, so no history asks who is logged in. Each cookie in a jar knows the value that the app
//! gave it, and the app must get exactly those values from an honest client, and after the bounds none from a thief.
//!
//! | File | Job |
//! | --- | --- |
//! | `app` | the ways in which apps use cookies |
//! | `jar` | a client's cookies |
//! | `world` | the proxies, and one request's way through them |
//! | `honest`, `robbed` | what happens in a history |

mod app;
mod honest;
mod jar;
mod robbed;
mod world;

use std::ops::Range;

use crate::apps::{Failure, Tally, play_each};

/// Plays the histories of these seeds, and stops at the first that fails.
pub fn check(is_robbed: bool, seeds: Range<u64>) -> Result<Tally, Failure> {
    play_each(seeds, async |seed| {
        let world = world::World::new(seed).await;
        let result = if is_robbed {
            world.robbed().await
        } else {
            world.honest().await
        };
        result.map_err(|fault| format!("{fault}\n{}", world.trace()))?;
        Ok(world.tally.take())
    })
}
