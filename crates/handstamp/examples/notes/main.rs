//! A small notes app: log in, keep notes, see your devices, log out.
//!
//! `PORT` (3000) and `STORE` (SQLite in `sessions/`) choose where it runs. `RENEW` shortens the
//! seconds between ID changes, to watch a copied cookie being found out. `BIND=1` binds logins to
//! their devices, and needs the feature `device-binding` and an HTTPS proxy in front.

mod account;
mod notes;
mod page;

use std::{env, net::SocketAddr, process::ExitCode, time::Duration};

use axum::{
    Router,
    routing::{delete, get, post},
};
use handstamp::{BoxError, Config, Manager, RequireLogin, SessionLayer};

async fn serve() -> Result<(), BoxError> {
    // Behind HTTPS, leave this switch out.
    let mut config = Config::new().insecure_http_for_development();
    if env::var_os("BIND").is_some() {
        #[cfg(not(feature = "device-binding"))]
        return Err("BIND needs `--features device-binding`".into());
        #[cfg(feature = "device-binding")]
        {
            config = Config::new().bind_to_device(handstamp::DeviceBinding::new());
        }
    }
    if let Ok(seconds) = env::var("RENEW") {
        config = config.renew_every(Duration::from_secs(
            seconds.parse().map_err(|_| "RENEW must be whole seconds")?,
        ));
    }
    let store = env::var("STORE").unwrap_or("sqlite:sessions/notes.db".into());
    let sessions = SessionLayer::new(Manager::builder().url(store).config(config).open().await?);

    let app = Router::new()
        .route("/", get(notes::list))
        .route("/notes", post(notes::add))
        .route("/notes/import", post(notes::import))
        .route("/notes/{id}", delete(notes::remove))
        .route("/devices", get(account::devices))
        .route("/devices/others/end", post(account::end_others))
        .route("/devices/{handle}/end", post(account::end_one))
        .route_layer(RequireLogin::redirect_to("/login"))
        .route("/login", get(account::login_page).post(account::login))
        .route("/logout", post(account::logout))
        .layer(sessions);

    let port = env::var("PORT").unwrap_or("3000".into());
    let listener = tokio::net::TcpListener::bind(format!("127.0.0.1:{port}")).await;
    let listener =
        listener.map_err(|error| format!("cannot listen on port {port} (set PORT): {error}"))?;
    println!("Notes is at http://{}", listener.local_addr()?);
    // The connection's address is what the list of devices shows.
    Ok(axum::serve(
        listener,
        app.into_make_service_with_connect_info::<SocketAddr>(),
    )
    .await?)
}

#[tokio::main]
async fn main() -> ExitCode {
    tracing_subscriber::fmt().init();
    if let Err(error) = serve().await {
        eprintln!("notes: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
