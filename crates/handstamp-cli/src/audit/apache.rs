//! Reading Apache's configuration, and `.htaccess`, as far as it bears on PHP.

/// One line that means something.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Directive {
    /// Such as `<VirtualHost *:443>`. A condition such as `<IfModule>` has no name, and is taken to hold.
    Open(Option<String>),
    Close,
    Setting {
        name: String,
        value: String,
        is_admin: bool,
    },
    Include {
        pattern: String,
        is_optional: bool,
    },
    ServerRoot(String),
    /// A line about a session setting that the audit cannot interpret, with the reason.
    Unread(&'static str),
}

fn words(line: &str) -> Vec<String> {
    let mut words = Vec::new();
    let mut characters = line.chars().peekable();
    while let Some(first) = characters.find(|c| !c.is_whitespace()) {
        let quote = Some(first).filter(|c| matches!(c, '"' | '\''));
        let mut word = String::from_iter(quote.is_none().then_some(first));
        while let Some(c) = characters
            .next()
            .filter(|c| quote.map_or(!c.is_whitespace(), |quote| *c != quote))
        {
            word.push(
                characters
                    .next_if(|next| c == '\\' && Some(*next) == quote)
                    .unwrap_or(c),
            );
        }
        words.push(word);
    }
    words
}

fn directive(line: &str) -> Option<Directive> {
    if line.starts_with("</") {
        return Some(Directive::Close);
    } else if let Some(section) = line.strip_prefix('<') {
        let lower = section.to_ascii_lowercase();
        let is_condition = ["ifmodule", "ifdefine", "ifversion", "iffile"]
            .iter()
            .any(|name| lower.starts_with(name));
        return Some(Directive::Open(
            (!is_condition).then(|| section.trim_end_matches('>').into()),
        ));
    }
    let mut words = words(line);
    let keyword = words.first()?.to_ascii_lowercase();
    let is_of_sessions = line.contains("session.");
    Some(match (&keyword[..], &mut words[1..]) {
        ("php_value" | "php_flag" | "php_admin_value" | "php_admin_flag", [name, value])
            if !value.contains("${") =>
        {
            let value = match (keyword.ends_with("flag"), &value.to_ascii_lowercase()[..]) {
                (true, "on" | "1") => "1".into(),
                (true, _) => "0".into(),
                (false, "none") => String::new(),
                (false, _) => std::mem::take(value),
            };
            Directive::Setting {
                name: std::mem::take(name),
                value,
                is_admin: keyword.contains("admin"),
            }
        }
        ("include" | "includeoptional", [pattern]) => Directive::Include {
            pattern: std::mem::take(pattern),
            is_optional: keyword != "include",
        },
        ("serverroot", [folder]) => Directive::ServerRoot(std::mem::take(folder)),
        ("php_value" | "php_flag" | "php_admin_value" | "php_admin_flag", _) if is_of_sessions => {
            Directive::Unread("it needs one name and one value, without a variable")
        }
        _ if is_of_sessions && line.contains("PHP_") => {
            Directive::Unread("it passes settings in a variable")
        }
        _ => return None,
    })
}

/// The directives of a file, each with its line.
pub(crate) fn parse(text: &str) -> Vec<(usize, Directive)> {
    let mut directives = Vec::new();
    let mut lines = (1..).zip(text.trim_start_matches('\u{feff}').lines());
    while let Some((number, first)) = lines.next() {
        let mut line = first.to_owned();
        while line.ends_with('\\') {
            line.pop();
            line += lines.next().map_or("", |(_, next)| next);
        }
        if !line.trim_start().starts_with('#') {
            directives.extend(directive(line.trim()).map(|directive| (number, directive)));
        }
    }
    directives
}

/// Whether a text is in this syntax, and not INI.
pub(crate) fn is_in_syntax(text: &str) -> bool {
    text.lines().any(|line| {
        let line = line.trim().to_ascii_lowercase();
        let (keyword, rest) = line.split_once([' ', '\t']).unwrap_or_default();
        let is_keyword =
            keyword.starts_with('<') && line.ends_with('>') && !keyword.starts_with("<?")
                || matches!(
                    keyword,
                    "php_value"
                        | "php_flag"
                        | "php_admin_value"
                        | "php_admin_flag"
                        | "include"
                        | "includeoptional"
                );
        is_keyword && !rest.trim_start().starts_with(['=', '['])
    })
}
