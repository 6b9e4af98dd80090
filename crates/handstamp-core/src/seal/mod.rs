//! The proxy's cookies, as values: how an app's are sealed, and what travels beside them. The rules are in
//! [`rules::sealed`](super::rules).
//!
//! | File | Job |
//! | --- | --- |
//! | `keys` | the keys that the proxies of one store share |
//! | `birth` | what a session's first cookies say of it, before it is stored |
//! | `envelope`, `radix` | the format of a seal |
//! | `line` | reading and writing an app's `Set-Cookie` |
//! | `marks` | the cookies that marks travel in |
//! | `jar` | what a request's `Cookie` header holds |
//! | `sign` | what may be a login or a logout |
//! | `options` | which cookies are guarded |

mod birth;
mod envelope;
mod jar;
mod keys;
mod line;
mod marks;
mod options;
mod radix;
pub mod sign;

pub use birth::{Birth, First};
pub use envelope::Seal;
pub use jar::{Jar, ShownSeals};
pub use keys::{Key, Keys};
pub use line::{Attributes, Line};
pub(crate) use line::{date, split_pair};

pub use options::{Options, Treatment};

use crate::credential::Locator;

/// What the rules have made of a request's seals.
#[derive(Debug, Clone, Default)]
pub struct Grant {
    /// The sessions whose seals it may use.
    pub open: Vec<Locator>,
    /// The sessions that are alive, and whose cookies its reply must leave alone although it cannot use them.
    pub spared: Vec<Locator>,
    /// What its reply's cookies are sealed for. `None` starts a new session.
    pub own: Option<Locator>,
    /// Whether it has failed the CSRF check, and is the one POST that a redirect has led us to expect.
    pub is_expected: bool,
}
