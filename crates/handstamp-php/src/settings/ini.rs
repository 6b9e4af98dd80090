//! Reading INI settings.

use std::time::{Duration, SystemTime};

use jiff::{Timestamp, civil::Date, tz::TimeZone};

use crate::{facts::append_ini, failure::Failure};

/// Every setting that a `Setup` depends on.
const NAMES: [&str; 53] = [
    "session.name",
    "session.cookie_lifetime",
    "session.cookie_path",
    "session.cookie_domain",
    "session.cookie_secure",
    "session.cookie_samesite",
    "session.cookie_partitioned",
    "session.use_cookies",
    "session.use_only_cookies",
    "session.use_trans_sid",
    "session.trans_sid_tags",
    "session.trans_sid_hosts",
    "session.referer_check",
    "session.gc_maxlifetime",
    "session.sid_length",
    "session.sid_bits_per_character",
    "session.destroy_ttl",
    "session.regenerate_id",
    "session.safe_session_cookie",
    "session.csrf_protection",
    "session.csrf_ttl",
    "session.csrf_domains",
    "session.csrf_error",
    "handstamp.absolute_timeout",
    "handstamp.remember_for",
    "handstamp.fixed_deadline",
    "handstamp.on_theft",
    "handstamp.max_sessions_per_user",
    "handstamp.at_cap",
    "handstamp.max_session_size",
    "handstamp.lock_wait",
    "handstamp.csrf_policy",
    "handstamp.csrf_exempt",
    "handstamp.sso_paths",
    "handstamp.csrf_keep_field",
    "handstamp.csrf_trusted_origins",
    "handstamp.csrf_token_name",
    "handstamp.csrf_meta_tag",
    "handstamp.origin",
    "handstamp.trusted_proxies",
    "handstamp.dangerous_regenerate_renews",
    "handstamp.dangerous_open_by_session_id",
    "handstamp.app",
    "handstamp.guard_handlers",
    "handstamp.adopt_files",
    "handstamp.adopt_until",
    "handstamp.store",
    "handstamp.bind_to_device",
    "handstamp.proof_life",
    "handstamp.refresh_path",
    "handstamp.registration_path",
    "handstamp.maxmind",
    "handstamp.store_timeout",
];

/// E_ERROR, E_PARSE, E_CORE_ERROR, E_COMPILE_ERROR, E_USER_ERROR and E_RECOVERABLE_ERROR.
pub(super) const FATAL_LEVELS: i64 = 1 | 4 | 16 | 64 | 256 | 4096;

/// The settings as they stand, cheap to take and to compare.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Ini {
    /// The values of `NAMES`, each ended by NUL.
    values: Vec<u8>,
    pub(super) https: bool,
    /// What our cookie's name says of its store, if anything.
    pub(crate) store_label: Option<String>,
}

pub(crate) fn current(name: &str) -> String {
    let mut value = Vec::new();
    append_ini(name, &mut value);
    String::from_utf8_lossy(value.trim_ascii()).into()
}

/// One of PHP's own switches, read as PHP does: any text is valid.
pub(crate) fn is_on(text: &str) -> bool {
    let digits = text.strip_prefix(['+', '-']).unwrap_or(text);
    let mut digits = digits.bytes().take_while(u8::is_ascii_digit);
    switch(text).unwrap_or_else(|| digits.any(|digit| digit != b'0'))
}

/// One of our switches. `None` if the text means neither on nor off.
pub(crate) fn switch(text: &str) -> Option<bool> {
    let is_among = |words: &[&str]| words.iter().any(|word| text.eq_ignore_ascii_case(word));
    match text.parse::<i64>() {
        Ok(number) => Some(number != 0),
        _ if is_among(&["on", "yes", "true"]) => Some(true),
        _ => is_among(&["", "off", "no", "false", "none"]).then_some(false),
    }
}

pub(super) fn bad<T>(name: &str, value: &str, wanted: &str) -> Result<T, Failure> {
    Err(Failure::Setting(format!(
        "{name} is {value:?}; it must be {wanted}"
    )))
}

