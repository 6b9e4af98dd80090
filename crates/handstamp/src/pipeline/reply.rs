//! A reply on its way out.

use std::pin::Pin;

use http::{HeaderMap, StatusCode, header::CONTENT_TYPE};

use super::{
    exchange::Exchange,
    page::{self, PageSource, Rewrite},
};
use crate::Error;

fn is_page(headers: &HeaderMap) -> bool {
    let media = headers.get(CONTENT_TYPE).map(|media| media.as_bytes());
    (media.and_then(|media| media.get(..9)))
        .is_some_and(|media| media.eq_ignore_ascii_case(b"text/html"))
}

/// A first look, which lets most replies pass without [`prepare_reply`] and its large state.
pub fn needs_preparing(sessions: &[Exchange], status: StatusCode, headers: &HeaderMap) -> bool {
    status.is_redirection() || is_page(headers) || sessions.iter().any(|it| it.0.has_work())
}

/// Saves each session, decides on its cookies, and gives the redirect or page its tokens, IDs and
/// variables. If this fails, the error takes the place of the reply.
pub async fn prepare_reply(
    sessions: &[Exchange],
    status: StatusCode,
    headers: &mut HeaderMap,
    source: &mut impl PageSource,
) -> Result<Rewrite, Error> {
    for Exchange(visit) in sessions {
        if !handstamp_core::rules::write::is_saved_with(status) {
            drop(visit.take_draft());
        }
        visit.save().await?;
    }
    if !status.is_redirection() && !is_page(headers) {
        return Ok(Rewrite::None);
    }
    rewrite(sessions, status, headers, source).await
}

/// Its state is large, and must not be built in the stack frame of replies that are no pages.
#[inline(never)]
fn rewrite(
    sessions: &[Exchange],
    status: StatusCode,
    headers: &mut HeaderMap,
    source: &mut impl PageSource,
) -> Pin<Box<impl Future<Output = Result<Rewrite, Error>>>> {
    Box::pin(page::rewrite(sessions, status, headers, source))
}

/// Decides on the cookies of a refusal, which must not carry a superseded one either.
#[cfg(feature = "internal")]
pub async fn prepare_refusal(sessions: &[Exchange]) {
    for Exchange(visit) in sessions {
        // The refusal is sent whatever comes of this.
        let _ = visit.settle_cookies().await;
    }
}

/// Adds the cookies and caching headers, and frees the locks of changes that were not saved.
pub fn finish_reply(sessions: &[Exchange], headers: &mut HeaderMap) {
    for Exchange(visit) in sessions {
        visit.finish(headers);
    }
}
