//! A reply on its way out.

use std::{pin::Pin, slice};

use handstamp_core::rules::sessions::write;
use http::{HeaderMap, Response, StatusCode, header::CONTENT_TYPE};

use super::page::{self, PageSource, Rewrite};
use crate::{Error, Visit, refusal};

/// A request that waits for its reply.
#[derive(Debug)]
pub struct Exit(pub(super) Visits);

/// A PHP script may open sessions under several names, or none.
#[derive(Debug)]
pub(super) enum Visits {
    One(Visit),
    #[cfg(feature = "internal")]
    Any(Vec<Visit>),
}

/// A request whose sessions are saved, and whose cookies are decided.
pub struct Saved(pub(super) Exit);

fn is_page(headers: &HeaderMap) -> bool {
    (headers.get(CONTENT_TYPE)).is_some_and(|media| handstamp_core::html::is_page(media.as_bytes()))
}

impl Exit {
    pub(super) fn of(visit: Visit) -> Self {
        Self(Visits::One(visit))
    }

    pub(super) fn visits(&self) -> &[Visit] {
        match &self.0 {
            Visits::One(visit) => slice::from_ref(visit),
            #[cfg(feature = "internal")]
            Visits::Any(visits) => visits,
        }
    }

    /// Logs and counts an error, and returns the reply for it. Send that through [`reply`](Self::reply) too, since a
    /// refusal may need cookies.
    pub fn explain(&self, error: &Error) -> Response<String> {
        let mut more = HeaderMap::new();
        let mut reply = error.render(self.note_refusal(error, &mut more));
        reply.headers_mut().extend(more);
        reply
    }

    /// Logs and counts the error that a reply was made from, and says which form its client wants.
    pub(crate) fn note_refusal(&self, error: &Error, reply: &mut HeaderMap) -> refusal::Form {
        let first = self.visits().first();
        first.inspect(|visit| visit.note_refusal(error, reply));
        refusal::Form::accepted(first.and_then(|visit| visit.0.request.accept.as_ref()))
    }

    /// Whether the app still has its [`Visit`].
    #[cfg(feature = "axum")]
    pub(crate) fn is_visit_held(&self) -> bool {
        (self.visits().iter()).any(|visit| std::sync::Arc::strong_count(&visit.0) > 1)
    }

    /// A first look, which lets most replies pass without [`save`](Self::save) and its large state.
    pub(super) fn leave_at_once(
        self,
        status: StatusCode,
        headers: &HeaderMap,
    ) -> Result<Saved, Self> {
        match status.is_redirection()
            || is_page(headers)
            || self.visits().iter().any(Visit::has_work)
        {
            true => Err(self),
            false => Ok(Saved(self)),
        }
    }

    /// Saves each session, decides on its cookies, and gives the redirect or page its tokens, IDs and variables. If this
    /// fails, the error takes the place of the reply.
    pub(super) async fn save(
        self,
        status: StatusCode,
        headers: &mut HeaderMap,
        source: &mut impl PageSource,
    ) -> Result<(Saved, Rewrite), (Self, Error)> {
        let saved = async {
            for visit in self.visits() {
                if !write::is_saved_with(status) {
                    drop(visit.take_draft());
                }
                visit.save().await?;
            }
            match status.is_redirection() || is_page(headers) {
                true => rewrite(self.visits(), status, headers, source).await,
                false => Ok(Rewrite::None),
            }
        };
        match saved.await {
            Ok(rewrite) => Ok((Saved(self), rewrite)),
            Err(error) => Err((self, error)),
        }
    }

    /// Saves nothing, and decides on the cookies of a refusal, which must not carry a superseded one either.
    pub(super) async fn refuse(self, is_store_down: bool) -> Saved {
        for visit in self.visits().iter().filter(|_| !is_store_down) {
            // The refusal is sent whatever comes of this.
            let _ = visit.decide_cookies().await;
        }
        Saved(self)
    }
}

/// Its state is large, and must not be built in the stack frame of replies that are no pages.
#[inline(never)]
fn rewrite(
    visits: &[Visit],
    status: StatusCode,
    headers: &mut HeaderMap,
    source: &mut impl PageSource,
) -> Pin<Box<impl Future<Output = Result<Rewrite, Error>>>> {
    Box::pin(page::rewrite(visits, status, headers, source))
}

impl Saved {
    /// Adds the cookies and caching headers.
    pub fn finish(self, headers: &mut HeaderMap) {
        (self.0.visits().iter()).for_each(|visit| visit.finish(headers));
    }
}

/// A task of the handler may still hold the session.
impl Drop for Exit {
    fn drop(&mut self) {
        self.visits().iter().for_each(Visit::close);
    }
}
