//! The axum extractors.

use std::time::Duration;

use axum::extract::FromRequestParts;
use http::request::Parts;

use crate::{Error, Session, SessionMut, Visit};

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

/// Extracts the session without counting the request as activity, so that a tab that polls does not keep
/// its session alive. It does not restore a login from a remember-me key either.
#[derive(Debug, Clone)]
pub struct Passive(pub Session);

impl<S: Sync> FromRequestParts<S> for Passive {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Error> {
        let visit = visit(parts)?;
        visit.passive();
        visit.session().await.map(Self)
    }
}

/// Extracts the session if its user logged in with credentials within `SECONDS`, and otherwise
/// replies 401. See [`Session::require_recent_login`].
#[derive(Debug, Clone)]
pub struct RecentLogin<const SECONDS: u64>(pub Session);

impl<S: Sync, const SECONDS: u64> FromRequestParts<S> for RecentLogin<SECONDS> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Error> {
        let session = visit(parts)?.session().await?;
        session.require_recent_login(Duration::from_secs(SECONDS))?;
        Ok(Self(session))
    }
}
