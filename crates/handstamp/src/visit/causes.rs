//! Logging and counting what a request is refused for, or would be. Each cause counts once for a request.

use std::borrow::Cow;

use handstamp_core::{
    plan::Notice,
    report::{cause::Cause, counts::Sample},
};

use super::Visit;

/// How a log line starts if the request has gone on.
pub(super) const WATCHED: &str = "watch mode has let this pass: ";

impl Visit {
    /// The start of the request's `Origin`.
    pub(super) fn origin(&self) -> Option<Cow<'_, str>> {
        let origin = self.0.request.origin.as_ref()?.as_bytes();
        Some(String::from_utf8_lossy(&origin[..origin.len().min(256)]))
    }

    /// False if this request has been counted for it already.
    pub(super) fn count(&self, cause: Cause, is_watched: bool) -> bool {
        let earlier = self.state().counted;
        self.state().counted |= cause.bit();
        let is_new = earlier & cause.bit() == 0;
        if is_new {
            let sample = Sample::new(self.path(), &self.origin().unwrap_or_default());
            (self.manager()).add_counts(|counts| counts.count(cause, is_watched, sample));
        }
        is_new
    }

    #[cfg(feature = "door")]
    pub(crate) fn count_failure(&self, error: &crate::Error) {
        if let Some(cause) = error.cause() {
            self.count(cause, false);
        }
    }

    /// Counts and logs a cause that has no event.
    pub(crate) fn tell(&self, notice: Notice) {
        let (Notice::Met(cause) | Notice::Watched(cause)) = notice else {
            return;
        };
        let is_watched = notice == Notice::Watched(cause);
        if !self.count(cause, is_watched) || !self.manager().is_due_in_log(cause) {
            return;
        }
        let (settings, path, origin) = (self.settings(), self.path(), self.origin());
        let (what, remedy) = (cause.what(), cause.remedy(settings.front));
        let cookie =
            matches!(cause, Cause::MissingCookie | Cause::SameSite).then(|| settings.cookie.name());
        let start = if is_watched { WATCHED } else { "" };
        if cause.is_routine() && !is_watched {
            tracing::debug!(cause = cause.name(), path, "{what}; {remedy}");
        } else {
            tracing::warn!(
                cause = cause.name(),
                path,
                origin = origin.as_deref(),
                cookie,
                "{start}{what}; {remedy}"
            );
        }
    }

    /// Whether its browser drops our cookie. The log then says so.
    pub(super) fn notice_plain_http(&self) -> bool {
        let settings = self.settings();
        let is_plain =
            settings.cookie.secure() && settings.site.is_evidently_plain(&self.0.request);
        if is_plain {
            self.tell(Notice::Met(Cause::PlainHttp));
        }
        is_plain
    }
}
