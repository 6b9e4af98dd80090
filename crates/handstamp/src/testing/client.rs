//! Requests for an app's own tests, which need no server and no login form.

use std::collections::BTreeMap;

#[cfg(feature = "axum")]
use axum::{Router, body::Body};
use cookie::{Cookie, time::OffsetDateTime};
use http::{HeaderMap, Request, header, request::Builder};

use crate::{Error, Manager};

/// The cookies by their names. Paths and domains are not told apart.
#[derive(Default, Clone)]
struct Jar(BTreeMap<String, String>);

impl Jar {
    fn receive(&mut self, reply: &HeaderMap) {
        let lines = reply.get_all(header::SET_COOKIE).iter();
        for cookie in lines.filter_map(|line| Cookie::parse(line.to_str().ok()?).ok()) {
            let is_past = || {
                cookie
                    .expires_datetime()
                    .is_some_and(|end| end <= OffsetDateTime::now_utc())
            };
            if cookie
                .max_age()
                .map_or_else(is_past, |age| !age.is_positive())
            {
                self.0.remove(cookie.name());
            } else {
                self.0.insert(cookie.name().into(), cookie.value().into());
            }
        }
    }

    fn header(&self) -> String {
        let pairs: Vec<_> = self
            .0
            .iter()
            .map(|(name, value)| format!("{name}={value}"))
            .collect();
        pairs.join("; ")
    }
}

/// Logs `user` in, in a new session, and returns the reply's headers.
async fn log_in(manager: &Manager, user: &str) -> Result<HeaderMap, Error> {
    let visit = manager.visit(&Request::new(()).into_parts().0, None);
    visit.session_mut().await?.login(user)?;
    visit.save().await?;
    let mut reply = HeaderMap::new();
    visit.finish(&mut reply);
    Ok(reply)
}

/// Logs `user` in, and returns a request builder that carries her session and passes the default CSRF
/// check. Give it a method, a URI and a body, and send it to an app that uses this manager.
pub async fn logged_in(manager: &Manager, user: &str) -> Result<Builder, Error> {
    let reply = log_in(manager, user).await?;
    let request = Request::builder().header("sec-fetch-site", "same-origin");
    let names = manager.settings.carriers.header.as_ref();
    if let Some((name, id)) = names.and_then(|names| Some((&names.id, reply.get(&names.id)?))) {
        return Ok(request.header(name, id));
    }
    let mut jar = Jar::default();
    jar.receive(&reply);
    Ok(request.header(header::COOKIE, jar.header()))
}

/// In a request, it asks the layer for the token that its form would need. In the reply, it has its name and value.
#[cfg(feature = "axum")]
#[derive(Clone, Default)]
pub(crate) struct TokenField(pub(crate) [String; 2]);

/// A test client that keeps cookies, and sends requests as if they came from the app's own pages. It does
/// not follow redirects. A clone gets its own copy of the cookies.
///
/// Its methods panic if a URI is invalid or a reply's body cannot be read.
#[cfg(feature = "axum")]
#[derive(Clone)]
pub struct Client {
    app: Router,
    jar: Jar,
}

#[cfg(feature = "axum")]
impl Client {
    /// Creates a client for this app, with no cookies.
    pub fn new(app: Router) -> Self {
        Self {
            app,
            jar: Jar::default(),
        }
    }

    /// Logs `user` in, in a new session of the app's manager.
    pub async fn log_in(&mut self, manager: &Manager, user: &str) -> Result<(), Error> {
        self.jar.receive(&log_in(manager, user).await?);
        Ok(())
    }

    /// Sends a GET request that accepts HTML.
    pub async fn get(&mut self, uri: &str) -> http::Response<String> {
        let request = Request::get(uri).header(header::ACCEPT, "text/html");
        self.send(request.body(Body::empty()).expect("a URI")).await
    }

    /// Submits a form with these fields. If it needs a CSRF token and has none, it gets one, as from a page of the app.
    pub async fn post(&mut self, uri: &str, fields: &[(&str, &str)]) -> http::Response<String> {
        let request = |fields: &[(&str, &str)]| {
            let form = form_urlencoded::Serializer::new(String::new())
                .extend_pairs(fields)
                .finish();
            let request = Request::post(uri)
                .header(header::ACCEPT, "text/html")
                .header(header::CONTENT_TYPE, "application/x-www-form-urlencoded");
            request.body(form).expect("a URI")
        };
        let mut first = request(fields);
        first.extensions_mut().insert(TokenField::default());
        let mut reply = self.send(first).await;
        let Some(TokenField([name, token])) = reply.extensions_mut().remove() else {
            return reply;
        };
        let token = fields
            .iter()
            .all(|(own, _)| *own != name)
            .then_some((&name[..], &token[..]));
        self.send(request(&Vec::from_iter(
            token.into_iter().chain(fields.iter().copied()),
        )))
        .await
    }

    /// Sends any request, with the cookies. Unless it has `Origin` or `Sec-Fetch-Site`, it is marked as
    /// coming from the app's own page. Invalid UTF-8 in the reply's body is replaced with U+FFFD.
    pub async fn send(&mut self, request: Request<impl Into<Body>>) -> http::Response<String> {
        let mut request = request.map(Into::into);
        let headers = request.headers_mut();
        let own = http::HeaderValue::from_static;
        headers.entry(header::HOST).or_insert(own("localhost"));
        if !headers.contains_key(header::ORIGIN) {
            headers
                .entry("sec-fetch-site")
                .or_insert(own("same-origin"));
        }
        if !self.jar.0.is_empty() {
            headers.append(
                header::COOKIE,
                self.jar.header().try_into().expect("these came in headers"),
            );
        }
        // A router is always ready.
        let Ok(reply) = tower_service::Service::<Request<Body>>::call(&mut self.app, request).await;
        self.jar.receive(reply.headers());
        let (head, body) = reply.into_parts();
        let bytes = axum::body::to_bytes(body, usize::MAX)
            .await
            .expect("the reply's body");
        http::Response::from_parts(head, String::from_utf8_lossy(&bytes).into())
    }
}

/// The cookies are left out.
#[cfg(feature = "axum")]
impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Client").finish_non_exhaustive()
    }
}
