//! A reply's body on its way to the client.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use parking_lot::Mutex;

use super::{Proxy, upload::Progress, upstream::Link, users::Question};

pub(super) enum Download {
    Own(Bytes),
    App(FromApp),
}

pub(super) struct FromApp {
    pub(super) proxy: &'static Proxy,
    pub(super) body: Incoming,
    pub(super) link: Option<Link>,
    pub(super) upload: Option<Arc<Mutex<Progress>>>,
    /// Waits until a long body must stop, and says whether it may look complete.
    pub(super) cut: Option<BoxFuture<'static, bool>>,
    /// Some apps save their session only as their reply ends, so this waits until then.
    pub(super) question: Option<Box<Question>>,
    pub(super) is_done: bool,
}

impl Drop for FromApp {
    fn drop(&mut self) {
        let is_sent = self
            .upload
            .as_ref()
            .is_none_or(|upload| upload.lock().finish());
        if let Some(link) = self
            .link
            .take()
            .filter(|_| is_sent && (self.is_done || self.body.is_end_stream()))
        {
            self.proxy.upstream.keep(link);
        }
        if let Some(question) = self.question.take() {
            question.ask(self.proxy);
        }
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let from = match self.get_mut() {
            Self::Own(bytes) if bytes.is_empty() => return Poll::Ready(None),
            Self::Own(bytes) => return Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes))))),
            Self::App(from) => from,
        };
        if let Some(Poll::Ready(is_clean)) = from.cut.as_mut().map(|cut| cut.as_mut().poll(context))
        {
            from.cut = None;
            return Poll::Ready((!is_clean).then(|| Err(io::ErrorKind::ConnectionAborted.into())));
        }
        let frame = ready!(Pin::new(&mut from.body).poll_frame(context));
        from.is_done = frame
            .as_ref()
            .is_none_or(|frame| frame.as_ref().is_ok_and(Frame::is_trailers));
        Poll::Ready(frame.map(|frame| frame.map_err(io::Error::other)))
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Own(bytes) => bytes.is_empty(),
            Self::App(from) => from.body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Own(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::App(from) => from.body.size_hint(),
        }
    }
}
