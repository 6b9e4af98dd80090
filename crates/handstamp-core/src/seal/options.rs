//! Which of an app's cookies are guarded.

use glob::Pattern;

use super::Line;
use crate::error::{ConfigError, invalid};

/// The operator's choices.
#[derive(Debug, Default)]
pub struct Options {
    guard: Vec<Pattern>,
    leave: Vec<Pattern>,
    /// Whether nothing is sealed, and browsers get their plain cookies back.
    pub releases: bool,
}

/// What becomes of a cookie.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Treatment {
    /// It is sealed.
    Guarded,
    /// It passes untouched, since scripts read it.
    ReadByScripts,
    /// It passes untouched, since other hosts read it.
    Shared,
    /// It passes untouched, since the operator says so.
    Left,
}

impl Treatment {
    /// A stable word for the report.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Guarded => "guarded",
            Self::ReadByScripts => "no_http_only",
            Self::Shared => "has_domain",
            Self::Left => "left",
        }
    }
}

fn patterns(option: &str, texts: &[String]) -> Result<Vec<Pattern>, ConfigError> {
    let is_fit = |text: &str| {
        !text.is_empty() && !text.contains(|c: char| c.is_whitespace() || "=;".contains(c))
    };
    let parse = |text: &String| match Pattern::new(text) {
        Ok(pattern) if is_fit(text) => Ok(pattern),
        _ => invalid(format!(
            "{option} {text:?} is neither a cookie's name nor a pattern like wordpress_*"
        )),
    };
    texts.iter().map(parse).collect()
}

impl Options {
    /// Checks the patterns.
    pub fn new(guard: &[String], leave: &[String], releases: bool) -> Result<Self, ConfigError> {
        if let Some(both) = guard.iter().find(|text| leave.contains(text)) {
            return invalid(format!("{both:?} is given to both --guard and --leave"));
        }
        Ok(Self {
            guard: patterns("--guard", guard)?,
            leave: patterns("--leave", leave)?,
            releases,
        })
    }

    /// If patterns of both kinds match, the longer one decides.
    pub fn treatment(&self, line: &Line<'_>) -> Treatment {
        let name = String::from_utf8_lossy(line.name);
        let longest = |all: &[Pattern]| {
            all.iter()
                .filter(|it| it.matches(&name))
                .map(|it| it.as_str().len())
                .max()
        };
        match (longest(&self.guard), longest(&self.leave)) {
            (None, None) if line.has_domain => Treatment::Shared,
            (None, None) if !line.attributes.is_http_only() => Treatment::ReadByScripts,
            (guard, leave) if guard < leave => Treatment::Left,
            _ => Treatment::Guarded,
        }
    }
}
