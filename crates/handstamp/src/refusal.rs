//! The reply and the log line for a request that fails.

use handstamp_core::{
    header::members,
    report::cause::{Cause, Front},
};
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};

use crate::Error;

/// The format of an error reply's body.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Form {
    Text,
    Json,
}

impl Form {
    /// Chooses JSON if `Accept` lists `application/json` or a type that ends in `+json`.
    pub(crate) fn accepted<'a>(accept: impl IntoIterator<Item = &'a HeaderValue>) -> Self {
        let mut types =
            members(accept).filter_map(|member| member.split(|&byte| byte == b';').next());
        let is_json = |media: &[u8]| {
            let media = media.trim_ascii().to_ascii_lowercase();
            media == b"application/json" || media.ends_with(b"+json")
        };
        if types.any(is_json) {
            Self::Json
        } else {
            Self::Text
        }
    }
}

impl Error {
    /// Logs the error, and returns the reply for the request with these headers. The reply leaves out
    /// details that only the operator should see, and is JSON if the `Accept` header asks for that.
    pub fn reply(&self, request: &HeaderMap) -> Response<String> {
        self.log(None, Front::Rust);
        self.render(Form::accepted(request.get_all(header::ACCEPT)))
    }

    /// Like [`reply`](Self::reply), but the log line also names the request's path, and PHP's settings.
    #[cfg(feature = "internal")]
    #[doc(hidden)]
    pub fn reply_to(&self, request: &http::request::Parts) -> Response<String> {
        self.log(Some(request.uri.path()), Front::Php);
        self.render(Form::accepted(request.headers.get_all(header::ACCEPT)))
    }

    /// What the report counts it as. The rest are the app's own doing, or have been counted by the CSRF check.
    pub(crate) fn cause(&self) -> Option<Cause> {
        Some(match self {
            Self::TooManyCookies => Cause::TooManyCookies,
            Self::TooManySessions => Cause::Cap,
            Self::Ended => Cause::Ended,
            Self::TooLarge { .. } => Cause::TooLarge,
            Self::LockTimeout | Self::AlreadyLocked => Cause::LockTimeout,
            Self::TooManyWaiters => Cause::TooManyWaiters,
            Self::LockLost => Cause::LockLost,
            Self::Store(_) => Cause::StoreError,
            Self::ProofUnavailable => Cause::ProofUnavailable,
            _ => return None,
        })
    }

    /// A stable word for clients.
    fn reason(&self) -> &'static str {
        match self {
            Self::NotLoggedIn => "not_logged_in",
            Self::LoginNotRecent => "login_not_recent",
            Self::Forbidden => "forbidden",
            Self::NotDeviceBound => "not_device_bound",
            Self::ProofNeeded => "proof_needed",
            _ => self.cause().map_or("internal", Cause::name),
        }
    }

    /// Advice for the operator's log, which usually names a setting.
    fn remedy(&self, front: Front) -> Option<&'static str> {
        Some(match (self, front) {
            (Self::NotLoggedIn, Front::Rust) => {
                "the layer RequireLogin can send browsers to a login page"
            }
            (Self::LoginNotRecent, _) => {
                "RecentLogin or require_recent_login sets how recent it must be"
            }
            (Self::Forbidden, _) => "the predicate of this route's RequireLogin decides",
            (Self::Hook(_), _) => "the hook is that of ManagerBuilder::on_restore or refill",
            _ => self.cause()?.remedy(front),
        })
    }

    pub(crate) fn log(&self, path: Option<&str>, front: Front) {
        let remedy = self.remedy(front);
        let is_ours = self.status().is_server_error() || matches!(self, Self::TooLarge { .. });
        match self {
            // The CSRF check has already logged it.
            Self::Csrf(_) => {}
            // These happen in normal use, so they are logged only at debug level.
            Self::NotLoggedIn
            | Self::LoginNotRecent
            | Self::Forbidden
            | Self::NotDeviceBound
            | Self::ProofNeeded => {
                tracing::debug!(path, error = %self, remedy, "a request was refused");
            }
            _ if is_ours => {
                tracing::error!(path, error = %self, remedy, "a request failed on its session")
            }
            _ => tracing::warn!(path, error = %self, remedy, "a request was refused"),
        }
    }

    pub(crate) fn render(&self, form: Form) -> Response<String> {
        let status = self.status();
        let message = match self {
            Self::Store(_) | Self::Hook(_) => "sessions are unavailable for a moment; try again".into(),
            Self::Unreadable { .. } => {
                "your session is damaged or of a newer format; try again, or clear this site's cookies".into()
            }
            _ if status == StatusCode::INTERNAL_SERVER_ERROR => "the session could not be used".into(),
            _ => self.to_string(),
        };
        let wants_json = form == Form::Json;
        let (media, body) = match self {
            Self::Csrf(reason) if wants_json => {
                let body = serde_json::json!({ "error": "csrf", "reason": reason.as_str(), "message": message });
                ("application/json", body.to_string())
            }
            _ if wants_json => (
                "application/json",
                serde_json::json!({ "error": "session", "reason": self.reason(), "message": message }).to_string(),
            ),
            Self::Csrf(reason) => {
                let page = format!(
                    "<!doctype html>\n<html lang=\"en\"><title>Request refused</title>\n<h1>Request refused</h1>\n\
                     <p>{message}</p>\n<p><small>CSRF check: {}</small></p>\n",
                    reason.as_str()
                );
                ("text/html; charset=utf-8", page)
            }
            _ => ("text/plain; charset=utf-8", message),
        };
        let mut reply = Response::new(body);
        *reply.status_mut() = status;
        let retry =
            (status == StatusCode::SERVICE_UNAVAILABLE).then_some((header::RETRY_AFTER, "1"));
        for (name, value) in [
            (header::CONTENT_TYPE, media),
            (header::CACHE_CONTROL, "no-store"),
        ]
        .into_iter()
        .chain(retry)
        {
            reply
                .headers_mut()
                .insert(name, HeaderValue::from_static(value));
        }
        reply
    }
}

#[cfg(feature = "door")]
impl crate::Visit {
    /// Logs and counts the error that this request's reply was made from.
    pub(crate) fn note_refusal(&self, error: &Error, reply: &mut HeaderMap) {
        error.log(Some(self.path()), self.settings().front);
        self.count_failure(error);
        let settings = self.settings();
        let takes_bearer = (settings.carriers.header.as_ref()).is_some_and(|names| {
            names.id == header::AUTHORIZATION
                || handstamp_core::request::presented::by_header(settings, &self.0.request)
        });
        if takes_bearer && error.status() == StatusCode::UNAUTHORIZED {
            reply
                .entry(header::WWW_AUTHENTICATE)
                .or_insert(HeaderValue::from_static("Bearer"));
        }
    }
}
