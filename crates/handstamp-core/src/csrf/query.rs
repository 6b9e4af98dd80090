//! The parameters that a route names, as in `/index.php?route=paid`.

use percent_encoding::percent_decode_str;

/// A request's target, as it is spelled.
#[derive(Clone, Copy)]
pub(crate) struct Target<'a> {
    pub(crate) path: &'a str,
    pub(crate) query: &'a str,
    /// Whether an app could find another value for such a parameter, as in PHP's `$_REQUEST`.
    pub(crate) has_rival: bool,
}

/// Servers differ on what a query says. This is which of them is meant.
#[derive(Clone, Copy)]
pub(super) enum Reading {
    /// What all of them find.
    Certain,
    /// What any of them may find.
    Possible,
}

/// A parameter that must be there. Without a value, any will do.
#[derive(Debug)]
pub(super) struct Parameter {
    pub(super) name: String,
    pub(super) value: Option<String>,
}

fn decode(text: &str) -> String {
    percent_decode_str(&text.replace('+', " "))
        .decode_utf8_lossy()
        .into()
}

/// What is left of a name if case, punctuation and an array's index are ignored, as some servers do.
fn outline(name: &str) -> String {
    let name = name.split('\0').next().unwrap_or_default();
    let name = name
        .split_once('[')
        .filter(|(_, index)| index.contains(']'))
        .map_or(name, |(start, _)| start);
    name.to_lowercase()
        .replace(|c: char| !c.is_alphanumeric(), "")
}

fn pairs<'a>(query: &'a str, separators: &'a [char]) -> impl Iterator<Item = (String, String)> {
    let pairs = query
        .split(separators)
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    pairs.map(|(name, value)| (decode(name), decode(value)))
}

impl Parameter {
    pub(super) fn new(text: &str) -> Option<Self> {
        let (name, value) = text
            .split_once('=')
            .map_or((text, None), |(name, value)| (name, Some(value)));
        let name = decode(name);
        let is_fit = !outline(&name).is_empty() && !text.contains(['*', '?', '#', '{', '}', ';']);
        is_fit.then(|| Self {
            name,
            value: value.map(decode),
        })
    }

    pub(super) fn holds(&self, target: Target<'_>, reading: Reading) -> bool {
        let own = outline(&self.name);
        let has_value = |value: &String| self.value.as_ref().is_none_or(|own| own == value);
        let is_exact = |(name, value): (String, String)| name == self.name && has_value(&value);
        let mut alike = (pairs(target.query, &['&']).chain(pairs(target.query, &['&', ';'])))
            .filter(|(name, _)| outline(name) == own);
        match reading {
            Reading::Certain => {
                !target.has_rival
                    && pairs(target.query, &['&']).any(is_exact)
                    && alike.all(is_exact)
            }
            Reading::Possible => target.has_rival || alike.any(|(_, value)| has_value(&value)),
        }
    }
}
