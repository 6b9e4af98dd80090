//! One request. Each file uses only those before it here:
//!
//! | File | Job |
//! | --- | --- |
//! | `body`, `incoming`, `causes` | the request, as the pipeline takes it, and why PHP calls |
//! | `headers`, `php_cookie`, `output` | the reply, as the script has made it |
//! | `part`, `aside`, `derived`, `guarded`, `slot` | one session, and what PHP keeps in it |
//! | `adopt`, `start` | which session an ID leads to |
//! | `upload` | the session that PHP opens to note an upload's progress |
//! | `cookies` | keeping our cookie and PHP's in step |
//! | `state` | all of the above, and what a failure does to it |
//! | `admit` | the CSRF check of each session |
//! | `guard` | the same for an app that has a save handler of its own |
//! | `binding` | the requests of device binding |
//! | `handler`, `reply`, `functions` | the answers to PHP's calls |

mod admit;
mod adopt;
mod aside;
mod binding;
pub(crate) mod body;
mod causes;
mod cookies;
mod derived;
mod functions;
mod guard;
mod guarded;
mod handler;
mod headers;
mod incoming;
mod output;
mod part;
mod php_cookie;
mod reply;
mod slot;
mod start;
mod state;
mod upload;

pub(crate) use causes::{Collection, Destruction, OldSession};
pub(crate) use reply::Release;
pub(crate) use start::{Access, IdSource, Maker};
pub(crate) use state::{Request, Stage};
