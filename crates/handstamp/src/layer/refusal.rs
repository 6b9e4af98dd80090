//! The replies for requests that fail. An error does not know its request, so the layer completes them.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use http::{HeaderMap, header};

use handstamp_core::report::cause::Front;

use crate::{CsrfReason, Error, refusal::Form};

/// Marks a reply that was made from an error.
#[derive(Clone)]
struct Refused(Arc<Cause>);

struct Cause {
    error: Error,
    is_logged: AtomicBool,
}

/// The reply may never reach the layer.
impl Drop for Cause {
    fn drop(&mut self) {
        if !self.is_logged.load(Relaxed) {
            self.error.log(None, Front::Rust);
        }
    }
}

pub(super) fn csrf(reason: CsrfReason, request: &HeaderMap) -> Response {
    Error::Csrf(reason).reply(request).map(Body::from)
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let mut reply = self.render(Form::Text).map(Body::from);
        let cause = Cause {
            error: self,
            is_logged: false.into(),
        };
        reply.extensions_mut().insert(Refused(Arc::new(cause)));
        reply
    }
}

/// The error that a reply was made from.
pub(super) fn cause(reply: &Response) -> Option<&Error> {
    reply.extensions().get().map(|Refused(cause)| &cause.error)
}

/// Has `note` log the error that a reply was made from, and gives the reply the form that it returns.
pub(super) fn complete(reply: &mut Response, note: impl FnOnce(&Error, &mut HeaderMap) -> Form) {
    let Some(Refused(cause)) = reply.extensions_mut().remove() else {
        return;
    };
    cause.is_logged.store(true, Relaxed);
    if note(&cause.error, reply.headers_mut()) == Form::Text {
        return;
    }
    // An app or a layer may have made something else of it since.
    let text = cause.error.render(Form::Text);
    let headers = reply.headers();
    let is_ours = headers.get(header::CONTENT_TYPE) == text.headers().get(header::CONTENT_TYPE)
        && !headers.contains_key(header::CONTENT_ENCODING)
        && axum::body::HttpBody::size_hint(reply.body()).exact() == Some(text.body().len() as u64);
    if is_ours {
        let (head, json) = cause.error.render(Form::Json).into_parts();
        reply.headers_mut().remove(header::CONTENT_LENGTH);
        reply.headers_mut().extend(head.headers);
        *reply.body_mut() = json.into();
    }
}
