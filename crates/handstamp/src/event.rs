//! What the manager reports, through `tracing`, `metrics` and the app's hook.

use handstamp_core::report::cause::{Cause, Front};

use crate::{CsrfReason, Handle, Incident, store::StoreError};

/// Something that an app may want to log, count or tell a user about. It never contains a session ID.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Event {
    /// A request came with an ID that matches no session. This is not a sign of theft.
    #[non_exhaustive]
    UnknownId {},
    /// An old ID or remember-me key was used after its grace period, and was refused.
    #[non_exhaustive]
    ObsoleteId {
        /// The handle of the session or the remember-me key.
        handle: Handle,
    },
    /// Two parties were using the same session or remember-me key. The event is raised once for each
    /// incident, by the process that stored it.
    #[non_exhaustive]
    Theft {
        /// The evidence, which has also been saved in the store.
        incident: Incident,
    },
    /// A request came with valid cookies for different sessions, so none of them was opened.
    #[non_exhaustive]
    ConflictingCookies {
        /// The handles of those sessions.
        handles: Vec<Handle>,
    },
    /// A new ID or remember-me key was sent again and again, and never came back. Something between
    /// the app and the browser may be dropping `Set-Cookie`, and a copied cookie then goes unnoticed.
    /// The user stays logged in. It is raised once for each renewal.
    #[non_exhaustive]
    CookieNotReturned {
        /// The handle of the session or the remember-me key.
        handle: Handle,
    },
    /// A login became bound: its browser proved for the first time that it holds the device key.
    #[non_exhaustive]
    DeviceBound {
        /// The session or the remember-me key that came with the proof.
        handle: Handle,
    },
    /// A cookie of a bound login came without a proof of the device, and was not accepted. The cookie may
    /// be a copy, or the browser may have lost its device key. The login has not been ended.
    #[non_exhaustive]
    ProofMissing {
        /// The session or the remember-me key.
        handle: Handle,
    },
    /// A registration of a device's key, or a request for a proof, was refused.
    #[non_exhaustive]
    BindingRefused {
        /// `token`, `signature`, `challenge` or `not_offered`.
        reason: &'static str,
    },
    /// A request timed out waiting for a session's lock, or too many others were already waiting.
    #[non_exhaustive]
    LockTimeout {
        /// The session.
        handle: Handle,
    },
    /// A store call failed, or a record could not be read.
    #[non_exhaustive]
    StoreError {
        /// The failure.
        error: StoreError,
    },
    /// A request failed the CSRF check.
    #[non_exhaustive]
    CsrfFailure {
        /// Why the check failed.
        reason: CsrfReason,
    },
}

impl Event {
    /// A stable name for logs and scripts, such as `"obsolete_id"`.
    pub fn name(&self) -> &'static str {
        match self {
            Self::UnknownId {} => "unknown_id",
            Self::ObsoleteId { .. } => "obsolete_id",
            Self::Theft { .. } => "theft",
            Self::ConflictingCookies { .. } => "conflicting_cookies",
            Self::CookieNotReturned { .. } => "cookie_not_returned",
            Self::DeviceBound { .. } => "device_bound",
            Self::ProofMissing { .. } => "proof_missing",
            Self::BindingRefused { .. } => "binding_refused",
            Self::LockTimeout { .. } => "lock_timeout",
            Self::StoreError { .. } => "store_error",
            Self::CsrfFailure { .. } => "csrf_failure",
        }
    }

    pub(crate) fn cause(&self) -> Option<Cause> {
        Some(match self {
            Self::Theft { .. } => Cause::Theft,
            Self::ConflictingCookies { .. } => Cause::ConflictingCookies,
            Self::CookieNotReturned { .. } => Cause::CookieNotReturned,
            Self::ProofMissing { .. } => Cause::ProofMissing,
            _ => return None,
        })
    }

    /// Counts the event in the metrics, and logs it.
    pub(crate) fn record(&self, path: Option<&str>, cause: Option<Cause>, front: Front) {
        let event = self.name();
        metrics::counter!("handstamp_events_total", "event" => event).increment(1);
        let (what, remedy) = cause
            .map(|it| (it.what(), it.remedy(front)))
            .unwrap_or_default();
        match self {
            // Anyone can send these, so they must not fill a log.
            Self::UnknownId {} => tracing::debug!(event, path, "an unknown session ID was ignored"),
            // The theft has a line of its own.
            Self::ObsoleteId { handle } if cause == Some(Cause::Theft) => {
                tracing::warn!(event, path, %handle, "an obsolete ID was refused")
            }
            Self::ObsoleteId { handle }
            | Self::CookieNotReturned { handle }
            | Self::ProofMissing { handle } => {
                tracing::warn!(event, path, %handle, "{what}; {remedy}")
            }
            Self::Theft { incident } => tracing::warn!(
                event,
                path,
                incident = %incident.handle(),
                reason = incident.reason().as_str(),
                user = incident.user(),
                "{what}; {remedy}"
            ),
            Self::ConflictingCookies { handles } => {
                let handles: Vec<_> = handles.iter().map(Handle::to_string).collect();
                tracing::warn!(event, path, handles = %handles.join(","), "{what}; {remedy}")
            }
            Self::DeviceBound { handle } => {
                tracing::info!(event, path, %handle, "a login is bound to its device")
            }
            Self::BindingRefused { reason } => tracing::info!(
                event,
                path,
                reason,
                "a device's key or signature was refused"
            ),
            // The request that fails on one of these logs its path and the remedy.
            Self::LockTimeout { handle } => {
                tracing::warn!(event, %handle, "a session's lock stayed taken")
            }
            Self::StoreError { error } => {
                tracing::error!(event, %error, "the session store failed")
            }
            // The check logs this itself, with the request's origin.
            Self::CsrfFailure { .. } => {}
        }
    }
}
