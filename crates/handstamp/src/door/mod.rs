//! The way from a request's arrival to its reply, for any front whose bodies are streams. Each stage is a type that
//! only the one before it can make, so no order of calls skips a step:
//!
//! [`Arrival`] → [`Admitted`], which alone gives the app its [`Visit`] → [`Exit`], which saves and sets the cookies.
//!
//! Dropping any stage frees the session's lock, and gives up what was not saved.

pub(crate) mod extractors;
mod form;
pub(crate) mod guard;
mod page;

use std::{net::IpAddr, slice};

use bytes::Bytes;
pub(crate) use form::Replay;
use handstamp_core::{cache, plan::Activity};
use http::{HeaderMap, Method, Response, Uri};
use http_body::Body;
use page::Page;
pub(crate) use page::Rewritten;

use crate::{
    Error, Manager, Visit,
    pipeline::{self, Exchange, Form, FormReader, Rewrite},
    refusal,
};

/// A request that has not been checked yet.
pub(crate) struct Arrival {
    exit: Exit,
    reader: Option<Box<FormReader>>,
}

/// A request that the app may handle.
pub(crate) struct Admitted(Exit);

/// A request that waits for its reply.
pub(crate) struct Exit(Exchange);

/// What becomes of a request.
pub(crate) enum Admission<B: Body> {
    /// The app gets it, with this body.
    Admitted(Admitted, Replay<B>),
    /// The app must not see it.
    Refused(Exit, Error),
    /// It was for us, and this is its whole reply.
    #[cfg(feature = "device-binding")]
    Answered(Response<String>),
}

/// The body that leaves.
pub(crate) enum Sent<B: Body> {
    /// The app's, unread.
    Own(B),
    Whole(Bytes),
    /// The app's, of which a start has been read.
    Read(Replay<B>),
    Rewritten(Rewritten<B>),
}

impl Arrival {
    /// `peer` is the other end of the connection, and `length` is for a body whose headers state none.
    pub(crate) fn new(
        manager: &Manager,
        head: (&Method, &Uri, &HeaderMap),
        peer: Option<IpAddr>,
        length: Option<u64>,
    ) -> Self {
        let exchange = Exchange::begin(manager, head, peer, length);
        Self {
            reader: exchange.form_reader(head.2).map(Box::new),
            exit: Exit(exchange),
        }
    }

    /// Admits the usual request, whose headers are enough for that.
    pub(crate) fn admit_at_once(self) -> Result<Admitted, Self> {
        #[cfg(feature = "device-binding")]
        if self.exit.visit().is_for_binding() {
            return Err(self);
        }
        match self.reader.is_none() && self.exit.0.admit_at_once().is_some() {
            true => Ok(Admitted(self.exit)),
            false => Err(self),
        }
    }

    /// Checks any request. This may read the start of its body, and correct its `Content-Length`.
    pub(crate) async fn admit<B: Body<Data = Bytes> + Unpin>(
        self,
        headers: &mut HeaderMap,
        body: B,
    ) -> Admission<B> {
        let Self { exit, reader } = self;
        #[cfg(feature = "device-binding")]
        if exit.visit().is_for_binding() {
            return Admission::Answered(
                exit.visit()
                    .answer_binding(headers)
                    .await
                    .unwrap_or_default(),
            );
        }
        let (form, body) = match reader {
            Some(reader) => form::read(*reader, headers, body).await,
            None => (Form::default(), Replay::new(body)),
        };
        match exit.0.admit(form).await {
            Ok(_) => Admission::Admitted(Admitted(exit), body),
            Err(error) => Admission::Refused(exit, error),
        }
    }

    /// For a test client: the name and value of the field that this form would need, in place of the app's reply.
    #[cfg(all(feature = "axum", feature = "testing"))]
    pub(crate) async fn ask_for_token(self) -> Result<(Exit, Result<[String; 2], Error>), Self> {
        let Some(name) = self.exit.0.token_field().map(String::from) else {
            return Err(self);
        };
        let session = self.exit.visit().session().await;
        let token = session.and_then(|session| session.csrf_token(crate::TokenKind::Post));
        Ok((self.exit, token.map(|token| [name, token])))
    }
}

impl Admitted {
    /// The app's way to its session, and ours to the reply.
    pub(crate) fn enter(self) -> (Visit, Exit) {
        (self.0.visit().clone(), self.0)
    }
}

impl Exit {
    fn visit(&self) -> &Visit {
        self.0.visit()
    }

    /// Logs and counts the error that a reply was made from, and says which form its client wants.
    pub(crate) fn note_refusal(&self, error: &Error, reply: &mut HeaderMap) -> refusal::Form {
        self.visit().note_refusal(error, reply);
        refusal::Form::accepted(&self.visit().0.request.accept)
    }

    /// Whether the app still has its [`Visit`].
    #[cfg(feature = "axum")]
    pub(crate) fn is_visit_held(&self) -> bool {
        std::sync::Arc::strong_count(&self.visit().0) > 1
    }

    /// The reply for an error.
    pub(crate) fn explain(&self, error: &Error) -> Response<String> {
        let mut more = HeaderMap::new();
        let mut reply = error.render(self.note_refusal(error, &mut more));
        reply.headers_mut().extend(more);
        reply
    }

    /// Saves the session, rewrites the page, and adds the cookies. If that fails, a refusal takes the reply's place.
    /// `holds_request` says whether the app may still have the request.
    pub(crate) async fn reply<B: Body<Data = Bytes> + Unpin>(
        self,
        reply: Response<B>,
        holds_request: bool,
    ) -> Response<Sent<B>> {
        let sessions = slice::from_ref(&self.0);
        let may_ask_later = holds_request && self.may_ask_later(&reply);
        let mut reply = match may_ask_later
            || pipeline::needs_preparing(sessions, reply.status(), reply.headers())
        {
            true => Box::pin(self.prepare(reply, may_ask_later)).await,
            false => reply.map(Sent::Own),
        };
        pipeline::finish_reply(sessions, reply.headers_mut());
        reply
    }

    /// Whether a streamed body may be the first to ask for the session, when it is too late for cookies.
    fn may_ask_later(&self, reply: &Response<impl Body>) -> bool {
        let visit = self.visit();
        reply.body().size_hint().exact().is_none()
            && visit.presence().is_none()
            && !cache::is_public(reply.headers(), visit.settings().cache)
    }

    async fn prepare<B: Body<Data = Bytes> + Unpin>(
        &self,
        reply: Response<B>,
        opens: bool,
    ) -> Response<Sent<B>> {
        if opens {
            // A body that does ask meets the failure itself.
            let _ = self.visit().open(Activity::Counts).await;
        }
        let (mut head, body) = reply.into_parts();
        let mut page = Page::new(body);
        let prepared = pipeline::prepare_reply(
            slice::from_ref(&self.0),
            head.status,
            &mut head.headers,
            &mut page,
        );
        let body = match prepared.await {
            Ok(Rewrite::None) => page.unchanged(),
            Ok(Rewrite::Whole(page)) => Sent::Whole(page.into()),
            Ok(Rewrite::Stream(stream)) => Sent::Rewritten(page.through(stream)),
            Err(error) => return self.explain(&error).map(|text| Sent::Whole(text.into())),
        };
        Response::from_parts(head, body)
    }
}

/// A task of the handler may still hold the session.
impl Drop for Exit {
    fn drop(&mut self) {
        self.visit().close();
    }
}
