//! The ways that IDs may travel: in cookies, or by choice in a header or in URLs.

use http::{HeaderMap, HeaderName, HeaderValue, header::AUTHORIZATION};

use crate::{
    error::{ConfigError, invalid},
    site::hosts::Hosts,
};

/// The options for carrying the session ID in links and forms. See `Config::dangerous_id_in_urls`.
#[derive(Debug, Clone)]
#[must_use]
pub struct UrlIds {
    name: String,
    tags: String,
    hosts: Vec<String>,
    referer_check: bool,
}

/// The tags that lead to another page of the app.
pub(crate) const DEFAULT_TAGS: &str = "a=href,area=href,frame=src,iframe=src,form=";

impl Default for UrlIds {
    fn default() -> Self {
        Self {
            name: "sid".into(),
            tags: DEFAULT_TAGS.into(),
            hosts: Vec::new(),
            referer_check: true,
        }
    }
}

impl UrlIds {
    /// Returns the defaults: the ID is named `sid`, and goes into the links, frames and forms that lead to the
    /// app's own origin. An ID in a link from another site is ignored.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the name of the query parameter and form field. Default: `sid`.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }

    /// Sets the HTML tags and attributes that get the ID, such as `"a=href,img=src,form="`.
    pub fn tags(mut self, tags: impl Into<String>) -> Self {
        self.tags = tags.into();
        self
    }

    /// Adds the ID to links and forms that lead to this host too, and accepts an ID in a link from there. Call it
    /// once for each host.
    pub fn host(mut self, host: impl Into<String>) -> Self {
        self.hosts.push(host.into());
        self
    }

    /// Accepts an ID in a link from any other site. That site can then give a visitor an ID that it knows (session
    /// fixation).
    pub fn dangerous_skip_referer_check(mut self) -> Self {
        self.referer_check = false;
        self
    }
}

/// [`UrlIds`] that have been checked.
#[derive(Debug)]
pub struct UrlRules {
    /// The parameter's name.
    pub name: String,
    pub(crate) tags: Vec<(String, String)>,
    pub(crate) hosts: Hosts,
    pub(crate) referer_check: bool,
}

/// Reads a list like `a=href,form=`.
pub(crate) fn parse_tags(list: &str) -> Result<Vec<(String, String)>, ConfigError> {
    let is_name = |name: &str| {
        name.starts_with(|c: char| c.is_ascii_alphabetic())
            && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-')
    };
    let pair = |entry: &str| match entry.to_ascii_lowercase().split_once('=') {
        Some(("form", _)) => Ok(("form".into(), String::new())),
        Some((tag, name)) if is_name(tag) && is_name(name) => Ok((tag.into(), name.into())),
        _ => invalid(format!(
            "{entry:?} in the list of tags is not like a=href or form="
        )),
    };
    list.split(',')
        .map(str::trim)
        .filter(|entry| !entry.is_empty())
        .map(pair)
        .collect()
}

/// Checks a name that goes into URLs, forms and headers as it is.
pub(crate) fn check_parameter(what: &str, name: &str) -> Result<(), ConfigError> {
    if !name.is_empty()
        && name
            .bytes()
            .all(|b| b.is_ascii_alphanumeric() || b"-_.".contains(&b))
    {
        return Ok(());
    }
    invalid(format!(
        "{what} {name:?} may hold only letters, digits, '-', '_' and '.'"
    ))
}

/// The headers of a client that keeps no cookies.
#[derive(Debug)]
pub struct IdHeaders {
    /// The header that carries the session ID.
    pub id: HeaderName,
    /// The header that carries the remember-me key.
    pub key: HeaderName,
}

/// What a request has in those headers. It has no `Debug`: both are secrets.
pub(crate) struct InHeaders {
    pub(crate) id: Option<HeaderValue>,
    pub(crate) key: Option<HeaderValue>,
}

impl IdHeaders {
    pub(crate) fn new(name: &str) -> Result<Self, ConfigError> {
        match (name.try_into(), format!("{name}-remember").try_into()) {
            (Ok(id), Ok(key)) => Ok(Self { id, key }),
            _ => invalid(format!("{name:?} is not a header name")),
        }
    }

    /// Returns `None` if the request has neither header. `Authorization` with a scheme other than `Bearer` is
    /// ignored, because it is meant for a proxy or the app.
    pub(crate) fn read(&self, headers: &HeaderMap) -> Option<Box<InHeaders>> {
        let id = headers.get(&self.id).and_then(|value| {
            let text = value.as_bytes().trim_ascii();
            let (scheme, rest) = text.split_at(
                text.iter()
                    .position(|&byte| byte == b' ')
                    .unwrap_or(text.len()),
            );
            if scheme.eq_ignore_ascii_case(b"bearer") {
                HeaderValue::from_bytes(rest.trim_ascii()).ok()
            } else {
                (rest.is_empty() || self.id != AUTHORIZATION).then(|| value.clone())
            }
        });
        let key = headers.get(&self.key).cloned();
        (id.is_some() || key.is_some()).then(|| Box::new(InHeaders { id, key }))
    }
}

/// The ways that an ID may travel.
#[derive(Debug)]
pub struct Carriers {
    /// In a cookie.
    pub cookies: bool,
    /// In these headers.
    pub header: Option<IdHeaders>,
    /// In links and forms.
    pub urls: Option<UrlRules>,
}

impl Carriers {
    pub(crate) fn new(
        cookies: bool,
        header: Option<IdHeaders>,
        urls: Option<UrlIds>,
    ) -> Result<Self, ConfigError> {
        if !cookies && header.is_none() && urls.is_none() {
            return invalid("cookies are off, and the ID has no other way: allow a header or URLs");
        }
        let rules = |UrlIds {
                         name,
                         tags,
                         hosts,
                         referer_check,
                     }| {
            check_parameter("the ID's parameter", &name)?;
            Ok(UrlRules {
                name,
                tags: parse_tags(&tags)?,
                hosts: Hosts::new(&hosts)?,
                referer_check,
            })
        };
        Ok(Self {
            cookies,
            header,
            urls: urls.map(rules).transpose()?,
        })
    }
}
