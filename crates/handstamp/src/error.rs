//! What can go wrong, sorted by who is at fault.

use handstamp_core::plan::Refusal;
use http::StatusCode;

use crate::{BoxError, ConfigError, CsrfReason, Handle, store::StoreError};

/// A failure of the session manager. No message contains an ID, a remember-me key or a token.
///
/// A handler can return it: it becomes a short reply with its [`status`](Self::status).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    // The request is at fault.
    /// The request has more session IDs than [`Config::max_cookies`](crate::Config::max_cookies) allows.
    #[error("the request has too many session cookies; clear this site's cookies and try again")]
    TooManyCookies,
    /// The request failed the CSRF check.
    #[error("{0}")]
    Csrf(CsrfReason),
    /// The action needs a logged-in user, and the session has none.
    #[error("you are not logged in")]
    NotLoggedIn,
    /// The user is logged in, but a condition of the route's `RequireLogin` refuses her.
    #[error("you are not allowed to do this")]
    Forbidden,
    /// The action needs a recent login with credentials, such as a password.
    #[error("please log in again to confirm that it is you")]
    LoginNotRecent,
    /// The action needs a login that is bound to its device.
    #[error("this needs a browser that can bind your login to your device; log in again with one")]
    NotDeviceBound,
    /// The user already has as many logins as `max_sessions_per_user` allows.
    #[error("this account is logged in on too many devices; log out of one and try again")]
    TooManySessions,
    /// The session ended or was replaced while this request was under way, so its changes were not saved.
    #[error("the session has ended, so the change was not saved")]
    Ended,
    /// The session's data would exceed `max_session_size`, so the change was not saved.
    #[error("the session's data would be {size} bytes, over the limit of {limit}")]
    #[non_exhaustive]
    TooLarge {
        /// The size that the data would have had, in bytes.
        size: usize,
        /// The limit, in bytes.
        limit: usize,
    },

    // The failure is temporary, so trying again may work.
    /// The login is bound to a device, and the request has no current proof of that device. The reply is a
    /// 307 to the same URL, which lets the browser fetch a proof, so return this error unchanged.
    #[error("your browser must confirm your device; try again")]
    ProofNeeded,
    /// The browser reports that it could not reach the server to get a proof of its device.
    #[error("your browser could not confirm your device just now; try again")]
    ProofUnavailable,
    /// Another request held the session's lock for longer than `lock_wait`.
    #[error("the session is busy with another request; try again")]
    LockTimeout,
    /// Too many requests wait for this session's lock already.
    #[error("too many requests are waiting for this session; try again")]
    TooManyWaiters,
    /// The lock's lease ran out, so the change was not saved.
    #[error("the session's lock was lost, so the change was not saved; try again")]
    LockLost,
    /// The store failed.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The app's [`on_restore`](crate::ManagerBuilder::on_restore) or `refill` hook returned an error.
    #[error("the restore hook failed: {0}")]
    Hook(#[source] BoxError),

    // The app or its machine is at fault.
    /// A setting is invalid.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// The MaxMind database cannot be read.
    #[error("cannot read the MaxMind database: {0}")]
    MaxMind(#[source] BoxError),
    /// A value could not be serialized, or deserialized as the requested type. Other keys are not affected.
    #[error("the session value at {key:?} does not fit its type")]
    #[non_exhaustive]
    Value {
        /// The key.
        key: String,
        /// The error from serde. It may quote the value.
        source: BoxError,
    },
    /// A user's name is empty or over 1,024 bytes.
    #[error("a user's name must be 1 to 1024 bytes long")]
    InvalidUser,
    /// Another [`SessionMut`](crate::SessionMut) of the same request holds the lock.
    #[error("this request holds the session's lock already; use that SessionMut, or drop it first")]
    AlreadyLocked,
    /// The change needs a new cookie, but the reply's headers have already been sent.
    #[error("the reply has been sent, so the session cannot be started, replaced or remembered")]
    ReplySent,
    /// An extractor ran on a route that is not behind a `SessionLayer`.
    #[error("this route is not behind a SessionLayer; add the layer after the routes")]
    MissingLayer,
    /// A stored record is damaged, or was written in a newer format. It is left unchanged.
    #[error("cannot read session record {handle}: {source}")]
    #[non_exhaustive]
    Unreadable {
        /// The record's handle.
        handle: Handle,
        /// Whether it is damaged or of a newer format.
        source: BoxError,
    },
    /// The operating system gave no random bytes.
    #[error("no random bytes: {0}")]
    Random(#[source] BoxError),
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::TooManyCookies => Self::TooManyCookies,
            Refusal::TooManyLogins => Self::TooManySessions,
            Refusal::Ended => Self::Ended,
            Refusal::ProofExpired | Refusal::ProofExpiredInUpload | Refusal::ProofOnItsWay => {
                Self::ProofNeeded
            }
            Refusal::ProofUnavailable => Self::ProofUnavailable,
            Refusal::ReplySent => Self::ReplySent,
            Refusal::Unreadable(handle, damage) => Self::unreadable(handle)(damage),
        }
    }
}

impl Error {
    /// The HTTP status of the reply to a request that failed with this error.
    pub fn status(&self) -> StatusCode {
        match self {
            Self::TooManyCookies => StatusCode::BAD_REQUEST,
            Self::NotLoggedIn | Self::LoginNotRecent => StatusCode::UNAUTHORIZED,
            Self::ProofNeeded => StatusCode::TEMPORARY_REDIRECT,
            Self::Csrf(_) | Self::Forbidden | Self::NotDeviceBound | Self::TooManySessions => {
                StatusCode::FORBIDDEN
            }
            Self::Ended => StatusCode::CONFLICT,
            Self::TooLarge { .. } => StatusCode::PAYLOAD_TOO_LARGE,
            Self::LockTimeout
            | Self::TooManyWaiters
            | Self::LockLost
            | Self::ProofUnavailable
            | Self::Store(_)
            | Self::Hook(_) => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        }
    }

    pub(crate) fn unreadable(
        handle: Handle,
    ) -> impl Fn(handstamp_core::format::FormatError) -> Self {
        move |cause| Self::Unreadable {
            handle,
            source: cause.into(),
        }
    }
}
