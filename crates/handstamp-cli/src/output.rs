//! Prints tables for people and JSON for scripts. Both escape a client's text, so it cannot control the terminal.

use std::{
    io::{self, Write},
    time::SystemTime,
};

use serde_json::Value;

#[derive(Clone, Copy)]
pub(crate) struct Output {
    pub(crate) json: bool,
}

/// Whether this is a control character, or a Unicode mark that reorders or hides text.
fn steers(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

pub(crate) fn plain(text: &str) -> String {
    text.chars()
        .map(|c| {
            if steers(c) {
                c.escape_default().to_string()
            } else {
                c.into()
            }
        })
        .collect()
}

/// The texts that [`plain`] shows as this one: the text itself, and the one that its escapes stand for.
pub(crate) fn names_shown_as(shown: &str) -> impl Iterator<Item = String> {
    let escape = |text: &str| match text.get(..2)? {
        "\\t" => Some(('\t', 2)),
        "\\r" => Some(('\r', 2)),
        "\\n" => Some(('\n', 2)),
        _ => {
            let (digits, _) = text.strip_prefix("\\u{")?.split_once('}')?;
            let c = char::from_u32(u32::from_str_radix(digits, 16).ok()?)?;
            steers(c).then_some((c, digits.len() + 4))
        }
    };
    let (mut name, mut rest) = (String::new(), shown);
    while let Some(first) = rest.chars().next() {
        let (c, length) = escape(rest).unwrap_or((first, first.len_utf8()));
        name.push(c);
        rest = &rest[length..];
    }
    let other = (name != shown).then_some(name);
    [shown.to_owned()].into_iter().chain(other)
}

pub(crate) fn time(moment: SystemTime) -> String {
    jiff::Timestamp::try_from(moment)
        .map(|time| format!("{time:.0}"))
        .unwrap_or_default()
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => plain(text),
        other => other.to_string(),
    }
}

fn print_table(rows: impl Iterator<Item = Vec<String>>) -> io::Result<()> {
    let mut table = comfy_table::Table::new();
    table
        .load_style(comfy_table::presets::NOTHING)
        .add_rows(rows);
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    writeln!(io::stdout(), "{}", table.trim_fmt())
}

impl Output {
    pub(crate) fn print_json(value: &Value) -> io::Result<()> {
        // JSON escapes only the controls below U+0020.
        let escape = |c: char| {
            if c > '~' && steers(c) {
                format!("\\u{:04x}", u32::from(c))
            } else {
                c.into()
            }
        };
        let lines = format!("{value:#}");
        let mut out = io::BufWriter::new(io::stdout().lock());
        for line in lines.lines() {
            let safe = !line.chars().any(steers);
            writeln!(
                out,
                "{}",
                if safe {
                    line.into()
                } else {
                    line.chars().map(escape).collect::<String>()
                }
            )?;
        }
        out.flush()
    }

    /// Objects as a table of these fields, or `none` if there are no objects.
    pub(crate) fn list(self, items: Vec<Value>, fields: &[&str], none: &str) -> io::Result<()> {
        if self.json {
            return Self::print_json(&items.into());
        } else if items.is_empty() {
            return writeln!(io::stdout(), "{none}");
        }
        let header = fields
            .iter()
            .map(|field| field.replace('_', " ").to_uppercase())
            .collect();
        print_table(
            [header].into_iter().chain(
                items
                    .iter()
                    .map(|item| fields.iter().map(|&f| cell(&item[f])).collect()),
            ),
        )
    }

    /// An object, one field a line. Lists in it are left to the caller.
    pub(crate) fn item(self, item: &Value) -> io::Result<()> {
        if self.json {
            return Self::print_json(item);
        }
        let fields = item
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(_, value)| !value.is_array());
        print_table(fields.map(|(name, value)| vec![name.replace('_', " "), cell(value)]))
    }

    /// Prints a count: as the JSON field `name`, or as a sentence made of `verb` and `noun`.
    pub(crate) fn count(self, name: &str, count: u64, verb: &str, noun: &str) -> io::Result<()> {
        if self.json {
            return Self::print_json(&serde_json::json!({ name: count }));
        }
        writeln!(
            io::stdout(),
            "{verb} {count} {noun}{}.",
            if count == 1 { "" } else { "s" }
        )
    }
}
