//! Whatever the short way lets through, the other rules would let through too, with the same ID and no additions.

mod common;

use common::{request, seeded, settings};
use handstamp_core::{
    config::Config,
    csrf::{Csrf, CsrfPolicy, CsrfStatus, Protect},
    header::cache::Cache,
    html::Plan,
    request::presented::session_ids,
    rules::{
        csrf::{Outcome, check},
        routine::{Glance, suits},
    },
};
use proptest::{collection::vec, prelude::*, sample::select, test_runner::TestRunner};

fn config(choices: &[u8]) -> Config {
    let (mut config, mut csrf) = (Config::new().cache(Cache::Off), Csrf::new());
    for choice in (0..10).filter(|choice| choices.contains(choice)) {
        match choice {
            0 => csrf = csrf.policy(CsrfPolicy::Token),
            1 => csrf = csrf.protect(Protect::Both),
            2 => csrf = csrf.protect(Protect::None),
            3 => csrf = csrf.exempt("/hook"),
            4 => csrf = csrf.exempt("/?action=hook"),
            5 => csrf = csrf.keep_field(),
            6 => csrf = csrf.without_rewriting(),
            7 => config = config.rewrite_variable("lang", "en"),
            8 => config = config.id_header("x-session"),
            _ => csrf = csrf.trusted_origin("https://other.example"),
        }
    }
    config.csrf(csrf)
}

#[test]
fn a_glance_decides_as_the_whole_request_does() {
    let id = |letter: &str| format!("AQ{}", letter.repeat(62));
    let cookies = vec![
        format!("__Host-sid={}", id("A")),
        format!(" __Host-sid = {} ", id("A")),
        format!("__Host-sid={}", id("B")),
        format!("__Host-sid2={}", id("B")),
        "__Host-sid=".into(),
        "__Host-sid=junk".into(),
        "other=\"K\u{f6}ln".into(),
    ];
    let requests = (
        vec(0..10_u8, 0..3),
        select(vec![
            "GET", "GET", "HEAD", "POST", "PUT", "OPTIONS", "CONNECT", "get",
        ]),
        select(vec!["/", "/hook", "/?action=hook"]),
        vec(select(cookies), 1..3),
        select(vec![
            None,
            Some("same-origin"),
            Some("none"),
            Some("same-site"),
            Some("cross-site"),
            Some(""),
        ]),
        select(vec![
            "",
            "upgrade: websocket",
            "origin: https://evil.example",
            "origin: null",
            "x-session: 1",
        ]),
    );
    let routine = std::cell::Cell::new(0);
    let result = TestRunner::new(seeded(5000)).run(
        &requests,
        |(choices, method, path, cookies, site, other)| {
            let (settings, cookies) = (settings(config(&choices)), cookies.join(";"));
            let glance = Glance {
                method: method.as_bytes(),
                cookies: cookies.as_bytes(),
                fetch_site: site.map(str::as_bytes),
                has_upgrade: other.starts_with("upgrade"),
            };
            let Some(id) = glance.id(&settings).filter(|_| suits(&settings)) else {
                return Ok(());
            };
            routine.set(routine.get() + 1);
            let site = site
                .map(|site| format!("sec-fetch-site: {site}"))
                .unwrap_or_default();
            let whole = request(
                &settings,
                &format!("{method} {path}"),
                &format!("cookie: {cookies} | {site} | {other}"),
            );
            let passes = matches!(
                check(&settings, &whole),
                Outcome::Decided(CsrfStatus::Valid | CsrfStatus::Disabled)
            );
            prop_assert!(passes);
            prop_assert_eq!(session_ids(&settings, &whole, None).ids, [id]);
            prop_assert_eq!(
                glance.may_get_additions(&settings),
                Plan::new(&settings, &whole, &[]).is_some()
            );
            Ok(())
        },
    );
    result.unwrap();
    assert!(routine.get() > 500, "only {} were routine", routine.get());
}
