//! What can go wrong, sorted by who is at fault.

use handstamp_core::plan::Refusal;
use http::StatusCode;

use crate::{BoxError, ConfigError, CsrfReason, Handle, store::StoreError};

/// A failure of the session manager. No message holds an ID, a key or a token.
///
/// A handler can return it: it becomes a short reply with its [`status`](Self::status).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    // The request.
    /// The request came with more IDs than are judged.
    #[error("the request has too many session cookies; clear this site's cookies and try again")]
    TooManyCookies,
    /// The request failed the CSRF check.
    #[error("{0}")]
    Csrf(CsrfReason),
    /// This needs a user, and the session has none.
    #[error("you are not logged in")]
    NotLoggedIn,
    /// The user is logged in, and the app's guard does not let her in.
    #[error("you are not allowed to do this")]
    Forbidden,
    /// This needs a recent login with credentials.
    #[error("please log in again to confirm that it is you")]
    LoginNotRecent,
    /// This needs a login that is bound to its device.
    #[error("this needs a browser that can bind your login to your device; log in again with one")]
    NotDeviceBound,
    /// The user has as many logins as the cap allows.
    #[error("this account is logged in on too many devices; log out of one and try again")]
    TooManySessions,
    /// The session ended or was replaced while this request was under way, so its changes were not saved.
    #[error("the session has ended, so the change was not saved")]
    Ended,
    /// The data is over the limit, so the change was not saved.
    #[error("the session's data would be {size} bytes, over the limit of {limit}")]
    #[non_exhaustive]
    TooLarge {
        /// The size that it would have had.
        size: usize,
        /// The limit.
        limit: usize,
    },

    // The moment: trying again may work.
    /// The request has no fresh proof of its device, and the browser can get one. The reply is a 307 to
    /// the same URL, so return this error as it is.
    #[error("your browser must confirm your device; try again")]
    ProofNeeded,
    /// The browser says that it could not reach us to prove its device.
    #[error("your browser could not confirm your device just now; try again")]
    ProofUnavailable,
    /// Another request held the lock for all of the wait.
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
    /// The app's hook could not say whether a user may be restored.
    #[error("the restore hook failed: {0}")]
    Hook(#[source] BoxError),

    // The app, or its machine.
    /// A setting cannot work.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// The MaxMind database cannot be read.
    #[error("cannot read the MaxMind database: {0}")]
    MaxMind(#[source] BoxError),
    /// The value at a key does not fit its type. Other keys are not affected.
    #[error("the session value at {key:?} does not fit its type")]
    #[non_exhaustive]
    Value {
        /// The key.
        key: String,
        /// What serde said. It may quote the value.
        source: BoxError,
    },
    /// A user's name is empty or over 1,024 bytes.
    #[error("a user's name must be 1 to 1024 bytes long")]
    InvalidUser,
    /// This request holds the lock already, or did so for all of the wait.
    #[error("this request holds the session's lock already; use that SessionMut, or drop it first")]
    AlreadyLocked,
    /// The change needs a new cookie, and the reply has left.
    #[error("the reply has been sent, so the session cannot be started, replaced or remembered")]
    ReplySent,
    /// An extractor ran outside the layer.
    #[error("this route is not behind a SessionLayer; add the layer after the routes")]
    MissingLayer,
    /// A record is damaged or of a newer format. It is left as it is.
    #[error("cannot read session record {handle}: {source}")]
    #[non_exhaustive]
    Unreadable {
        /// The record.
        handle: Handle,
        /// Which of the two.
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
    /// The HTTP status for a request that failed so.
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
