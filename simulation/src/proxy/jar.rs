//! A client's cookies.

use std::collections::BTreeMap;

use http::{HeaderMap, header::SET_COOKIE};

const ID_NAME: usize = "__Host-hs-1234".len();

/// What an app has set a cookie to. Each is unique.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Value {
    pub(super) number: u64,
    /// When the request arrived whose reply has set it.
    pub(super) arrived: u64,
    pub(super) is_logins: bool,
    /// Whether its reply took so long that it could not give our cookie the same life.
    pub(super) is_late: bool,
}

impl Value {
    pub(super) fn text(self) -> String {
        format!("plain-{}-value", self.number)
    }
}

#[derive(Clone)]
pub(super) struct Cookie {
    pub(super) text: String,
    expires: Option<u64>,
    /// `None` for one of ours.
    pub(super) value: Option<Value>,
}

/// By name and path.
#[derive(Clone, Default)]
pub(super) struct Jar(pub(super) BTreeMap<(String, String), Cookie>);

impl Jar {
    /// The cookies that a request for this path has.
    pub(super) fn for_path(&self, path: &str, now: u64) -> Vec<(String, Cookie)> {
        let is_sent = |own: &str, cookie: &Cookie| {
            path.starts_with(own) && cookie.expires.is_none_or(|end| now < end)
        };
        (self
            .0
            .iter()
            .filter(|((_, own), cookie)| is_sent(own, cookie)))
        .map(|((name, _), cookie)| (name.clone(), cookie.clone()))
        .collect()
    }

    /// `values` are those that the app has given its cookies in this reply.
    pub(super) fn receive(&mut self, headers: &HeaderMap, values: &[(&str, Value)], now: u64) {
        for line in headers.get_all(SET_COOKIE) {
            let mut parts = line.to_str().unwrap().split("; ");
            let (name, text) = parts.next().unwrap().split_once('=').unwrap();
            let attribute = |start| parts.clone().find_map(|part| part.strip_prefix(start));
            let key = (name.to_owned(), attribute("Path=").unwrap().to_owned());
            let expires = attribute("Max-Age=").map(|age| now + age.parse::<u64>().unwrap() * 1000);
            let value = values
                .iter()
                .find(|(own, _)| *own == name)
                .map(|(_, value)| *value);
            self.0.insert(
                key,
                Cookie {
                    text: text.into(),
                    expires,
                    value,
                },
            );
        }
        self.0
            .retain(|_, cookie| cookie.expires.is_none_or(|end| now < end));
    }

    /// The part of its ID that renewals leave.
    pub(super) fn id(&self) -> Option<String> {
        let is_id = |name: &str| name.starts_with("__Host-hs-") && name.len() == ID_NAME;
        self.0
            .iter()
            .find(|((name, _), _)| is_id(name))
            .map(|(_, cookie)| cookie.text[..22].into())
    }

    /// The latest expiry of the app's cookies, and whether any has none.
    pub(super) fn lifetime(&self) -> (Option<u64>, bool) {
        let ends = || {
            self.0
                .values()
                .filter(|cookie| cookie.value.is_some())
                .map(|cookie| cookie.expires)
        };
        (ends().flatten().max(), ends().any(|end| end.is_none()))
    }

    pub(super) fn restart(&mut self) {
        self.0.retain(|_, cookie| cookie.expires.is_some());
    }

    /// Drops those of our cookies that pass this test, which is given what follows the name of the ID's.
    pub(super) fn drop_ours(&mut self, is_dropped: impl Fn(&str) -> bool) {
        self.0
            .retain(|(name, _), cookie| cookie.value.is_some() || !is_dropped(&name[ID_NAME..]));
    }
}
