//! One request, translated between PHP and the door. The rules for its sessions are in core's `rules::app_id`.
//! Each file uses only those before it here:
//!
//! | File | Job |
//! | --- | --- |
//! | `body`, `incoming`, `calls` | the request, as the door takes it, and why PHP calls |
//! | `headers`, `php_cookie`, `compression`, `output` | the reply, as the script has made it |
//! | `files`, `host` | what the rules need of PHP |
//! | `upload` | the session that PHP opens to note an upload's progress |
//! | `cookies` | keeping our cookie and PHP's in step |
//! | `state` | all of the above, and what a failure does to it |
//! | `admit` | the CSRF check of each session |
//! | `user_key` | what the report is told of `handstamp.user_key` |
//! | `binding` | the requests of device binding |
//! | `start`, `steps`, `reply`, `functions` | the answers to PHP's calls |
//! | `routine` | the short way round most of that |

mod admit;
mod binding;
pub(crate) mod body;
mod calls;
mod compression;
mod cookies;
mod files;
mod functions;
mod headers;
mod host;
mod incoming;
mod output;
mod php_cookie;
mod reply;
mod routine;
mod start;
mod state;
mod steps;
mod upload;
mod user_key;

pub(crate) use calls::{Collection, Destruction, Maker, OldSession, Opening};
pub(crate) use reply::Release;
pub(crate) use state::{Request, Stage};
