//! The layer for routes that need a login.

use std::{
    fmt,
    sync::Arc,
    task::{Context, Poll},
};

use axum::{
    extract::Request,
    response::{IntoResponse, Response},
};
use futures_util::future::BoxFuture;

use http::request::Parts;

use tower_service::Service;

use super::{LoadUser, extract::visit, refusal, user};
use crate::{
    Error, Session, Visit,
    guard::{self, Guard, Requester, Way},
};

type Verdict = Result<(), Response>;
type Condition =
    Arc<dyn for<'a> Fn(&'a mut Parts, &'a Session) -> BoxFuture<'a, Verdict> + Send + Sync>;

/// Lets only logged-in users reach a group of routes. Add it with `route_layer`, within a
/// [`SessionLayer`](crate::SessionLayer).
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
    /// Creates the layer without a login page, for an API. Every client that is not logged in gets 401.
    pub fn new() -> Self {
        Self::default()
    }

    /// Creates a layer that sends browsers to the login page at this URL, such as `/login`. Keep that page
    /// out of the guarded routes.
    pub fn redirect_to(login_page: &str) -> Self {
        let mut layer = Self::new();
        layer.guard.login_page = guard::page(login_page);
        layer
    }

    /// Sends a user whose login is [not recent](crate::RecentLogin) to this page, in place of the login page.
    pub fn confirm_at(mut self, page: &str) -> Self {
        self.guard.confirm_page = guard::page(page);
        self
    }

    /// Keeps requests from counting as activity or using a remember-me key, for routes that a page polls.
    /// The [`Passive`](crate::Passive) extractor alone is not enough here, since this layer would use the
    /// key before it runs.
    pub fn passive(mut self) -> Self {
        self.guard.is_passive = true;
        self
    }

    /// Replies 403 unless `allows` returns true for the session.
    pub fn only(mut self, allows: impl Fn(&Session) -> bool + Send + Sync + 'static) -> Self {
        self.conditions.push(Arc::new(move |_, session| {
            let verdict = allows(session).then_some(()).ok_or(Error::Forbidden);
            Box::pin(async { verdict.map_err(IntoResponse::into_response) })
        }));
        self
    }

    /// Like [`only`](Self::only), for a condition that must wait, as for a database. An error becomes the reply.
    pub fn only_async<F, E: IntoResponse>(
        mut self,
        allows: impl Fn(Session) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<bool, E>> + Send + 'static,
    {
        self.conditions.push(Arc::new(move |_, session| {
            let verdict = allows(session.clone());
            Box::pin(async {
                let is_allowed = verdict.await.map_err(IntoResponse::into_response)?;
                if is_allowed {
                    Ok(())
                } else {
                    Err(Error::Forbidden.into_response())
                }
            })
        }));
        self
    }

    /// Loads the user with `state`. A deleted account, or one whose auth hash has changed, then counts as not logged in.
    pub fn load_user<T: LoadUser<S>, S: Send + Sync + 'static>(self, state: S) -> Self {
        self.only_users(state, |_: &T| true)
    }

    /// Loads the user with `state`, and replies 403 unless `allows` returns true for her. A handler's
    /// [`User`](crate::User) extractor then reuses the loaded value.
    pub fn only_users<T: LoadUser<S>, S: Send + Sync + 'static>(
        mut self,
        state: S,
        allows: impl Fn(&T) -> bool + Send + Sync + 'static,
    ) -> Self {
        let shared = Arc::new((state, allows));
        self.conditions.push(Arc::new(move |parts, session| {
            let shared = shared.clone();
            Box::pin(async move {
                let (state, allows) = &*shared;
                match user::load(parts, session, state).await? {
                    Some(user) if allows(&user) => Ok(()),
                    Some(_) => Err(Error::Forbidden.into_response()),
                    None => Err(Error::NotLoggedIn.into_response()),
                }
            })
        }));
        self
    }

    #[allow(
        clippy::result_large_err,
        reason = "it is what axum's extractors return"
    )]
    async fn admit(&self, parts: &mut Parts, visit: &Visit) -> Verdict {
        let session = self
            .guard
            .admit(visit)
            .await
            .map_err(IntoResponse::into_response)?;
        for condition in &self.conditions {
            condition(parts, &session).await?;
        }
        Ok(())
    }

    fn answer(&self, mut reply: Response, asker: &Requester, visit: &Visit) -> Response {
        let Some(error) = refusal::cause(&reply).filter(|error| Guard::is_about(error)) else {
            return reply;
        };
        let way = self.guard.way(error, asker, visit);
        refusal::complete(&mut reply, |error, headers| {
            visit.note_refusal(error, headers);
            asker.form()
        });
        match way {
            Some(Way::Redirect(redirect)) => return redirect.map(Into::into),
            Some(Way::Htmx(url)) => drop(reply.headers_mut().insert("hx-redirect", url)),
            None => {}
        }
        reply
    }
}

impl<S> tower_layer::Layer<S> for RequireLogin {
    type Service = RequireLoginService<S>;

    fn layer(&self, inner: S) -> RequireLoginService<S> {
        RequireLoginService {
            layer: Arc::new(self.clone()),
            inner,
        }
    }
}

/// The service that [`RequireLogin`] makes.
#[derive(Debug, Clone)]
pub struct RequireLoginService<S> {
    layer: Arc<RequireLogin>,
    inner: S,
}

impl<S> Service<Request> for RequireLoginService<S>
where
    S: Service<Request, Response: IntoResponse, Future: Send> + Clone + Send + 'static,
{
    type Response = Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        let layer = self.layer.clone();
        // Only the instance that `poll_ready` was called on is ready, so take it and leave the clone.
        let spare = self.inner.clone();
        let mut inner = std::mem::replace(&mut self.inner, spare);
        Box::pin(async move {
            let (mut parts, body) = request.into_parts();
            let visit = match visit(&parts) {
                Ok(visit) => visit.clone(),
                Err(error) => return Ok(error.into_response()),
            };
            let asker = Requester::of(&parts.headers, &visit);
            if let Err(refusal) = layer.admit(&mut parts, &visit).await {
                return Ok(layer.answer(refusal, &asker, &visit));
            }
            let reply = inner
                .call(Request::from_parts(parts, body))
                .await?
                .into_response();
            Guard::leave(&visit).await;
            Ok(layer.answer(reply, &asker, &visit))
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
