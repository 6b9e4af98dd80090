//! Writing, reading and clearing cookies, and the other ways that IDs travel.

mod common;

use std::time::Duration;

use common::{headers, request, settings};
use handstamp_core::{
    config::Config,
    cookie::{CookieOptions, SameSite, expire_planted, values},
    credential::{Id, Secret},
    request::presented::{may_be_withheld, remember_keys, session_ids},
    site::carriers::UrlIds,
};
use url::Host;

fn id(n: u8) -> Id {
    Id::mint(&Secret::new([0; 32]), [n; 16], Default::default())
}

#[test]
fn deleting_uses_the_attributes_that_set() {
    let new = CookieOptions::new;
    for (options, name, attributes) in [
        (
            new(),
            "__Host-sid",
            "HttpOnly; SameSite=Lax; Secure; Path=/",
        ),
        (
            new().with_path("/app"),
            "__Secure-sid",
            "HttpOnly; SameSite=Lax; Secure; Path=/app",
        ),
        (
            new().with_domain(".App.example"),
            "__Secure-sid",
            "HttpOnly; SameSite=Lax; Secure; Path=/; Domain=app.example",
        ),
        (
            new().with_secure(false).with_http_only(false),
            "sid",
            "SameSite=Lax; Path=/",
        ),
        (
            new().with_same_site(SameSite::None).with_partitioned(true),
            "__Host-sid",
            "HttpOnly; SameSite=None; Partitioned; Secure; Path=/",
        ),
    ] {
        assert_eq!(
            options.set("v").unwrap().to_str().unwrap(),
            format!("{name}=v; {attributes}")
        );
        assert_eq!(
            options.delete().unwrap().to_str().unwrap(),
            format!("{name}=; {attributes}; Max-Age=0")
        );
    }
    let longest = new().with_lifetime(Duration::MAX).set("v").unwrap();
    assert!(longest.is_sensitive() && longest.as_bytes().ends_with(b"Max-Age=34560000"));
}

#[test]
fn what_browsers_reject_fails_with_the_reason() {
    let named = CookieOptions::named;
    for (options, reason) in [
        (named(""), "a name is"),
        (named("a=b"), "a name is"),
        (named("a").with_path("x"), "the path"),
        (named("a").with_path("/; Domain=x"), "the path"),
        (named("a").with_domain("app.example:80"), "the domain"),
        (
            named("a").with_lifetime(Duration::from_millis(999)),
            "under one second",
        ),
        (named("__secure-a").with_secure(false), "without Secure"),
        (named("__Host-a").with_path("/x"), "__Host- prefix"),
        (
            named("__HOST-a").with_domain("app.example"),
            "__Host- prefix",
        ),
        (
            named("__Host-Http-a").with_http_only(false),
            "without HttpOnly",
        ),
        (
            named("a").with_secure(false).with_same_site(SameSite::None),
            "SameSite=None",
        ),
        (
            named("a").with_secure(false).with_partitioned(true),
            "Partitioned",
        ),
    ] {
        let error = options.set("v").unwrap_err().to_string();
        assert!(error.contains(reason), "{error}");
    }
}

#[test]
fn any_text_survives_encoding_and_raw_text_is_checked() {
    let options = CookieOptions::named("a");
    for text in ["Köln; \"x\"", "a\r\nb", "100% ,+"] {
        let set = options.set(text).unwrap();
        let pair = set.to_str().unwrap().split(';').next().unwrap();
        assert_eq!(
            options.get(&headers(&format!("cookie: {pair}"))).as_deref(),
            Some(text)
        );
        assert!(options.set_raw(text).is_err());
    }
    assert!(
        options.set_raw(&"x".repeat(4095)).is_ok() && options.set_raw(&"x".repeat(4096)).is_err()
    );
}

#[test]
fn neighbours_neither_hide_nor_spoil_ours() {
    let request = headers(
        "cookie: city=Köln; q=\"; sid=1;; =; sid; xsid=n; sid2=n; SID=n; a=sid=n | cookie: sid = 2 ",
    );
    assert_eq!(
        values(request.get_all("cookie"), "sid").collect::<Vec<_>>(),
        [b"1", b"2"]
    );
}

