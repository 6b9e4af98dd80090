//! The axum extractors.

use std::convert::Infallible;

use axum::{
    extract::FromRequestParts,
    response::{IntoResponse, Redirect, Response},
};
use http::request::Parts;

use crate::{Error, Next, Passive, RecentLogin, Session, SessionMut, Visit};

pub(super) fn visit(parts: &Parts) -> Result<&Visit, Error> {
    parts.extensions.get().ok_or(Error::MissingLayer)
}

impl<S: Sync> FromRequestParts<S> for Session {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Error> {
        visit(parts)?.session().await
    }
}

impl<S: Sync> FromRequestParts<S> for SessionMut {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Error> {
        visit(parts)?.session_mut().await
    }
}

impl<S: Sync> FromRequestParts<S> for Passive {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Error> {
        Self::of(visit(parts)?).await
    }
}

impl<S: Sync, const SECONDS: u64> FromRequestParts<S> for RecentLogin<SECONDS> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Error> {
        Self::of(visit(parts)?).await
    }
}

impl<S: Sync> FromRequestParts<S> for Next {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        Ok(Self::in_query(parts.uri.query().unwrap_or_default()))
    }
}

impl IntoResponse for Next {
    fn into_response(self) -> Response {
        Redirect::to(self.as_str()).into_response()
    }
}
