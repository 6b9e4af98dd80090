//! A route, as axum writes it: `/hooks/pay`, `/users/{id}/hook`, `/files/{*rest}` or `/files/*`. It may end in a query.

use percent_encoding::percent_decode_str;

use super::query::Parameter;
use crate::error::{ConfigError, invalid};

/// One segment of a route. Its texts are percent-decoded.
#[derive(Debug)]
enum Segment {
    Text(String),
    /// Any non-empty text between this prefix and this suffix.
    Parameter(String, String),
    /// The rest of the path, of at least this length.
    Rest(usize),
}

#[derive(Debug)]
pub(super) struct Pattern {
    segments: Vec<Segment>,
    pub(super) parameters: Vec<Parameter>,
}

impl Segment {
    fn new(text: &str, is_last: bool) -> Option<Self> {
        let plain = |text: &str| {
            let is_fit = !text.contains(['*', '?', '#', '{', '}']);
            is_fit.then(|| percent_decode_str(text).decode_utf8_lossy().into_owned())
        };
        let Some((before, rest)) = text.split_once('{') else {
            return if text == "*" && is_last {
                Some(Self::Rest(0))
            } else {
                plain(text).map(Self::Text)
            };
        };
        let (name, after) = rest.split_once('}')?;
        let is_name = |name: &str| plain(name).is_some_and(|name| !name.is_empty());
        match name.strip_prefix('*') {
            Some(name) => (is_last && is_name(name) && before.is_empty() && after.is_empty())
                .then_some(Self::Rest(1)),
            None => is_name(name).then_some(Self::Parameter(plain(before)?, plain(after)?)),
        }
    }
}

impl Pattern {
    pub(super) fn new(route: &str) -> Result<Self, ConfigError> {
        let (path, query) = route
            .split_once('?')
            .map_or((route, None), |(path, query)| (path, Some(query)));
        let parameters: Option<_> = query
            .iter()
            .flat_map(|query| query.split('&'))
            .map(Parameter::new)
            .collect();
        let segments = path.strip_prefix('/').and_then(|path| {
            let last = path.matches('/').count();
            let numbered = path.split('/').enumerate();
            numbered
                .map(|(index, text)| Segment::new(text, index == last))
                .collect()
        });
        segments.zip(parameters).map_or_else(
            || invalid(format!("CSRF route {route:?} must be a path like /hooks/pay, /users/{{id}}/hook, /hooks/* or /index.php?route=paid")),
            |(segments, parameters)| Ok(Self { segments, parameters }),
        )
    }

    /// If two patterns match a path, the higher rank decides. As in a router, fixed text beats a parameter.
    pub(super) fn rank(&self) -> (Vec<usize>, usize) {
        let rank = |segment: &Segment| match segment {
            Segment::Text(_) => usize::MAX,
            Segment::Parameter(before, after) => 1 + before.len() + after.len(),
            Segment::Rest(_) => 0,
        };
        (
            self.segments.iter().map(rank).collect(),
            self.parameters.len(),
        )
    }

    pub(super) fn matches(&self, mut path: &str) -> bool {
        for segment in &self.segments {
            let Some(rest) = path.strip_prefix('/') else {
                return false;
            };
            let after = match segment {
                Segment::Rest(least) => return rest.len() >= *least,
                Segment::Text(text) => rest.strip_prefix(text),
                Segment::Parameter(before, after) => {
                    let (own, rest) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
                    let value = own
                        .strip_prefix(before)
                        .and_then(|own| own.strip_suffix(after));
                    value.filter(|value| !value.is_empty()).and(Some(rest))
                }
            };
            let Some(after) = after else {
                return false;
            };
            path = after;
        }
        path.is_empty()
    }
}
