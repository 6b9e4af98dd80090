//! The middleware for routes that need a login.

use std::{
    fmt,
    future::{Ready, ready},
    rc::Rc,
};

use actix_web::{
    HttpRequest, HttpResponse,
    body::MessageBody,
    dev::{Service, ServiceRequest, ServiceResponse, Transform, forward_ready},
};
use futures_util::future::LocalBoxFuture;
use http::{HeaderMap, HeaderName};

use super::{LoadUser, convert, extract};
use crate::{
    Error, Session, Visit,
    guard::{self, Guard, Requester, Way},
};

type Condition =
    Rc<dyn Fn(HttpRequest, Session) -> LocalBoxFuture<'static, actix_web::Result<bool>>>;

/// Lets only logged-in users reach a scope or a resource, within a [`SessionMiddleware`](super::SessionMiddleware).
///
/// | Who asks | Without a login |
/// | --- | --- |
/// | a browser | 303 to the login page, with the page to return to in `next`; see [`Next`](crate::Next) |
/// | htmx | 401, with that URL in `HX-Redirect` |
/// | anything else | 401 with JSON |
///
/// If a handler behind it returns [`Error::NotLoggedIn`] or [`Error::LoginNotRecent`], the client gets the same reply.
#[derive(Clone, Default)]
#[must_use]
pub struct RequireLogin {
    guard: Guard,
    conditions: Vec<Condition>,
}

impl RequireLogin {
    /// Creates it without a login page, for an API. Every client that is not logged in gets 401.
    pub fn new() -> Self {
        Self::default()
    }

    /// Creates one that sends browsers to the login page at this URL. Keep that page out of the guarded routes.
    pub fn redirect_to(login_page: &str) -> Self {
        let mut middleware = Self::new();
        middleware.guard.login_page = guard::page(login_page);
        middleware
    }

    /// Sends a user whose login is [not recent](crate::RecentLogin) to this page, in place of the login page.
    pub fn confirm_at(mut self, page: &str) -> Self {
        self.guard.confirm_page = guard::page(page);
        self
    }

    /// Keeps requests from counting as activity or using a remember-me key, for routes that a page polls.
    pub fn passive(mut self) -> Self {
        self.guard.is_passive = true;
        self
    }

    /// Replies 403 unless `allows` returns true for the session.
    pub fn only(self, allows: impl Fn(&Session) -> bool + 'static) -> Self {
        self.only_async(move |session| ready(Ok(allows(&session))))
    }

    /// Like [`only`](Self::only), for a condition that must wait, as for a database. An error becomes the reply.
    pub fn only_async<F>(mut self, allows: impl Fn(Session) -> F + 'static) -> Self
    where
        F: Future<Output = actix_web::Result<bool>> + 'static,
    {
        self.conditions
            .push(Rc::new(move |_, session| Box::pin(allows(session))));
        self
    }

    /// Loads the user. A deleted account, or one whose auth hash has changed, then counts as not logged in.
    pub fn load_user<T: LoadUser>(self) -> Self {
        self.only_users(|_: &T| true)
    }

    /// Loads the user, and replies 403 unless `allows` returns true for her.
    pub fn only_users<T: LoadUser>(mut self, allows: impl Fn(&T) -> bool + 'static) -> Self {
        let allows = Rc::new(allows);
        self.conditions.push(Rc::new(move |request, session| {
            let allows = allows.clone();
            Box::pin(async move { Ok(allows(&extract::load(&request, &session).await?)) })
        }));
        self
    }

    async fn admit(&self, request: &HttpRequest, visit: &Visit) -> actix_web::Result<()> {
        let session = self.guard.admit(visit).await?;
        for allows in &self.conditions {
            if !allows(request.clone(), session.clone()).await? {
                return Err(Error::Forbidden.into());
            }
        }
        Ok(())
    }

    fn answer(&self, reply: HttpResponse, request: &HttpRequest, visit: &Visit) -> HttpResponse {
        let Some(error) = convert::cause(&reply).filter(|error| Guard::is_about(error)) else {
            return reply;
        };
        let asker = Requester::of(&convert::from_headers(request.headers()), visit);
        let way = self.guard.way(error, &asker, visit);
        let mut reply = convert::complete(reply, |error, headers| {
            visit.note_refusal(error, headers);
            asker.form()
        });
        match way {
            Some(Way::Redirect(redirect)) => return convert::to_reply(*redirect),
            Some(Way::Htmx(url)) => convert::append_headers(
                &HeaderMap::from_iter([(HeaderName::from_static("hx-redirect"), url)]),
                reply.headers_mut(),
            ),
            None => {}
        }
        reply
    }
}

impl<S, B> Transform<S, ServiceRequest> for RequireLogin
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = actix_web::Error> + 'static,
    B: MessageBody + 'static,
{
    type Response = ServiceResponse;
    type Error = actix_web::Error;
    type Transform = RequireLoginService<S>;
    type InitError = ();
    type Future = Ready<Result<RequireLoginService<S>, ()>>;

    fn new_transform(&self, inner: S) -> Self::Future {
        ready(Ok(RequireLoginService {
            middleware: Rc::new(self.clone()),
            inner: Rc::new(inner),
        }))
    }
}

/// The service that [`RequireLogin`] makes.
#[derive(Debug)]
pub struct RequireLoginService<S> {
    middleware: Rc<RequireLogin>,
    inner: Rc<S>,
}

impl<S, B> Service<ServiceRequest> for RequireLoginService<S>
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = actix_web::Error> + 'static,
    B: MessageBody + 'static,
{
    type Response = ServiceResponse;
    type Error = actix_web::Error;
    type Future = LocalBoxFuture<'static, actix_web::Result<ServiceResponse>>;

    forward_ready!(inner);

    fn call(&self, request: ServiceRequest) -> Self::Future {
        let (middleware, inner) = (self.middleware.clone(), self.inner.clone());
        Box::pin(async move {
            let visit = extract::visit(request.request())?;
            let reply = match middleware.admit(request.request(), &visit).await {
                Ok(()) => {
                    let reply = inner.call(request).await?.map_into_boxed_body();
                    Guard::leave(&visit).await;
                    reply
                }
                Err(error) => request.error_response(error),
            };
            let (request, reply) = reply.into_parts();
            let reply = middleware.answer(reply, &request, &visit);
            Ok(ServiceResponse::new(request, reply))
        })
    }
}

impl fmt::Debug for RequireLogin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RequireLogin")
            .field("page", &self.guard.login_page)
            .finish_non_exhaustive()
    }
}