/// A number that may end in K, M or G. `Off` reaches us as nothing, and means 0.
pub(super) fn number(name: &str, text: &str) -> Result<f64, Failure> {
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

fn seconds(name: &str, text: &str) -> Result<Duration, Failure> {
    Ok(Duration::try_from_secs_f64(number(name, text)?).unwrap_or(Duration::MAX))
}

pub(crate) fn lease() -> Result<Duration, Failure> {
    let lease = seconds("handstamp.lock_lease", &current("handstamp.lock_lease"))?;
    Ok(lease.clamp(Duration::from_millis(100), Duration::from_secs(3600)))
}

pub(super) fn members(list: &str) -> impl Iterator<Item = &str> {
    list.split([',', ' ']).filter(|member| !member.is_empty())
}

impl Ini {
    pub(crate) fn take(https: bool) -> Self {
        let mut values = Vec::with_capacity(384);
        for name in NAMES {
            let start = values.len();
            append_ini(name, &mut values);
            // A NUL in a value must not shift the values after it.
            values[start..]
                .iter_mut()
                .filter(|byte| **byte == 0)
                .for_each(|byte| *byte = b'?');
            values.push(0);
        }
        Self {
            values,
            https,
            store_label: None,
        }
    }

    pub(crate) fn text(&self, name: &str) -> String {
        let mut values = NAMES.iter().zip(self.values.split(|&byte| byte == 0));
        values
            .find(|(known, _)| **known == name)
            .map(|(_, value)| String::from_utf8_lossy(value.trim_ascii()).into())
            .unwrap_or_default()
    }

    pub(super) fn is_on(&self, name: &str) -> bool {
        is_on(&self.text(name))
    }

    pub(super) fn switch(&self, name: &str) -> Result<bool, Failure> {
        let text = self.text(name);
        switch(&text).map_or_else(|| bad(name, &text, "On or Off"), Ok)
    }

    pub(super) fn number(&self, name: &str) -> Result<f64, Failure> {
        number(name, &self.text(name))
    }

    pub(super) fn seconds(&self, name: &str) -> Result<Duration, Failure> {
        seconds(name, &self.text(name))
    }

    /// A moment with its offset, a Unix timestamp, or the end of a day in UTC.
    pub(super) fn moment(&self, name: &str) -> Result<Option<SystemTime>, Failure> {
        let text = self.text(name);
        let end_of_day = || {
            let day = Date::strptime("%Y-%m-%d", &text).ok()?.tomorrow().ok()?;
            Some(day.to_zoned_datetime(TimeZone::UTC).ok()?.timestamp())
        };
        // A smaller number is a date without its dashes, which would silently have passed.
        let seconds = text
            .parse()
            .ok()
            .filter(|&seconds| seconds >= 1_000_000_000);
        let moment = (seconds.and_then(|seconds| Timestamp::from_second(seconds).ok()))
            .or_else(end_of_day)
            .or_else(|| text.parse().ok());
        match moment {
            _ if matches!(&text[..], "" | "0") => Ok(None),
            Some(moment) => Ok(SystemTime::try_from(moment).ok()),
            None => bad(
                name,
                &text,
                "a date such as 2027-01-31, a moment such as 2027-01-31T12:00:00Z, or a Unix timestamp",
            ),
        }
    }

    /// Calls `add` with each member of a list.
    pub(super) fn each<T>(&self, name: &str, start: T, add: impl Fn(T, String) -> T) -> T {
        members(&self.text(name)).map(Into::into).fold(start, add)
    }

    pub(super) fn choice<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> Result<T, Failure> {
        let text = self.text(name);
        match choices
            .iter()
            .find(|(word, _)| text.eq_ignore_ascii_case(word))
        {
            Some((_, choice)) => Ok(*choice),
            None => {
                let words: Vec<_> = choices
                    .iter()
                    .map(|(word, _)| *word)
                    .filter(|word| !word.is_empty())
                    .collect();
                bad(name, &text, &format!("one of {}", words.join(", ")))
            }
        }
    }

    /// The settings that the CSRF check depends on, to tell when they differ.
    pub(super) fn csrf_values(&self) -> String {
        let matters = |name: &&&str| {
            ["csrf", "sso", "origin", "proxies"]
                .iter()
                .any(|word| name.contains(word))
        };
        NAMES
            .iter()
            .filter(matters)
            .map(|name| self.text(name) + "\n")
            .collect()
    }
}
