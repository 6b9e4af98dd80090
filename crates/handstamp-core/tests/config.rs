//! Checking a configuration, and what it makes of hosts and proxies.

mod common;

use std::time::Duration;

use common::{request, request_from, settings};
use handstamp_core::{
    config::Config,
    cookie::CookieOptions,
    csrf::Csrf,
    settings::{AtCap, Settings},
    site::carriers::UrlIds,
    time::Timing,
};

fn secs(n: u64) -> Duration {
    Duration::from_secs(n)
}

#[test]
fn the_defaults_are_the_documented_ones() {
    let defaults = settings(Config::new());
    let grace = 300_000;
    let renew = Some(900_000);
    let idle = 1_800_000;
    assert_eq!(
        defaults.timing,
        Timing {
            grace,
            renew,
            idle,
            absolute: 43_200_000,
            remember: 2_592_000_000,
            fixed_deadline: false,
            is_idle_watched: false,
            is_absolute_watched: false
        }
    );
    assert_eq!(
        (defaults.csrf.life, defaults.csrf.scan_limit),
        (Some(3_600_000), 2 << 20)
    );
    assert_eq!(defaults.remember_cookie.name(), "__Host-sid-remember");

    let plain = settings(
        Config::new()
            .insecure_http_for_development()
            .hsts(secs(9), true),
    );
    assert_eq!(
        (plain.cookie.name(), plain.remember_cookie.secure()),
        ("sid", false)
    );
    assert_eq!(plain.hsts.as_ref().unwrap(), "max-age=9; includeSubDomains");
    assert_eq!(
        settings(Config::new().csrf(Csrf::new().token_life(secs(0))))
            .csrf
            .life,
        None
    );
}

#[test]
fn grace_and_renewal_follow_each_other() {
    for (config, expected) in [
        (Config::new().renew_every(secs(30)), (10_000, Some(30_000))),
        (Config::new().grace(secs(600)), (600_000, Some(1_800_000))),
        (Config::new().renew_every(secs(0)), (300_000, None)),
    ] {
        let timing = settings(config).timing.clone();
        assert_eq!((timing.grace, timing.renew), expected);
    }
}

#[test]
fn a_setting_that_cannot_work_fails_with_the_reason() {
    let new = Config::new;
    let urls = |options| new().dangerous_id_in_urls(options);
    let shared = |origin| {
        new()
            .origin(origin)
            .cookie(CookieOptions::new().with_domain("app.example"))
    };
    for (config, reason) in [
        (new().grace(secs(5)).renew_every(secs(10)), "two graces"),
        (new().grace(Duration::MAX), "two graces"),
        (new().grace(secs(0)), "grace is 0"),
        (new().idle_timeout(Duration::from_micros(9)), "idle timeout"),
        (new().lock_lease(secs(0)), "lock lease"),
        (
            new().max_sessions_per_user(0, AtCap::EndOldest),
            "cap on sessions",
        ),
        (
            new()
                .cookie(CookieOptions::named("__Host-a"))
                .insecure_http_for_development(),
            "without Secure",
        ),
        (new().origin("app.example"), "not an origin"),
        (new().origin("https://app.example/x"), "not an origin"),
        (new().origin("htps://app.example"), "http or https"),
        (shared("https://myapp.example"), "does not cover"),
        (new().trusted_proxy("10.0.0.0/33"), "trusted proxy"),
        (new().id_header("a b"), "header name"),
        (new().dangerous_disable_cookies(), "no other way"),
        (urls(UrlIds::new().tags("a")), "list of tags"),
        (urls(UrlIds::new().name("SESSCSRF")), "used twice"),
        (new().rewrite_variable("SESSCSRF", "x"), "used twice"),
        (new().rewrite_variable("", "x"), "needs a name"),
        (new().csrf(Csrf::new().token_name("a\"b")), "token's name"),
        (new().csrf(Csrf::new().exempt("hooks")), "CSRF route"),
        (new().csrf(Csrf::new().exempt("/hooks/{id")), "CSRF route"),
        (
            new().csrf(Csrf::new().trusted_origin("https://*.example")),
            "not an origin",
        ),
        (
            new().csrf(Csrf::new().trusted_origin("null")),
            "not an origin",
        ),
        (
            new().csrf(Csrf::new().trusted_domain("https://shop.example")),
            "not a host",
        ),
    ] {
        let error = Settings::new(config).expect_err(reason).to_string();
        assert!(error.contains(reason), "{error}");
    }
    assert!(
        ["https://app.example", "https://www.app.example"]
            .iter()
            .all(|o| Settings::new(shared(o)).is_ok())
    );
}

