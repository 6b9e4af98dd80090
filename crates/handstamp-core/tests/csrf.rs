//! The CSRF check, routes and tokens.

mod common;

use common::{request, settings};
use handstamp_core::{
    config::Config,
    credential::Secret,
    csrf::{
        Csrf, CsrfPolicy, CsrfReason, CsrfStatus, Protect, TokenKind,
        token::{mint, verify},
    },
    rules::csrf::{Outcome, check, token_outside_body},
};

const PASS: Outcome = Outcome::Decided(CsrfStatus::Valid);
const OFF: Outcome = Outcome::Decided(CsrfStatus::Disabled);
const CROSS: Outcome = Outcome::Decided(CsrfStatus::Invalid(CsrfReason::CrossSite));
const FOREIGN: Outcome = Outcome::Decided(CsrfStatus::Invalid(CsrfReason::ForeignOrigin));
const POST: Outcome = Outcome::NeedsToken(TokenKind::Post);
const GET: Outcome = Outcome::NeedsToken(TokenKind::Get);

fn outcome(csrf: &Csrf, line: &str, lines: &str) -> Outcome {
    let settings = settings(Config::new().csrf(csrf.clone()));
    check(&settings, &request(&settings, line, lines))
}

#[test]
fn headers_decide_under_each_policy() {
    let csrf = Csrf::new()
        .trusted_origin("https://admin.example")
        .exempt("/hook");
    let strict = csrf.clone().policy(CsrfPolicy::Token);
    for (lines, by_origin, by_token) in [
        (
            "origin: https://admin.example | sec-fetch-site: cross-site",
            PASS,
            PASS,
        ),
        ("origin: http://admin.example", FOREIGN, FOREIGN),
        ("sec-fetch-site: same-origin | origin: null", PASS, POST),
        ("sec-fetch-site: none", PASS, POST),
        (
            "sec-fetch-site: same-site | origin: https://app.example",
            CROSS,
            CROSS,
        ),
        ("sec-fetch-site: cross-site", CROSS, CROSS),
        ("sec-fetch-site: new-value", CROSS, CROSS),
        (
            "sec-fetch-site: cross-site | sec-fetch-site: same-origin",
            CROSS,
            CROSS,
        ),
        ("origin: https://app.example", PASS, POST),
        (
            "origin: https://app.example | host: APP.example:443",
            PASS,
            POST,
        ),
        (
            "origin: http://localhost:3000 | host: localhost:3000",
            PASS,
            POST,
        ),
        (
            "origin: https://localhost:3000 | host: localhost:3000",
            PASS,
            POST,
        ),
        (
            "origin: https://localhost:3001 | host: localhost:3000",
            FOREIGN,
            FOREIGN,
        ),
        ("origin: http://app.example", FOREIGN, FOREIGN),
        ("origin: https://app.example:8443", FOREIGN, FOREIGN),
        ("origin: https://app.example.evil.example", FOREIGN, FOREIGN),
        (
            "origin: https://evil.example | x-forwarded-host: evil.example",
            FOREIGN,
            FOREIGN,
        ),
        (
            "origin: https://evil.example | origin: https://app.example",
            FOREIGN,
            FOREIGN,
        ),
        ("origin: Köln", FOREIGN, FOREIGN),
        ("origin: null", POST, POST),
        ("cookie: __Host-sid=x", POST, POST),
        ("cookie: __Host-sid-remember=x", POST, POST),
        ("cookie: other=x", PASS, POST),
        ("", PASS, POST),
    ] {
        for (line, upgrade) in [
            ("POST /", ""),
            ("DELETE /", ""),
            ("GET /", " | upgrade: h2c, WebSocket"),
        ] {
            // No other site can make a browser send these without `Origin`.
            let is_vouched = line != "POST /" && lines.starts_with("cookie");
            let by_origin = if is_vouched { PASS } else { by_origin };
            let lines = format!("{lines}{upgrade}");
            assert_eq!(outcome(&csrf, line, &lines), by_origin, "{line} {lines}");
            assert_eq!(outcome(&strict, line, &lines), by_token, "{line} {lines}");
        }
        assert_eq!(outcome(&strict, "POST /hook", lines), OFF);
    }
}

