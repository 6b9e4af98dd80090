//! The probe app's routes and settings. Tests and benchmarks drive it; it holds no session logic.

pub mod actix;
mod handlers;

use std::{env, path::PathBuf, time::Duration};

use axum::{
    Router,
    body::Body,
    extract::Query,
    http::{StatusCode, header::CONTENT_TYPE},
    routing::{get, post},
};
use futures_util::StreamExt;
use handstamp::{
    BoxError, Config, Csrf, CsrfPolicy, DeviceBinding, Manager, Protect, RecentLogin, RequireLogin,
    Session, User,
};

/// The routes, without the layer. `/page` serves the files in `pages`.
pub fn routes(pages: Option<PathBuf>) -> Router {
    let page = async move |_: Session, Query(params): Query<handlers::Params>| {
        let page = handlers::page(pages, &params.name).await;
        page.map(|bytes| ([(CONTENT_TYPE, "text/html")], bytes))
            .ok_or((StatusCode::NOT_FOUND, "no such page"))
    };
    Router::new()
        .route("/guarded/me", get(async |User(name): User| name))
        .route("/guarded/recent", get(async |_: RecentLogin<300>| "ok"))
        .route_layer(
            RequireLogin::redirect_to("/login")
                .confirm_at("/confirm")
                .only(|it| it.user() != Some("banned")),
        )
        .route("/bare", get(async || "ok"))
        .route(
            "/get",
            get(|Query(params), session| handlers::read(params, session)),
        )
        .route(
            "/set",
            post(|Query(params), session| handlers::set(params, session)),
        )
        .route(
            "/incr",
            post(|Query(params), session| handlers::increment(params, session)),
        )
        .route(
            "/login",
            post(|Query(params), session| handlers::login(params, session)),
        )
        .route("/me", get(handlers::me))
        .route("/renew", post(handlers::renew))
        .route("/logout", post(handlers::logout))
        .route("/sessions", get(handlers::sessions))
        .route("/logout-others", post(handlers::logout_others))
        .route("/change-and-fail", post(handlers::fail))
        .route("/page", get(page))
        .route("/echo", post(echo))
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

/// The manager that the environment asks for. Without `STORE`, its database is in this folder.
pub async fn manager(folder: &std::path::Path) -> Result<Manager, BoxError> {
    let url =
        variable("STORE").unwrap_or_else(|| format!("sqlite:{}/store/probe.db", folder.display()));
    Ok(Manager::builder().url(url).config(config()?).open().await?)
}

fn port() -> Result<u16, BoxError> {
    Ok(variable("PORT")
        .and_then(|port| port.parse().ok())
        .ok_or("PORT must be a port number")?)
}

/// Serves an app on `127.0.0.1:$PORT` until SIGTERM or SIGINT.
pub async fn serve(app: Router) -> Result<(), BoxError> {
    use axum::serve::ListenerExt;
    use tokio::signal::unix::{SignalKind, signal};

    let socket = tokio::net::TcpSocket::new_v4()?;
    socket.set_reuseaddr(true)?;
    socket.bind(([127, 0, 0, 1], port()?).into())?;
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
