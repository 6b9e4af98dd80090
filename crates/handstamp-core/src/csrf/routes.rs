//! Which protection a path has.

use percent_encoding::percent_decode_str;

use super::query::{Parameter, Reading, Target};
use super::{TokenKind, pattern::Pattern};
use crate::error::ConfigError;

/// Which requests the CSRF check covers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protect {
    /// No request is checked.
    None,
    /// Requests with an unsafe method, such as `POST`, and WebSocket handshakes are checked.
    Post,
    /// `GET` and `HEAD` requests are checked. Under either policy they need a token, unless they come from a
    /// trusted origin. Tokens are added to the links in the app's pages.
    Get,
    /// The requests of both `Post` and `Get` are checked.
    Both,
}

impl Protect {
    pub(crate) fn covers(self, kind: TokenKind) -> bool {
        matches!(
            (self, kind),
            (Self::Both, _) | (Self::Post, TokenKind::Post) | (Self::Get, TokenKind::Get)
        )
    }
}

#[derive(Debug)]
pub(crate) struct Routes {
    default: Protect,
    /// Sorted with the most specific first. Among equally specific ones, the last one given comes first.
    routes: Vec<(Pattern, Protect)>,
}

impl Routes {
    pub(super) fn new(
        default: Protect,
        given: Vec<(String, Protect)>,
    ) -> Result<Self, ConfigError> {
        let mut routes = Vec::new();
        for (route, protect) in given {
            routes.push((Pattern::new(&route)?, protect));
        }
        routes.sort_by_cached_key(|(pattern, _)| pattern.rank());
        routes.reverse();
        Ok(Self { default, routes })
    }

    /// Whether any path is protected for this kind.
    pub(crate) fn any(&self, kind: TokenKind) -> bool {
        self.default.covers(kind) || self.routes.iter().any(|(_, protect)| protect.covers(kind))
    }

    /// Servers differ on what a path means, so it is protected if any reading is.
    pub(crate) fn covers(&self, target: Target<'_>, kind: TokenKind) -> bool {
        let path = target.path;
        if self.routes.is_empty() {
            return self.default.covers(kind);
        }
        let decoded = percent_decode_str(path).decode_utf8_lossy();
        // Where `..` leads depends on what a server takes for a separator, so it may lead anywhere.
        if may_climb(&decoded) {
            return self.any(kind);
        }
        // A router that does not decode sends neither `/%68ooks/x` nor `/hooks%2Fx` to `/hooks/x`, so such a path
        // is also checked as it is spelled.
        let disguises = |escape: &str| {
            let byte = escape
                .get(..2)
                .and_then(|digits| u8::from_str_radix(digits, 16).ok());
            byte.is_some_and(|byte| byte.is_ascii_graphic() && !b"\"#%<>?`{}".contains(&byte))
        };
        let spelled = if path.split('%').skip(1).any(disguises) {
            path
        } else {
            &decoded
        };
        // Some servers decode a path before they look for its end.
        let cut = decoded.split(['?', '#', '\0']).next().unwrap_or_default();
        [spelled, &decoded, &merged(&decoded), &merged(cut)]
            .into_iter()
            .any(|path| self.covers_at(path, target, kind))
    }

    fn covers_at(&self, path: &str, target: Target<'_>, kind: TokenKind) -> bool {
        let decides = |(route, protect): &&(Pattern, Protect)| {
            // A query that can be read in two ways gets every protection, and no exemption.
            let reading = if protect.covers(kind) {
                Reading::Possible
            } else {
                Reading::Certain
            };
            route.matches(path) && route.parameters.iter().all(|it| it.holds(target, reading))
        };
        (self.routes.iter().find(decides))
            .map_or(self.default, |route| route.1)
            .covers(kind)
    }

    pub(super) fn parameters(&self) -> impl Iterator<Item = &Parameter> {
        self.routes.iter().flat_map(|(route, _)| &route.parameters)
    }
}

/// Whether any server could find `..` in this decoded path. Some decode twice, and some ignore what follows the dots.
fn may_climb(path: &str) -> bool {
    let again = percent_decode_str(path).decode_utf8_lossy();
    let is_ignored = |c: char| c.is_control() || " ;?#".contains(c);
    (again.split(['/', '\\'])).any(|segment| segment.split(is_ignored).next() == Some(".."))
}

/// Returns the path as a server reads it that takes `\` for `/`, and drops `.` and empty segments.
fn merged(path: &str) -> String {
    let mut segments: Vec<_> = path.split(['/', '\\']).collect();
    let is_folder = matches!(segments.last(), Some(&("" | ".")));
    segments.retain(|segment| !matches!(*segment, "" | "."));
    segments.extend(is_folder.then_some(""));
    format!("/{}", segments.join("/"))
}
