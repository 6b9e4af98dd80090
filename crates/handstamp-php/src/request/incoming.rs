//! The request as the SAPI describes it, in the shape that the manager takes.

use std::{
    borrow::Cow,
    ffi::{CStr, CString},
    net::IpAddr,
};

use handstamp::pipeline::{Exchange, Form, FormReader};
use handstamp_core::settings::Settings;
use http::{HeaderName, HeaderValue, Method, Uri, header, request::Parts};
use percent_encoding::percent_encode;

use super::body;
use crate::{
    facts::{self, server},
    settings::{Setup, UNFIT},
};

const HEADERS: [(&CStr, &str); 17] = [
    (c"HTTP_SECURE_SESSION_SKIPPED", "secure-session-skipped"),
    (c"HTTP_SECURE_SESSION_RESPONSE", "secure-session-response"),
    (c"HTTP_SEC_SECURE_SESSION_ID", "sec-secure-session-id"),
    (c"CONTENT_LENGTH", "content-length"),
    (c"HTTP_COOKIE", "cookie"),
    (c"HTTP_HOST", "host"),
    (c"HTTP_ORIGIN", "origin"),
    (c"HTTP_REFERER", "referer"),
    (c"HTTP_USER_AGENT", "user-agent"),
    (c"HTTP_ACCEPT", "accept"),
    (c"HTTP_UPGRADE", "upgrade"),
    (c"HTTP_SEC_FETCH_SITE", "sec-fetch-site"),
    (c"HTTP_SEC_FETCH_DEST", "sec-fetch-dest"),
    (c"HTTP_X_CSRF_TOKEN", "x-csrf-token"),
    (c"HTTP_X_FORWARDED_FOR", "x-forwarded-for"),
    (c"HTTP_X_FORWARDED_HOST", "x-forwarded-host"),
    (c"HTTP_X_FORWARDED_PROTO", "x-forwarded-proto"),
];

pub(super) struct Incoming {
    pub(super) parts: Parts,
    peer: Option<IpAddr>,
    /// Anyone's word counts for this, since it only makes the cookie stricter.
    pub(super) https: bool,
}

fn text(name: &CStr) -> String {
    String::from_utf8_lossy(&server(name).unwrap_or_default()).into_owned()
}

/// A control character in one cookie must not cost the others their header.
fn value(mut bytes: Vec<u8>) -> Option<HeaderValue> {
    bytes
        .iter_mut()
        .filter(|byte| byte.is_ascii_control() && **byte != b'\t')
        .for_each(|byte| *byte = b'?');
    HeaderValue::try_from(bytes).ok()
}

impl Incoming {
    pub(super) fn read() -> Self {
        let (mut parts, ()) = http::Request::new(()).into_parts();
        if !facts::is_web() {
            return Self {
                parts,
                peer: None,
                https: false,
            };
        }
        for (variable, name) in HEADERS {
            if let Some(value) = server(variable).and_then(value) {
                parts.headers.insert(HeaderName::from_static(name), value);
            }
        }
        let header = |name| {
            parts
                .headers
                .get(name)
                .and_then(|value| value.to_str().ok())
                .unwrap_or_default()
        };
        let own_https = !matches!(text(c"HTTPS").to_ascii_lowercase().as_str(), "" | "off");
        let https = own_https || header("x-forwarded-proto").contains("https");
        let mut host = header("host").to_owned();
        // Some web servers pass the host without its port.
        if let Some((_, claimed)) = header("origin")
            .split_once("://")
            .filter(|(_, claimed)| *claimed != host)
            && claimed == format!("{host}:{}", text(c"SERVER_PORT"))
        {
            host = claimed.into();
            parts
                .headers
                .extend(value(host.clone().into()).map(|host| (header::HOST, host)));
        }
        let target =
            percent_encode(&server(c"REQUEST_URI").unwrap_or(b"/".into()), UNFIT).to_string();
        let absolute = || {
            Uri::builder()
                .scheme("https")
                .authority(host)
                .path_and_query(&target)
                .build()
                .ok()
        };
        // What cannot be read is taken for the riskier thing: an unsafe method, on a path that is not exempt.
        parts.uri = (own_https.then(absolute).flatten())
            .or_else(|| target.parse().ok())
            .unwrap_or(Uri::from_static("/%00"));
        parts.method = server(c"REQUEST_METHOD")
            .map_or(Ok(Method::GET), |method| Method::from_bytes(&method))
            .unwrap_or(Method::POST);
        Self {
            parts,
            peer: text(c"REMOTE_ADDR").parse().ok(),
            https,
        }
    }

