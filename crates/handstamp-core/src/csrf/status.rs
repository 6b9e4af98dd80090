//! What the CSRF check makes of a request.

use std::fmt;

/// Why a request failed the CSRF check.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum CsrfReason {
    /// `Sec-Fetch-Site` says that another origin started it.
    CrossSite,
    /// `Origin` is not the app's own origin.
    ForeignOrigin,
    /// The request needed a token, and none was found. A body is searched only up to
    /// [`Csrf::scan_limit`](super::Csrf::scan_limit).
    TokenMissing,
    /// The token does not belong to this session, or is of the wrong [`TokenKind`](super::TokenKind).
    TokenInvalid,
    /// The token is older than [`Csrf::token_life`](super::Csrf::token_life).
    TokenExpired,
    /// The request has a token, but no session to check it against.
    NoSession,
}

impl CsrfReason {
    /// A stable word for logs and scripts, such as `"token_expired"`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::CrossSite => "cross_site",
            Self::ForeignOrigin => "foreign_origin",
            Self::TokenMissing => "token_missing",
            Self::TokenInvalid => "token_invalid",
            Self::TokenExpired => "token_expired",
            Self::NoSession => "no_session",
        }
    }
}

/// Says, for the visitor, what happened and what to do.
impl fmt::Display for CsrfReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::CrossSite | Self::ForeignOrigin => {
                "This request came from another site, so it was not carried out. Open this site \
                 directly and try again."
            }
            Self::TokenMissing | Self::TokenInvalid => {
                "This request could not be verified, so it was not carried out. Go back, reload \
                 the page and try again."
            }
            Self::TokenExpired | Self::NoSession => {
                "The page has expired, so this request was not carried out. Go back, reload the \
                 page and try again."
            }
        })
    }
}

/// The result of the CSRF check for one request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum CsrfStatus {
    /// It was not checked: its method or route is not protected.
    Disabled,
    /// It passed.
    Valid,
    /// It failed.
    Invalid(CsrfReason),
}
