//! The page to return to after a login.

use std::convert::Infallible;

use axum::{
    extract::FromRequestParts,
    response::{IntoResponse, Redirect, Response},
};
use handstamp_core::rules::next::local_path;
use http::request::Parts;

/// Where to send a user after her login: a path on this origin, never another site.
///
/// As an extractor, it reads the query parameter `next`, and falls back to `/` if that is missing or unsafe. As a
/// reply, it redirects to the path. A login form without an `action` posts to its own URL, and so keeps the query.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Next(String);

impl Next {
    /// Checks a path that came from somewhere else, such as a form field. An unsafe one becomes `/`.
    pub fn new(text: &str) -> Self {
        Self(local_path(text).unwrap_or_else(|| "/".into()))
    }

    /// The path, with its query.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl<S: Sync> FromRequestParts<S> for Next {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        let mut pairs = form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes());
        let next = pairs.find(|(name, _)| name == "next");
        Ok(Self::new(&next.unwrap_or_default().1))
    }
}

impl IntoResponse for Next {
    fn into_response(self) -> Response {
        Redirect::to(&self.0).into_response()
    }
}