#[test]
fn only_trusted_proxies_speak_for_a_client() {
    let settings = settings(
        Config::new()
            .trusted_proxy("10.0.0.0/8")
            .trusted_proxy("::ffff:192.0.2.9"),
    );
    let all = "x-forwarded-for: 192.0.2.7 | x-forwarded-host: a.example, b.example | x-forwarded-proto: http";
    for (peer, lines, client, origin) in [
        ("192.0.2.1", all, "192.0.2.1", "https://app.example/"),
        ("10.0.0.1", all, "192.0.2.7", "http://b.example/"),
        ("::ffff:10.0.0.1", all, "192.0.2.7", "http://b.example/"),
        ("192.0.2.9", all, "192.0.2.7", "http://b.example/"),
        (
            "10.0.0.1",
            "x-forwarded-for: 192.0.2.6, 192.0.2.7:80, 10.0.0.2",
            "192.0.2.7",
            "https://app.example/",
        ),
        (
            "10.0.0.1",
            "x-forwarded-for: 192.0.2.6, unknown",
            "10.0.0.1",
            "https://app.example/",
        ),
        (
            "10.0.0.1",
            "x-forwarded-proto: wss",
            "10.0.0.1",
            "https://app.example/",
        ),
        (
            "10.0.0.1",
            "x-forwarded-for: [2001:db8::1] | x-forwarded-proto: https,http",
            "2001:db8::1",
            "https://app.example/",
        ),
        (
            "10.0.0.1",
            "x-forwarded-for: [2001:db8::1]:443, 10.0.0.2 | x-forwarded-host: forged.example, a.example, inner",
            "2001:db8::1",
            "https://a.example/",
        ),
    ] {
        let request = request_from(peer, &settings, "GET /", lines);
        assert_eq!(request.client().ip, client.parse().ok(), "{peer} {lines}");
        assert_eq!(
            settings.site.origin(&request).unwrap().as_str(),
            origin,
            "{peer} {lines}"
        );
    }
}

#[test]
fn our_origin_comes_from_the_configuration_or_the_host() {
    for (config, lines, expected) in [
        (
            Config::new().origin("https://set.example"),
            "",
            Some("https://set.example//x?y"),
        ),
        (
            Config::new().insecure_http_for_development(),
            "",
            Some("http://app.example//x?y"),
        ),
        (
            Config::new(),
            "host: [::1]:3000",
            Some("http://[::1]:3000//x?y"),
        ),
        (Config::new(), "host: a@app.example", None),
        (Config::new(), "host: app.example/x", None),
    ] {
        let settings = settings(config);
        let page = settings.site.page(&request(&settings, "GET //x?y", lines));
        assert_eq!(page.as_ref().map(url::Url::as_str), expected);
    }
}

#[test]
fn plain_http_is_noticed_only_on_evidence() {
    let settings = settings(Config::new());
    for (lines, plain) in [
        ("referer: http://app.example/", true),
        ("upgrade-insecure-requests: 1", true),
        ("upgrade-insecure-requests: 1 | sec-fetch-site: none", false),
        ("upgrade-insecure-requests: 1 | host: localhost", false),
        ("referer: http://other.example/", false),
        ("", false),
    ] {
        assert_eq!(
            settings
                .site
                .is_evidently_plain(&request(&settings, "GET /", lines)),
            plain,
            "{lines}"
        );
    }
}
