//! A reply's body, as the door reads and rewrites it.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http_body::{Body, Frame, SizeHint};

use super::{
    Sent,
    form::{Polled, Replay},
};
use crate::door::page::{PageSource, PageStream, Wait};

/// A streamed page that ends within these bounds, and without a wait, is treated as a whole one.
const READ_AHEAD: usize = 64 << 10;
const MAX_CHUNKS: usize = 256;

pub(super) struct Page<B: Body> {
    body: Replay<B>,
    /// All of it, once that has been read.
    whole: Option<Bytes>,
}

impl<B: Body> Page<B> {
    pub(super) fn new(body: B) -> Self {
        Self {
            body: Replay::new(body),
            whole: None,
        }
    }

    pub(super) fn unchanged(self) -> Sent<B> {
        match self.whole {
            Some(page) => Sent::whole(page),
            None if self.body.read.is_empty() => Sent::Own(self.body.rest),
            None => Sent::Changed(Changed(Kind::Read(self.body))),
        }
    }

    pub(super) fn through(self, stream: Box<PageStream>) -> Sent<B> {
        Sent::Changed(Changed(Kind::Rewritten(Rewritten {
            stream: Some(stream),
            body: self.body,
            last: None,
            starting: None,
        })))
    }
}

impl<B: Body<Data = Bytes> + Unpin> PageSource for Page<B> {
    async fn whole(&mut self, wait: Wait) -> Option<Bytes> {
        let (max_length, max_chunks) = match wait {
            Wait::No => (READ_AHEAD, MAX_CHUNKS),
            Wait::UpTo(length) => (length, length / 64),
        };
        let body = &mut self.body.rest;
        let mut chunks: Vec<Bytes> = Vec::new();
        let mut length = 0;
        let mut other = None;
        while length < max_length && chunks.len() < max_chunks {
            let next =
                std::future::poll_fn(|context| match Pin::new(&mut *body).poll_frame(context) {
                    Poll::Pending if wait == Wait::No => Poll::Ready(None),
                    polled => polled.map(Some),
                });
            let has_ended = match next.await {
                Some(Some(Ok(frame))) if frame.is_data() => {
                    chunks.extend(frame.into_data());
                    length += chunks.last().map_or(0, Bytes::len);
                    body.is_end_stream()
                }
                Some(None) => true,
                polled => {
                    other = polled;
                    break;
                }
            };
            if has_ended {
                let page = <[Bytes; 1]>::try_from(chunks)
                    .map_or_else(|all| all.concat().into(), |[one]| one);
                self.whole = Some(page.clone());
                return Some(page);
            }
        }
        let frames = chunks.into_iter().map(|chunk| Some(Ok(Frame::data(chunk))));
        self.body.read = frames.chain(other).collect();
        None
    }
}

/// A reply's body that is no longer the app's own.
pub struct Changed<B: Body>(Kind<B>);

enum Kind<B: Body> {
    Whole(Bytes),
    Read(Replay<B>),
    Rewritten(Rewritten<B>),
}

impl<B: Body> Sent<B> {
    pub(super) fn whole(page: Bytes) -> Self {
        Self::Changed(Changed(Kind::Whole(page)))
    }
}

impl<B: Body<Data = Bytes> + Unpin> Body for Changed<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Polled<B>> {
        match &mut self.0 {
            Kind::Whole(page) if page.is_empty() => Poll::Ready(None),
            Kind::Whole(page) => Poll::Ready(Some(Ok(Frame::data(std::mem::take(page))))),
            Kind::Read(body) => Pin::new(body).poll_frame(context),
            Kind::Rewritten(body) => Pin::new(body).poll_frame(context),
        }
    }

    fn is_end_stream(&self) -> bool {
        matches!(&self.0, Kind::Whole(page) if page.is_empty())
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Kind::Whole(page) => SizeHint::with_exact(page.len() as u64),
            Kind::Read(body) => body.size_hint(),
            Kind::Rewritten(_) => SizeHint::new(),
        }
    }
}

struct Rewritten<B: Body> {
    stream: Option<Box<PageStream>>,
    body: Replay<B>,
    /// The end, the trailers or an error, which follow what was held back.
    last: Option<Polled<B>>,
    /// Stores the page's session, and then yields the bytes with its first token.
    starting: Option<BoxFuture<'static, Vec<u8>>>,
}

impl<B: Body + Unpin> Unpin for Rewritten<B> {}

impl<B: Body<Data = Bytes> + Unpin> Body for Rewritten<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Polled<B>> {
        let this = self.get_mut();
        loop {
            if let Some(starting) = &mut this.starting {
                let bytes = ready!(starting.as_mut().poll(context));
                this.starting = None;
                return Poll::Ready(Some(Ok(Frame::data(bytes.into()))));
            }
            let Some(stream) = &mut this.stream else {
                return Poll::Ready(this.last.take().flatten());
            };
            let bytes = match ready!(Pin::new(&mut this.body).poll_frame(context)) {
                Some(Ok(frame)) if frame.is_data() => {
                    stream.write(&frame.into_data().unwrap_or_default())
                }
                last => {
                    this.last = Some(last);
                    stream.end()
                }
            };
            let promise = stream.owes_session().then(|| stream.keep_promise());
            this.stream.take_if(|_| this.last.is_some());
            if let Some(promise) = promise {
                this.starting = Some(Box::pin(async move {
                    promise.await;
                    bytes
                }));
            } else if !bytes.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(bytes.into()))));
            }
        }
    }
}