#[test]
fn protection_covers_the_methods_it_names() {
    let methods = ["GET /", "HEAD /", "OPTIONS /", "PUT /", "PURGE /"];
    for (protect, expected) in [
        (Protect::None, [OFF; 5]),
        (Protect::Post, [OFF, OFF, OFF, PASS, PASS]),
        (Protect::Get, [GET, GET, OFF, OFF, OFF]),
        (Protect::Both, [GET, GET, OFF, PASS, PASS]),
    ] {
        let csrf = Csrf::new().protect(protect);
        assert_eq!(
            methods.map(|line| outcome(&csrf, line, "sec-fetch-site: same-origin")),
            expected
        );
    }
}

#[test]
fn a_handshake_is_no_way_around_get_protection() {
    let csrf = Csrf::new().protect(Protect::Get);
    assert_eq!(
        outcome(
            &csrf,
            "GET /",
            "upgrade: websocket | origin: https://evil.example"
        ),
        FOREIGN
    );
    assert_eq!(
        outcome(
            &csrf,
            "GET /",
            "upgrade: websocket | origin: https://app.example"
        ),
        GET
    );
}

#[test]
fn a_path_is_protected_if_any_reading_of_it_is() {
    let open = Csrf::new()
        .exempt("/hooks/*")
        .route("/hooks/admin", Protect::Post)
        .exempt("/pay")
        .exempt("/köln");
    let closed = Csrf::new()
        .protect(Protect::None)
        .route("/admin/*", Protect::Post);
    for (csrf, expected, paths) in [
        (
            &open,
            OFF,
            "/hooks/ /hooks/a/b /hooks/a%2Fb /hooks/admin/x /pay /pay?x=1 /k%C3%B6ln",
        ),
        (
            &open,
            CROSS,
            "/hooks /hooksx /hooks/admin /hooks/%61dmin /hooks//admin /pay/ /PAY /x/../pay",
        ),
        (
            &open,
            CROSS,
            "/hooks/../x /hooks/%2e%2e/x /hooks/..%2Fx /hooks/..%5Cx /hooks%2Fx /%68ooks/x",
        ),
        (
            &closed,
            CROSS,
            "/admin/x //admin/x /%61dmin/x /admin%2Fx /x/../admin/. /admin/../x /%61dmin/../x",
        ),
        (&closed, OFF, "/ /admins"),
    ] {
        for path in paths.split(' ') {
            assert_eq!(
                outcome(csrf, &format!("POST {path}"), "sec-fetch-site: cross-site"),
                expected,
                "{path}"
            );
        }
    }
}

#[test]
fn a_token_is_read_from_a_header_or_a_bodiless_query() {
    let settings = settings(Config::new());
    for (line, lines, expected) in [
        ("POST /", "sesscsrf: a | x-csrf-token: b", Some("a")),
        ("POST /", "sesscsrf: | x-csrf-token: b", Some("b")),
        ("POST /", "x-csrf-token:", None),
        ("GET /?x=1&SESSCSRF=c", "", Some("c")),
        ("POST /?SESSCSRF=c", "", None),
    ] {
        let token = token_outside_body(&settings, &request(&settings, line, lines));
        assert_eq!(token.as_deref(), expected, "{line} {lines}");
    }
}

