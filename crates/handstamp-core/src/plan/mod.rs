//! How the manager and the rules talk. The manager brings an [`Intent`] and the [`Facts`] that it
//! has. The rules answer with a [`Plan`], or with a [`Need`] for one more fact.
//!
//! Whoever carries a plan out takes its steps in order. If an update finds that its record has
//! changed, the remaining steps are dropped, and the same intent is decided again on the new facts.

mod facts;
mod intent;
#[cfg(feature = "proxy")]
mod sealed;
mod step;

pub use facts::{Caller, Consent, Entry, Facts, Need, Phase, Randomness};
pub use intent::{
    Activity, AppIntent, Change, Cookies, Extent, Fate, Held, Intent, Outgoing, Remember, Renew,
    Replace, Reply, Save, Scope, Source, Sweep, Tombstone, User,
};
#[cfg(feature = "proxy")]
pub use sealed::{Brought, Forgery, News, SealedIntent};
pub use step::{Fence, Notice, Plan, Pointer, Refusal, Retention, Step, Then, Turn, Update};

/// What the rules answer.
pub type Decision = Result<Plan, Need>;
