//! One request, from its arrival to its reply.

use std::{net::IpAddr, pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::FutureExt;
use handstamp::{Handle, door::Arrival};
use handstamp_core::seal::sign::REACH;
use http::{HeaderValue, Method, Request, Response, StatusCode, Version, header};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout, timeout_at};

use super::{
    Proxy,
    download::{Download, FromApp},
    headers,
    socket::Framing,
    tunnel,
    upload::{Progress, State, Upload},
    upstream::Link,
    users::Question,
};

/// Many apps ignore `Expect`, so the body is sent after this long without a word from the app.
const CONTINUE_AFTER: Duration = Duration::from_millis(500);
/// A body with a stated length up to this is no stream.
const SHORT: u64 = 64 << 10;

/// The other end of a client's connection.
#[derive(Clone)]
pub(super) struct Peer {
    pub(super) ip: IpAddr,
    pub(super) text: HeaderValue,
    pub(super) is_trusted: bool,
}

impl Peer {
    pub(super) fn new(proxy: &Proxy, ip: IpAddr) -> Self {
        let ip = ip.to_canonical();
        Self {
            ip,
            text: ip
                .to_string()
                .try_into()
                .unwrap_or(HeaderValue::from_static("unknown")),
            is_trusted: proxy.sealing.manager().settings().site.trusts(ip),
        }
    }
}

/// A reply of ours, in the place of the app's.
type Refusal = Box<Response<String>>;

