//! Settings by name, from a file or the environment.

use std::{fmt, time::Duration};

use serde::{Deserialize, Deserializer, de};

use super::{
    Config,
    text::{bad, members, seconds, switch},
};
use crate::{
    cookie::SameSite,
    csrf::{Csrf, CsrfPolicy, OnFailure, Protect},
    error::{ConfigError, invalid},
    settings::{AtCap, TheftResponse},
};

/// The command reads these variables, and an app may too.
const NOT_SETTINGS: [&str; 3] = ["store", "realm", "maxmind"];

/// A setting as it was written. A list's members are joined by commas.
struct Setting<'a> {
    /// Its name, for an error.
    name: &'a str,
    text: &'a str,
}

impl Setting<'_> {
    fn time(&self) -> Result<Duration, ConfigError> {
        // In php.ini, nothing means 0 and these letters multiply. Nobody would mean that here.
        let unit = self.text.trim_start_matches(|c: char| !c.is_alphabetic());
        match self.text.is_empty() || ["k", "K", "M", "g", "G"].contains(&unit) {
            true => bad(self.name, self.text, "a time such as 90s, 15m, 12h or 30d"),
            false => seconds(self.name, self.text),
        }
    }

    fn count(&self) -> Result<usize, ConfigError> {
        self.text
            .parse()
            .or_else(|_| bad(self.name, self.text, "a whole number"))
    }

    fn is_on(&self) -> Result<bool, ConfigError> {
        switch(self.text).map_or_else(|| bad(self.name, self.text, "true or false"), Ok)
    }

    fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T, ConfigError> {
        super::text::choice(self.name, self.text, choices)
    }

    fn each<T>(&self, start: T, add: impl Fn(T, String) -> T) -> T {
        members(self.text).map(Into::into).fold(start, add)
    }

    fn when<T>(&self, start: T, set: impl Fn(T) -> T) -> Result<T, ConfigError> {
        Ok(if self.is_on()? { set(start) } else { start })
    }

    fn unknown<T>(&self) -> Result<T, ConfigError> {
        invalid(format!("there is no setting {:?}", self.name))
    }
}

fn set_csrf(csrf: Csrf, key: &str, it: &Setting<'_>) -> Result<Csrf, ConfigError> {
    Ok(match key {
        "policy" => {
            csrf.policy(it.choice(&[("origin", CsrfPolicy::Origin), ("token", CsrfPolicy::Token)])?)
        }
        "protect" => csrf.protect(it.choice(&[
            ("none", Protect::None),
            ("post", Protect::Post),
            ("get", Protect::Get),
            ("both", Protect::Both),
        ])?),
        "on_failure" => csrf.on_failure(it.choice(&[
            ("reject", OnFailure::Reject),
            ("log_only", OnFailure::LogOnly),
            ("leave_to_handler", OnFailure::LeaveToHandler),
        ])?),
        "exempt" => it.each(csrf, Csrf::exempt),
        "sso_routes" => it.each(csrf, Csrf::sso_route),
        "trusted_origins" => it.each(csrf, Csrf::trusted_origin),
        "trusted_domains" => it.each(csrf, Csrf::trusted_domain),
        "token_name" => csrf.token_name(it.text),
        "token_life" => csrf.token_life(it.time()?),
        "scan_limit" => csrf.scan_limit(it.count()?),
        "meta_tag" => it.when(csrf, Csrf::meta_tag)?,
        "keep_field" => it.when(csrf, Csrf::keep_field)?,
        "without_rewriting" => it.when(csrf, Csrf::without_rewriting)?,
        _ => return it.unknown(),
    })
}

impl Config {
    /// Changes these settings by the environment variables that start with `HANDSTAMP_`, such as
    /// `HANDSTAMP_IDLE_TIMEOUT=2h`. An empty one counts as unset. An error names the variable.
    pub fn with_env(self) -> Result<Self, ConfigError> {
        let variables = std::env::vars_os()
            .map(|(name, value)| [name, value].map(|it| it.to_string_lossy().into_owned()));
        let mut settings = Vec::new();
        for [name, value] in variables {
            let key = name.strip_prefix("HANDSTAMP_").map(str::to_ascii_lowercase);
            if let Some(key) =
                key.filter(|key| !value.is_empty() && !NOT_SETTINGS.contains(&&key[..]))
            {
                settings.push((key, name, value));
            }
        }
        self.set_all(settings)
    }

    /// Each has its key, its name and its text.
    fn set_all(self, mut settings: Vec<(String, String, String)>) -> Result<Self, ConfigError> {
        // It needs the cap.
        settings.sort_by_key(|(key, ..)| key == "at_cap");
        settings.iter().try_fold(self, |config, (key, name, text)| {
            config.set(
                key,
                &Setting {
                    name,
                    text: text.trim(),
                },
            )
        })
    }

