//! From INI settings to Handstamp's configuration.

use std::time::Duration;

use handstamp::{
    AtCap, Cache, Config, CookieOptions, Csrf, CsrfPolicy, DeviceBinding, OnFailure, Protect,
    SameSite, TheftResponse, UrlIds,
};
use percent_encoding::{AsciiSet, CONTROLS};

use super::ini::{FATAL_LEVELS, Ini, bad, lease};
use crate::failure::Failure;

/// The characters to percent-encode in a path, since web servers pass them on and `Uri` may refuse them.
pub(crate) const UNFIT: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'<')
    .add(b'>')
    .add(b'`')
    .add(b'#');

impl Ini {
    /// The name of PHP's cookie, as far as it tells one app from another.
    pub(super) fn session_name(&self) -> String {
        let name = self.text("session.name");
        let name = name.replace(
            |c: char| !c.is_ascii_alphanumeric() && !"-_".contains(c),
            "_",
        );
        name.trim_start_matches("__Host-")
            .trim_start_matches("__Secure-")
            .into()
    }

    fn cookie(&self) -> Result<CookieOptions, Failure> {
        let secure = self.https
            || self.is_on("session.cookie_secure")
            || self.text("handstamp.origin").starts_with("https:");
        let mut cookie = CookieOptions::new()
            .with_secure(secure)
            .with_partitioned(secure && self.is_on("session.cookie_partitioned"));
        cookie = match self
            .text("session.cookie_samesite")
            .to_ascii_lowercase()
            .as_str()
        {
            "strict" => cookie.with_same_site(SameSite::Strict),
            "none" if secure => cookie.with_same_site(SameSite::None),
            _ => cookie,
        };
        let path = self.text("session.cookie_path");
        let domain = self.text("session.cookie_domain");
        if path.starts_with('/') {
            cookie =
                cookie.with_path(percent_encoding::utf8_percent_encode(&path, UNFIT).to_string());
        }
        if !domain.is_empty() {
            cookie = cookie.with_domain(domain);
        }
        let lifetime = self.seconds("session.cookie_lifetime")?;
        if lifetime.as_secs() > 0 {
            cookie = cookie.with_lifetime(lifetime);
        }
        let app = self.session_name();
        let prefix = cookie.name().trim_end_matches("sid").to_owned();
        Ok(cookie.with_name(match &self.store_label {
            Some(label) => format!("{prefix}{app}-{label}-hs"),
            None => format!("{prefix}{app}-hs"),
        }))
    }

    pub(super) fn csrf_level(&self) -> Result<i64, Failure> {
        match self.number("session.csrf_error")? as i64 {
            level if level & FATAL_LEVELS != 0 || level.count_ones() <= 1 => Ok(level),
            _ => bad(
                "session.csrf_error",
                &self.text("session.csrf_error"),
                "0 or one error level, such as E_WARNING",
            ),
        }
    }

    fn csrf(&self) -> Result<Csrf, Failure> {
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
        let tags = if self.is_on("session.use_trans_sid") {
            self.text("session.trans_sid_tags")
        } else {
            String::new()
        };
        let mut ids = self.each(
            "session.trans_sid_hosts",
            UrlIds::new().name(self.text("session.name")).tags(tags),
            UrlIds::host,
        );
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

    pub(crate) fn config(&self) -> Result<Config, Failure> {
        let least = Duration::from_millis(1);
        let responses = [
            ("end_all", TheftResponse::EndAllSessions),
            ("end_this", TheftResponse::EndThisSession),
            ("report_only", TheftResponse::ReportOnly),
        ];
        // PHP's cache_limiter has set the caching headers.
        let mut config = (Config::new()
            .cookie(self.cookie()?)
            .csrf(self.csrf()?)
            .cache(Cache::Off))
        .idle_timeout(self.seconds("session.gc_maxlifetime")?.max(least))
        .absolute_timeout(
            Some(self.seconds("handstamp.absolute_timeout")?)
                .filter(|limit| !limit.is_zero())
                .unwrap_or(Duration::MAX),
        )
        .remember_for(self.seconds("handstamp.remember_for")?)
        .on_theft(self.choice("handstamp.on_theft", &responses)?)
        .max_session_size(self.number("handstamp.max_session_size")? as usize)
        .lock_wait(self.seconds("handstamp.lock_wait")?)
        .lock_lease(lease()?)
        .store_timeout(self.seconds("handstamp.store_timeout")?);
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