#[test]
fn ids_come_only_by_the_allowed_way() {
    let urls = || Config::new().dangerous_id_in_urls(UrlIds::new());
    let listed = || Config::new().dangerous_id_in_urls(UrlIds::new().host("shop.example"));
    let unchecked =
        Config::new().dangerous_id_in_urls(UrlIds::new().dangerous_skip_referer_check());
    for (config, lines, expected) in [
        (Config::new(), "x-id: {2}", &[][..]),
        (
            Config::new(),
            "cookie: __Host-sid=junk; __Host-sid={1}; __Host-sid={1} | cookie: __Host-sid={2}",
            &[1, 2],
        ),
        (
            Config::new().max_cookies(1),
            "cookie: __Host-sid={1}; __Host-sid={2}; __Host-sid={3}",
            &[1, 2],
        ),
        (
            Config::new().id_header("X-Id"),
            "cookie: __Host-sid={1} | x-id: {2}",
            &[2],
        ),
        (
            Config::new().id_header("X-Id"),
            "cookie: __Host-sid={1} | x-id:",
            &[],
        ),
        (urls(), "", &[9]),
        (urls(), "cookie: __Host-sid={1}", &[1]),
        (
            urls().dangerous_disable_cookies(),
            "cookie: __Host-sid={1}",
            &[9],
        ),
        (urls(), "referer: https://app.example/x", &[9]),
        (urls(), "sec-fetch-site: none", &[9]),
        (urls(), "referer: https://app.example.evil.example/", &[]),
        (urls(), "sec-fetch-site: cross-site", &[]),
        (listed(), "referer: https://shop.example/", &[9]),
        (listed(), "sec-fetch-site: cross-site", &[9]),
        (unchecked, "referer: https://evil.example/", &[9]),
    ] {
        let settings = settings(config);
        let filled = (1..4).fold(lines.to_owned(), |text, n| {
            text.replace(&format!("{{{n}}}"), &id(n).expose())
        });
        let request = request(&settings, &format!("GET /?sid={}", id(9).expose()), &filled);
        let expected: Vec<_> = expected.iter().copied().map(id).collect();
        assert_eq!(
            session_ids(&settings, &request, None).ids,
            expected,
            "{lines}"
        );
        assert!(!remember_keys(&settings, &request).any);
    }
}

#[test]
fn same_site_may_withhold_the_cookie() {
    let settings = settings(Config::new());
    for (line, lines, strict, lax) in [
        ("POST /", "sec-fetch-site: cross-site", true, true),
        ("POST /", "origin: https://pay.example", true, true),
        (
            "GET /",
            "sec-fetch-site: cross-site | sec-fetch-dest: iframe",
            true,
            true,
        ),
        (
            "GET /",
            "sec-fetch-site: cross-site | sec-fetch-dest: document",
            true,
            false,
        ),
        ("POST /", "sec-fetch-site: same-site", false, false),
        ("POST /", "origin: https://app.example", false, false),
        ("POST /", "", false, false),
    ] {
        let request = request(&settings, line, lines);
        let withheld = [SameSite::Strict, SameSite::Lax, SameSite::None].map(|mode| {
            let cookie = CookieOptions::new().with_same_site(mode);
            may_be_withheld(&common::settings(Config::new().cookie(cookie)), &request)
        });
        assert_eq!(withheld, [strict, lax, false], "{line} {lines}");
    }
}

/// The scopes that are expired, as `domain/path`, with `*` after a partitioned one.
fn expired(ours: &CookieOptions, host: &Host<&str>, path: &str) -> String {
    let scope = |header: &http::HeaderValue| {
        let cookie = cookie::Cookie::parse(header.to_str().unwrap()).unwrap();
        assert!(cookie.name() == ours.name() && cookie.max_age().unwrap().is_zero());
        let partitioned = if cookie.partitioned() == Some(true) {
            "*"
        } else {
            ""
        };
        format!(
            "{}{}{partitioned}",
            cookie.domain().unwrap_or_default(),
            cookie.path().unwrap()
        )
    };
    let mut scopes: Vec<_> = expire_planted(ours, host, path).iter().map(scope).collect();
    scopes.sort();
    scopes.join(" ")
}

#[test]
fn planted_cookies_are_expired_everywhere_but_in_our_scope() {
    let sid = || CookieOptions::named("sid");
    for (ours, host, path, expected) in [
        (CookieOptions::new(), "a.b.c", "/x", ""),
        (sid(), "a.b.c", "/x", "/x a.b.c/ a.b.c/x b.c/ b.c/x"),
        (sid().with_domain("b.c"), "a.b.c", "/", "/ a.b.c/"),
        (
            sid().with_path("/x"),
            "localhost",
            "/x/y/",
            "/ /x/ /x/y /x/y/",
        ),
        (sid().with_domain("localhost"), "localhost", "/", ""),
        (sid(), "localhost", "/x/y;Domain=z", "/x /x/"),
        (sid().with_partitioned(true), "b.c", "/", "b.c/ b.c/*"),
    ] {
        assert_eq!(
            expired(&ours, &Host::Domain(host), path),
            expected,
            "{host}{path}"
        );
    }
    assert_eq!(
        expired(&sid(), &Host::Ipv4([192, 0, 2, 1].into()), "/x"),
        "/x"
    );
}

#[test]
fn the_clean_up_fits_in_a_proxy_s_header_buffer() {
    let ours = CookieOptions::named("sid");
    let host = Host::Domain("a.b.c.d.example");
    let path = "/segment".repeat(50);
    let size: usize = expire_planted(&ours, &host, &path)
        .iter()
        .map(|h| "set-cookie: \r\n".len() + h.len())
        .sum();
    assert!(size <= 3072, "{size}");
    assert!(expired(&ours, &host, &path).contains("a.b.c.d.example/ "));
}
