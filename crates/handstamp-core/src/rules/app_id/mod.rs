//! The rules for a session that an app knows by an ID of its own, the *app ID*, as PHP's apps do.
//!
//! That ID opens nothing. One of our sessions *owns* it, and our cookie decides. ARCHITECTURE.md has these rules as
//! two tables. Read the files in this order.
//!
//! | File | Decides |
//! | --- | --- |
//! | `payload.rs`, `shape.rs`, `state.rs` | nothing: they hold what is stored, what an ID looks like, and what a request knows |
//! | `owner.rs` | which session owns an ID, and for how long |
//! | `adoption.rs` | which IDs from before Handstamp get a session |
//! | `start.rs`, `by_id.rs`, `alone.rs` | which ID the app is given |
//! | `verdict.rs` | whether it may see that ID's data |
//! | `user.rs`, `late.rs` | what a change of the user in that data means |
//! | `access.rs` | what is written, what is destroyed, and what the reply carries |
//! | `regenerate.rs` | what becomes of the session when its ID changes |

pub mod access;
pub mod adoption;
mod alone;
mod by_id;
pub mod late;
pub mod owner;
pub mod payload;
pub mod regenerate;
pub mod shape;
pub mod start;
pub mod state;
pub mod user;
pub mod verdict;

use crate::plan::{AppIntent, Decision, Facts};

pub(super) fn decide(intent: &AppIntent, facts: &Facts) -> Decision {
    match intent {
        AppIntent::Name(name, session) => owner::give(*name, *session, facts),
        AppIntent::NameIfFree(name, session) => owner::give_if_free(*name, *session, facts),
        AppIntent::Pass(id) => adoption::pass(id, facts),
        AppIntent::Mark(id, until) => adoption::mark(id, *until, facts),
        AppIntent::Adopt(id, key, held) => adoption::confirm(id, key, held, facts),
        AppIntent::Join(held) => adoption::join(held, facts),
        AppIntent::Bar(user) => adoption::bar(user.as_deref(), facts),
    }
}
