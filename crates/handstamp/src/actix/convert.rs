//! Between actix-web's types, which are those of `http` 0.2, and the door's.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use actix_web::{
    HttpResponse, ResponseError,
    body::{BodySize, BoxBody, MessageBody},
    dev::Payload,
    error::PayloadError,
    http::{StatusCode, header as theirs},
};
use bytes::Bytes;
use futures_util::{Stream, stream};
use http::{HeaderMap, HeaderName, HeaderValue, Response, header};
use http_body::{Body, Frame, SizeHint};

use crate::{Error, door::Sent, refusal::Form};

pub(super) fn from_headers(headers: &theirs::HeaderMap) -> HeaderMap {
    let pair = |(name, value): (&theirs::HeaderName, &theirs::HeaderValue)| {
        Some((
            HeaderName::from_bytes(name.as_ref()).ok()?,
            HeaderValue::from_bytes(value.as_bytes()).ok()?,
        ))
    };
    let mut all = HeaderMap::with_capacity(headers.len() + 4);
    for (name, value) in headers.iter().filter_map(pair) {
        all.append(name, value);
    }
    all
}

pub(super) fn append_headers(headers: &HeaderMap, to: &mut theirs::HeaderMap) {
    for (name, own) in headers {
        let name = theirs::HeaderName::from_bytes(name.as_ref());
        if let (Ok(name), Ok(mut value)) = (name, theirs::HeaderValue::from_bytes(own.as_bytes())) {
            value.set_sensitive(own.is_sensitive());
            to.append(name, value);
        }
    }
}

pub(super) fn to_status(status: http::StatusCode) -> StatusCode {
    StatusCode::from_u16(status.as_u16()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
}

pub(super) fn to_reply(reply: Response<String>) -> HttpResponse {
    let (head, text) = reply.into_parts();
    let mut reply = HttpResponse::with_body(to_status(head.status), BoxBody::new(text));
    append_headers(&head.headers, reply.headers_mut());
    reply
}

impl ResponseError for Error {
    fn status_code(&self) -> StatusCode {
        to_status(self.status())
    }

    fn error_response(&self) -> HttpResponse {
        to_reply(self.render(Form::Text))
    }
}

/// Marks a refusal that has been logged.
struct Noted;

/// The error of ours that a reply was made from, unless it has been logged.
pub(super) fn cause(reply: &HttpResponse) -> Option<&Error> {
    reply
        .error()?
        .as_error()
        .filter(|_| !reply.extensions().contains::<Noted>())
}

/// Has `note` log the error that a reply was made from, and gives the reply the form that it returns.
pub(super) fn complete(
    mut reply: HttpResponse,
    note: impl FnOnce(&Error, &mut HeaderMap) -> Form,
) -> HttpResponse {
    let Some(error) = cause(&reply) else {
        return reply;
    };
    let (mut headers, text) = (HeaderMap::new(), error.render(Form::Text));
    // An app or a middleware may have made something else of it since.
    let is_ours = reply.body().size() == BodySize::Sized(text.body().len() as u64)
        && !reply.headers().contains_key(theirs::CONTENT_ENCODING);
    if note(error, &mut headers) == Form::Json && is_ours {
        let json = error.render(Form::Json).into_body();
        reply.headers_mut().remove(theirs::CONTENT_TYPE);
        headers.insert(
            header::CONTENT_TYPE,
            HeaderValue::from_static("application/json"),
        );
        reply = reply.set_body(BoxBody::new(json));
    }
    append_headers(&headers, reply.headers_mut());
    reply.extensions_mut().insert(Noted);
    reply
}

/// A request's body.
pub(super) struct Incoming(pub(super) Payload);

impl Body for Incoming {
    type Data = Bytes;
    type Error = PayloadError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, PayloadError>>> {
        Pin::new(&mut self.0).poll_next(context).map_ok(Frame::data)
    }
}

/// actix-web has no trailers.
fn poll_data<B: Body<Data = Bytes> + Unpin>(
    body: &mut B,
    context: &mut Context<'_>,
) -> Poll<Option<Result<Bytes, B::Error>>> {
    Poll::Ready(
        ready!(Pin::new(body).poll_frame(context))
            .map(|frame| Ok(frame?.into_data().unwrap_or_default())),
    )
}

pub(super) fn to_payload(
    mut body: impl Body<Data = Bytes, Error = PayloadError> + Unpin + 'static,
) -> Payload {
    Payload::Stream {
        payload: Box::pin(stream::poll_fn(move |context| {
            poll_data(&mut body, context)
        })),
    }
}

/// A reply's body.
pub(super) struct Outgoing(pub(super) BoxBody);

type BodyError = Box<dyn std::error::Error>;

impl Body for Outgoing {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        Pin::new(&mut self.0).poll_next(context).map_ok(Frame::data)
    }

    fn size_hint(&self) -> SizeHint {
        match self.0.size() {
            BodySize::None => SizeHint::with_exact(0),
            BodySize::Sized(length) => SizeHint::with_exact(length),
            BodySize::Stream => SizeHint::new(),
        }
    }
}

struct Streamed<B>(B, BodySize);

impl<B: Body<Data = Bytes, Error = BodyError> + Unpin> MessageBody for Streamed<B> {
    type Error = BodyError;

    fn size(&self) -> BodySize {
        self.1
    }

    fn poll_next(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, BodyError>>> {
        poll_data(&mut self.0, context)
    }
}

/// `size` is that of the app's body before any of it was read.
pub(super) fn to_body(body: Sent<Outgoing>, size: BodySize) -> BoxBody {
    match body {
        Sent::Own(body) => body.0,
        Sent::Changed(body) => {
            let size = match body.size_hint().exact() {
                Some(0) if size == BodySize::None => size,
                Some(length) => BodySize::Sized(length),
                None => BodySize::Stream,
            };
            BoxBody::new(Streamed(body, size))
        }
    }
}
