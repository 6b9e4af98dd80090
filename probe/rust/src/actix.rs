//! The same routes on actix-web.

use actix_web::{
    App, HttpResponse, HttpServer,
    web::{self, Query, get, post},
};
use futures_util::StreamExt;
use handstamp::{
    BoxError, Manager, RecentLogin, Session, User,
    actix::{RequireLogin, SessionMiddleware},
};

use crate::{
    handlers::{self, Params},
    port, variable,
};

async fn page(_: Session, params: Query<Params>) -> HttpResponse {
    match handlers::page(variable("PAGES").map(Into::into), &params.name).await {
        Some(bytes) => HttpResponse::Ok().content_type("text/html").body(bytes),
        None => HttpResponse::NotFound().body("no such page"),
    }
}

async fn echo(_: Session, mut body: web::Payload) -> actix_web::Result<String> {
    let mut length = 0;
    while let Some(chunk) = body.next().await {
        length += chunk?.len();
    }
    Ok(length.to_string())
}

fn routes(app: &mut web::ServiceConfig) {
    let guarded = web::scope("/guarded")
        .route("/me", get().to(async |User(name): User| name))
        .route("/recent", get().to(async |_: RecentLogin<300>| "ok"))
        .wrap(
            RequireLogin::redirect_to("/login")
                .confirm_at("/confirm")
                .only(|it| it.user() != Some("banned")),
        );
    app.route("/bare", get().to(async || "ok"))
        .route(
            "/get",
            get().to(|Query(params), session| handlers::read(params, session)),
        )
        .route(
            "/set",
            post().to(|Query(params), session| handlers::set(params, session)),
        )
        .route(
            "/incr",
            post().to(|Query(params), session| handlers::increment(params, session)),
        )
        .route(
            "/login",
            post().to(|Query(params), session| handlers::login(params, session)),
        )
        .route("/me", get().to(handlers::me))
        .route("/renew", post().to(handlers::renew))
        .route("/logout", post().to(handlers::logout))
        .route("/sessions", get().to(handlers::sessions))
        .route("/logout-others", post().to(handlers::logout_others))
        .route("/change-and-fail", post().to(handlers::fail))
        .route("/page", get().to(page))
        .route("/echo", post().to(echo))
        .service(guarded);
}

/// Serves them on `127.0.0.1:$PORT` until SIGTERM or SIGINT, with two workers unless `WORKERS` says otherwise.
pub async fn serve(manager: Manager) -> Result<(), BoxError> {
    let workers = variable("WORKERS").map_or(Ok(2), |count| count.parse())?;
    let app = move || {
        App::new()
            .wrap(SessionMiddleware::new(manager.clone()))
            .configure(routes)
    };
    let server = HttpServer::new(app)
        .workers(workers)
        .shutdown_timeout(0)
        .backlog(4096);
    Ok(server.bind(("127.0.0.1", port()?))?.run().await?)
}
