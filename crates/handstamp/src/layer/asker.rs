//! What kind of client asks for a route behind `RequireLogin`, and where it should return after a login.

use handstamp_core::{header::members, rules::next::local_path};
use http::{Method, Uri, header, request::Parts};

use crate::Visit;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Browser,
    Htmx,
    Api,
}

/// What `RequireLogin` must remember of a request to refuse it later, when the handler has consumed it.
pub(super) struct Asker {
    pub(super) kind: Kind,
    /// The page that the user wants, or has open.
    page: Option<Uri>,
}

impl Asker {
    pub(super) fn of(parts: &Parts, visit: &Visit) -> Self {
        let has = |name: &str, value: &str| parts.headers.get(name).is_some_and(|own| own == value);
        let url = |name: &str| Uri::try_from(parts.headers.get(name)?.as_bytes()).ok();
        let takes_html = members(parts.headers.get_all(header::ACCEPT))
            .any(|media| media.starts_with(b"text/html"));
        let kind = if has("hx-request", "true") {
            Kind::Htmx
        } else if takes_html || has("sec-fetch-mode", "navigate") {
            Kind::Browser
        } else {
            Kind::Api
        };
        let is_page = matches!(parts.method, Method::GET | Method::HEAD)
            && (kind != Kind::Htmx || has("hx-boosted", "true"));
        let page = if is_page {
            Some(visit.0.request.uri.clone())
        } else {
            url("hx-current-url").or_else(|| url("referer"))
        };
        Self { kind, page }
    }

    pub(super) fn way_back(&self) -> Option<String> {
        local_path(self.page.as_ref()?.path_and_query()?.as_str())
    }
}
