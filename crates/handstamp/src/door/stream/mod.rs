//! The door for a front whose bodies are streams.

mod form;
mod page;

use std::fmt;

use bytes::Bytes;
pub use form::Replay;
use handstamp_core::{header::cache, plan::Activity};
use http::{HeaderMap, Response};
use http_body::Body;
pub use page::Changed;
use page::Page;

use super::{Admitted, Arrival, Exit, exit::Saved, form::Form, page::Rewrite};
use crate::{Error, Visit};

/// What becomes of a request.
pub enum Admission<B: Body> {
    /// The app gets it, with this body.
    Admitted(Admitted, Replay<B>),
    /// The app must not see it.
    Refused(Exit, Error),
    /// It was for Handstamp, and this is its whole reply.
    Answered(Response<String>),
}

/// The body that leaves.
pub enum Sent<B: Body> {
    /// The app's, unread.
    Own(B),
    /// One that has been read, rewritten or replaced.
    Changed(Changed<B>),
}

impl<B: Body> fmt::Debug for Admission<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Admission").finish_non_exhaustive()
    }
}

impl Arrival {
    /// Checks any request. This may read the start of its body, and correct the `Content-Length` in `headers`.
    pub async fn admit<B: Body<Data = Bytes> + Unpin>(
        mut self,
        headers: &mut HeaderMap,
        body: B,
    ) -> Admission<B> {
        #[cfg(feature = "device-binding")]
        if let Some(reply) = self.visit.answer_binding(headers).await {
            return Admission::Answered(reply);
        }
        let (form, body) = match self.reader.take() {
            Some(reader) => form::read(*reader, headers, body).await,
            None => (Form::default(), Replay::new(body)),
        };
        match self.admit_with(form).await {
            Ok(admitted) => Admission::Admitted(admitted, body),
            Err((exit, error)) => Admission::Refused(exit, error),
        }
    }
}

impl Exit {
    /// Saves the session, rewrites the page, and adds the cookies. If that fails, a refusal takes the reply's place.
    ///
    /// `holds_request` says whether a streamed body may still ask for the session. It is then opened now, while cookies
    /// can be sent.
    pub async fn reply<B: Body<Data = Bytes> + Unpin>(
        self,
        reply: Response<B>,
        holds_request: bool,
    ) -> Response<Sent<B>> {
        let opens =
            holds_request && (self.visits().iter()).any(|visit| may_ask_later(visit, &reply));
        let left = match opens {
            true => Err(self),
            false => self.leave_at_once(reply.status(), reply.headers()),
        };
        let (saved, mut reply) = match left {
            Ok(saved) => (saved, reply.map(Sent::Own)),
            Err(exit) => Box::pin(exit.prepare(reply, opens)).await,
        };
        saved.finish(reply.headers_mut());
        reply
    }

    async fn prepare<B: Body<Data = Bytes> + Unpin>(
        self,
        reply: Response<B>,
        opens: bool,
    ) -> (Saved, Response<Sent<B>>) {
        for visit in self.visits().iter().filter(|_| opens) {
            // A body that does ask meets the failure itself.
            let _ = visit.open(Activity::Counts).await;
        }
        let (mut head, body) = reply.into_parts();
        let mut page = Page::new(body);
        let (saved, body) = match self.save(head.status, &mut head.headers, &mut page).await {
            Ok((saved, Rewrite::None)) => (saved, page.unchanged()),
            Ok((saved, Rewrite::Whole(page))) => (saved, Sent::whole(page.into())),
            Ok((saved, Rewrite::Stream(stream))) => (saved, page.through(stream)),
            Err((exit, error)) => {
                let refusal = exit.explain(&error).map(|text| Sent::whole(text.into()));
                return (exit.refuse(matches!(error, Error::Store(_))).await, refusal);
            }
        };
        (saved, Response::from_parts(head, body))
    }
}

/// Whether a streamed body may be the first to ask for the session, when it is too late for cookies.
fn may_ask_later(visit: &Visit, reply: &Response<impl Body>) -> bool {
    reply.body().size_hint().exact().is_none()
        && visit.presence().is_none()
        && !cache::is_public(reply.headers(), visit.settings().cache)
}