    fn set(mut self, key: &str, it: &Setting<'_>) -> Result<Self, ConfigError> {
        if let Some(key) = key.strip_prefix("csrf_") {
            self.csrf = set_csrf(self.csrf, key, it)?;
            return Ok(self);
        }
        let (cookie, cap) = (self.cookie.clone(), self.limits.per_user);
        let incidents = (self.limits.incident_life, self.limits.incidents);
        Ok(match key {
            "watch" => self.watch(it.is_on()?),
            "grace" => self.grace(it.time()?),
            "fixed_deadline" => Self {
                fixed_deadline: it.is_on()?,
                ..self
            },
            "renew_every" => self.renew_every(it.time()?),
            "idle_timeout" => self.idle_timeout(it.time()?),
            "absolute_timeout" => self.absolute_timeout(it.time()?),
            "remember_for" => self.remember_for(it.time()?),
            "on_theft" => self.on_theft(it.choice(&[
                ("end_all", TheftResponse::EndAllSessions),
                ("end_this", TheftResponse::EndThisSession),
                ("report_only", TheftResponse::ReportOnly),
            ])?),
            "max_sessions_per_user" => {
                self.max_sessions_per_user(it.count()?, cap.map_or(AtCap::EndOldest, |cap| cap.1))
            }
            "at_cap" => match cap {
                Some((max, _)) => self.max_sessions_per_user(
                    max,
                    it.choice(&[
                        ("end_oldest", AtCap::EndOldest),
                        ("refuse_newest", AtCap::RefuseNewest),
                    ])?,
                ),
                None => return invalid(format!("{} needs max_sessions_per_user", it.name)),
            },
            "keep_incidents_for" => self.keep_incidents(it.time()?, incidents.1),
            "max_incidents" => self.keep_incidents(incidents.0, it.count()?),
            "max_session_size" => self.max_session_size(it.count()?),
            "max_cookies" => self.max_cookies(it.count()?),
            "max_waiters" => self.max_waiters(it.count()?),
            "lock_wait" => self.lock_wait(it.time()?),
            "lock_lease" => self.lock_lease(it.time()?),
            "store_timeout" => self.store_timeout(it.time()?),
            "gc_every" => self.gc_every(it.time()?),
            "watch_every" => self.watch_every(it.time()?),
            "insecure_http_for_development" => Self {
                insecure_http: it.is_on()?,
                ..self
            },
            "clean_planted_cookies" => Self {
                clean_planted: it.is_on()?,
                ..self
            },
            "origin" => self.origin(it.text),
            "trusted_proxies" => it.each(self, Self::trusted_proxy),
            "id_header" => self.id_header(it.text),
            "cookie_name" => self.cookie(cookie.with_name(it.text)),
            "cookie_path" => self.cookie(cookie.with_path(it.text)),
            "cookie_domain" => self.cookie(cookie.with_domain(it.text)),
            "cookie_lifetime" => self.cookie(cookie.with_lifetime(it.time()?)),
            "cookie_partitioned" => self.cookie(cookie.with_partitioned(it.is_on()?)),
            "cookie_same_site" => self.cookie(cookie.with_same_site(it.choice(&[
                ("strict", SameSite::Strict),
                ("lax", SameSite::Lax),
                ("none", SameSite::None),
            ])?)),
            _ => return it.unknown(),
        })
    }
}

/// Any value of a self-describing format, so that the key is at hand when it turns out to be wrong.
#[derive(Deserialize)]
#[serde(untagged)]
enum Value {
    Switch(bool),
    Whole(i64),
    Number(f64),
    Text(String),
    List(Vec<Value>),
    Table(std::collections::BTreeMap<String, Option<Value>>),
    Other(de::IgnoredAny),
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Switch(it) => it.fmt(f),
            Self::Whole(it) => it.fmt(f),
            Self::Number(it) => it.fmt(f),
            Self::Text(it) => it.fmt(f),
            Self::List(all) => all
                .iter()
                .map(Self::to_string)
                .collect::<Vec<_>>()
                .join(",")
                .fmt(f),
            Self::Table(_) | Self::Other(_) => "{…}".fmt(f),
        }
    }
}

impl Value {
    /// `cookie.name` and `cookie_name` are the same key.
    fn flatten(self, name: String, settings: &mut Vec<(String, String, String)>) {
        let Self::Table(table) = self else {
            return settings.push((
                name.replace(['.', '-'], "_").to_ascii_lowercase(),
                name,
                self.to_string(),
            ));
        };
        for (key, value) in table
            .into_iter()
            .filter_map(|(key, value)| Some((key, value?)))
        {
            value.flatten(
                if name.is_empty() {
                    key
                } else {
                    format!("{name}.{key}")
                },
                settings,
            );
        }
    }
}

/// Reads a table whose keys are named after the methods, such as `idle_timeout = "2h"`. An error names its key.
impl<'de> Deserialize<'de> for Config {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut settings = Vec::new();
        Value::Table(Deserialize::deserialize(deserializer)?).flatten(String::new(), &mut settings);
        Self::new().set_all(settings).map_err(de::Error::custom)
    }
}
