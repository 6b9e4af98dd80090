//! From INI settings to Handstamp's configuration.

use std::time::Duration;

use percent_encoding::{AsciiSet, CONTROLS};

use super::ini::{FATAL_LEVELS, Ini};
use crate::{
    binding::DeviceBinding,
    config::{
        Config,
        text::{bad, members},
    },
    cookie::{CookieOptions, SameSite},
    csrf::{Csrf, CsrfPolicy, OnFailure, Protect},
    error::ConfigError,
    header::cache::Cache,
    report::cause::Front,
    settings::{AtCap, TheftResponse},
    site::{
        carriers::{UrlIds, check_parameter, parse_tags},
        hosts::Hosts,
    },
};

/// The characters to percent-encode in a path, since web servers pass them on and `Uri` may refuse them.
pub const UNFIT: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'<')
    .add(b'>')
    .add(b'`')
    .add(b'#');

impl Ini {
    /// The name of PHP's cookie, as far as it tells one app from another.
    pub fn session_name(&self) -> String {
        let name = self.text("session.name");
        let name = name.replace(
            |c: char| !c.is_ascii_alphanumeric() && !"-_".contains(c),
            "_",
        );
        name.trim_start_matches("__Host-")
            .trim_start_matches("__Secure-")
            .into()
    }

    /// PHP accepts any text for these settings, so none of them is an error. What cannot be used is left out.
    fn cookie(&self) -> CookieOptions {
        let secure = self.https
            || self.is_on("session.cookie_secure")
            || self.text("handstamp.origin").starts_with("https:");
        let mut cookie = CookieOptions::new()
            .with_secure(secure)
            .with_partitioned(secure && self.is_on("session.cookie_partitioned"));
        cookie = match self
            .attribute("session.cookie_samesite")
            .to_ascii_lowercase()
            .as_str()
        {
            "strict" => cookie.with_same_site(SameSite::Strict),
            "none" if secure => cookie.with_same_site(SameSite::None),
            _ => cookie,
        };
        let or_else = |next: CookieOptions, last| if next.check().is_ok() { next } else { last };
        let path = self.attribute("session.cookie_path");
        let domain = self.attribute("session.cookie_domain");
        if path.starts_with('/') {
            cookie = or_else(
                cookie
                    .clone()
                    .with_path(percent_encoding::utf8_percent_encode(&path, UNFIT).to_string()),
                cookie,
            );
        }
        if !domain.is_empty() {
            cookie = or_else(cookie.clone().with_domain(domain), cookie);
        }
        let lifetime = self.phps_seconds("session.cookie_lifetime");
        if lifetime.as_secs() > 0 {
            cookie = cookie.with_lifetime(lifetime);
        }
        let app = self.session_name();
        let prefix = cookie.name().trim_end_matches("sid").to_owned();
        cookie.with_name(match &self.store_label {
            Some(label) => format!("{prefix}{app}-{label}-hs"),
            None => format!("{prefix}{app}-hs"),
        })
    }

    /// Some sites put further attributes after a semicolon. Ours follows those when it sees them in a reply.
    fn attribute(&self, name: &str) -> String {
        self.text(name)
            .split(';')
            .next()
            .unwrap_or_default()
            .trim()
            .into()
    }

    /// The error level of a failed CSRF check.
    pub fn csrf_level(&self) -> Result<i64, ConfigError> {
        match self.number("session.csrf_error")? as i64 {
            level if level & FATAL_LEVELS != 0 || level.count_ones() <= 1 => Ok(level),
            _ => bad(
                "session.csrf_error",
                &self.text("session.csrf_error"),
                "0 or one error level, such as E_WARNING",
            ),
        }
    }

    fn csrf(&self) -> Result<Csrf, ConfigError> {
        let levels = [
            ("", Protect::None),
            ("0", Protect::None),
            ("1", Protect::Post),
            ("2", Protect::Get),
            ("3", Protect::Both),
        ];
        let is_fatal = self.csrf_level()? & FATAL_LEVELS != 0;
        let mut csrf = Csrf::new()
            .protect(self.choice("session.csrf_protection", &levels)?)
            .policy(self.choice(
                "handstamp.csrf_policy",
                &[("origin", CsrfPolicy::Origin), ("token", CsrfPolicy::Token)],
            )?)
            .token_name(self.text("handstamp.csrf_token_name"))
            .token_life(self.seconds("session.csrf_ttl")?)
            .on_failure(if is_fatal {
                OnFailure::Reject
            } else {
                OnFailure::LeaveToHandler
            });
        if self.switch("handstamp.csrf_meta_tag")? {
            csrf = csrf.meta_tag();
        }
        if self.switch("handstamp.csrf_keep_field")? {
            csrf = csrf.keep_field();
        }
        csrf = self.each("handstamp.sso_paths", csrf, Csrf::sso_route);
        csrf = self.each("session.csrf_domains", csrf, Csrf::trusted_domain);
        csrf = self.each("handstamp.csrf_trusted_origins", csrf, Csrf::trusted_origin);
        Ok(self.each("handstamp.csrf_exempt", csrf, Csrf::exempt))
    }

