//! Every history of a small world, by stateright: one browser with two tabs, one thief, and three
//! generations of the ID or the key.
//!
//! Time moves in ticks of one settling time. Grace is two ticks, the renewal interval is six, and a
//! round trip spans at most one. Opening a session and making its reply are separate steps, so
//! requests interleave between them; single store steps interleave only in [`history`](crate::history).

mod ageing;
mod model;

use stateright::{Checker, HasDiscoveries, Model};

use self::model::Search;

/// One model to search: which credential changes, and whether there is a thief.
#[derive(Clone, Copy)]
pub struct World {
    /// For reports.
    pub name: &'static str,
    credential: Credential,
    company: Company,
}

#[derive(Clone, Copy, PartialEq)]
enum Credential {
    /// The ID is renewed, and its cookie is written to disk.
    Id,
    /// The session is replaced once by the owner, and once by the thief.
    ReplacedId,
    /// The browser restarts, and has only its key.
    Key,
}

#[derive(Clone, Copy, PartialEq)]
enum Company {
    /// Replies get lost, and the browser pauses and is killed.
    Alone,
    /// The owner makes a request in every tick.
    Thief,
}

/// Every model that the search covers.
pub const WORLDS: [World; 6] = [
    World {
        name: "IDs, honest",
        credential: Credential::Id,
        company: Company::Alone,
    },
    World {
        name: "IDs, with a thief",
        credential: Credential::Id,
        company: Company::Thief,
    },
    World {
        name: "replacements, honest",
        credential: Credential::ReplacedId,
        company: Company::Alone,
    },
    World {
        name: "replacements, with a thief",
        credential: Credential::ReplacedId,
        company: Company::Thief,
    },
    World {
        name: "keys, honest",
        credential: Credential::Key,
        company: Company::Alone,
    },
    World {
        name: "keys, with a thief",
        credential: Credential::Key,
        company: Company::Thief,
    },
];

impl World {
    /// Counts its states, or describes a short history that breaks a promise.
    pub fn explore(&self) -> Result<usize, String> {
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        let checker = Search::new(*self).checker().threads(threads);
        let checker = checker
            .finish_when(HasDiscoveries::AnyFailures)
            .spawn_bfs()
            .join();
        let mut discoveries = checker.discoveries();
        let has_reached_goal = discoveries.remove(model::GOAL).is_some();
        match discoveries.into_iter().next() {
            Some((promise, path)) => Err(format!(
                "{}: not so that {promise}: {:?}",
                self.name,
                path.into_actions()
            )),
            None if !has_reached_goal => Err(format!("{}: not so that {}", self.name, model::GOAL)),
            None => Ok(checker.unique_state_count()),
        }
    }
}
