//! Taking clients' connections, and stopping without cutting a request short.

use std::{convert::Infallible, io, net::SocketAddr, pin::pin, time::Duration};

use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{
    net::{TcpListener, TcpSocket, TcpStream},
    signal::unix::{self, SignalKind},
};

use super::{
    Proxy, forward,
    headers::{MAX_BUFFER, MAX_HEAD, MAX_HEADERS},
    socket::Socket,
};
use crate::Failure;

/// How long open requests get after a signal.
const LAST_CALL: Duration = Duration::from_secs(60);

pub(super) fn listen(address: SocketAddr, option: &str) -> Result<TcpListener, Failure> {
    let bind = || {
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()
        } else {
            TcpSocket::new_v6()
        }?;
        socket.set_reuseaddr(true)?;
        // Connections inherit these.
        socket.set_keepalive(true)?;
        socket.set_nodelay(true)?;
        socket.bind(address)?;
        let listener = socket.listen(4096)?;
        tracing::info!("{option} is http://{}", listener.local_addr()?);
        Ok(listener)
    };
    bind().map_err(|error: io::Error| {
        Failure::Usage(format!("cannot use {option} {address}: {error}"))
    })
}

/// Waits for SIGTERM or SIGINT.
pub(super) fn signal() -> io::Result<impl AsyncFnMut()> {
    let (mut term, mut interrupt) = (
        unix::signal(SignalKind::terminate())?,
        unix::signal(SignalKind::interrupt())?,
    );
    Ok(async move || {
        tokio::select! { _ = term.recv() => {}, _ = interrupt.recv() => {} }
    })
}

pub(super) async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(client) => return client,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::error!(%error, "cannot take a connection");
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
        }
    }
}

pub(super) fn http(proxy: &Proxy) -> http1::Builder {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new())
        .header_read_timeout(proxy.client_timeout)
        .max_header_size(MAX_HEAD)
        .max_headers(MAX_HEADERS)
        .max_buf_size(MAX_BUFFER)
        .preserve_header_case(true)
        .auto_date_header(false);
    http
}

pub(super) async fn serve(
    proxy: &'static Proxy,
    listener: TcpListener,
    mut signal: impl AsyncFnMut(),
) {
    let http = http(proxy);
    let serve = async {
        loop {
            let (stream, peer) = accept(&listener).await;
            let (socket, mut stopping) = (
                Socket::new(stream, proxy.client_timeout),
                proxy.stopping.subscribe(),
            );
            let (wire, peer) = (socket.wire(), forward::Peer::new(proxy, peer.ip()));
            let service = service_fn(move |request| {
                let reply = forward::answer(proxy, peer.clone(), wire.note(&request), request);
                async { Ok::<_, Infallible>(reply.await) }
            });
            let connection = http
                .serve_connection(TokioIo::new(socket), service)
                .with_upgrades();
            tokio::spawn(async move {
                let mut connection = pin!(connection);
                // What a client does wrong has been answered, and is nothing for the log.
                tokio::select! {
                    biased;
                    _ = &mut connection => return,
                    _ = stopping.changed() => connection.as_mut().graceful_shutdown(),
                }
                let _ = connection.await;
            });
        }
    };
    tokio::select! { () = signal() => {}, () = serve => {} }
    drop(listener);
    tracing::info!("stopping, once the open requests are done");
    proxy.stopping.send_replace(true);
    tokio::select! {
        () = proxy.stopping.closed() => {}
        () = signal() => {}
        () = tokio::time::sleep(LAST_CALL) => tracing::warn!("some requests are not done, and are cut off"),
    }
}
