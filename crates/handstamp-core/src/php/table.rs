//! The INI settings and their defaults. docs/reference/php.md has their meaning.

use Access::*;

/// Where a setting can be set.
#[derive(Debug, Clone, Copy)]
pub enum Access {
    /// Even in a script.
    Anywhere,
    /// In the server's configuration, and for a folder.
    NotInScripts,
    /// Only in the server's configuration. These reach files that `open_basedir` does not guard, or hold for a process.
    System,
}

/// Those of PHP's own that matter to us.
pub(super) const PHPS: [(&str, &str); 16] = [
    ("session.name", "PHPSESSID"),
    ("session.cookie_lifetime", "0"),
    ("session.cookie_path", "/"),
    ("session.cookie_domain", ""),
    ("session.cookie_secure", "0"),
    ("session.cookie_samesite", ""),
    ("session.cookie_partitioned", "0"),
    ("session.use_cookies", "1"),
    ("session.use_only_cookies", "1"),
    ("session.use_trans_sid", "0"),
    ("session.trans_sid_tags", "a=href,area=href,frame=src,form="),
    ("session.trans_sid_hosts", ""),
    ("session.referer_check", ""),
    ("session.gc_maxlifetime", "1440"),
    ("session.sid_length", "32"),
    ("session.sid_bits_per_character", "4"),
];

/// Those that the extension adds. One that depends on another comes after it.
pub const OURS: [(&str, &str, Access); 40] = [
    ("session.destroy_ttl", "300", Anywhere),
    ("session.regenerate_id", "900", Anywhere),
    ("session.safe_session_cookie", "0", Anywhere),
    ("session.csrf_protection", "1", Anywhere),
    ("session.csrf_ttl", "3600", Anywhere),
    ("session.csrf_domains", "", Anywhere),
    ("session.csrf_error", "1", Anywhere),
    ("handstamp.absolute_timeout", "43200", Anywhere),
    ("handstamp.remember_for", "2592000", Anywhere),
    ("handstamp.fixed_deadline", "0", Anywhere),
    ("handstamp.app", "", Anywhere),
    ("handstamp.user_key", "", Anywhere),
    ("handstamp.on_theft", "end_all", Anywhere),
    ("handstamp.max_sessions_per_user", "0", Anywhere),
    ("handstamp.at_cap", "end_oldest", Anywhere),
    ("handstamp.max_session_size", "32M", Anywhere),
    ("handstamp.lock_wait", "60", Anywhere),
    ("handstamp.csrf_policy", "origin", Anywhere),
    ("handstamp.csrf_exempt", "", Anywhere),
    ("handstamp.sso_paths", "", Anywhere),
    ("handstamp.csrf_trusted_origins", "", Anywhere),
    ("handstamp.csrf_token_name", "SESSCSRF", Anywhere),
    ("handstamp.csrf_meta_tag", "0", Anywhere),
    ("handstamp.csrf_keep_field", "0", Anywhere),
    ("handstamp.origin", "", Anywhere),
    ("handstamp.trusted_proxies", "", Anywhere),
    ("handstamp.dangerous_regenerate_renews", "0", Anywhere),
    ("handstamp.dangerous_open_by_session_id", "0", Anywhere),
    ("handstamp.watch", "0", NotInScripts),
    ("handstamp.guard_handlers", "0", NotInScripts),
    ("handstamp.adopt_until", "", NotInScripts),
    ("handstamp.bind_to_device", "0", NotInScripts),
    ("handstamp.proof_life", "600", NotInScripts),
    ("handstamp.refresh_path", "", NotInScripts),
    ("handstamp.registration_path", "", NotInScripts),
    ("handstamp.store", "", System),
    ("handstamp.adopt_files", "", System),
    ("handstamp.maxmind", "", System),
    ("handstamp.lock_lease", "5", System),
    ("handstamp.store_timeout", "2", System),
];

/// Each name, with its default.
pub(super) fn all() -> impl Iterator<Item = (&'static str, &'static str)> {
    (PHPS.iter().copied()).chain(OURS.iter().map(|&(name, default, _)| (name, default)))
}
