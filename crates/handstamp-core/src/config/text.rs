//! The values of settings, as people write them.

use std::time::Duration;

use crate::error::{ConfigError, invalid};

/// One of our switches. `None` if the text means neither on nor off.
pub fn switch(text: &str) -> Option<bool> {
    let is_among = |words: &[&str]| words.iter().any(|word| text.eq_ignore_ascii_case(word));
    match text.parse::<i64>() {
        Ok(number) => Some(number != 0),
        _ if is_among(&["on", "yes", "true"]) => Some(true),
        _ => is_among(&["", "off", "no", "false", "none"]).then_some(false),
    }
}

/// Fails with a message that names the setting.
pub fn bad<T>(name: &str, value: &str, wanted: &str) -> Result<T, ConfigError> {
    invalid(format!("{name} is {value:?}; it must be {wanted}"))
}

/// A number that may end in K, M or G. `Off` reaches us as nothing, and means 0.
pub fn number(name: &str, text: &str) -> Result<f64, ConfigError> {
    let unit = "KMG"
        .chars()
        .position(|unit| text.to_ascii_uppercase().ends_with(unit));
    match text[..text.len() - usize::from(unit.is_some())].parse::<f64>() {
        _ if text.is_empty() => Ok(0.0),
        Ok(number) if (0.0..f64::INFINITY).contains(&number) => {
            Ok(number * 1024_f64.powi(unit.map_or(0, |unit| unit as i32 + 1)))
        }
        _ => bad(name, text, "a number, 0 or more"),
    }
}

/// A time: seconds, or a number with a unit. A capital M keeps PHP's meaning, as for any [`number`].
pub fn seconds(name: &str, text: &str) -> Result<Duration, ConfigError> {
    let (count, unit) = text.split_at(text.trim_end_matches(char::is_alphabetic).len());
    let factor = match &unit.to_ascii_lowercase()[..] {
        "ms" => 0.001,
        "s" | "sec" | "second" | "seconds" => 1.0,
        "m" | "min" | "minute" | "minutes" if unit != "M" => 60.0,
        "h" | "hour" | "hours" => 3600.0,
        "d" | "day" | "days" => 86_400.0,
        "w" | "week" | "weeks" => 604_800.0,
        _ => 0.0,
    };
    let seconds = match count.trim_end() {
        count if factor > 0.0 && count.ends_with(|c: char| c.is_ascii_digit()) => {
            number(name, count).map(|count| count * factor)
        }
        _ => number(name, text),
    };
    match seconds {
        Ok(seconds) => Ok(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)),
        Err(_) => bad(
            name,
            text,
            "a number of seconds, or a time such as 90s, 15m, 12h or 30d",
        ),
    }
}

/// The members of a list.
pub fn members(list: &str) -> impl Iterator<Item = &str> {
    list.split([',', ' ']).filter(|member| !member.is_empty())
}

/// The choice that this word names, in any case.
pub(crate) fn choice<T: Copy>(
    name: &str,
    text: &str,
    choices: &[(&str, T)],
) -> Result<T, ConfigError> {
    if let Some((_, choice)) = choices
        .iter()
        .find(|(word, _)| text.eq_ignore_ascii_case(word))
    {
        return Ok(*choice);
    }
    let words = choices.iter().map(|(word, _)| *word);
    let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
    bad(name, text, &format!("one of {}", words.join(", ")))
}
