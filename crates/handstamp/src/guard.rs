//! What every front's `RequireLogin` does: who gets in, and where the others are sent.

use std::sync::Arc;

use handstamp_core::{header::members, plan::Activity, rules::csrf::next::local_path};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, Uri, header};
use percent_encoding::{CONTROLS, utf8_percent_encode};

use crate::{Error, Session, Visit, refusal::Form};

#[derive(Debug, Clone, Default)]
pub(crate) struct Guard {
    pub(crate) login_page: Option<Arc<str>>,
    /// Where a user gives her password again, if not on the login page.
    pub(crate) confirm_page: Option<Arc<str>>,
    pub(crate) is_passive: bool,
}

pub(crate) fn page(url: &str) -> Option<Arc<str>> {
    Some(utf8_percent_encode(url, CONTROLS).to_string().into())
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Browser,
    Htmx,
    Api,
}

/// What must be remembered of a request to refuse it later, when the handler has consumed it.
pub(crate) struct Requester {
    kind: Kind,
    /// The page that the user wants, or has open.
    page: Option<Uri>,
}

impl Requester {
    pub(crate) fn of(headers: &HeaderMap, visit: &Visit) -> Self {
        let has = |name: &str, value: &str| headers.get(name).is_some_and(|own| own == value);
        let url = |name: &str| Uri::try_from(headers.get(name)?.as_bytes()).ok();
        let takes_html =
            members(headers.get_all(header::ACCEPT)).any(|media| media.starts_with(b"text/html"));
        let kind = if has("hx-request", "true") {
            Kind::Htmx
        } else if takes_html || has("sec-fetch-mode", "navigate") {
            Kind::Browser
        } else {
            Kind::Api
        };
        let is_page = matches!(*visit.method(), Method::GET | Method::HEAD)
            && (kind != Kind::Htmx || has("hx-boosted", "true"));
        let page = if is_page {
            Some(visit.0.request.uri.clone())
        } else {
            url("hx-current-url").or_else(|| url("referer"))
        };
        Self { kind, page }
    }

    pub(crate) fn form(&self) -> Form {
        if self.kind == Kind::Api {
            Form::Json
        } else {
            Form::Text
        }
    }

    fn way_back(&self) -> Option<String> {
        local_path(self.page.as_ref()?.path_and_query()?.as_str())
    }
}

/// How a refusal leads to a page.
pub(crate) enum Way {
    /// This reply takes its place.
    Redirect(Box<Response<String>>),
    /// It gains this `HX-Redirect`.
    Htmx(HeaderValue),
}

impl Guard {
    /// Whether the guard answers for this error.
    pub(crate) fn is_about(error: &Error) -> bool {
        matches!(
            error,
            Error::NotLoggedIn | Error::LoginNotRecent | Error::Forbidden
        )
    }

    /// The session, if it has a user.
    pub(crate) async fn admit(&self, visit: &Visit) -> Result<Session, Error> {
        if self.is_passive {
            visit.passive();
        }
        // Activity is not recorded yet, since the handler may turn out to use `Passive`.
        let session = visit.view(visit.open(Activity::Ignored).await?)?;
        session.require_user()?;
        Ok(session)
    }

    /// The request counts as activity even if its handler never asked for the session.
    pub(crate) async fn leave(visit: &Visit) {
        if visit.presence().is_some() {
            // A failure has been reported as an event.
            let _ = visit.open(Activity::Counts).await;
        }
    }

    pub(crate) fn way(&self, error: &Error, asker: &Requester, visit: &Visit) -> Option<Way> {
        let page = match error {
            Error::NotLoggedIn => self.login_page.as_ref()?,
            Error::LoginNotRecent => self.confirm_page.as_ref().or(self.login_page.as_ref())?,
            _ => return None,
        };
        if visit.method() == Method::GET && page.split('?').next() == Some(visit.path()) {
            tracing::error!(
                path = visit.path(),
                "the login page is behind RequireLogin, and would lead to itself; add it after `route_layer`"
            );
            return None;
        }
        let mut url = page.to_string();
        if let Some(next) = asker.way_back() {
            url += if page.contains('?') {
                "&next="
            } else {
                "?next="
            };
            url.extend(form_urlencoded::byte_serialize(next.as_bytes()));
        }
        let url = HeaderValue::try_from(url).ok()?;
        match asker.kind {
            Kind::Browser => {
                let reply = Response::builder()
                    .status(StatusCode::SEE_OTHER)
                    .header(header::CACHE_CONTROL, "no-store")
                    .header(header::LOCATION, url);
                Some(Way::Redirect(Box::new(reply.body(String::new()).ok()?)))
            }
            Kind::Htmx => Some(Way::Htmx(url)),
            Kind::Api => None,
        }
    }
}
