//! The extractor for the logged-in user.

use std::convert::Infallible;

use axum::{
    extract::{FromRequestParts, OptionalFromRequestParts},
    response::{IntoResponse, Response},
};
use http::request::Parts;

use super::extract::visit;
use crate::{Error, Session};

/// Extracts the logged-in user: her name, or with [`LoadUser`] a type of your own. If nobody is logged in
/// it replies 401, which [`RequireLogin`](crate::RequireLogin) turns into a redirect for browsers. Use
/// `Option<User>` on a page that is open to everyone.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct User<T = String>(pub T);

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
}

impl<S: Sync> LoadUser<S> for String {
    type Rejection = Infallible;

    async fn load(name: &str, _: &S) -> Result<Option<Self>, Infallible> {
        Ok(Some(name.into()))
    }
}

/// Caches the loaded user for this request, with her name, since a middleware may log in another user later.
#[derive(Clone)]
struct Loaded<T>(String, Option<T>);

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
