//! Reading INI settings.

use std::time::{Duration, SystemTime};

use jiff::{Timestamp, civil::Date, tz::TimeZone};

use super::table;
use crate::{
    config::text::{bad, members, number, seconds, switch},
    error::ConfigError,
};

/// E_ERROR, E_PARSE, E_CORE_ERROR, E_COMPILE_ERROR, E_USER_ERROR and E_RECOVERABLE_ERROR.
pub const FATAL_LEVELS: i64 = 1 | 4 | 16 | 64 | 256 | 4096;

/// The settings as they stand, cheap to take and to compare.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Ini {
    /// The values of all settings, each ended by NUL.
    values: Vec<u8>,
    /// Whether the request came over HTTPS.
    pub https: bool,
    /// What our cookie's name says of its store, if anything.
    pub store_label: Option<String>,
}

/// One of PHP's own switches, read as PHP does: any text is valid.
pub fn is_on(text: &str) -> bool {
    let digits = text.strip_prefix(['+', '-']).unwrap_or(text);
    let mut digits = digits.bytes().take_while(u8::is_ascii_digit);
    switch(text).unwrap_or_else(|| digits.any(|digit| digit != b'0'))
}

impl Ini {
    /// `append` adds the value of the setting with this name and default.
    pub fn take(https: bool, mut append: impl FnMut(&str, &str, &mut Vec<u8>)) -> Self {
        let mut values = Vec::with_capacity(384);
        for (name, default) in table::all() {
            let start = values.len();
            append(name, default, &mut values);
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

    /// A setting's value.
    pub fn text(&self, name: &str) -> String {
        let mut values = table::all().zip(self.values.split(|&byte| byte == 0));
        values
            .find(|((known, _), _)| *known == name)
            .map(|(_, value)| String::from_utf8_lossy(value.trim_ascii()).into())
            .unwrap_or_default()
    }

    /// One of PHP's own switches.
    pub fn is_on(&self, name: &str) -> bool {
        is_on(&self.text(name))
    }

    /// One of ours.
    pub fn switch(&self, name: &str) -> Result<bool, ConfigError> {
        let text = self.text(name);
        switch(&text).map_or_else(|| bad(name, &text, "On or Off"), Ok)
    }

    pub(super) fn number(&self, name: &str) -> Result<f64, ConfigError> {
        number(name, &self.text(name))
    }

    /// One of PHP's own times, for which PHP accepts any text and reads the digits at its start.
    pub(super) fn phps_seconds(&self, name: &str) -> Duration {
        let text = self.text(name);
        let start = text
            .split(|c: char| !c.is_ascii_digit())
            .next()
            .unwrap_or_default();
        let seconds = number(name, &text)
            .or_else(|_| number(name, start))
            .unwrap_or_default();
        Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)
    }

    /// How long a lock outlives its process.
    pub fn lease(&self) -> Result<Duration, ConfigError> {
        Ok(self
            .seconds("handstamp.lock_lease")?
            .clamp(Duration::from_millis(100), Duration::from_secs(3600)))
    }

    pub(super) fn seconds(&self, name: &str) -> Result<Duration, ConfigError> {
        seconds(name, &self.text(name))
    }

    /// A moment with its offset, a Unix timestamp, or the end of a day in UTC.
    pub fn moment(&self, name: &str) -> Result<Option<SystemTime>, ConfigError> {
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

    pub(super) fn choice<T: Copy>(
        &self,
        name: &str,
        choices: &[(&str, T)],
    ) -> Result<T, ConfigError> {
        crate::config::text::choice(name, &self.text(name), choices)
    }

    /// The settings that the CSRF check depends on, to tell when they differ.
    pub fn csrf_values(&self) -> String {
        let matters = |name: &&str| {
            ["csrf", "sso", "origin", "proxies"]
                .iter()
                .any(|word| name.contains(word))
        };
        table::all()
            .map(|(name, _)| name)
            .filter(matters)
            .map(|name| self.text(name) + "\n")
            .collect()
    }
}

/// The depth and the folder in a save path of `files`, which is `PATH`, `DEPTH;PATH` or `DEPTH;MODE;PATH`.
pub fn files_folder(save_path: &str) -> (usize, &str) {
    let depth = (save_path.split_once(';')).and_then(|(depth, _)| depth.parse().ok());
    let pieces = save_path.splitn(if depth.is_some() { 3 } else { 1 }, ';');
    (depth.unwrap_or(0), pieces.last().unwrap_or_default())
}
