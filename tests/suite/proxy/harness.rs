//! The proxy as a process, and an app that does what its request's headers say.

use std::process::Command;

use axum::{
    Router,
    body::Bytes,
    http::{HeaderMap, HeaderName, StatusCode},
};
use serde_json::Value;

use crate::support::{
    Backend, Browser, Place, Process, Reply, built, driver::serve, eventually, free_port,
    handstamp_ok, pause,
};

/// Renewals and thefts within seconds.
pub(super) const BRISK: &str = "--grace 2s --renew-every 5s";

pub(super) struct Proxy {
    pub(super) process: Process,
    pub(super) place: Place,
    upstream: String,
}

pub(super) fn command(store: &str, upstream: &str, port: u16, options: &str) -> Command {
    let mut command = Command::new(built("handstamp"));
    command.args([
        "proxy",
        "--listen",
        &format!("127.0.0.1:{port}"),
        "--upstream",
        upstream,
    ]);
    command
        .args(options.split_whitespace())
        .env("HANDSTAMP_STORE", store);
    command
}

/// It answers with the `Cookie` header that it has got. `x-reply` has its reply's headers, with `||` between them.
pub(super) fn scripted() -> Router {
    Router::new().fallback(async |request: HeaderMap, _: Bytes| {
        let text = |name| request.get(name).map_or(&[][..], |value| value.as_bytes());
        let mut headers = HeaderMap::new();
        let mut rest = text("x-reply");
        while !rest.is_empty() {
            let end = rest
                .windows(4)
                .position(|it| it == b" || ")
                .unwrap_or(rest.len());
            let (name, value) =
                rest[..end].split_at(rest.iter().position(|&byte| byte == b':').unwrap());
            headers.append(
                HeaderName::from_bytes(name).unwrap(),
                value[1..].trim_ascii().try_into().unwrap(),
            );
            rest = &rest[rest.len().min(end + 4)..];
        }
        if let Ok(hold) = str::from_utf8(text("x-hold")).unwrap().parse() {
            HELD.lock().unwrap().push(text("host").to_vec());
            pause(hold).await;
        }
        let status = if headers.contains_key("location") {
            StatusCode::FOUND
        } else {
            StatusCode::OK
        };
        (status, headers, text("cookie").to_vec())
    })
}

/// The host of each request that a scripted app has held.
static HELD: std::sync::Mutex<Vec<Vec<u8>>> = std::sync::Mutex::new(Vec::new());

impl Proxy {
    /// Sends a request with `x-hold`, and returns once the app has it.
    pub(super) async fn holds(
        &self,
        request: impl Future<Output = Reply> + Send + 'static,
    ) -> tokio::task::JoinHandle<Reply> {
        let port = format!(":{}", self.process.port);
        let count = || {
            HELD.lock()
                .unwrap()
                .iter()
                .filter(|host| host.ends_with(port.as_bytes()))
                .count()
        };
        let (before, request) = (count(), tokio::spawn(request));
        crate::support::eventually("the app has the request", async || count() > before).await;
        request
    }

    pub(super) async fn scripted(options: &str) -> Self {
        Self::on(Backend::Sqlite, serve(scripted()).await, options)
    }

    pub(super) fn on(backend: Backend, upstream: u16, options: &str) -> Self {
        Self::before(
            Place::new(backend),
            format!("http://127.0.0.1:{upstream}"),
            options,
        )
    }

    pub(super) fn before(place: Place, upstream: String, options: &str) -> Self {
        let port = free_port();
        Self {
            process: Process::start(&mut command(&place.url, &upstream, port, options), port),
            place,
            upstream,
        }
    }

    /// Another one on the same store.
    pub(super) fn twin(&self, options: &str) -> Process {
        let port = free_port();
        Process::start(
            &mut command(&self.place.url, &self.upstream, port, options),
            port,
        )
    }

    pub(super) async fn restart(&mut self, options: &str) {
        self.process.signal("TERM");
        eventually("it has stopped", async || {
            self.process.exit_code() == Some(0)
        })
        .await;
        let port = self.process.port;
        self.process = Process::start(
            &mut command(&self.place.url, &self.upstream, port, options),
            port,
        );
    }

    pub(super) fn browser(&self) -> Browser {
        Browser::at(self.process.port).firefox()
    }

    pub(super) fn run(&self, arguments: &str) -> String {
        handstamp_ok(&self.place.url, arguments)
    }

    /// The objects that `sessions list` or `incidents list` prints.
    pub(super) fn list(&self, what: &str) -> Vec<Value> {
        serde_json::from_str(&self.run(&format!("{what} --json"))).unwrap()
    }

    /// A browser that has been given `sid=secret` as this user, and has come back.
    pub(super) async fn logged_in(&self, user: &str) -> Browser {
        let mut browser = self.browser();
        browser
            .told(&format!(
                "set-cookie: sid=secret; HttpOnly || handstamp-user: {user}"
            ))
            .await;
        assert_eq!(browser.seen().await, "sid=secret");
        browser
    }
}

impl Browser {
    /// Has the scripted app answer with these headers.
    pub(super) async fn told(&mut self, headers: &str) -> Reply {
        let reply = self.with("x-reply", headers).send("GET /").await;
        self.receive(&reply);
        reply
    }

    /// The cookies that the scripted app gets.
    pub(super) async fn seen(&mut self) -> String {
        self.ok("GET /").await
    }

    pub(super) async fn posted(&mut self, line: &str, form: &str) -> Reply {
        let reply = self.submit(line, form).await;
        self.receive(&reply);
        reply
    }

    /// A copy that keeps only the app's cookies.
    pub(super) fn without_ours(&self) -> Self {
        let mut copy = self.clone();
        copy.jar.retain(|name, _| !name.starts_with("__Host-hs-"));
        copy
    }

    pub(super) fn on_other_site(&self) -> Self {
        self.with("sec-fetch-site", "cross-site")
            .with("origin", "https://other.example")
    }
}
