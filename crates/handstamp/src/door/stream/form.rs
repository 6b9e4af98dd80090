//! A request's body, as the door reads it and the handler then gets it.

use std::{
    collections::VecDeque,
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use http::{HeaderMap, header::CONTENT_LENGTH};
use http_body::{Body, Frame, SizeHint};

use crate::door::form::{Form, FormReader};

pub(super) type Polled<B> = Option<Result<Frame<Bytes>, <B as Body>::Error>>;

/// A body whose first frames have been read.
pub struct Replay<B: Body> {
    pub(super) read: VecDeque<Polled<B>>,
    pub(super) rest: B,
}

impl<B: Body> Replay<B> {
    pub(super) fn new(rest: B) -> Self {
        Self {
            read: VecDeque::new(),
            rest,
        }
    }
}

/// An error that waits here is never pinned.
impl<B: Body + Unpin> Unpin for Replay<B> {}

impl<B: Body<Data = Bytes> + Unpin> Body for Replay<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Polled<B>> {
        match self.read.pop_front() {
            Some(frame) => Poll::Ready(frame),
            None => Pin::new(&mut self.rest).poll_frame(context),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.read.is_empty() && self.rest.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let read = self
            .read
            .iter()
            .flatten()
            .flatten()
            .filter_map(Frame::data_ref)
            .map(|data| data.len() as u64)
            .sum::<u64>();
        let rest = self.rest.size_hint();
        let mut hint = SizeHint::new();
        hint.set_lower(rest.lower().saturating_add(read));
        if let Some(upper) = rest.upper() {
            hint.set_upper(upper.saturating_add(read));
        }
        hint
    }
}

/// Reads a form as far as `reader` wants. Returns what it found, and the body that the app is to get.
pub(super) async fn read<B: Body<Data = Bytes> + Unpin>(
    mut reader: FormReader,
    headers: &mut HeaderMap,
    mut body: B,
) -> (Form, Replay<B>) {
    let mut last = None;
    while last.is_none() && reader.wants_more() {
        match std::future::poll_fn(|context| Pin::new(&mut body).poll_frame(context)).await {
            Some(Ok(frame)) if frame.is_data() => {
                reader.push(&frame.into_data().unwrap_or_default())
            }
            // An error is the handler's to meet, where it would have met it.
            failed @ Some(Err(_)) => last = Some(failed),
            end => {
                reader.end();
                last = Some(end);
            }
        }
    }
    if let Some(stated) = headers.get_mut(CONTENT_LENGTH)
        && let Some(length) = stated.to_str().ok().and_then(|text| text.parse().ok())
        && reader.shorten(length) != length
    {
        *stated = reader.shorten(length).into();
    }
    let form = reader.form();
    let seen = Some(reader.into_bytes()).filter(|bytes| !bytes.is_empty());
    let frames = seen.map(|bytes| Some(Ok(Frame::data(bytes.into()))));
    let read = frames.into_iter().chain(last).collect();
    (form, Replay { read, rest: body })
}