    /// Begins the request's dealings with one session.
    pub(super) fn exchange(&mut self, setup: &Setup) -> Exchange {
        self.read_token_header(setup.manager.settings());
        let head = (&self.parts.method, &self.parts.uri, &self.parts.headers);
        Exchange::begin(&setup.manager, head, self.peer, None)
    }

    /// Adds the header that is named like the token.
    fn read_token_header(&mut self, settings: &Settings) {
        let name = &settings.csrf.name;
        let variable = CString::new(format!(
            "HTTP_{}",
            name.to_ascii_uppercase().replace('-', "_")
        ))
        .unwrap_or_default();
        if let (Some(token), Ok(name)) = (
            server(&variable).and_then(value),
            HeaderName::try_from(name),
        ) {
            self.parts.headers.insert(name, token);
        }
    }

    fn cookies<'a>(&'a self, name: &'a str) -> impl Iterator<Item = Cow<'a, str>> {
        let raw = handstamp_core::cookie::values(self.parts.headers.get_all(header::COOKIE), name);
        raw.map(|raw| percent_encoding::percent_decode(raw).decode_utf8_lossy())
    }

    pub(super) fn cookie(&self, name: &str) -> Option<String> {
        self.cookies(name).next().map(Cow::into_owned)
    }

    /// Whether PHP's ID may be the value of one of these cookies.
    pub(super) fn came_as_cookie(&self, name: &str, id: &str) -> bool {
        facts::cookie(name).is_some_and(|value| may_lead_to(&value, id))
            || self.cookies(name).any(|value| value == id)
    }
}

/// What PHP accepts as an ID.
pub(super) fn is_name(text: &str) -> bool {
    let is_fit = |byte: u8| byte.is_ascii_alphanumeric() || b",-".contains(&byte);
    (1..=256).contains(&text.len()) && text.bytes().all(is_fit)
}

/// PHP and apps drop or mend a value that is no fit ID, so one of those counts for any.
fn may_lead_to(value: &str, id: &str) -> bool {
    value == id || !(value.is_empty() || is_name(value))
}

/// Whether PHP's ID may be the value of the parameter with this name.
pub(super) fn came_as_parameter(name: &str, id: &str) -> bool {
    let mut values = [facts::query(name), facts::post(name)]
        .into_iter()
        .flatten();
    values.any(|value| may_lead_to(&value, id))
}

/// A field of the request's form: one that was taken out, or is in `$_POST` or in a body that PHP has not parsed.
pub(super) fn form_field(name: &str, settings: &Settings) -> Option<String> {
    body::taken(name).or_else(|| facts::post(name)).or_else(|| {
        // During an upload, reading `php://input` would take the bytes from PHP's parser.
        let media = facts::content_type().filter(|_| !facts::status().is_uploading)?;
        let limit = settings.csrf.scan_limit;
        let mut reader = FormReader::new(&media, Some(name), None, limit);
        if !reader.wants_more() {
            return None;
        }
        reader.push(&facts::input(limit + 1));
        reader.end();
        body::taken(name).or(reader.form().token)
    })
}

/// What the pipeline wants of the request's form.
pub(super) fn form(exchange: &Exchange) -> Form {
    let field = |name| form_field(name, exchange.settings());
    Form {
        token: exchange.token_field().and_then(field),
        id: exchange.id_field().and_then(field),
    }
}
