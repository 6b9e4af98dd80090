//! One request's way through the door.

use std::{
    fmt,
    future::poll_fn,
    future::{Ready, ready},
    pin::pin,
    rc::Rc,
    sync::Arc,
    task::Poll,
};

use actix_web::{
    HttpMessage, HttpRequest, HttpResponse,
    body::MessageBody,
    dev::{Service, ServiceRequest, ServiceResponse, Transform, forward_ready},
    error::{ErrorBadRequest, InternalError},
    http::header as theirs,
};
use futures_util::future::LocalBoxFuture;
use http::{HeaderMap, Method, Response, Uri, header};

use super::convert::{self, Incoming, Outgoing};
use crate::{
    CsrfReason, Error, Manager,
    door::{Admission, Arrival, Exit},
};

type CsrfReply = Arc<dyn Fn(CsrfReason, &HttpRequest) -> HttpResponse + Send + Sync>;

/// The middleware that gives the routes behind it sessions and CSRF protection. Create it once, and clone it for each
/// worker.
///
/// Put compression outside it (in a later `.wrap` call), so that it sees pages before they are compressed.
#[derive(Clone)]
pub struct SessionMiddleware {
    manager: Manager,
    refusal: Option<CsrfReply>,
}

impl SessionMiddleware {
    /// Opens the store at this URL, such as `sqlite:sessions/app.db`, with the default settings.
    pub async fn open(url: &str) -> Result<Self, Error> {
        Manager::builder().url(url).open().await.map(Self::new)
    }

    /// Creates the middleware for a manager from [`Manager::builder`].
    pub fn new(manager: Manager) -> Self {
        Self {
            manager,
            refusal: None,
        }
    }

    /// Replaces the 403 for a request that fails the CSRF check.
    #[must_use]
    pub fn on_csrf_failure(
        mut self,
        reply: impl Fn(CsrfReason, &HttpRequest) -> HttpResponse + Send + Sync + 'static,
    ) -> Self {
        self.refusal = Some(Arc::new(reply));
        self
    }

    /// The manager, with which you can list and end any user's sessions.
    pub fn manager(&self) -> &Manager {
        &self.manager
    }

    fn arrive(&self, request: &ServiceRequest, headers: &HeaderMap) -> Option<Arrival> {
        let method = Method::from_bytes(request.method().as_str().as_bytes()).ok()?;
        let uri = Uri::try_from(request.uri().to_string()).ok()?;
        let peer = request.peer_addr().map(|peer| peer.ip());
        Some(Arrival::new(
            &self.manager,
            (&method, &uri, headers),
            peer,
            None,
        ))
    }

    async fn serve<S, B>(
        &self,
        inner: &S,
        mut request: ServiceRequest,
    ) -> Result<ServiceResponse, actix_web::Error>
    where
        S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = actix_web::Error>,
        B: MessageBody + 'static,
    {
        let mut headers = convert::from_headers(request.headers());
        let arrival = self
            .arrive(&request, &headers)
            .ok_or_else(|| ErrorBadRequest("the request's target is not valid"))?;
        let admitted = match arrival.admit_at_once() {
            Ok(admitted) => admitted,
            Err(arrival) => {
                match Box::pin(arrival.admit(&mut headers, Incoming(request.take_payload()))).await
                {
                    Admission::Admitted(admitted, body) => {
                        request.set_payload(convert::to_payload(body));
                        let length = headers
                            .get(header::CONTENT_LENGTH)
                            .and_then(|it| it.as_bytes().try_into().ok());
                        if let Some(length) = length {
                            request.headers_mut().insert(theirs::CONTENT_LENGTH, length);
                        }
                        admitted
                    }
                    Admission::Refused(exit, error) => {
                        let reply = match (&error, &self.refusal) {
                            (Error::Csrf(reason), Some(own)) => own(*reason, request.request()),
                            _ => convert::to_reply(exit.explain(&error)),
                        };
                        return Ok(request.into_response(leave(exit, reply, false).await));
                    }
                    Admission::Answered(reply) => {
                        return Ok(request.into_response(convert::to_reply(reply)));
                    }
                }
            }
        };
        let (visit, exit) = admitted.enter();
        request.extensions_mut().insert(visit);
        match inner.call(request).await {
            Ok(reply) => {
                let (request, reply) = reply.map_into_boxed_body().into_parts();
                // Whether a body holds the request cannot be seen, so only a page is taken to.
                let is_page = reply
                    .headers()
                    .get(theirs::CONTENT_TYPE)
                    .is_some_and(|it| handstamp_core::html::is_page(it.as_bytes()));
                Ok(ServiceResponse::new(
                    request,
                    leave(exit, reply, is_page).await,
                ))
            }
            // Its reply needs its cookies too.
            Err(error) => {
                let cause = error.to_string();
                Err(InternalError::from_response(
                    cause,
                    leave(exit, HttpResponse::from_error(error), false).await,
                )
                .into())
            }
        }
    }
}

async fn leave(exit: Exit, reply: HttpResponse, holds_request: bool) -> HttpResponse {
    let (mut reply, body) =
        convert::complete(reply, |error, headers| exit.note_refusal(error, headers)).into_parts();
    let size = body.size();
    let mut ours = Response::new(Outgoing(body));
    *ours.status_mut() = http::StatusCode::from_u16(reply.status().as_u16()).unwrap_or_default();
    *ours.headers_mut() = convert::from_headers(reply.headers());
    let (head, body) = exit.reply(ours, holds_request).await.into_parts();
    *reply.status_mut() = convert::to_status(head.status);
    reply.headers_mut().clear();
    convert::append_headers(&head.headers, reply.headers_mut());
    reply.set_body(convert::to_body(body, size))
}

impl<S, B> Transform<S, ServiceRequest> for SessionMiddleware
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = actix_web::Error> + 'static,
    B: MessageBody + 'static,
{
    type Response = ServiceResponse;
    type Error = actix_web::Error;
    type Transform = SessionService<S>;
    type InitError = ();
    type Future = Ready<Result<SessionService<S>, ()>>;

    fn new_transform(&self, inner: S) -> Self::Future {
        ready(Ok(SessionService {
            middleware: Rc::new(self.clone()),
            inner: Rc::new(inner),
        }))
    }
}

/// The service that [`SessionMiddleware`] makes. It puts a [`Visit`](crate::Visit) in each request's extensions.
#[derive(Debug)]
pub struct SessionService<S> {
    middleware: Rc<SessionMiddleware>,
    inner: Rc<S>,
}

impl<S, B> Service<ServiceRequest> for SessionService<S>
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = actix_web::Error> + 'static,
    B: MessageBody + 'static,
{
    type Response = ServiceResponse;
    type Error = actix_web::Error;
    type Future = LocalBoxFuture<'static, Result<ServiceResponse, actix_web::Error>>;

    forward_ready!(inner);

    fn call(&self, request: ServiceRequest) -> Self::Future {
        let (middleware, inner) = (self.middleware.clone(), self.inner.clone());
        Box::pin(async move {
            let (mut served, mut polls) = (pin!(middleware.serve(&*inner, request)), 0_u8);
            // actix-web polls a new request twice in a row. One that has given up its turn would then not wait for others to
            // share its call to the store.
            poll_fn(|context| {
                polls = polls.saturating_add(1);
                if polls == 2 {
                    context.waker().wake_by_ref();
                    return Poll::Pending;
                }
                served.as_mut().poll(context)
            })
            .await
        })
    }
}

impl fmt::Debug for SessionMiddleware {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SessionMiddleware")
            .field(&self.manager)
            .finish()
    }
}
