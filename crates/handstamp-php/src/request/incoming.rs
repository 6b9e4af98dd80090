//! The request as the SAPI describes it, in the shape that the manager takes.

use std::{borrow::Cow, ffi::CStr, net::IpAddr};

use bytes::Bytes;
use handstamp::door::{Arrival, Form, FormReader};
use handstamp_core::request::{self, Request};
use handstamp_core::{rules::app_id::shape, settings::Settings, time::Millis};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri, header, request::Parts};
use percent_encoding::percent_encode;

use super::body;
use crate::{
    facts::{self, append_server, server},
    settings::{Setup, UNFIT},
};

pub(super) struct Incoming {
    pub(super) parts: Parts,
    peer: Option<IpAddr>,

    pub(super) https: bool,
}

pub(super) fn text(name: &CStr) -> String {
    facts::lossy(&server(name).unwrap_or_default()).into_owned()
}

fn is_on(https: Option<&[u8]>) -> bool {
    https.is_some_and(|on| !on.is_empty() && !on.eq_ignore_ascii_case(b"off"))
}

/// Anyone's word counts for this, since it only makes the cookie stricter.
pub(super) fn is_https() -> bool {
    facts::with_server([c"HTTPS", c"HTTP_X_FORWARDED_PROTO"], |[own, forwarded]| {
        is_on(own) || forwarded.is_some_and(|it| it.windows(5).any(|word| word == b"https"))
    })
}

/// Adds the headers that these variables hold. Their values share one buffer.
fn read_headers<const N: usize>(names: [(&CStr, &HeaderName); N], headers: &mut HeaderMap) {
    let mut buffer = Vec::new();
    let places = names.map(|(variable, _)| append_server(variable, &mut buffer));
    if places.iter().all(Option::is_none) {
        return;
    }
    // A control character in one cookie must not cost the others their header.
    for byte in &mut buffer {
        *byte = if byte.is_ascii_control() && *byte != b'\t' {
            b'?'
        } else {
            *byte
        };
    }
    let buffer = Bytes::from(buffer);
    for ((_, name), place) in names.into_iter().zip(places) {
        if let Some(Ok(value)) =
            place.map(|place| HeaderValue::from_maybe_shared(buffer.slice(place)))
        {
            headers.insert(name, value);
        }
    }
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
        parts.headers.reserve(request::HEADERS.len() / 2);
        read_headers(
            request::HEADERS
                .each_ref()
                .map(|(variable, name)| (*variable, name)),
            &mut parts.headers,
        );
        let header = |name: &HeaderName| {
            parts
                .headers
                .get(name)
                .and_then(|value| value.to_str().ok())
                .unwrap_or_default()
        };
        let own_https = facts::with_server([c"HTTPS"], |[https]| is_on(https));
        let mut host = header(&header::HOST).to_owned();
        // Some web servers pass the host without its port.
        if let Some((_, claimed)) = header(&header::ORIGIN)
            .split_once("://")
            .filter(|(_, claimed)| *claimed != host)
            && claimed == format!("{host}:{}", text(c"SERVER_PORT"))
        {
            host = claimed.into();
            parts.headers.extend(
                HeaderValue::try_from(&host)
                    .ok()
                    .map(|host| (header::HOST, host)),
            );
        }
        let target = server(c"REQUEST_URI").unwrap_or_else(|| b"/".into());
        let target = Cow::from(percent_encode(&target, UNFIT));
        let absolute = || {
            Uri::builder()
                .scheme("https")
                .authority(host)
                .path_and_query(&*target)
                .build()
                .ok()
        };
        // What cannot be read is taken for the riskier thing: an unsafe method, on a path that is not exempt.
        parts.uri = (own_https.then(absolute).flatten())
            .or_else(|| target.parse().ok())
            .unwrap_or_else(|| Uri::from_static("/%00"));
        parts.method = server(c"REQUEST_METHOD")
            .map_or(Ok(Method::GET), |method| Method::from_bytes(&method))
            .unwrap_or(Method::POST);
        Self {
            parts,
            peer: text(c"REMOTE_ADDR").parse().ok(),
            https: is_https(),
        }
    }

    /// Begins the request's dealings with one session.
    pub(super) fn arrive(&mut self, setup: &Setup, arrived: Option<Millis>) -> Arrival {
        let headers = &mut self.parts.headers;
        if let Some((variable, name)) = &setup.token_header {
            read_headers([(variable, name)], headers);
        }
        if setup.manager.settings().binding.is_some() {
            read_headers(
                request::BINDING_HEADERS
                    .each_ref()
                    .map(|(variable, name)| (*variable, name)),
                headers,
            );
        }
        let head = (&self.parts.method, &self.parts.uri, &self.parts.headers);
        let settings = setup.manager.settings();
        let mut request = Request::new(head, self.peer, settings);
        // `$_REQUEST` lets a form or a cookie override the query, and a web server may have rewritten that.
        request.has_rival_parameter = (settings.csrf.parameters())
            .any(|name| facts::has_other_value(name, request.query(name).as_deref()));
        Arrival::of(&setup.manager, request, arrived)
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

/// PHP and apps drop or mend a value that is no fit ID, so one of those counts for any.
fn may_lead_to(value: &str, id: &str) -> bool {
    value == id || !(value.is_empty() || shape::is_fit(value))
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

/// What the door wants of the request's form.
pub(super) fn form(arrival: &Arrival, setup: &Setup) -> Form {
    let [token, id] = (arrival.fields()).map(|name| form_field(name?, setup.manager.settings()));
    Form {
        token,
        id,
        values: Vec::new(),
    }
}
