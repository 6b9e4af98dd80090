//! Rewriting a reply's redirect, and its page: whole, or as it streams.

use bytes::Bytes;
use handstamp_core::{
    header::members,
    html::{self, Eligibility, Marked, Rewriter},
    plan::Notice,
    report::cause::Cause,
};
use http::{HeaderMap, Method, StatusCode, header};

use super::values::{Extent, Planned};
use crate::{Error, Visit};

/// The longest document that is read whole, so that it can keep its validators if it needs no change.
const MAX_DOCUMENT: usize = 8 << 20;

/// How long a page's headers may wait for its body.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    /// Not at all: it may be a stream without end.
    No,
    /// Until it has ended, or has this many bytes.
    UpTo(usize),
}

/// A front's reply body.
pub trait PageSource {
    /// The page, if all of it is at hand. The front keeps its body either way.
    fn whole(&mut self, wait: Wait) -> impl Future<Output = Option<Bytes>>;
}

/// What a front is to do with its reply's body.
pub enum Rewrite {
    /// Send it as it is.
    None,

    /// Send this in its place.
    Whole(Vec<u8>),
    /// Send it through this.
    Stream(Box<PageStream>),
}

/// Rewrites a page as it streams by.
pub struct PageStream {
    rewriter: Rewriter,
    /// The requests whose sessions are stored only if the page turns out to hold a token.
    promised: Vec<Visit>,
}

impl PageStream {
    /// Takes the next chunk, and returns what can be sent.
    pub fn write(&mut self, chunk: &[u8]) -> Vec<u8> {
        self.rewriter.write(chunk)
    }

    /// Returns what is held back, since the server is about to add text of its own.
    #[cfg(feature = "internal")]
    pub fn drain(&mut self) -> Vec<u8> {
        self.rewriter.drain()
    }

    /// Returns what was still held back.
    pub fn end(&mut self) -> Vec<u8> {
        self.rewriter.end()
    }

    /// Whether [`keep_promise`](Self::keep_promise) must come before what was last returned is sent.
    pub fn owes_session(&self) -> bool {
        !self.promised.is_empty() && self.rewriter.has_sent_token()
    }

    /// Stores the sessions that the page's tokens belong to.
    pub fn keep_promise(&mut self) -> impl Future<Output = ()> + use<> {
        let promised = std::mem::take(&mut self.promised);
        async move {
            for visit in promised {
                visit.start_promised_session().await;
            }
        }
    }
}

pub(super) async fn rewrite(
    sessions: &[Visit],
    status: StatusCode,
    headers: &mut HeaderMap,
    source: &mut impl PageSource,
) -> Result<Rewrite, Error> {
    let Some((mut plan, planned)) = Planned::of(sessions) else {
        return Ok(Rewrite::None);
    };
    let lead = planned.lead();
    let location = headers.get(header::LOCATION).map(|value| value.to_str());
    if let Some(Ok(location)) = location.filter(|_| status.is_redirection()) {
        let additions = plan.additions_for_redirect(location, |urls| lead.may_vouch_for(urls));
        if !additions.is_empty() {
            let values = planned.values(&additions, Extent::Whole).await?;
            if let Ok(location) = plan.redirect(location, &additions, &values).try_into() {
                headers.insert(header::LOCATION, location);
            }
        }
    }
    let may_fill = lead.may_fill(plan.additions());
    let encoding = match html::eligibility(status, headers, lead.settings().cache) {
        Eligibility::Html(encoding) => encoding,
        Eligibility::Compressed if may_fill => {
            lead.tell(Notice::Met(Cause::CompressedPage));
            return Ok(Rewrite::None);
        }
        _ => return Ok(Rewrite::None),
    };
    let policies = members(headers.get_all(header::REFERRER_POLICY));
    plan.hides_referrer = policies
        .last()
        .is_some_and(|policy| policy == b"no-referrer");
    let is_untouched = lead.presence().is_none();
    // Without a value to add, only a page that hides its referrer is changed, and none is waited for.
    if !may_fill && lead.0.request.method == Method::HEAD {
        return Ok(Rewrite::None);
    }
    let whole = if lead.0.request.method != Method::HEAD {
        source
            .whole(patience(headers, is_untouched && may_fill))
            .await
    } else if is_untouched && !lead.settings().csrf.keeps_field && plan.has_no_place_in(b"") {
        // Nobody can tell whether its page has a form, and most documents have none.
        return Ok(Rewrite::None);
    } else {
        None
    };
    let Some(page) = whole else {
        let values = planned.values(plan.additions(), Extent::Streamed).await?;
        return Ok(plan.filled(&values).map_or(Rewrite::None, |plan| {
            html::mend_headers(headers, None);
            Rewrite::Stream(Box::new(PageStream {
                rewriter: Rewriter::new(plan, encoding, values),
                promised: planned.promised(),
            }))
        }));
    };
    if plan.has_no_place_in(&page) || !(may_fill || plan.hides_origin_in(&page)) {
        return Ok(Rewrite::None);
    }
    let marked = Marked::new(plan, encoding, &page);
    let additions = marked.additions();
    if additions.is_empty() {
        return Ok(Rewrite::None);
    }
    let filled = marked.fill(&planned.values(&additions, Extent::Whole).await?);
    if filled.len() == page.len() {
        return Ok(Rewrite::None);
    }
    html::mend_headers(headers, Some(filled.len()));
    Ok(Rewrite::Whole(filled))
}

/// A stated length or a validator marks a finished document, such as a file.
fn patience(headers: &HeaderMap, is_untouched: bool) -> Wait {
    let is_document = match headers.get(header::CONTENT_LENGTH) {
        Some(length) => (length.to_str().ok())
            .and_then(|length| length.parse().ok())
            .is_some_and(|length: usize| length <= MAX_DOCUMENT),
        None => headers.contains_key(header::ETAG) || headers.contains_key(header::LAST_MODIFIED),
    };
    if is_untouched && is_document {
        Wait::UpTo(MAX_DOCUMENT + 1)
    } else {
        Wait::No
    }
}
