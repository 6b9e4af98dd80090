//! The probe app's routes and settings. Tests and benchmarks drive it; it holds no session logic.

use std::{env, path::PathBuf, time::Duration};

use axum::{
    Router,
    body::Body,
    extract::Query,
    http::{StatusCode, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use futures_util::StreamExt;
use handstamp::{
    BoxError, Config, Csrf, CsrfPolicy, DeviceBinding, Error, Protect, Session, SessionMut,
};
use serde::Deserialize;

#[derive(Default, Deserialize)]
#[serde(default)]
struct Params {
    k: String,
    v: String,
    hold: u64,
    user: String,
    remember: String,
    name: String,
}

impl Params {
    async fn hold(&self) {
        if self.hold > 0 {
            tokio::time::sleep(Duration::from_millis(self.hold)).await;
        }
    }
}

type Done = Result<&'static str, Error>;

/// The routes, without the layer. `/page` serves the files in `pages`.
pub fn routes(pages: Option<PathBuf>) -> Router {
    Router::new()
        .route("/bare", get(async || "ok"))
        .route("/get", get(read))
        .route("/set", post(set))
        .route("/incr", post(increment))
        .route("/login", post(login))
        .route(
            "/me",
            get(async |session: Session| session.user().unwrap_or("-").to_owned()),
        )
        .route("/renew", post(renew))
        .route(
            "/logout",
            post(async |session: Session| session.logout().await.map(|_| "ok")),
        )
        .route(
            "/sessions",
            get(async |session: Session| session.sessions().await.map(|all| all.len().to_string())),
        )
        .route(
            "/logout-others",
            post(async |session: Session| session.end_other_sessions().await.map(|_| "ok")),
        )
        .route(
            "/page",
            get(move |_: Session, Query(params): Query<Params>| page(pages.clone(), params.name)),
        )
        .route("/echo", post(echo))
}

async fn read(Query(params): Query<Params>, session: Session) -> Result<String, Error> {
    let value = session.get(&params.k)?;
    params.hold().await;
    Ok(value.unwrap_or_else(|| "-".into()))
}

async fn set(Query(params): Query<Params>, mut session: SessionMut) -> Done {
    params.hold().await;
    session.insert(&params.k, &params.v).and(Ok("ok"))
}

async fn increment(Query(params): Query<Params>, mut session: SessionMut) -> Result<String, Error> {
    let count = session
        .get::<String>(&params.k)?
        .and_then(|text| text.parse().ok())
        .unwrap_or(0_i64);
    params.hold().await;
    let next = count.saturating_add(1).to_string();
    session.insert(&params.k, &next).and(Ok(next))
}

async fn login(Query(params): Query<Params>, mut session: SessionMut) -> Done {
    session.login(params.user)?;
    if params.remember == "1" {
        session.remember(true)?;
    }
    Ok("ok")
}

async fn renew(session: Session) -> &'static str {
    session.renew();
    "ok"
}

async fn page(pages: Option<PathBuf>, name: String) -> Response {
    let file = pages
        .zip(std::path::Path::new(&name).file_name())
        .map(|(pages, name)| pages.join(name));
    match tokio::fs::read(file.unwrap_or_default()).await {
        Ok(bytes) => ([(CONTENT_TYPE, "text/html")], bytes).into_response(),
        Err(_) => (StatusCode::NOT_FOUND, "no such page").into_response(),
    }
}

async fn echo(_: Session, body: Body) -> Result<String, StatusCode> {
    let mut chunks = body.into_data_stream();
    let mut length = 0;
    while let Some(chunk) = chunks.next().await {
        length += chunk.map_err(|_| StatusCode::BAD_REQUEST)?.len();
    }
    Ok(length.to_string())
}

/// An environment variable, unless it is unset or empty.
pub fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

fn seconds(name: &str) -> Result<Option<Duration>, String> {
    let parse = |text: String| {
        let span = text
            .parse()
            .ok()
            .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        span.ok_or(format!("{name} must be a number of seconds, not {text:?}"))
    };
    variable(name).map(parse).transpose()
}

/// The settings that the environment asks for.
pub fn config() -> Result<Config, BoxError> {
    let mut csrf = match variable("CSRF").as_deref() {
        None | Some("on") => Csrf::new(),
        Some("off") => Csrf::new().protect(Protect::None),
        Some("token") => Csrf::new().policy(CsrfPolicy::Token),
        Some(other) => return Err(format!("CSRF must be off, on or token, not {other:?}").into()),
    };
    if let Some(life) = seconds("CSRF_TTL")? {
        csrf = csrf.token_life(life);
    }
    let mut config = Config::new()
        .csrf(csrf)
        .watch(variable("WATCH").is_some_and(|on| on == "1"));
    let setters: [fn(Config, Duration) -> Config; 5] = [
        Config::grace,
        Config::renew_every,
        Config::idle_timeout,
        Config::absolute_timeout,
        Config::lock_lease,
    ];
    for (name, set) in ["GRACE", "RENEW", "IDLE", "ABSOLUTE", "LEASE"]
        .into_iter()
        .zip(setters)
    {
        if let Some(span) = seconds(name)? {
            config = set(config, span);
        }
    }
    if let Some(life) = seconds("BIND")? {
        config = config.bind_to_device(DeviceBinding::new().proof_life(life));
    }
    Ok(config)
}

/// Serves an app on `127.0.0.1:$PORT` until SIGTERM or SIGINT.
pub async fn serve(app: Router) -> Result<(), BoxError> {
    use axum::serve::ListenerExt;
    use tokio::signal::unix::{SignalKind, signal};

    let port: u16 = variable("PORT")
        .and_then(|port| port.parse().ok())
        .ok_or("PORT must be a port number")?;
    let socket = tokio::net::TcpSocket::new_v4()?;
    socket.set_reuseaddr(true)?;
    socket.bind(([127, 0, 0, 1], port).into())?;
    let listener = socket
        .listen(4096)?
        .tap_io(|stream| drop(stream.set_nodelay(true)));
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    tokio::select! {
        served = axum::serve(listener, app.into_make_service_with_connect_info::<std::net::SocketAddr>()) => served?,
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    Ok(())
}
