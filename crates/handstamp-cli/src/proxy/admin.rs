//! The readiness check and the metrics, on an address that visitors need not reach.

use std::{convert::Infallible, io};

use http::{HeaderValue, Request, Response, StatusCode, header};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tokio::net::TcpListener;

use super::{Proxy, every, forward::refusal, server};

const SECONDS: [f64; 10] = [0.0001, 0.001, 0.005, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 60.0];

pub(super) fn record_metrics() -> io::Result<PrometheusHandle> {
    let metrics = (PrometheusBuilder::new()
        .set_buckets(&SECONDS)
        .and_then(PrometheusBuilder::install_recorder))
    .map_err(io::Error::other)?;
    let own = metrics.clone();
    every(5, move || {
        own.run_upkeep();
        async {}
    });
    Ok(metrics)
}

async fn answer(proxy: &Proxy, path: &str, metrics: &PrometheusHandle) -> Response<String> {
    let unready = |why| *refusal(StatusCode::SERVICE_UNAVAILABLE, why);
    let text = match path {
        "/metrics" => metrics.render(),
        "/ready" if *proxy.stopping.borrow() => return unready("the proxy is stopping"),
        "/ready" if proxy.sealing.manager().health().await.is_err() => {
            return unready("the store does not answer");
        }
        "/ready" => "ready\n".into(),
        _ => {
            return *refusal(
                StatusCode::NOT_FOUND,
                "there are only /ready and /metrics here",
            );
        }
    };
    let mut reply = Response::new(text);
    reply.headers_mut().insert(
        header::CONTENT_TYPE,
        HeaderValue::from_static("text/plain; version=0.0.4"),
    );
    reply
}

pub(super) async fn serve(proxy: &'static Proxy, listener: TcpListener, metrics: PrometheusHandle) {
    let metrics: &PrometheusHandle = Box::leak(Box::new(metrics));
    loop {
        let (stream, _) = server::accept(&listener).await;
        let service = service_fn(move |request: Request<_>| async move {
            Ok::<_, Infallible>(answer(proxy, request.uri().path(), metrics).await)
        });
        tokio::spawn(server::http(proxy).serve_connection(TokioIo::new(stream), service));
    }
}
