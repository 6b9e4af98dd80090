//! Caching headers.

mod common;

use std::time::Duration;

use common::headers;
use handstamp_core::header::cache::{Cache, apply, forbid_sharing, is_public};
use http::HeaderValue;

const MINUTE: Duration = Duration::from_secs(60);

#[test]
fn each_mode_marks_a_reply_unless_the_app_did() {
    for (mode, before, after) in [
        (Cache::NoCache, "", "vary: Cookie | cache-control: no-store"),
        (
            Cache::Private(MINUTE),
            "",
            "vary: Cookie | cache-control: private, max-age=60 | expires: Thu, 01 Jan 1970 00:00:00 GMT",
        ),
        (
            Cache::PrivateNoExpire(MINUTE),
            "",
            "vary: Cookie | cache-control: private, max-age=60",
        ),
        (
            Cache::Public(MINUTE),
            "vary: Accept",
            "vary: Accept | vary: Cookie | cache-control: public, max-age=60",
        ),
        (Cache::Off, "", ""),
        (
            Cache::NoCache,
            "vary: a, cookie | cache-control: max-age=5",
            "vary: a, cookie | cache-control: max-age=5",
        ),
        (
            Cache::NoCache,
            "vary: *",
            "vary: * | cache-control: no-store",
        ),
    ] {
        let mut reply = headers(before);
        apply(&mut reply, mode, HeaderValue::from_static("Cookie"));
        assert_eq!(reply, headers(after), "{mode:?}");
    }
}

#[test]
fn a_reply_with_a_secret_is_never_shared_and_never_loosened() {
    for (before, after) in [
        ("", "private"),
        ("no-store", "no-store"),
        (
            "PUBLIC, max-age=5 | cache-control: s-maxage=9",
            "private, max-age=5",
        ),
        (
            "private=\"Set-Cookie, private, X\", max-age=5",
            "private, max-age=5",
        ),
        ("private=Set-Cookie", "private"),
        ("no-cache=\"Set-Cookie\", no-store", "no-store"),
        (
            "private | cdn-cache-control: max-age=9 | surrogate-control: max-age=9 | edge-control: max-age=9",
            "private",
        ),
    ] {
        let mut reply = headers(&format!("cache-control: {before}"));
        forbid_sharing(&mut reply);
        assert_eq!(
            reply,
            headers(&format!("cache-control: {after}")),
            "{before}"
        );
    }
}

#[test]
fn public_means_that_a_shared_cache_is_invited() {
    for (directives, public) in [
        ("public", true),
        ("max-age=0, S-Maxage=60", true),
        ("max-age=60", false),
        ("s-maxage=0", false),
        ("private, s-maxage=60", false),
        ("public, no-store", false),
    ] {
        let reply = headers(&format!("cache-control: {directives}"));
        assert_eq!(
            is_public(&reply, Cache::Public(MINUTE)),
            public,
            "{directives}"
        );
    }
    assert!(is_public(&headers(""), Cache::Public(MINUTE)) && !is_public(&headers(""), Cache::Off));
}
