//! The extractor for the logged-in user.

use std::convert::Infallible;

use axum::{
    extract::{FromRequestParts, OptionalFromRequestParts},
    response::{IntoResponse, Response},
};
use http::request::Parts;

use super::extract::visit;
use crate::{
    Error, Session, User,
    extractors::{Loaded, checked},
};

/// A type that [`User`] can extract, in an app with the state `S`. It is loaded once for each request.
pub trait LoadUser<S>: Clone + Send + Sync + 'static {
    /// The reply if loading fails.
    type Rejection: IntoResponse;

    /// Loads the user who was logged in under this name. Return `None`, for example for a deleted account,
    /// to treat the request as not logged in.
    fn load(
        name: &str,
        state: &S,
    ) -> impl Future<Output = Result<Option<Self>, Self::Rejection>> + Send;

    /// A value that changes with the user's password, such as its hash. If her login was
    /// [given](crate::SessionMut::login_with_hash) another, it ends. By default there is none, and nothing is checked.
    fn auth_hash(&self) -> Option<&[u8]> {
        None
    }
}

impl<S: Sync> LoadUser<S> for String {
    type Rejection = Infallible;

    async fn load(name: &str, _: &S) -> Result<Option<Self>, Infallible> {
        Ok(Some(name.into()))
    }
}

#[allow(
    clippy::result_large_err,
    reason = "it is what axum's extractors return"
)]
pub(super) async fn load<T: LoadUser<S>, S>(
    parts: &mut Parts,
    session: &Session,
    state: &S,
) -> Result<Option<T>, Response> {
    let Some(name) = session.user() else {
        return Ok(None);
    };
    if let Some(Loaded::<T>(loaded, user)) = parts.extensions.get()
        && loaded == name
    {
        return Ok(user.clone());
    }
    let user = T::load(name, state)
        .await
        .map_err(IntoResponse::into_response)?;
    let user = checked(user, T::auth_hash, session)
        .await
        .map_err(IntoResponse::into_response)?;
    parts.extensions.insert(Loaded(name.into(), user.clone()));
    Ok(user)
}

impl<T: LoadUser<S>, S: Sync> OptionalFromRequestParts<S> for User<T> {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Option<Self>, Response> {
        let session = async { visit(parts)?.session().await }.await;
        let session = session.map_err(IntoResponse::into_response)?;
        Ok(load(parts, &session, state).await?.map(Self))
    }
}

impl<T: LoadUser<S>, S: Sync> FromRequestParts<S> for User<T> {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Response> {
        let user = <Self as OptionalFromRequestParts<S>>::from_request_parts(parts, state).await?;
        user.ok_or_else(|| Error::NotLoggedIn.into_response())
    }
}
