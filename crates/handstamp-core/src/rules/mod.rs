//! The security rules, one to a file. Read them in this order.
//!
//! | File | Decides |
//! | --- | --- |
//! | `../lifecycle.rs` | how a credential goes from offered to seen to kept |
//! | `verdict.rs` | what an ID or a key is worth |
//! | `open.rs` | which session a request has |
//! | `arrival.rs`, `activity.rs`, `key_use.rs` | what the arrival of a working ID proves |
//! | `restore.rs`, `spend.rs` | what a remember-me key opens, and when it is spent |
//! | `renewal.rs`, `reply.rs` | when an ID changes, and what a reply may carry |
//! | `write.rs`, `replace.rs`, `rivals.rs` | which changes are stored, and in which session |
//! | `remember.rs`, `given_up.rs` | when keys are issued and withdrawn, and what ends with a cookie |
//! | `evidence.rs`, `went_back.rs`, `unclaimed_key.rs`, `theft.rs`, `incidents.rs` | who is accused, and what follows |
//! | `assumed.rs`, `logins.rs`, `devices.rs`, `logout.rs`, `ending.rs`, `halt.rs`, `cap.rs` | what a login is, and what ends with it |
//! | `auth_hash.rs` | what a change of password ends |
//! | `binding.rs`, `refresh/` | when a login is bound to a device, and who gets a proof |
//! | `retention.rs` | how long records stay, and which make way in a full store |
//! | `csrf.rs`, `redirect.rs`, `next.rs` | which requests are forged, and where a redirect may lead |
//! | `watch.rs` | what watch mode lets go on |
//! | `app_id/` | the same for a session that an app knows by an ID of its own, as in PHP |
//! | `sealed/` | the same for an app behind the proxy, whose own cookies are sealed |

pub mod activity;
pub mod app_id;
pub mod arrival;
mod assumed;
pub mod auth_hash;
pub mod binding;
mod cap;
pub mod csrf;
pub mod devices;
pub mod ending;
mod evidence;
mod given_up;
mod halt;
pub mod incidents;
mod key_use;
mod logins;
mod logout;
pub mod next;
mod open;
pub mod redirect;
#[cfg(feature = "device-binding")]
pub mod refresh;
mod remember;
mod renewal;
mod replace;
pub mod reply;
mod restore;
pub mod retention;
mod rivals;
pub mod sealed;
mod spend;
mod theft;
mod unclaimed_key;
pub mod verdict;
mod watch;
mod went_back;
pub mod write;

use crate::plan::{Decision, Facts, Intent};

/// Decides what to do about an intent.
pub fn decide(intent: &Intent, facts: &Facts) -> Decision {
    match intent {
        Intent::Open(activity) => open::open(*activity, facts),
        Intent::Restore(why) => restore::restore(*why, facts),
        Intent::Touch(held) => activity::touch(held, facts),
        Intent::RefuseWrite(handle) => write::refuse(*handle, facts),
        Intent::Save(save) => Ok(replace::begin(save, facts)),
        Intent::SaveWeighed(save) => replace::save(save, facts),
        Intent::WeighKeys => evidence::weigh_keys(facts),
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
