//! The security rules, one to a file. Read the folders in this order, after `credential/lifecycle.rs`, which takes a
//! credential from offered to seen to kept.
//!
//! | Folder | Decides |
//! | --- | --- |
//! | `credentials` | what an ID or a key is worth, which session a request has, and what its reply may carry |
//! | `sessions` | which changes are stored, in which session, and for how long |
//! | `keys` | when a remember-me key is issued, spent and withdrawn, and what it opens |
//! | `logins` | which records make up a login, and how many logins a user may have |
//! | `endings` | what ends at a logout or a revocation |
//! | `theft` | who is accused, and what follows |
//! | `binding` | when a login is bound to a device, and who gets a proof |
//! | `csrf` | which requests are forged, and where a redirect may lead |
//! | `routine.rs` | which requests need none of the above |
//! | `earlier_releases.rs` | what only the records of earlier releases need |
//! | `watch.rs` | what watch mode lets go on |
//! | `app_id` | the same for a session that an app knows by an ID of its own, as in PHP |
//! | `sealed` | the same for an app behind the proxy, whose own cookies are sealed |

pub mod app_id;
pub mod binding;
pub mod credentials;
pub mod csrf;
mod earlier_releases;
pub mod endings;
mod keys;
pub mod logins;
pub mod routine;
pub mod sealed;
pub mod sessions;
pub mod theft;
mod watch;

use self::{
    credentials::{open, reply},
    endings::{ending, halt, logout},
    keys::{remember, restore},
    logins::auth_hash,
    sessions::{activity, replace, write},
    theft::{evidence, incidents},
};
use crate::plan::{Decision, Facts, Intent};

/// Decides what to do about an intent.
pub fn decide(intent: &Intent, facts: &Facts) -> Decision {
    match intent {
        Intent::Open(activity) => open::open(*activity, facts),
        Intent::Restore(why) => restore::restore(*why, facts),
        Intent::Touch(held) => activity::touch(held, facts),
        Intent::RefuseWrite(handle) => write::refuse(*handle, facts),
        Intent::Save(save) => Ok(replace::begin(save, facts)),
        Intent::SaveChecked(save) => replace::save(save, facts),
        Intent::CheckKeysForTheft => evidence::check_keys(facts),
        Intent::Reply(reply) => reply::id(reply, facts),
        Intent::ReplyKey(reply) => reply::key(&reply.held, &reply.cookies.key, facts),
        Intent::Limit(key, limits) => remember::limit(*key, *limits, facts),
        Intent::GiveDigest(key, digest) => auth_hash::give_to_key(*key, digest, facts),
        Intent::AuthHashDiffers(session) => auth_hash::differs(*session, facts),
        Intent::LogOut(session, tombstone) => logout::log_out(*session, *tombstone, facts),
        Intent::EndOthers(user, session) => logout::end_others(user, session.as_ref(), facts),
        Intent::RevokeAll(user) => Ok(logout::revoke_all(user)),
        Intent::App(intent) => app_id::decide(intent, facts),
        #[cfg(feature = "proxy")]
        Intent::Sealed(intent) => sealed::decide(intent, facts),
        Intent::Revoke(handle, user) => logout::revoke(*handle, user.as_deref(), facts),
        Intent::Sweep(sweep) => ending::sweep(sweep, facts),
        Intent::End(handle, fate) => ending::end(*handle, *fate, facts),
        Intent::Halt(login) => halt::halt(*login, facts),
        Intent::PruneIncidents => incidents::prune(facts),
    }
}
