//! Finding the settings that cannot work, for a request, for PHP's start and for `handstamp audit`.

use super::{Ini, OURS, table};
use crate::{
    config::Config,
    error::{ConfigError, invalid},
    settings::Settings,
};

/// A setting whose value cannot work.
pub struct Problem {
    /// Its name.
    pub name: &'static str,
    /// What is wrong. It names the setting.
    pub message: String,
}

impl Ini {
    /// The configuration. If it cannot work, the error names a setting that is at fault.
    pub fn checked(&self) -> Result<Config, ConfigError> {
        self.check()
            .or_else(|error| match self.problems().into_iter().next() {
                Some(problem) => invalid(problem.message),
                None => Err(error),
            })
    }

    fn check(&self) -> Result<Config, ConfigError> {
        for name in [
            "guard_handlers",
            "dangerous_open_by_session_id",
            "dangerous_regenerate_renews",
        ] {
            self.switch(&format!("handstamp.{name}"))?;
        }
        self.moment("handstamp.adopt_until")?;
        let config = self.config()?;
        Settings::new(config.clone()).map(|_| config)
    }

    /// Starts from the defaults and takes one setting after another, so that each error has one that has caused it.
    pub fn problems(&self) -> Vec<Problem> {
        let (mut taken, mut problems) = (Vec::new(), Vec::new());
        let is_fine = self.check().is_ok();
        for (name, _) in
            table::all().filter(|&(name, default)| !is_fine && self.text(name) != default)
        {
            taken.push(name);
            let so_far = Self::take(self.https, |name, default, values| {
                match taken.contains(&name) {
                    true => values.extend(self.text(name).bytes()),
                    false => values.extend(default.bytes()),
                }
            });
            if let Err(error) = so_far.check() {
                taken.pop();
                let message = error.to_string();
                let message = if message.starts_with(name) {
                    message
                } else {
                    format!("{name}: {message}")
                };
                problems.push(Problem { name, message });
            }
        }
        problems
    }
}

/// For a name that starts like ours and is none of them, the nearest one that is.
pub fn misspelt(name: &str) -> Option<&'static str> {
    let names = OURS.iter().map(|(name, ..)| *name);
    let lower = name.to_ascii_lowercase();
    let rest = lower
        .strip_prefix("handstamp.")
        .filter(|_| !names.clone().any(|own| own == name))?;
    let pairs = |text: &str| {
        text.as_bytes()
            .windows(2)
            .map(<[u8]>::to_vec)
            .collect::<Vec<_>>()
    };
    let likeness = |own: &&str| {
        let (theirs, ours) = (
            pairs(rest),
            pairs(own.split_once('.').map_or("", |(_, rest)| rest)),
        );
        100 * theirs.iter().filter(|pair| ours.contains(pair)).count() / (theirs.len() + ours.len())
    };
    names.max_by_key(likeness)
}
