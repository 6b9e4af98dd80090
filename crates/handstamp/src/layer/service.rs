//! One request's way through the layer.

use std::{
    net::SocketAddr,
    slice,
    task::{Context, Poll},
};

use axum::{
    body::{Body, HttpBody},
    extract::{ConnectInfo, OriginalUri},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Request, request::Parts};
use tower_service::Service;

use super::{
    SessionLayer, form,
    page::{Page, Rewritten},
    refusal,
};
use crate::{
    BoxError, Error,
    pipeline::{self, Exchange, Form, FormReader, Rewrite},
    rare::rarely,
};

/// The service that [`SessionLayer`] makes. It puts a [`Visit`](crate::Visit) in each request's extensions.
#[derive(Debug, Clone)]
pub struct SessionService<S> {
    pub(super) layer: SessionLayer,
    pub(super) inner: S,
}

/// Frees the lock when a request is dropped, even if a task of its handler still holds the session.
struct Underway {
    exchange: Exchange,
    layer: SessionLayer,
}

impl Drop for Underway {
    fn drop(&mut self) {
        self.exchange.visit().close();
    }
}

impl<S, RequestBody, ReplyBody> Service<Request<RequestBody>> for SessionService<S>
where
    S: Service<Request<Body>, Response = http::Response<ReplyBody>> + Clone + Send + 'static,
    S::Future: Send,
    RequestBody: HttpBody<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    ReplyBody: HttpBody<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: Request<RequestBody>) -> Self::Future {
        let (mut parts, body) = request.map(Body::new).into_parts();
        let peer = parts
            .extensions
            .get::<ConnectInfo<SocketAddr>>()
            .map(|info| info.0.ip());
        // Under `nest`, the request's own path has lost its start.
        let uri = parts
            .extensions
            .get::<OriginalUri>()
            .map_or(&parts.uri, |original| &original.0);
        if peer.is_none() {
            self.layer.warn_of_missing_peer(uri.path());
        }
        let head = (&parts.method, uri, &parts.headers);
        let exchange = Exchange::begin(self.layer.manager(), head, peer, body.size_hint().exact());
        #[cfg(feature = "device-binding")]
        if exchange.visit().is_for_binding() {
            return Box::pin(async move {
                let reply = exchange.visit().answer_binding(&parts.headers).await;
                Ok(reply.unwrap_or_default().map(Body::from))
            });
        }
        parts.extensions.insert(exchange.visit().clone());
        let reader = exchange.form_reader(&parts.headers);
        let layer = self.layer.clone();
        let underway = Underway { exchange, layer };
        if reader.is_none() && underway.exchange.admit_at_once().is_some() {
            let handler = self.inner.call(Request::from_parts(parts, body));
            return Box::pin(async move {
                let reply = handler.await?.map(Body::new);
                Ok(underway.answer(reply).await)
            });
        }
        // The one that was polled is the one that is ready.
        let spare = self.inner.clone();
        let mut inner = std::mem::replace(&mut self.inner, spare);
        rarely(|| async move {
            let reply = match underway.admit(reader, &mut parts, body).await {
                Ok(body) => inner
                    .call(Request::from_parts(parts, body))
                    .await?
                    .map(Body::new),
                Err(Error::Csrf(reason)) => (underway.layer.0.refusal)(reason, &parts.headers),
                Err(error) => error.into_response(),
            };
            Ok(underway.answer(reply).await)
        })
    }
}

impl Underway {
    async fn admit(
        &self,
        reader: Option<FormReader>,
        parts: &mut Parts,
        body: Body,
    ) -> Result<Body, Error> {
        let (form, body) = match reader {
            Some(reader) => form::read(reader, &mut parts.headers, body).await,
            None => (Form::default(), body),
        };
        self.exchange.admit(form).await?;
        Ok(body)
    }

    async fn answer(&self, mut reply: Response) -> Response {
        let sessions = slice::from_ref(&self.exchange);
        if pipeline::needs_preparing(sessions, reply.status(), reply.headers()) {
            reply = Box::pin(self.prepare(reply)).await;
        }
        let visit = self.exchange.visit();
        refusal::complete(&mut reply, visit, || {
            crate::refusal::Form::accepted(&visit.0.request.accept)
        });
        pipeline::finish_reply(sessions, reply.headers_mut());
        reply
    }

    async fn prepare(&self, reply: Response) -> Response {
        let sessions = slice::from_ref(&self.exchange);
        let (mut head, body) = reply.into_parts();
        let mut page = Page(body);
        let prepared = pipeline::prepare_reply(sessions, head.status, &mut head.headers, &mut page);
        let body = match prepared.await {
            Ok(Rewrite::None) => page.0,
            Ok(Rewrite::Whole(page)) => page.into(),
            Ok(Rewrite::Stream(stream)) => Body::new(Rewritten::new(stream, page.0)),
            Err(error) => return error.into_response(),
        };
        Response::from_parts(head, body)
    }
}
