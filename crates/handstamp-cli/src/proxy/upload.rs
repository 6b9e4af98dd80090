//! A request's body on its way to the app. Its start is kept, since the rules search that for a sign.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use bytes::Bytes;
use handstamp_core::seal::sign::REACH;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use parking_lot::Mutex;
use tokio::time::Instant;

pub(super) enum Upload {
    /// It can be sent again.
    Whole(Bytes),
    Streamed(Incoming, Arc<Mutex<Progress>>),
}

pub(super) struct Progress {
    pub(super) start: Vec<u8>,
    /// When a byte last moved.
    pub(super) last: Instant,
    pub(super) state: State,
    waker: Option<Waker>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum State {
    /// The client waits for `100 Continue`, which it gets when its body is first read.
    Held,
    WaitsForClient,
    WaitsForApp,
    Done,
    /// The client has gone, or its chunks are malformed.
    Failed,
    /// Its reply is over.
    Abandoned,
}

impl Progress {
    pub(super) fn new(state: State) -> Arc<Mutex<Self>> {
        Arc::new(Mutex::new(Self {
            start: Vec::new(),
            last: Instant::now(),
            state,
            waker: None,
        }))
    }

    fn turn(&mut self, state: State) {
        self.state = state;
        self.waker.take().into_iter().for_each(Waker::wake);
    }

    /// Asks the client for a body that it has held back.
    pub(super) fn go_on(&mut self) {
        if self.state == State::Held {
            self.turn(State::WaitsForApp);
        }
    }

    /// Gives up what has not been sent, and says whether all has.
    pub(super) fn finish(&mut self) -> bool {
        if self.state != State::Done {
            self.turn(State::Abandoned);
        }
        self.state == State::Done
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let (body, mut progress) = match self.get_mut() {
            Self::Whole(bytes) if bytes.is_empty() => return Poll::Ready(None),
            Self::Whole(bytes) => return Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes))))),
            Self::Streamed(body, progress) => (body, progress.lock()),
        };
        progress.waker = Some(context.waker().clone());
        let polled = match progress.state {
            State::Held => return Poll::Pending,
            State::Abandoned => {
                return Poll::Ready(Some(Err(io::ErrorKind::ConnectionAborted.into())));
            }
            _ => Pin::new(&mut *body).poll_frame(context),
        };
        progress.state = match &polled {
            Poll::Pending => State::WaitsForClient,
            Poll::Ready(Some(Err(_))) => State::Failed,
            Poll::Ready(None) => State::Done,
            Poll::Ready(Some(Ok(frame))) => {
                let (data, room) = (
                    frame.data_ref().map_or(&[][..], |data| data),
                    REACH - progress.start.len(),
                );
                progress
                    .start
                    .extend_from_slice(&data[..data.len().min(room)]);
                progress.last = Instant::now();
                if body.is_end_stream() || frame.is_trailers() {
                    State::Done
                } else {
                    State::WaitsForApp
                }
            }
        };
        polled.map_err(io::Error::other)
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(bytes) => bytes.is_empty(),
            Self::Streamed(body, _) => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Streamed(body, _) => body.size_hint(),
        }
    }
}
