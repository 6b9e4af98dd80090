//! Reading INI settings as they stand. What they mean is in core's `php`.

use handstamp_core::php::{Ini, misspelt, number};

use crate::facts::{self, append_ini};

pub(crate) fn current(name: &str) -> String {
    let mut value = Vec::new();
    append_ini(name, &mut value);
    String::from_utf8_lossy(value.trim_ascii()).into()
}

pub(crate) fn take(https: bool) -> Ini {
    Ini::take(https, |name, _, values| {
        let start = values.len();
        append_ini(name, values);
        let phps = match name {
            "session.cookie_lifetime" => facts::status().cookie_lifetime,
            "session.gc_maxlifetime" => facts::status().gc_maxlifetime,
            _ => return,
        };
        // Each version of PHP has its own way with a text that is no number.
        if number(name, &facts::lossy(&values[start..])).is_err() {
            values.truncate(start);
            values.extend(phps.max(0).to_string().bytes());
        }
    })
}

/// What is wrong with php.ini, which has these names.
pub(crate) fn warnings(names: impl Iterator<Item = String>) -> impl Iterator<Item = String> {
    let unknown = names.filter_map(|name| {
        misspelt(&name).map(|nearest| {
            format!("{name} is no setting, and has no effect; the nearest is {nearest}")
        })
    });
    let problems = take(false).problems().into_iter();
    unknown.chain(
        problems.map(|problem| format!("{}; until then, sessions fail with 500", problem.message)),
    )
}
