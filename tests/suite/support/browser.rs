//! A client with a cookie jar, for an app in this process or on a port.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
};

use axum::{
    Router,
    body::{Body, to_bytes},
    extract::ConnectInfo,
    http::{HeaderMap, HeaderValue, Request, Response},
};
use futures_util::future::BoxFuture;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tower::ServiceExt;

/// The remember-me cookie of an app with the default settings.
pub(crate) const KEY: &str = "__Host-sid-remember";

#[derive(Debug, Default)]
pub(crate) struct Reply {
    /// 0 if the connection failed.
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) text: String,
}

impl Reply {
    pub(crate) fn header(&self, name: &str) -> &str {
        self.headers
            .get(name)
            .map_or("", |value| value.to_str().unwrap())
    }

    pub(crate) fn cookies(&self) -> Vec<&str> {
        self.headers
            .get_all("set-cookie")
            .iter()
            .map(|line| line.to_str().unwrap())
            .collect()
    }

    /// The text between `start` and the next quote.
    pub(crate) fn after(&self, start: &str) -> &str {
        self.text
            .split_once(start)
            .unwrap_or_else(|| panic!("no {start} in {self:?}"))
            .1
            .split('"')
            .next()
            .unwrap()
    }

    pub(crate) fn token(&self) -> &str {
        self.after(r#"name="SESSCSRF" value=""#)
    }
}

/// Where a browser sends its requests.
#[derive(Clone)]
enum App {
    InProcess(Router),
    OnPort(u16),
}

/// A test client with a cookie jar. A clone copies the jar, so it can play a thief or a request that is under way.
#[derive(Clone)]
pub(crate) struct Browser {
    app: App,
    pub(crate) jar: BTreeMap<String, String>,
    /// The cookies that have an expiry.
    lasting: BTreeSet<String>,
    headers: HeaderMap,
}

impl Browser {
    fn new(app: App) -> Self {
        Self {
            app,
            jar: BTreeMap::new(),
            lasting: BTreeSet::new(),
            headers: HeaderMap::new(),
        }
        .with("sec-fetch-site", "same-origin")
    }

    pub(crate) fn of(app: Router) -> Self {
        Self::new(App::InProcess(app)).with("host", "app.example")
    }

    pub(crate) fn at(port: u16) -> Self {
        Self::new(App::OnPort(port))
    }

    pub(crate) fn via(&self, port: u16) -> Self {
        Self {
            app: App::OnPort(port),
            ..self.clone()
        }
    }

    /// A copy that sends this header, or with `""` leaves it out.
    pub(crate) fn with(&self, name: &'static str, value: impl AsRef<[u8]>) -> Self {
        let mut copy = self.clone();
        copy.headers.remove(name);
        if !value.as_ref().is_empty() {
            copy.headers
                .insert(name, HeaderValue::from_bytes(value.as_ref()).unwrap());
        }
        copy
    }

    /// A copy that sends all that Firefox does, so that its logins are browser logins.
    pub(crate) fn firefox(&self) -> Self {
        self.with("sec-fetch-mode", "navigate")
            .with("user-agent", "Mozilla/5.0 Firefox/153.0")
    }

    /// A copy in the hands of a download manager.
    pub(crate) fn passenger(&self) -> Self {
        self.old()
            .with("sec-fetch-mode", "")
            .with("user-agent", "aria2/1.37")
    }

    /// A copy that sends no `Sec-Fetch-Site` header, like an old browser.
    pub(crate) fn old(&self) -> Self {
        self.with("sec-fetch-site", "")
    }

    /// Drops every cookie except the remember-me key, as a browser restart does by default.
    pub(crate) fn restart(&mut self) {
        self.jar.retain(|name, _| name.ends_with("-remember"));
    }

    /// Drops the cookies that have no expiry, as closing a browser does.
    pub(crate) fn close(&mut self) {
        self.jar.retain(|name, _| self.lasting.contains(name));
    }

    /// A copy that has been restarted.
    pub(crate) fn restarted(&self) -> Self {
        let mut copy = self.clone();
        copy.restart();
        copy
    }

