//! Checking a configuration.

use std::time::Duration;

use super::Config;
use crate::{
    binding, cookie, csrf,
    error::{ConfigError, invalid},
    report::cause::Front,
    settings::{Limits, Settings},
    site::{
        Site,
        carriers::{Carriers, IdHeaders},
    },
    time::{LONGEST, Millis, Timing, millis},
};

const DEFAULT_ABSOLUTE: Duration = Duration::from_secs(43_200);

impl Timing {
    fn new(config: &Config) -> Result<Self, ConfigError> {
        let secs = Duration::from_secs;
        let renew = match config.renew {
            Some(Duration::ZERO) => None,
            Some(renew) => Some(renew),
            None => Some(secs(900).max(config.grace.unwrap_or_default().saturating_mul(3))),
        };
        let grace = config
            .grace
            .unwrap_or(secs(300).min(renew.unwrap_or(LONGEST) / 3));
        if let Some(renew) = renew.filter(|&renew| millis(renew) <= millis(grace).saturating_mul(2))
        {
            return invalid(format!(
                "the renewal interval ({renew:?}) must be longer than two graces (2 x {grace:?}), \
                 or renewals would overlap"
            ));
        }
        Ok(Self {
            renew: renew
                .map(|renew| span("the renewal interval", renew))
                .transpose()?,
            grace: span("grace", grace)?,
            fixed_deadline: config.fixed_deadline,
            is_idle_watched: config.is_watching && config.idle.is_none(),
            // No PHP app has an absolute limit of its own.
            is_absolute_watched: config.is_watching
                && (config.absolute.is_none() || config.front == Front::Php),
            idle: span("the idle timeout", config.idle.unwrap_or(secs(1800)))?,
            absolute: span(
                "the absolute timeout",
                config.absolute.unwrap_or(DEFAULT_ABSOLUTE),
            )?,
            remember: span(
                "the remember-me life",
                config.remember.unwrap_or(secs(30 * 86_400)),
            )?,
        })
    }
}

fn span(what: &str, value: Duration) -> Result<Millis, ConfigError> {
    match millis(value.min(LONGEST)) {
        0 => invalid(format!("{what} is {value:?}; it must be at least 1 ms")),
        span => Ok(span),
    }
}

impl Limits {
    fn checked(mut self) -> Result<Self, ConfigError> {
        for (what, value) in [
            ("the lock lease", &mut self.lease),
            ("the store timeout", &mut self.store_timeout),
            ("the watch interval", &mut self.watch_every),
            ("the life of incidents", &mut self.incident_life),
        ] {
            *value = Duration::from_millis(span(what, *value)?);
        }
        self.lock_wait = self.lock_wait.min(LONGEST);
        self.gc_every = self.gc_every.min(LONGEST);
        for (what, count) in [
            ("the session size limit", self.size),
            ("the number of cookies judged", self.cookies),
            ("the number of incidents kept", self.incidents),
            (
                "the cap on sessions per user",
                self.per_user.map_or(1, |(max, _)| max),
            ),
        ] {
            if count == 0 {
                return invalid(format!("{what} is 0; it must be at least 1"));
            }
        }
        Ok(self)
    }
}

impl Settings {
    /// Checks a configuration.
    pub fn new(config: Config) -> Result<Self, ConfigError> {
        let timing = Timing::new(&config)?;
        let (cookie, remember_cookie) = cookie::ours(config.cookie, config.insecure_http)?;
        let header = config
            .id_header
            .as_deref()
            .map(IdHeaders::new)
            .transpose()?;
        let hsts = config.hsts.and_then(|(max_age, subdomains)| {
            let scope = if subdomains {
                "; includeSubDomains"
            } else {
                ""
            };
            format!("max-age={}{scope}", max_age.as_secs())
                .try_into()
                .ok()
        });
        let settings = Self {
            timing,
            limits: config.limits.checked()?,
            on_theft: config.on_theft,
            site: Site::new(config.origin.as_deref(), &config.proxies, cookie.secure())?,
            binding: (config
                .binding
                .map(|options| binding::BindingRules::new(options, &cookie)))
            .transpose()?,
            cookie,
            remember_cookie,
            clean_planted: config.clean_planted,
            cache: config.cache,
            hsts,
            csrf: csrf::CsrfRules::new(config.csrf)?,
            variables: config.variables,
            app: None,
            front: config.front,
            is_watching: config.is_watching,
            user_key: config.user_key,
            carriers: Carriers::new(!config.no_cookies, header, config.url_ids)?,
        };
        settings.check_cookie_domain()?;
        settings.check_parameters()?;
        Ok(settings)
    }

    /// Describes the settings that are valid, but probably not what the operator meant.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let Timing { idle, absolute, .. } = self.timing;
        let binding = self.binding.as_ref();
        let warnings = [
            (
                self.is_watching,
                "watch mode is on, so Handstamp counts attacks and stops none; read `handstamp report`, and then turn off",
                ["Config::watch", "handstamp.watch", "--watch"],
            ),
            (
                binding.is_some_and(|rules| rules.life < 300_000),
                "a proof's life is under 300 s, so Chrome may run out of signatures and lock users out; raise",
                ["DeviceBinding::proof_life", "handstamp.proof_life", ""],
            ),
            (
                binding.is_some_and(|rules| !rules.can_bind()),
                "no login is bound to its device, since that cannot work with a cookie that has a Domain or is Partitioned; see",
                [
                    "Config::cookie",
                    "session.cookie_domain and session.cookie_partitioned",
                    "",
                ],
            ),
            (
                idle > absolute && absolute == millis(DEFAULT_ABSOLUTE),
                "the idle limit is longer than the absolute limit, which ends every session after 12 hours; raise",
                [
                    "Config::absolute_timeout (the absolute limit) too",
                    "handstamp.absolute_timeout (the absolute limit) too",
                    "",
                ],
            ),
        ];
        let front = self.front as usize;
        (warnings.into_iter())
            .filter(move |(holds, _, names)| *holds && !names[front].is_empty())
            .map(move |(_, text, names)| format!("{text} {}", names[front]))
    }

    fn check_cookie_domain(&self) -> Result<(), ConfigError> {
        let Some((domain, host)) = self.cookie.domain().zip(self.site.host()) else {
            return Ok(());
        };
        if host
            .strip_suffix(domain)
            .is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
        {
            return Ok(());
        }
        invalid(format!(
            "the cookie's domain {domain:?} does not cover {host:?}, so browsers reject it"
        ))
    }

    /// The CSRF token, the ID and the variables go into the same forms and queries, so their names must differ.
    fn check_parameters(&self) -> Result<(), ConfigError> {
        let mut names = vec![&self.csrf.name];
        let id = self.carriers.urls.iter().map(|rules| &rules.name);
        for name in id.chain(self.variables.iter().map(|(name, _)| name)) {
            if name.is_empty() {
                return invalid("a rewrite variable needs a name");
            } else if names.contains(&name) {
                return invalid(format!(
                    "{name:?} is used twice among the CSRF token, the ID and the variables"
                ));
            }
            names.push(name);
        }
        Ok(())
    }
}
