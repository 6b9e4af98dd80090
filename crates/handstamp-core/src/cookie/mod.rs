//! Cookies: their options, reading them from requests, and clearing away planted ones.

mod dated;
mod header;
mod options;
mod planted;
mod widening;

pub use dated::dated;
pub(crate) use dated::undated;
pub(crate) use header::own_values;
#[cfg(feature = "proxy")]
pub(crate) use header::pairs;
pub use header::{values, values_in};
pub use options::{CookieOptions, SameSite};
pub use planted::expire_planted;
pub use widening::{Widening, expire_narrower};

use crate::error::ConfigError;

/// The session cookie and the remember-me cookie, named and checked.
pub(crate) fn ours(
    mut session: CookieOptions,
    insecure_http: bool,
) -> Result<(CookieOptions, CookieOptions), ConfigError> {
    if insecure_http {
        session = session.with_secure(false);
    }
    let name = format!("{}-remember", session.name());
    let remember = session.clone().with_name(name).with_http_only(true);
    session.check()?;
    remember.check()?;
    Ok((session, remember))
}