#[test]
fn a_token_serves_one_session_and_kind_until_it_expires() {
    let secret = Secret::new([1; 32]);
    let kind = TokenKind::Post;
    let token = mint(&secret, kind, Some(100), 1000, [0; 16]);
    assert_eq!(verify(&secret, kind, &token, 1099), Ok(()));
    assert_eq!(
        verify(&secret, kind, &token, 1100),
        Err(CsrfReason::TokenExpired)
    );
    assert_eq!(
        verify(&secret, TokenKind::Get, &token, 1000),
        Err(CsrfReason::TokenInvalid)
    );
    assert_eq!(
        verify(&Secret::new([2; 32]), kind, &token, 1100),
        Err(CsrfReason::TokenInvalid)
    );
    assert_eq!(
        verify(
            &secret,
            kind,
            &mint(&secret, kind, None, 1000, [0; 16]),
            u64::MAX
        ),
        Ok(())
    );
    assert_ne!(token, mint(&secret, kind, Some(100), 1000, [1; 16]));

    let altered = (0..token.len()).map(|at| {
        format!(
            "{}{}{}",
            &token[..at],
            if &token[at..=at] == "A" { "B" } else { "A" },
            &token[at + 1..]
        )
    });
    for bad in altered.chain([
        String::new(),
        token[1..].into(),
        format!("{token}="),
        "ö".repeat(38),
    ]) {
        assert_eq!(
            verify(&secret, kind, &bad, 1000),
            Err(CsrfReason::TokenInvalid),
            "{bad}"
        );
    }
}

#[test]
fn a_wildcard_trusts_subdomains_alone() {
    let csrf = Csrf::new().trusted_origin("https://*.Shop.example");
    for (origin, expected) in [
        ("https://a.shop.example", PASS),
        ("https://a.b.shop.example:443", PASS),
        ("https://shop.example", CROSS),
        ("https://.shop.example", CROSS),
        ("https://evilshop.example", CROSS),
        ("https://a.shop.example.evil.example", CROSS),
        ("https://a.shop.example:8443", CROSS),
        ("http://a.shop.example", CROSS),
    ] {
        let lines = format!("sec-fetch-site: same-site | origin: {origin}");
        assert_eq!(outcome(&csrf, "POST /", &lines), expected, "{origin}");
    }
}

#[test]
fn a_parameter_stands_for_one_segment() {
    let csrf = Csrf::new()
        .route("/hooks/admin/pay", Protect::Post)
        .exempt("/hooks/{shop}/pay")
        .exempt("/feeds/v{number}")
        .exempt("/files/{*rest}");
    for (path, expected) in [
        ("/hooks/7/pay", OFF),
        ("/hooks/a%40b/pay", OFF),
        ("/feeds/v2", OFF),
        ("/files/a/b", OFF),
        ("/hooks/admin/pay", CROSS),
        ("/hooks/%61dmin/pay", CROSS),
        ("/hooks//pay", CROSS),
        ("/hooks/../pay", CROSS),
        ("/hooks/a/b/pay", CROSS),
        ("/hooks/7/pay/", CROSS),
        ("/hooks/7/payment", CROSS),
        ("/feeds/v", CROSS),
        ("/files/", CROSS),
    ] {
        assert_eq!(
            outcome(&csrf, &format!("POST {path}"), "sec-fetch-site: cross-site"),
            expected,
            "{path}"
        );
    }
}

#[test]
fn a_path_that_servers_read_differently_is_never_exempt() {
    let csrf = Csrf::new().exempt("/hooks/*").exempt("/{shop}/paid");
    for (path, expected) in [
        ("/hooks/a%5Cb%5Cc%2F..%2F..%2Fshop%2Findex.php", CROSS),
        ("/hooks/a%2Fb%2Fc/../../shop", CROSS),
        ("/hooks/a//../../shop", CROSS),
        ("/hooks/a/../b", CROSS),
        ("/hooks/..;/shop", CROSS),
        ("/hooks/..%20/shop", CROSS),
        ("/hooks/%252e%252e%252fshop", CROSS),
        ("/delete.php%3F/paid", CROSS),
        ("/delete.php%00/paid", CROSS),
        ("/hooks/a..b/..c/...", OFF),
        ("/tea/paid", OFF),
    ] {
        let found = outcome(&csrf, &format!("POST {path}"), "sec-fetch-site: cross-site");
        assert_eq!(found, expected, "{path}");
    }
}