pub(super) fn refusal(status: StatusCode, why: &str) -> Refusal {
    let mut reply = Response::new(format!("{why}\n"));
    *reply.status_mut() = status;
    let headers = reply.headers_mut();
    headers.insert(
        header::CONTENT_TYPE,
        HeaderValue::from_static("text/plain; charset=utf-8"),
    );
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    // What follows such a request cannot be trusted to be the next one.
    if status.is_client_error() {
        headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    Box::new(reply)
}

pub(super) async fn answer(
    proxy: &'static Proxy,
    peer: Peer,
    framing: Framing,
    request: Request<Incoming>,
) -> Response<Download> {
    let entry = proxy.access.begin(&request, &peer);
    let reply = forward(proxy, &peer, framing, request).await;
    let reply = reply.unwrap_or_else(|refusal| refusal.map(|text| Download::Own(text.into())));
    proxy.access.end(entry, reply.status());
    reply
}

/// Whether a well-formed request is chunked.
fn check(request: &Request<Incoming>, framing: &Framing) -> Result<bool, Refusal> {
    let hosts = request.headers().get_all(header::HOST).iter().count();
    if hosts > 1 || (hosts == 0 && request.version() == Version::HTTP_11) {
        return Err(refusal(
            StatusCode::BAD_REQUEST,
            "a request needs one Host header",
        ));
    } else if request.method() == Method::CONNECT {
        return Err(refusal(
            StatusCode::METHOD_NOT_ALLOWED,
            "this proxy opens no tunnel for CONNECT",
        ));
    }
    (headers::is_chunked(request.headers()).filter(|_| !framing.is_ambiguous)).ok_or_else(|| {
        refusal(
            StatusCode::BAD_REQUEST,
            "the length of the request's body is ambiguous",
        )
    })
}

async fn forward(
    proxy: &'static Proxy,
    peer: &Peer,
    framing: Framing,
    request: Request<Incoming>,
) -> Result<Response<Download>, Refusal> {
    let is_chunked = check(&request, &framing)?;
    let (mut head, body) = request.into_parts();
    let arrival = Arrival::for_proxy(
        proxy.sealing.manager(),
        (&head.method, &head.uri, &head.headers),
        peer.ip,
    );
    let unsealed = arrival.unseal(&proxy.sealing, &mut head.headers).await?;

    let upgrade = headers::upgrade(&head.headers);
    let client = head
        .extensions
        .remove::<hyper::upgrade::OnUpgrade>()
        .filter(|_| upgrade.is_some());
    headers::next_hop(
        &mut head.headers,
        is_chunked,
        upgrade.filter(|_| client.is_some()),
    );
    headers::forward_for(&mut head.headers, peer);
    if is_chunked {
        head.headers.insert(
            header::TRANSFER_ENCODING,
            HeaderValue::from_static("chunked"),
        );
    }
    if head.headers.contains_key(header::HOST) {
        head.version = Version::HTTP_11;
    }
    let asked_as = proxy
        .users
        .as_ref()
        .map(|_| Question::headers(&head.headers));
    let request = with_body(proxy, Request::from_parts(head, body)).await?;
    let (whole, upload) = match request.body() {
        Upload::Whole(body) => (body.clone(), None),
        Upload::Streamed(_, progress) => (Bytes::new(), Some(progress.clone())),
    };
    let sent = send(proxy, request, upload.as_deref()).await;
    let (mut reply, link) =
        sent.inspect_err(|_| upload.iter().for_each(|upload| _ = upload.lock().finish()))?;

    let app =
        (reply.status() == StatusCode::SWITCHING_PROTOCOLS).then(|| hyper::upgrade::on(&mut reply));
    let (mut head, body) = reply.into_parts();
    let mut from = FromApp {
        proxy,
        body,
        link: Some(link),
        upload,
        cut: None,
        question: None,
        is_done: false,
    };
    let Some(is_chunked) =
        headers::is_chunked(&head.headers).filter(|_| app.is_none() || client.is_some())
    else {
        from.link = None;
        return Err(bad_gateway(
            &"its reply has an unknown transfer coding, or an upgrade that nobody asked for",
        ));
    };
    let start = from.upload.as_ref().map_or(whole, |upload| {
        std::mem::take(&mut upload.lock().start).into()
    });
    let upgrade = head
        .headers
        .get(header::UPGRADE)
        .cloned()
        .filter(|_| app.is_some());
    headers::next_hop(&mut head.headers, is_chunked, upgrade);
    head.version = Version::HTTP_11;
    let left = unsealed
        .reply(head.status, &mut head.headers, &start)
        .await?;

    from.question = left
        .inquiry
        .zip(asked_as)
        .map(|(inquiry, headers)| Box::new(Question { inquiry, headers }));
    if let Some((client, app)) = client.zip(app) {
        framing.wire.become_tunnel();
        from.link = None;
        tokio::spawn(tunnel::run(client, app, cut(proxy, left.session, true)));
    } else if from
        .body
        .size_hint()
        .exact()
        .is_none_or(|length| length > SHORT)
    {
        let is_endless = (head.headers.get(header::CONTENT_TYPE))
            .is_some_and(|it| it.as_bytes().starts_with(b"text/event-stream"));
        from.cut = (left.session.is_some() || is_endless)
            .then(|| cut(proxy, left.session, is_endless).boxed());
    }
    Ok(Response::from_parts(head, Download::App(from)))
}

/// Waits until a stream's session has ended, or for an endless one until the proxy stops. Its client then reconnects.
fn cut(
    proxy: &Proxy,
    session: Option<Handle>,
    is_endless: bool,
) -> impl Future<Output = bool> + Send + use<> {
    let (ended, mut stopping) = (
        session.map(|session| proxy.sealing.ended(session)),
        proxy.stopping.subscribe(),
    );
    async move {
        let ended = async {
            match ended {
                Some(ended) => ended.await,
                None => std::future::pending().await,
            }
        };
        tokio::select! { () = ended => {}, _ = stopping.wait_for(|&is| is), if is_endless => {} }
        is_endless
    }
}

fn slow_client() -> Refusal {
    refusal(
        StatusCode::REQUEST_TIMEOUT,
        "the request's body has stalled",
    )
}

fn bad_body() -> Refusal {
    refusal(
        StatusCode::BAD_REQUEST,
        "the request's body is malformed or cut short",
    )
}

fn bad_gateway(error: &dyn std::fmt::Display) -> Refusal {
    tracing::error!(%error, "the app at --upstream has given no reply that can be passed on");
    refusal(
        StatusCode::BAD_GATEWAY,
        "the app cannot be reached, or its reply is malformed",
    )
}

/// A small body of an idempotent request is read first, so that the request can be repeated.
async fn with_body(proxy: &Proxy, request: Request<Incoming>) -> Result<Request<Upload>, Refusal> {
    let (head, body) = request.into_parts();
    let is_held = (head.headers.get(header::EXPECT))
        .is_some_and(|it| it.as_bytes().eq_ignore_ascii_case(b"100-continue"));
    let whole = match body.size_hint().exact() {
        Some(0) => Bytes::new(),
        Some(length) if length <= REACH as u64 && head.method.is_idempotent() && !is_held => {
            let read = Box::pin(timeout(proxy.client_timeout, body.collect())).await;
            read.map_err(|_| slow_client())?
                .map_err(|_| bad_body())?
                .to_bytes()
        }
        _ => {
            let progress = Progress::new(if is_held {
                State::Held
            } else {
                State::WaitsForApp
            });
            let mut request =
                Request::from_parts(head, Upload::Streamed(body, Arc::clone(&progress)));
            if is_held {
                hyper::ext::on_informational(&mut request, move |_| progress.lock().go_on());
            }
            return Ok(request);
        }
    };
    Ok(Request::from_parts(head, Upload::Whole(whole)))
}

/// Waits for the reply's head, for as long as the request's body moves and then for the app's time.
async fn send(
    proxy: &Proxy,
    request: Request<Upload>,
    upload: Option<&Mutex<Progress>>,
) -> Result<(Response<Incoming>, Link), Refusal> {
    let (began, mut sent) = (Instant::now(), pin!(proxy.upstream.send(request)));
    let state = || {
        upload.map_or((State::Done, began), |upload| {
            let upload = upload.lock();
            (upload.state, upload.last)
        })
    };
    let deadline = |(state, last): (State, Instant)| match state {
        State::Held => last + CONTINUE_AFTER,
        State::WaitsForClient => last + proxy.client_timeout,
        _ => last + proxy.upstream_timeout,
    };
    loop {
        // The state may change meanwhile to one with an earlier deadline.
        let look = upload.map_or(deadline(state()), |_| {
            deadline(state()).min(Instant::now() + Duration::from_secs(1))
        });
        match (timeout_at(look, &mut sent).await, state()) {
            (Ok(Ok((reply, link))), _) => {
                // An app that has begun to answer may still want the body.
                upload
                    .filter(|_| reply.status().is_success())
                    .inspect(|upload| upload.lock().go_on());
                return Ok((reply, link));
            }
            (Ok(Err(_)), (State::Failed, _)) => return Err(bad_body()),
            (Ok(Err(error)), _) => return Err(bad_gateway(&error)),
            (Err(_), state) if Instant::now() < deadline(state) => {}
            (Err(_), (State::Held, _)) => {
                upload.into_iter().for_each(|upload| upload.lock().go_on())
            }
            (Err(_), (State::WaitsForClient, _)) => return Err(slow_client()),
            (Err(_), _) => {
                tracing::error!("the app has been silent for longer than --upstream-timeout");
                return Err(refusal(
                    StatusCode::GATEWAY_TIMEOUT,
                    "the app has not answered in time",
                ));
            }
        }
    }
}
