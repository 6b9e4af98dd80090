//! The guard, which stands in front of an app's own save handler.
//!
//! The handler keeps the data under PHP's ID. Our session holds that ID and the login, and is locked only
//! while it is being changed. Races are therefore prevented by the order of steps: our record is changed
//! before the handler writes, and is read again whenever the handler has read something unexpected.
//!
//! | File | Job |
//! | --- | --- |
//! | `settle` | storing what a request has changed in our session |
//! | `adopt` | taking over an ID from before the guard |
//! | `gate` | which ID the handler is given, and whether the app may see what it has read |
//! | `steps` | the answers to PHP's calls |

mod adopt;
mod gate;
pub(super) mod settle;
mod steps;
