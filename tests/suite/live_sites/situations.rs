//! Situations from real sites that concern every front, or a Rust app. PHP's own are in `php/live_sites.rs`.

use handstamp::{Config, CookieOptions, Csrf, CsrfPolicy, DeviceBinding, Protect};

use crate::support::{
    Backend::{Memory, Sqlite},
    Browser, Place, Story, captured_log,
    servers::{Front, probe},
};

on_each_front!(a_script_passes_with_what_no_other_site_can_send);

async fn a_script_passes_with_what_no_other_site_can_send(front: Front) {
    let place = Place::new(Sqlite);
    let (server, strict) = (
        probe(front, &place.url, ""),
        probe(front, &place.url, "CSRF=token"),
    );
    let script = Browser::at(server.port).logged_in("ann").await.old();
    for (line, name, value, passes) in [
        ("POST /incr?k=n", "content-type", "application/json", true),
        (
            "POST /incr?k=n",
            "content-type",
            "Application/XML; charset=utf-8",
            true,
        ),
        ("POST /incr?k=n", "x-requested-with", "XMLHttpRequest", true),
        ("DELETE /me", "accept", "*/*", true),
        ("GET /me", "upgrade", "websocket", true),
        ("POST /incr?k=n", "accept", "application/json", false),
        (
            "POST /incr?k=n",
            "x-requested-with",
            "com.example.app",
            false,
        ),
        (
            "POST /incr?k=n",
            "content-type",
            "TEXT/plain; application/json",
            false,
        ),
        (
            "POST /incr?k=n",
            "content-type",
            "application/json, text/plain",
            false,
        ),
        (
            "POST /incr?k=n",
            "content-type",
            "application/csp-report",
            false,
        ),
        ("POST /incr?k=n", "content-type", "text/ping", false),
        ("POST /incr?k=n", "content-type", "json", false),
    ] {
        // PHP's probe starts no session for a method that its route does not have.
        if front == Front::Php && line.starts_with("DELETE") {
            continue;
        }
        let sender = script.with(name, value);
        assert_eq!(
            sender.send(line).await.status != 403,
            passes,
            "{line} with {name}: {value}"
        );
        for refused in [
            sender.via(strict.port),
            sender.with("origin", "null"),
            sender.with("origin", "http://evil.example"),
        ] {
            assert_eq!(
                refused.send(line).await.status,
                403,
                "{line} with {name}: {value}"
            );
        }
    }
}

#[tokio::test]
async fn a_route_can_name_a_parameter_and_is_not_fooled_by_a_second() {
    let csrf = Csrf::new()
        .exempt("/echo?route=paid&v")
        .route("/me?do=delete", Protect::Both);
    let story = Story::with(Memory, Config::new().csrf(csrf.policy(CsrfPolicy::Origin))).await;
    let bank = story.browser().with("sec-fetch-site", "cross-site");
    for (line, status) in [
        ("POST /echo?route=paid&v=1", 200),
        ("POST /echo?order=5&v&%72oute=p%61id&route=paid", 200),
        ("POST /echo?route=paid", 403),
        ("POST /echo?route=home&v", 403),
        ("POST /echo?route=paid&v&route=delete", 403),
        ("POST /echo?route=delete&v&route=paid", 403),
        ("POST /echo?route=paid&v&route[]=delete", 403),
        ("POST /echo?route=paid&v&+route=delete", 403),
        ("POST /echo?route=paid&v&route%00x=delete", 403),
        ("POST /echo?route=paid&v&ROUTE=delete", 403),
        ("POST /echo?route=paid&v&x=1;route=delete", 403),
        ("POST /echo?x=1;route=paid&v", 403),
        ("GET /me?do=show", 200),
        ("GET /me?do=delete", 403),
        ("GET /me?do=show&do=delete", 403),
    ] {
        assert_eq!(bank.send(line).await.status, status, "{line}");
    }
}

#[tokio::test]
async fn plain_http_is_named_once_wherever_the_browser_drops_the_cookie() {
    const SAFARI: &str =
        "Mozilla/5.0 (Macintosh) AppleWebKit/605.1.15 Version/18.0 Safari/605.1.15";
    const CHROME: &str = "Mozilla/5.0 (X11) AppleWebKit/537.36 Chrome/156.0.0.0 Safari/537.36";
    for (host, origin, agent, lines) in [
        ("nas.lan:3000", "http://nas.lan:3000", CHROME, 1),
        ("192.168.1.5", "http://192.168.1.5", CHROME, 1),
        ("localhost:3000", "http://localhost:3000", SAFARI, 1),
        ("localhost:3000", "http://localhost:3000", CHROME, 0),
        ("app.example", "https://app.example", SAFARI, 0),
        ("app.example", "http://evil.example", CHROME, 0),
    ] {
        let log = captured_log();
        let browser = Story::on(Memory).await.browser().old();
        for _ in 0..3 {
            browser
                .with("host", host)
                .with("origin", origin)
                .with("user-agent", agent)
                .send("POST /login?user=ann")
                .await;
        }
        assert_eq!(
            log().matches("insecure_http_for_development").count(),
            lines,
            "{origin}: {}",
            log()
        );
        assert!(lines == 0 || !log().contains("trusted_proxy"), "{}", log());
    }
}

#[tokio::test]
async fn a_cookie_that_cannot_be_bound_gets_no_offer_and_a_warning() {
    for cookie in [
        CookieOptions::new().with_domain("app.example"),
        CookieOptions::new().with_partitioned(true),
    ] {
        let log = captured_log();
        let story = Story::with(
            Memory,
            Config::new()
                .cookie(cookie)
                .bind_to_device(DeviceBinding::new()),
        )
        .await;
        let login = story.browser().send("POST /login?user=ann").await;
        assert_eq!(
            (login.status, login.header("secure-session-registration")),
            (200, "")
        );
        assert!(log().contains("no login is bound"), "{}", log());
    }
}
