//! Answering a browser that registers its key, or asks for a proof. Both may come without cookies.

mod checks;

pub use checks::Fault;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use serde_json::{Value, json};

use crate::{
    binding::{BindingRules, Kind, REFRESH, REGISTER, SignedTime, local, token::unquoted},
    credential::Handle,
    format::FormatError,
    plan::{Facts, Need},
    record::{DeviceRecord, Record},
    request::{Known, Request},
    time::Millis,
};

/// One such request.
pub struct Question<'a> {
    /// The settings.
    pub rules: &'a BindingRules,
    /// The request.
    pub request: &'a Request,
    /// Its headers.
    pub headers: &'a HeaderMap,
    /// Where its front would have keys registered, if the settings name no path.
    pub path: Option<&'a str>,
}

/// What it gets.
pub enum Answer {
    /// This reply.
    Reply(Response<String>),
    /// This reply, for this fault.
    Refusal(Fault, Response<String>),
    /// This reply, once this record has been created. If there is one already, the first key stays.
    Registration(Box<DeviceRecord>, Response<String>),
    /// A 5xx, after which the browser keeps its binding.
    Unreadable(Handle, FormatError),
}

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

impl Fault {
    /// The reply that says so, and offers no new challenge.
    pub fn reply(self) -> Response<String> {
        reply(StatusCode::BAD_REQUEST, self.body(), None)
    }

    fn body(self) -> Value {
        json!({ "error": "binding", "reason": self.as_str() })
    }

    fn answer(self) -> Answer {
        Answer::Refusal(self, self.reply())
    }
}

/// Whether a record on one of the device's lists passes this test.
fn is_listed(
    device: &DeviceRecord,
    test: fn(&Record, &DeviceRecord, Millis) -> bool,
    facts: &Facts,
) -> Result<bool, Need> {
    for &list in &device.lists {
        if (facts.list(list)?.iter()).any(|(_, record)| test(record, device, facts.now)) {
            return Ok(true);
        }
    }
    Ok(false)
}

impl Question<'_> {
    /// Decides. The facts must see every app's records, since a PHP app has not said yet which it is.
    pub fn answer(&self, facts: &Facts) -> Result<Answer, Need> {
        let refreshed = self.request.query(REFRESH);
        let named = (refreshed.clone().or_else(|| self.request.query(REGISTER)))
            .and_then(|text| text.parse().ok());
        let mut found = None;
        if let Some(handle) = named {
            if let Some(damage) = facts.damage(handle)? {
                return Ok(Answer::Unreadable(handle, damage));
            }
            found = facts.record(handle)?.map(|record| (handle, record));
        }
        match refreshed {
            Some(_) => self.refresh(found.and_then(|(_, record)| record.as_device()), facts),
            None => self.register(found, facts),
        }
    }

    fn header(&self, name: Known) -> Option<&[u8]> {
        self.headers.get(name.name()).map(HeaderValue::as_bytes)
    }

    fn register(&self, found: Option<(Handle, &Record)>, facts: &Facts) -> Result<Answer, Need> {
        let Some((handle, Record::Session(session))) = found else {
            return Ok(Fault::NotOffered.answer());
        };
        let token = self.header(Known::DeviceToken).unwrap_or_default();
        Ok(
            match checks::register((handle, session), token, facts.at()) {
                Ok(device) if is_listed(&device, checks::awaits_device, facts)? => {
                    let reply = self.grant(
                        &device,
                        facts.now.saturating_add(self.rules.life),
                        facts.now,
                    );
                    Answer::Registration(Box::new(device), reply)
                }
                Ok(_) => Fault::NotOffered.answer(),
                Err(fault) => fault.answer(),
            },
        )
    }

    fn refresh(&self, device: Option<&DeviceRecord>, facts: &Facts) -> Result<Answer, Need> {
        let device = match device {
            Some(device) if is_listed(device, checks::needs_device, facts)? => device,
            _ => {
                let identifier = String::from_utf8_lossy(unquoted(
                    self.header(Known::BindingId).unwrap_or_default(),
                ));
                let end = json!({ "session_identifier": identifier, "continue": false });
                return Ok(Answer::Reply(reply(StatusCode::OK, end, None)));
            }
        };
        let challenge = |body| {
            let text = SignedTime::mint(&device.secret, Kind::Refresh, facts.now);
            let value = format!("\"{text}\";id=\"{}\"", device.cookie.identifier);
            reply(
                StatusCode::FORBIDDEN,
                body,
                Some(("secure-session-challenge", value)),
            )
        };
        let judge = |token| checks::refresh(device, token, self.rules.life, facts.now);
        Ok(match self.header(Known::DeviceToken).map(judge) {
            None => Answer::Reply(challenge(json!({}))),
            Some(Ok(end)) => Answer::Reply(self.grant(device, end, facts.now)),
            Some(Err(fault @ Fault::Challenge)) => Answer::Refusal(fault, challenge(fault.body())),
            Some(Err(fault)) => fault.answer(),
        })
    }

    /// A proof that ends then, with all of the instructions. After a bare 200, Chromium would sign a spent challenge.
    fn grant(&self, device: &DeviceRecord, end: Millis, now: Millis) -> Response<String> {
        let cookie = &device.cookie;
        let path = (self.rules.refresh_path.clone())
            .unwrap_or_else(|| self.rules.path_for_keys(self.path));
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
            SignedTime::mint(&device.secret, Kind::Proof, end),
            cookie.attributes,
            end.saturating_sub(now).div_ceil(1000).max(1)
        );
        reply(StatusCode::OK, instructions, Some(("set-cookie", line)))
    }
}
