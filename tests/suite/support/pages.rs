//! An app with pages for the rewriter, and routes that show what the CSRF check decided.

use axum::{
    Router,
    body::{Body, Bytes},
    response::{Html, Redirect},
    routing::{any, get, post},
};
use futures_util::{StreamExt, stream};
use handstamp::{Config, Session};

use super::{Backend::Memory, Browser, Story};

pub(crate) const PAGE: &str =
    r#"<head></head><a href="/me">me</a><form method="post" action="/echo"></form>"#;

pub(crate) async fn app(config: Config) -> (Story, Browser) {
    let endless = || {
        stream::iter(["<p><form meth", "od=post></form><p>"])
            .map(Ok::<_, std::io::Error>)
            .chain(stream::pending())
    };
    let routes = Router::new()
        .route(
            "/form",
            get(async || {
                (
                    [
                        ("etag", "\"1\"".to_owned()),
                        ("content-length", PAGE.len().to_string()),
                    ],
                    Html(PAGE),
                )
            }),
        )
        .route("/plain", get(async || Html("<p>No form.</p>")))
        .route(
            "/public",
            get(async || ([("cache-control", "public")], Html(PAGE))),
        )
        .route(
            "/gzip",
            get(async || ([("content-encoding", "gzip")], Html(PAGE))),
        )
        .route(
            "/stream",
            get(async move || Html(Body::from_stream(endless()))),
        )
        .route("/away", any(async || Redirect::to("/me")))
        .route("/body", post(async |body: Bytes| body))
        .route(
            "/status",
            any(async |session: Session| format!("{:?}", session.csrf_status())),
        );
    let story = Story::with(Memory, config).await;
    let browser = story.browser_with(routes);
    (story, browser)
}