    fn with_url_ids(&self, config: Config) -> Config {
        if self.is_on("session.use_only_cookies") {
            return config;
        }
        let tags = self.text("session.trans_sid_tags");
        let is_used = |tag: &&str| self.is_on("session.use_trans_sid") && parse_tags(tag).is_ok();
        let tags: Vec<_> = tags.split(',').filter(is_used).collect();
        let name = Some(self.text("session.name")).filter(|name| check_parameter("", name).is_ok());
        let ids = UrlIds::new()
            .name(name.unwrap_or_else(|| self.session_name()))
            .tags(tags.join(","));
        let hosts = self.text("session.trans_sid_hosts");
        let mut ids = members(&hosts)
            .filter(|&host| Hosts::new(&[host.into()]).is_ok())
            .fold(ids, UrlIds::host);
        // The app's `session.referer_check` is applied in place of ours.
        if !self.text("session.referer_check").is_empty() {
            ids = ids.dangerous_skip_referer_check();
        }
        let config = config.dangerous_id_in_urls(ids);
        if self.is_on("session.use_cookies") {
            config
        } else {
            config.dangerous_disable_cookies()
        }
    }

    /// Handstamp's configuration.
    pub(super) fn config(&self) -> Result<Config, ConfigError> {
        let least = Duration::from_millis(1);
        let responses = [
            ("end_all", TheftResponse::EndAllSessions),
            ("end_this", TheftResponse::EndThisSession),
            ("report_only", TheftResponse::ReportOnly),
        ];
        let unless_zero = |limit: Duration| Some(limit).filter(|limit| !limit.is_zero());
        let absolute =
            unless_zero(self.seconds("handstamp.absolute_timeout")?).unwrap_or(Duration::MAX);
        let idle = unless_zero(self.phps_seconds("session.gc_maxlifetime")).unwrap_or(absolute);
        // PHP's cache_limiter has set the caching headers.
        let mut config = (Config::new()
            .cookie(self.cookie())
            .csrf(self.csrf()?)
            .cache(Cache::Off))
        .idle_timeout(idle.max(least))
        .absolute_timeout(absolute)
        .remember_for(self.seconds("handstamp.remember_for")?)
        .on_theft(self.choice("handstamp.on_theft", &responses)?)
        .max_session_size(self.number("handstamp.max_session_size")? as usize)
        .lock_wait(self.seconds("handstamp.lock_wait")?)
        .lock_lease(self.lease()?)
        .watch(self.switch("handstamp.watch")?)
        .store_timeout(self.seconds("handstamp.store_timeout")?);
        (config.front, config.user_key) = (Front::Php, self.text("handstamp.user_key"));
        // A setting at its default is not passed on, so that it can adapt to the other. If only
        // `regenerate_id` is set, to 60, the grace period shrinks to 20 seconds.
        if self.text("session.destroy_ttl") != "300" {
            config = config.grace(self.seconds("session.destroy_ttl")?.max(least));
        }
        if self.text("session.regenerate_id") != "900" {
            config = config.renew_every(self.seconds("session.regenerate_id")?);
        }
        if let cap @ 1.. = self.number("handstamp.max_sessions_per_user")? as usize {
            let choices = [
                ("end_oldest", AtCap::EndOldest),
                ("refuse_newest", AtCap::RefuseNewest),
            ];
            config = config.max_sessions_per_user(cap, self.choice("handstamp.at_cap", &choices)?);
        }
        if self.switch("handstamp.bind_to_device")? {
            let mut binding =
                DeviceBinding::new().proof_life(self.seconds("handstamp.proof_life")?);
            let path = |name| Some(self.text(name)).filter(|path| !path.is_empty());
            if let Some(path) = path("handstamp.refresh_path") {
                binding = binding.refresh_path(path);
            }
            if let Some(path) = path("handstamp.registration_path") {
                binding = binding.registration_path(path);
            }
            config = config.bind_to_device(binding);
        }
        if self.switch("handstamp.fixed_deadline")? {
            config = config.fixed_deadline();
        }
        if self.switch("session.safe_session_cookie")? {
            config = config.clean_planted_cookies();
        }
        config = self.each("handstamp.origin", config, Config::origin);
        Ok(
            self.with_url_ids(self.each(
                "handstamp.trusted_proxies",
                config,
                Config::trusted_proxy,
            )),
        )
    }
}
