//! The layer for routes that need a login.

use std::{
    fmt,
    sync::Arc,
    task::{Context, Poll},
};

use axum::{
    extract::Request,
    response::{IntoResponse, Redirect, Response},
};
use futures_util::future::BoxFuture;
use handstamp_core::plan::Activity;
use http::{HeaderValue, Method, header, request::Parts};
use percent_encoding::{CONTROLS, utf8_percent_encode};
use tower_service::Service;

use super::{
    LoadUser,
    asker::{Asker, Kind},
    extract::visit,
    refusal, user,
};
use crate::{Error, Session, Visit, refusal::Form};

type Verdict = Result<(), Response>;
type Guard =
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
    page: Option<Arc<str>>,
    guards: Vec<Guard>,
    is_passive: bool,
}

impl RequireLogin {
    /// Creates the layer without a login page, for an API. Every client that is not logged in gets 401.
    pub fn new() -> Self {
        Self::default()
    }

    /// Creates a layer that sends browsers to the login page at this URL, such as `/login`. Keep that page
    /// out of the guarded routes.
    pub fn redirect_to(login_page: &str) -> Self {
        let page = utf8_percent_encode(login_page, CONTROLS).to_string();
        Self {
            page: Some(page.into()),
            ..Self::default()
        }
    }

    /// Keeps requests from counting as activity or using a remember-me key, for routes that a page polls.
    /// The [`Passive`](crate::Passive) extractor alone is not enough here, since this layer would use the
    /// key before it runs.
    pub fn passive(mut self) -> Self {
        self.is_passive = true;
        self
    }

    /// Replies 403 unless `allows` returns true for the session.
    pub fn only(mut self, allows: impl Fn(&Session) -> bool + Send + Sync + 'static) -> Self {
        self.guards.push(Arc::new(move |_, session| {
            let verdict = allows(session).then_some(()).ok_or(Error::Forbidden);
            Box::pin(async { verdict.map_err(IntoResponse::into_response) })
        }));
        self
    }

    /// Loads the user with `state`, and replies 403 unless `allows` returns true for her. A handler's
    /// [`User`](crate::User) extractor then reuses the loaded value.
    pub fn only_users<T: LoadUser<S>, S: Send + Sync + 'static>(
        mut self,
        state: S,
        allows: impl Fn(&T) -> bool + Send + Sync + 'static,
    ) -> Self {
        let shared = Arc::new((state, allows));
        self.guards.push(Arc::new(move |parts, session| {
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
        if self.is_passive {
            visit.passive();
        }
        // Activity is not recorded yet, since the handler may turn out to use `Passive`.
        let session = visit
            .open(Activity::Ignored)
            .await
            .and_then(|presence| visit.view(presence));
        let session = session.map_err(IntoResponse::into_response)?;
        session
            .require_user()
            .map_err(IntoResponse::into_response)?;
        for guard in &self.guards {
            guard(parts, &session).await?;
        }
        Ok(())
    }

    fn answer(&self, mut reply: Response, asker: &Asker, visit: &Visit) -> Response {
        let cause = refusal::cause(&reply);
        let needs_login = matches!(cause, Some(Error::NotLoggedIn | Error::LoginNotRecent));
        if !needs_login && !matches!(cause, Some(Error::Forbidden)) {
            return reply;
        }
        let form = if asker.kind == Kind::Api {
            Form::Json
        } else {
            Form::Text
        };
        refusal::complete(&mut reply, visit, || form);
        let Some(page) = self.page.as_ref().filter(|_| needs_login) else {
            return reply;
        };
        if visit.method() == Method::GET && page.split('?').next() == Some(visit.path()) {
            tracing::error!(
                path = visit.path(),
                "the login page is behind RequireLogin, and would lead to itself; add it after `route_layer`"
            );
            return reply;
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
        match (asker.kind, HeaderValue::try_from(&url)) {
            (Kind::Browser, Ok(_)) => {
                return ([(header::CACHE_CONTROL, "no-store")], Redirect::to(&url)).into_response();
            }
            (Kind::Htmx, Ok(url)) => drop(reply.headers_mut().insert("hx-redirect", url)),
            _ => {}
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
            let asker = Asker::of(&parts, &visit);
            if let Err(refusal) = layer.admit(&mut parts, &visit).await {
                return Ok(layer.answer(refusal, &asker, &visit));
            }
            let reply = inner
                .call(Request::from_parts(parts, body))
                .await?
                .into_response();
            // The request counts as activity even if its handler never asked for the session. A failure has
            // been reported as an event.
            if visit.presence().is_some() {
                let _ = visit.open(Activity::Counts).await;
            }
            Ok(layer.answer(reply, &asker, &visit))
        })
    }
}

impl fmt::Debug for RequireLogin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RequireLogin")
            .field("page", &self.page)
            .finish_non_exhaustive()
    }
}
