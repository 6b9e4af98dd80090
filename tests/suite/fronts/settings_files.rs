//! Settings from a file or the environment.

use handstamp::{AtCap, Config, CookieOptions, Csrf, CsrfPolicy, SameSite};
use serde_json::json;

use crate::support::secs;

fn text(config: Config) -> String {
    format!("{config:?}")
}

#[test]
fn a_table_gives_what_the_methods_give() {
    let file = "idle_timeout = '2h'\ngrace = 90\nat_cap = 'refuse_newest'\nmax_sessions_per_user = 3\nwatch = true\n\
        trusted_proxies = ['10.0.0.0/8', '::1']\ncookie.same_site = 'Strict'\n[csrf]\npolicy = 'token'\nexempt = '/a, /b/*'";
    let same = Config::new()
        .idle_timeout(secs(7200))
        .grace(secs(90))
        .max_sessions_per_user(3, AtCap::RefuseNewest)
        .watch(true)
        .trusted_proxy("10.0.0.0/8")
        .trusted_proxy("::1")
        .cookie(CookieOptions::default().with_same_site(SameSite::Strict))
        .csrf(
            Csrf::new()
                .policy(CsrfPolicy::Token)
                .exempt("/a")
                .exempt("/b/*"),
        );
    assert_eq!(text(toml::from_str(file).unwrap()), text(same));
    assert_eq!(
        text(serde_json::from_value(json!({ "grace": null })).unwrap()),
        text(Config::new())
    );
}

#[test]
fn an_error_names_its_key() {
    for (table, key) in [
        (json!({ "idle_timout": 5 }), "idle_timout"),
        (json!({ "idle_timeout": "soon" }), "idle_timeout"),
        (json!({ "idle_timeout": "30M" }), "idle_timeout"),
        (json!({ "idle_timeout": "" }), "idle_timeout"),
        (json!({ "grace": -1 }), "grace"),
        (json!({ "grace": { "secs": 1 } }), "grace.secs"),
        (json!({ "max_cookies": [1, 2] }), "max_cookies"),
        (json!({ "at_cap": "end_oldest" }), "at_cap"),
        (json!({ "csrf": { "policy": true } }), "csrf.policy"),
    ] {
        let error = serde_json::from_value::<Config>(table)
            .unwrap_err()
            .to_string();
        assert!(error.contains(key), "{error}");
    }
}

/// It runs itself again, since a test must not change its own environment.
#[test]
fn variables_change_a_config() {
    let outcome = match Config::new().grace(secs(7)).with_env() {
        Ok(config) => {
            (text(config) == text(Config::new().grace(secs(7)).idle_timeout(secs(600)))).to_string()
        }
        Err(error) => error.to_string(),
    };
    if let Ok(expected) = std::env::var("EXPECTED") {
        return assert!(outcome.contains(&expected), "{outcome}");
    }
    for (value, expected) in [
        ("10m", "true"),
        ("", "false"),
        ("often", "HANDSTAMP_IDLE_TIMEOUT"),
    ] {
        let mut again = std::process::Command::new(std::env::current_exe().unwrap());
        again.arg("variables_change_a_config").env_clear();
        again.envs([
            ("HANDSTAMP_IDLE_TIMEOUT", value),
            ("HANDSTAMP_STORE", "memory:"),
            ("EXPECTED", expected),
        ]);
        assert!(crate::support::run(&mut again).contains("1 passed"));
    }
}
