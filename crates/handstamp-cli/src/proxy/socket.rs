//! A client's socket, with what hyper leaves to its caller: a limit on stalled writes, a lingering close, and a look at
//! the head as it came.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use http::{Request, header::TRANSFER_ENCODING};
use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    time::{Sleep, sleep},
};

use super::headers::{MAX_HEAD, MAX_HEADERS};

/// Closing a socket with unread bytes resets it, and the client may then lose the reply.
const LINGER: Duration = Duration::from_secs(2);

pub(super) struct Socket {
    stream: TcpStream,
    wire: Wire,
    patience: Duration,
    stall: Option<Pin<Box<Sleep>>>,
    linger: Option<Pin<Box<Sleep>>>,
}

/// What has come since the last reply.
#[derive(Clone, Default)]
pub(super) struct Wire(Arc<Mutex<Seen>>);

#[derive(Default)]
struct Seen {
    head: Vec<u8>,
    is_past_head: bool,
    is_tunnel: bool,
}

/// What only the wire can tell of a request.
pub(super) struct Framing {
    /// hyper drops `Content-Length` beside `Transfer-Encoding`, where a server in front may have gone by it.
    pub(super) is_ambiguous: bool,
    pub(super) wire: Wire,
}

impl Wire {
    pub(super) fn note<B>(&self, request: &Request<B>) -> Framing {
        let mut seen = self.0.lock();
        seen.is_past_head = true;
        let is_ambiguous = request.headers().contains_key(TRANSFER_ENCODING) && {
            let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
            let mut head = httparse::Request::new(&mut headers);
            head.parse(&seen.head).is_ok()
                && head
                    .headers
                    .iter()
                    .any(|it| it.name.eq_ignore_ascii_case("content-length"))
        };
        seen.head.clear();
        seen.head.shrink_to(2048);
        Framing {
            is_ambiguous,
            wire: self.clone(),
        }
    }

    /// No further head will come.
    pub(super) fn become_tunnel(&self) {
        *self.0.lock() = Seen {
            is_tunnel: true,
            ..Seen::default()
        };
    }
}

impl Socket {
    pub(super) fn new(stream: TcpStream, patience: Duration) -> Self {
        Self {
            stream,
            wire: Wire::default(),
            patience,
            stall: None,
            linger: None,
        }
    }

    pub(super) fn wire(&self) -> Wire {
        self.wire.clone()
    }

    fn after_write(
        &mut self,
        written: Poll<io::Result<usize>>,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<usize>> {
        if written.is_pending() {
            let stall = self
                .stall
                .get_or_insert_with(|| Box::pin(sleep(self.patience)));
            return stall
                .as_mut()
                .poll(context)
                .map(|()| Err(io::ErrorKind::TimedOut.into()));
        }
        self.stall = None;
        let mut seen = self.wire.0.lock();
        seen.is_past_head = false;
        seen.head.clear();
        written
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let start = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        let (mut seen, new) = (self.wire.0.lock(), &buffer.filled()[start..]);
        if !seen.is_past_head && !seen.is_tunnel {
            let room = MAX_HEAD.saturating_sub(seen.head.len());
            seen.head.extend_from_slice(&new[..new.len().min(room)]);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.after_write(written, context)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.after_write(written, context)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self {
            stream,
            wire,
            linger,
            ..
        } = self.get_mut();
        if linger.is_none() {
            ready!(Pin::new(&mut *stream).poll_shutdown(context))?;
        }
        if wire.0.lock().is_tunnel {
            return Poll::Ready(Ok(()));
        }
        let linger = linger.get_or_insert_with(|| Box::pin(sleep(LINGER)));
        while linger.as_mut().poll(context).is_pending() {
            let mut bytes = [0; 8192];
            let mut buffer = ReadBuf::new(&mut bytes);
            if ready!(Pin::new(&mut *stream).poll_read(context, &mut buffer)).is_err()
                || buffer.filled().is_empty()
            {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}
