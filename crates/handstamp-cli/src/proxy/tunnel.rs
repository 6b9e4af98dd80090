//! A connection that has switched to another protocol, such as a WebSocket.

use std::{pin::pin, time::Duration};

use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{self, AsyncRead, AsyncWrite, AsyncWriteExt};

/// How long one side may go on after the other has closed.
const LAST_WORDS: Duration = Duration::from_secs(5);

async fn pass(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) {
    // Either side's failure ends the tunnel just as its closing does.
    let _ = io::copy(&mut from, &mut to).await;
    let _ = to.shutdown().await;
}

/// Passes bytes both ways, until one side closes or `cut` is ready.
pub(super) async fn run(client: OnUpgrade, app: OnUpgrade, cut: impl Future) {
    let both = async {
        let Ok((client, app)) = tokio::try_join!(client, app) else {
            return;
        };
        let ((from_client, to_client), (from_app, to_app)) = (
            io::split(TokioIo::new(client)),
            io::split(TokioIo::new(app)),
        );
        let (mut up, mut down) = (
            pin!(pass(from_client, to_app)),
            pin!(pass(from_app, to_client)),
        );
        let _ = tokio::select! {
            () = &mut up => tokio::time::timeout(LAST_WORDS, down).await,
            () = &mut down => tokio::time::timeout(LAST_WORDS, up).await,
        };
    };
    tokio::select! { () = both => {}, _ = cut => {} }
}
