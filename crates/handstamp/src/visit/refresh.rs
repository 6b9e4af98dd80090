//! Answering a browser that registers its key, or asks for a proof.

use bytes::Bytes;
use handstamp_core::{
    binding::{BindingRules, Kind, REFRESH, REGISTER, Stamped, token::unquoted},
    record::{DeviceRecord, Record},
    rules::{
        refresh::{self, Fault},
        retention::Retention,
    },
    time::Millis,
};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
use serde_json::{Value, json};

use super::{
    Visit,
    binding::{local, registration_path},
};
use crate::{Error, Event, Handle};

const TOKEN: &str = "secure-session-response";

fn reply(
    status: StatusCode,
    body: Value,
    more: Option<(&'static str, String)>,
) -> Response<String> {
    let mut reply = Response::new(body.to_string());
    *reply.status_mut() = status;
    let headers = reply.headers_mut();
    headers.insert(
        header::CONTENT_TYPE,
        HeaderValue::from_static("application/json"),
    );
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    if let Some((name, Ok(mut value))) =
        more.map(|(name, value)| (name, HeaderValue::try_from(value)))
    {
        value.set_sensitive(true);
        headers.insert(name, value);
    }
    reply
}

impl Visit {
    /// Whether this is a browser's registration or refresh, which no handler is to see.
    pub(crate) fn is_for_binding(&self) -> bool {
        let request = &self.0.request;
        self.settings().binding.is_some()
            && request.method == Method::POST
            && [REGISTER, REFRESH]
                .iter()
                .any(|name| request.query(name).is_some())
    }

    /// The reply, if this request is a browser's registration of its key or asks for a proof. An adapter
    /// for another framework calls it first, with the request's headers, and then needs no other step.
    pub async fn answer_binding(&self, headers: &HeaderMap) -> Option<Response<String>> {
        let rules = (self.settings().binding.as_ref()).filter(|_| self.is_for_binding())?;
        let named = |name| self.0.request.query(name).map(|text| text.parse().ok());
        let answer = match named(REFRESH) {
            Some(device) => self.refresh(rules, device, headers).await,
            None => self.register(rules, named(REGISTER)?, headers).await,
        };
        // Any of these is a 5xx, after which the browser keeps its binding.
        Some(answer.unwrap_or_else(|error| error.reply(headers)))
    }

    async fn named_record(&self, handle: Option<Handle>) -> Result<Option<Record>, Error> {
        match handle {
            Some(handle) => self.manager().load_head(handle).await,
            None => Ok(None),
        }
    }

    async fn register(
        &self,
        rules: &BindingRules,
        session: Option<Handle>,
        headers: &HeaderMap,
    ) -> Result<Response<String>, Error> {
        let manager = self.manager();
        let token = headers.get(TOKEN).map_or(&[][..], HeaderValue::as_bytes);
        let record = self.named_record(session).await?;
        let session = record
            .as_ref()
            .and_then(Record::as_session)
            .ok_or(Fault::NotOffered);
        let device =
            match session.and_then(|session| refresh::register(session, token, manager.at())) {
                Ok(device) => device,
                Err(fault) => return Ok(self.refuse(fault, StatusCode::BAD_REQUEST, None)),
            };
        if !self.is_listed(&device, refresh::awaits_device).await? {
            return Ok(self.refuse(Fault::NotOffered, StatusCode::BAD_REQUEST, None));
        }
        let retention = Retention::until(device.expires);
        let record = device.clone().into();
        let created = manager.create(device.secret.name(), &record, Bytes::new(), retention);
        Ok(match created.await? {
            Some(_) => self.grant(rules, &device, manager.now().saturating_add(rules.life)),
            None => self.refuse(Fault::NotOffered, StatusCode::BAD_REQUEST, None),
        })
    }

    async fn refresh(
        &self,
        rules: &BindingRules,
        device: Option<Handle>,
        headers: &HeaderMap,
    ) -> Result<Response<String>, Error> {
        let record = self.named_record(device).await?;
        let device = match record.as_ref().and_then(Record::as_device) {
            Some(device) if self.is_listed(device, refresh::needs_device).await? => device,
            _ => {
                let asked = headers
                    .get("sec-secure-session-id")
                    .map(HeaderValue::as_bytes);
                let identifier = String::from_utf8_lossy(unquoted(asked.unwrap_or_default()));
                let end = json!({ "session_identifier": identifier, "continue": false });
                return Ok(reply(StatusCode::OK, end, None));
            }
        };
        let now = self.manager().now();
        let challenge = || {
            let text = Stamped::mint(&device.secret, Kind::Refresh, now);
            let value = format!("\"{text}\";id=\"{}\"", device.cookie.identifier);
            Some(("secure-session-challenge", value))
        };
        let judge =
            |token: &HeaderValue| refresh::refresh(device, token.as_bytes(), rules.life, now);
        Ok(match headers.get(TOKEN).map(judge) {
            None => reply(StatusCode::FORBIDDEN, json!({}), challenge()),
            Some(Ok(end)) => self.grant(rules, device, end),
            Some(Err(Fault::Challenge)) => {
                self.refuse(Fault::Challenge, StatusCode::FORBIDDEN, challenge())
            }
            Some(Err(fault)) => self.refuse(fault, StatusCode::BAD_REQUEST, None),
        })
    }

    /// Whether a record on one of the device's lists passes this test.
    async fn is_listed(
        &self,
        device: &DeviceRecord,
        test: fn(&Record, &DeviceRecord, Millis) -> bool,
    ) -> Result<bool, Error> {
        let manager = self.manager();
        for &list in &device.lists {
            let records = manager.listed(list).await?;
            if (records.iter()).any(|(_, record)| test(record, device, manager.now())) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A proof that ends then, with all of the instructions. After a bare 200, Chromium would sign a spent challenge.
    fn grant(&self, rules: &BindingRules, device: &DeviceRecord, end: Millis) -> Response<String> {
        let cookie = &device.cookie;
        let path = (rules.refresh_path.clone())
            .unwrap_or_else(|| registration_path(rules, self.state().binding_path.as_deref()));
        let instructions = json!({
            "session_identifier": cookie.identifier,
            "refresh_url": format!("{}?{REFRESH}={}", local(&path), device.secret.name()),
            "scope": { "include_site": false },
            "credentials": [{ "type": "cookie", "name": cookie.name, "attributes": cookie.attributes }],
            // Otherwise a link from another site would arrive without a proof, just as a thief does.
            "allowed_refresh_initiators": ["*"],
        });
        let line = format!(
            "{}={}; {}; Max-Age={}",
            cookie.name,
            Stamped::mint(&device.secret, Kind::Proof, end),
            cookie.attributes,
            end.saturating_sub(self.manager().now())
                .div_ceil(1000)
                .max(1)
        );
        reply(StatusCode::OK, instructions, Some(("set-cookie", line)))
    }

    fn refuse(
        &self,
        fault: Fault,
        status: StatusCode,
        more: Option<(&'static str, String)>,
    ) -> Response<String> {
        let reason = fault.as_str();
        self.manager()
            .emit(Event::BindingRefused { reason }, Some(self.path()));
        reply(
            status,
            json!({ "error": "binding", "reason": reason }),
            more,
        )
    }
}
