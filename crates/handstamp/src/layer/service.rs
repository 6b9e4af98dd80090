//! One request's way through the layer.

use std::{
    net::SocketAddr,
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

use super::{SessionLayer, refusal};
#[cfg(feature = "testing")]
use crate::testing::TokenField;
use crate::{
    BoxError, Error,
    door::{Admission, Admitted, Arrival, Exit, Sent},
    rare::rarely,
};

/// The service that [`SessionLayer`] makes. It puts a [`Visit`](crate::Visit) in each request's extensions.
#[derive(Debug, Clone)]
pub struct SessionService<S> {
    pub(super) layer: SessionLayer,
    pub(super) inner: S,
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
        let arrival = Arrival::new(self.layer.manager(), head, peer, body.size_hint().exact());
        let arrival = match arrival.admit_at_once() {
            Ok(admitted) => {
                let exit = enter(admitted, &mut parts);
                let handler = self.inner.call(Request::from_parts(parts, body));
                return Box::pin(async move {
                    let reply = handler.await?.map(Body::new);
                    Ok(leave(exit, reply).await)
                });
            }
            Err(arrival) => arrival,
        };
        // The one that was polled is the one that is ready.
        let (layer, spare) = (self.layer.clone(), self.inner.clone());
        let mut inner = std::mem::replace(&mut self.inner, spare);
        rarely(|| async move {
            #[cfg(feature = "testing")]
            let arrival = match parts.extensions.remove::<TokenField>() {
                Some(_) => match arrival.ask_for_token().await {
                    Ok((exit, field)) => {
                        return Ok(leave(
                            exit,
                            field
                                .map(|it| axum::Extension(TokenField(it)))
                                .into_response(),
                        )
                        .await);
                    }
                    Err(arrival) => arrival,
                },
                None => arrival,
            };
            let (exit, reply) = match arrival.admit(&mut parts.headers, body).await {
                Admission::Admitted(admitted, body) => {
                    let exit = enter(admitted, &mut parts);
                    let reply = inner
                        .call(Request::from_parts(parts, Body::new(body)))
                        .await?;
                    (exit, reply.map(Body::new))
                }
                Admission::Refused(exit, Error::Csrf(reason)) => {
                    (exit, (layer.0.refusal)(reason, &parts.headers))
                }
                Admission::Refused(exit, error) => (exit, error.into_response()),
                Admission::Answered(reply) => return Ok(reply.map(Body::from)),
            };
            Ok(leave(exit, reply).await)
        })
    }
}

fn enter(admitted: Admitted, parts: &mut Parts) -> Exit {
    let (visit, exit) = admitted.enter();
    parts.extensions.insert(visit);
    exit
}

async fn leave(exit: Exit, mut reply: Response) -> Response {
    refusal::complete(&mut reply, |error, headers| {
        exit.note_refusal(error, headers)
    });
    let holds_request = exit.is_visit_held();
    exit.reply(reply, holds_request)
        .await
        .map(|body| match body {
            Sent::Own(body) => body,
            Sent::Changed(body) => Body::new(body),
        })
}
