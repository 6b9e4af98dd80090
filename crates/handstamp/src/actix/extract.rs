//! The extractors.

use std::{
    convert::Infallible,
    future::{Ready, ready},
};

use actix_web::{
    FromRequest, HttpMessage, HttpRequest, HttpResponse, Responder, body::BoxBody, dev::Payload,
    http::header,
};
use futures_util::future::LocalBoxFuture;

use crate::{
    Error, Next, Passive, RecentLogin, Session, SessionMut, User, Visit,
    extractors::{Loaded, checked},
};

pub(super) fn visit(request: &HttpRequest) -> Result<Visit, Error> {
    request.extensions().get().cloned().ok_or_else(|| {
        // No middleware of ours is there to log it.
        Error::MissingLayer.log(
            Some(request.path()),
            handstamp_core::report::cause::Front::Rust,
        );
        Error::MissingLayer
    })
}

macro_rules! extractors {
    ($([$($generics:tt)*] $extractor:ty: $of:path;)*) => {$(
        impl<$($generics)*> FromRequest for $extractor {
            type Error = Error;
            type Future = LocalBoxFuture<'static, Result<Self, Error>>;

            fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
                let visit = visit(request);
                Box::pin(async move { $of(&visit?).await })
            }
        }
    )*};
}

extractors! {
    [] Session: Visit::session;
    [] SessionMut: Visit::session_mut;
    [] Passive: Passive::of;
    [const SECONDS: u64] RecentLogin<SECONDS>: RecentLogin::of;
}

/// A type that [`User`] can extract. It is loaded once for each request.
///
/// actix-web makes `None` of any failure of an `Option<User>`. Extract `Result<User, actix_web::Error>` to tell a visitor
/// from a store that is down.
pub trait LoadUser: Clone + 'static {
    /// Loads the user who was logged in under this name. `request` has the app's data. Return `None`, for example for a
    /// deleted account, to treat the request as not logged in.
    fn load(
        name: &str,
        request: &HttpRequest,
    ) -> impl Future<Output = actix_web::Result<Option<Self>>>;

    /// A value that changes with the user's password, such as its hash. If her login was
    /// [given](SessionMut::login_with_hash) another, it ends. By default there is none, and nothing is checked.
    fn auth_hash(&self) -> Option<&[u8]> {
        None
    }
}

impl LoadUser for String {
    async fn load(name: &str, _: &HttpRequest) -> actix_web::Result<Option<Self>> {
        Ok(Some(name.into()))
    }
}

pub(super) async fn load<T: LoadUser>(
    request: &HttpRequest,
    session: &Session,
) -> actix_web::Result<T> {
    let name = session.require_user()?;
    let known = request.extensions().get::<Loaded<T>>().cloned();
    let user = match known.filter(|Loaded(loaded, _)| loaded == name) {
        Some(Loaded(_, user)) => user,
        None => checked(T::load(name, request).await?, T::auth_hash, session).await?,
    };
    request
        .extensions_mut()
        .insert(Loaded(name.into(), user.clone()));
    Ok(user.ok_or(Error::NotLoggedIn)?)
}

impl<T: LoadUser> FromRequest for User<T> {
    type Error = actix_web::Error;
    type Future = LocalBoxFuture<'static, actix_web::Result<Self>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        let request = request.clone();
        Box::pin(async move {
            load(&request, &visit(&request)?.session().await?)
                .await
                .map(Self)
        })
    }
}

impl FromRequest for Next {
    type Error = Infallible;
    type Future = Ready<Result<Self, Infallible>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        ready(Ok(Self::in_query(request.query_string())))
    }
}

impl Responder for Next {
    type Body = BoxBody;

    fn respond_to(self, _: &HttpRequest) -> HttpResponse {
        HttpResponse::SeeOther()
            .insert_header((header::LOCATION, self.as_str()))
            .finish()
    }
}
