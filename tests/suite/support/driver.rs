//! Drives real Chromium through chromedriver, and serves pages for it.

use std::{process::Command, sync::Arc};

use fantoccini::{Client, ClientBuilder, Locator};
use hyper_util::client::legacy::connect::HttpConnector;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Process, eventually, free_port};

/// A name for this machine that browsers do not take for a secure origin.
pub(crate) const PLAIN_HOST: &str = "plain.test";

pub(crate) struct Chromium {
    pub(crate) client: Client,
    driver: Process,
    _profile: Arc<TempDir>,
}

impl Chromium {
    pub(crate) async fn start() -> Self {
        Self::with_profile(Arc::new(tempfile::tempdir().unwrap())).await
    }

    /// Starts Chromium with the profile in this folder, which may hold the cookies of an earlier run.
    pub(crate) async fn with_profile(profile: Arc<TempDir>) -> Self {
        Self::with_flags(profile, &[]).await
    }

    pub(crate) async fn with_flags(profile: Arc<TempDir>, more: &[String]) -> Self {
        let port = free_port();
        let mut command = Command::new("chromedriver");
        let driver = Process::start(
            command
                .arg(format!("--port={port}"))
                .env("TMPDIR", profile.path()),
            port,
        );
        // The sandbox is off because containers seldom allow it. The browser loads only the tests' own pages.
        let flags = "--headless --no-sandbox --disable-gpu --disable-quic --disable-dev-shm-usage --no-first-run \
                     --disable-background-networking --disable-component-update --disable-sync --no-proxy-server \
                     --window-size=860,700";
        let mut flags: Vec<String> = flags.split_whitespace().map(Into::into).collect();
        flags.push(format!(
            "--user-data-dir={}",
            profile.path().join("profile").display()
        ));
        flags.push(
            format!("--host-resolver-rules=MAP {PLAIN_HOST} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1"),
        );
        flags.extend_from_slice(more);
        let Value::Object(capabilities) = json!({ "goog:chromeOptions": { "args": flags } }) else {
            unreachable!()
        };
        let mut builder = ClientBuilder::new(HttpConnector::new());
        let client = builder
            .capabilities(capabilities)
            .connect(&format!("http://127.0.0.1:{port}"))
            .await
            .unwrap();
        Self {
            client,
            driver,
            _profile: profile,
        }
    }

    /// Closes the browser cleanly, so that its cookies reach the disk.
    pub(crate) async fn quit(self) {
        self.client.clone().close().await.unwrap();
    }

    /// Kills chromedriver and the browser with SIGKILL, so that unsaved cookies are lost.
    pub(crate) fn kill(mut self) {
        self.driver.kill();
    }

    pub(crate) async fn go(&self, url: &str) -> String {
        self.client.goto(url).await.unwrap();
        self.text().await
    }

    pub(crate) async fn script(&self, source: &str) -> Value {
        self.client.execute(source, Vec::new()).await.unwrap()
    }

    pub(crate) async fn text(&self) -> String {
        let text = self
            .client
            .execute("return document.body?.innerText", Vec::new())
            .await;
        text.ok()
            .and_then(|text| text.as_str().map(Into::into))
            .unwrap_or_default()
    }

    pub(crate) async fn fill(&self, selector: &str, text: &str) {
        self.client
            .find(Locator::Css(selector))
            .await
            .unwrap()
            .send_keys(text)
            .await
            .unwrap();
    }

    /// Clicks, and waits until a loaded page shows `expected`.
    pub(crate) async fn click(&self, selector: &str, expected: &str) {
        self.client
            .find(Locator::Css(selector))
            .await
            .unwrap()
            .click()
            .await
            .unwrap();
        self.sees(expected).await;
    }

    pub(crate) async fn sees(&self, expected: &str) {
        let mut last = String::new();
        let shows = async || {
            let text = self.text().await;
            if !text.contains(expected) && text != last {
                eprintln!("waiting for {expected:?} in {text:?}");
            }
            last = text;
            let state = self
                .client
                .execute("return document.readyState", Vec::new())
                .await;
            last.contains(expected) && state.is_ok_and(|state| state == "complete")
        };
        eventually(expected, shows).await;
    }

    pub(crate) async fn cookie(&self, name: &str) -> String {
        self.client
            .get_named_cookie(name)
            .await
            .unwrap()
            .value()
            .into()
    }

    /// Keeps a picture in the folder that `SCREENSHOTS` names, if it is set.
    pub(crate) async fn screenshot(&self, name: &str) {
        if let Ok(folder) = std::env::var("SCREENSHOTS") {
            std::fs::write(
                format!("{folder}/{name}.png"),
                self.client.screenshot().await.unwrap(),
            )
            .unwrap();
        }
    }
}

/// Serves an app in this process, and returns its port.
pub(crate) async fn serve(app: axum::Router) -> u16 {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async {
        axum::serve(
            listener,
            app.into_make_service_with_connect_info::<std::net::SocketAddr>(),
        )
        .await
    });
    port
}

/// Serves a page with a form (`#post`) and a link (`#link`) that lead to `target`.
pub(crate) async fn other_site(target: &str, fields: &str) -> u16 {
    let page = format!(
        r#"<form method=post action="{target}">{fields}<button id=post>Post</button></form><a id=link href="{target}">Go</a>"#
    );
    serve(axum::Router::new().fallback(async || axum::response::Html(page))).await
}