    /// A copy without cookies.
    pub(crate) fn stranger(&self) -> Self {
        Self {
            jar: BTreeMap::new(),
            ..self.clone()
        }
    }

    pub(crate) fn id(&self) -> &str {
        self.jar
            .iter()
            .find(|(name, _)| name.ends_with("sid") || name.ends_with("-hs"))
            .map_or("", |(_, id)| id)
    }

    pub(crate) fn cookie_header(&self) -> String {
        self.jar
            .iter()
            .map(|(name, value)| format!("{name}={value}"))
            .collect::<Vec<_>>()
            .join("; ")
    }

    /// Sends a request like `POST /set?k=a`, and leaves its body unread.
    pub(crate) fn open(
        &self,
        line: &str,
        body: impl Into<Body>,
    ) -> BoxFuture<'static, Option<Response<Body>>> {
        let (method, target) = line.split_once(' ').unwrap();
        let start = match self.app {
            App::InProcess(_) => String::new(),
            App::OnPort(port) => format!("http://127.0.0.1:{port}"),
        };
        let mut request = Request::builder()
            .method(method)
            .uri(start + target)
            .body(body.into())
            .unwrap();
        *request.headers_mut() = self.headers.clone();
        if !self.jar.is_empty() {
            request
                .headers_mut()
                .append("cookie", self.cookie_header().parse().unwrap());
        }
        request
            .extensions_mut()
            .insert(ConnectInfo(SocketAddr::from(([10, 0, 0, 1], 4711))));
        let app = self.app.clone();
        Box::pin(async move {
            match app {
                App::InProcess(app) => app.oneshot(request).await.ok(),
                App::OnPort(_) => Some(
                    Client::builder(TokioExecutor::new())
                        .build_http()
                        .request(request)
                        .await
                        .ok()?
                        .map(Body::new),
                ),
            }
        })
    }

    /// Sends a request whose reply does not reach the jar unless it is passed to `receive`.
    pub(crate) fn send_with(&self, line: &str, body: impl Into<Body>) -> BoxFuture<'static, Reply> {
        let opening = self.open(line, body);
        Box::pin(async move {
            let Some((parts, body)) = opening.await.map(Response::into_parts) else {
                return Reply::default();
            };
            let Ok(bytes) = to_bytes(body, usize::MAX).await else {
                return Reply::default();
            };
            Reply {
                status: parts.status.as_u16(),
                headers: parts.headers,
                text: String::from_utf8_lossy(&bytes).into(),
            }
        })
    }

    pub(crate) fn send(&self, line: &str) -> BoxFuture<'static, Reply> {
        self.send_with(line, Body::empty())
    }

    pub(crate) fn submit(&self, line: &str, form: &str) -> BoxFuture<'static, Reply> {
        self.with("content-type", "application/x-www-form-urlencoded")
            .send_with(line, form.to_owned())
    }

    pub(crate) fn receive(&mut self, reply: &Reply) {
        for line in reply.cookies() {
            let (name, value) = line.split(';').next().unwrap().split_once('=').unwrap();
            self.lasting.remove(name);
            self.lasting.extend(
                (line.contains("Max-Age=") || line.contains("Expires=")).then(|| name.into()),
            );
            if line.contains("Max-Age=0") {
                self.jar.remove(name)
            } else {
                self.jar.insert(name.into(), value.into())
            };
        }
    }

    pub(crate) async fn go(&mut self, line: &str) -> Reply {
        let reply = self.send(line).await;
        self.receive(&reply);
        reply
    }

    /// The text of a reply that must be 200.
    pub(crate) async fn ok(&mut self, line: &str) -> String {
        let reply = self.go(line).await;
        assert_eq!(reply.status, 200, "{line}: {reply:?}");
        reply.text
    }

    pub(crate) async fn me(&mut self) -> String {
        self.ok("GET /me").await
    }

    /// A copy that has logged in with this query, such as `ann&remember=1`, and has come back once.
    pub(crate) async fn logged_in(&self, user: &str) -> Self {
        let mut browser = self.clone();
        browser.ok(&format!("POST /login?user={user}")).await;
        browser.me().await;
        browser
    }
}
