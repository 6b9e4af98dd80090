//! Which requests from other sites keep their cookies.

use super::harness::Proxy;
use crate::support::{Browser, report_when};

const FORM: &str = "application/x-www-form-urlencoded";

/// A copy with these values of `Sec-Fetch-Site`, `Sec-Fetch-Mode`, `Origin` and `Content-Type`.
fn sending(browser: &Browser, [site, mode, origin, media]: [&str; 4]) -> Browser {
    browser
        .with("sec-fetch-site", site)
        .with("sec-fetch-mode", mode)
        .with("origin", origin)
        .with("content-type", media)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_forged_request_reaches_the_app_as_a_strangers() {
    let proxy = Proxy::scripted("--trusted-origin https://*.own.example --exempt /hooks/*").await;
    let mut ann = proxy
        .logged_in("ann")
        .await
        .with("x-requested-with", "XMLHttpRequest");
    let (own, other, json) = (
        format!("http://127.0.0.1:{}", proxy.process.port),
        "https://other.example",
        "application/json",
    );
    for (line, headers, keeps) in [
        ("GET /", ["cross-site", "navigate", "", ""], true),
        ("POST /", ["", "", "", FORM], true),
        ("POST /", ["", "", &own, FORM], true),
        ("POST /", ["same-origin", "navigate", "null", FORM], true),
        ("PUT /", ["cross-site", "cors", other, ""], true),
        ("POST /", ["cross-site", "cors", other, json], true),
        (
            "POST /",
            ["same-site", "navigate", "https://a.own.example", FORM],
            true,
        ),
        (
            "POST /hooks/paid",
            ["cross-site", "navigate", other, FORM],
            true,
        ),
        (
            "POST /hooks/../pay",
            ["cross-site", "navigate", other, FORM],
            false,
        ),
        ("POST /", ["same-site", "navigate", other, FORM], false),
        ("POST /", ["", "", other, FORM], false),
        ("POST /", ["", "", "null", FORM], false),
        ("POST /", ["cross-site", "cors", other, ""], false),
        ("POST /", ["cross-site", "cors", other, "text/ping"], false),
        (
            "POST /",
            ["cross-site", "cors", other, "application/reports+json"],
            false,
        ),
        ("POST /", ["cross-site", "no-cors", other, json], false),
    ] {
        let reply = sending(&ann, headers).send(line).await;
        assert_eq!(
            (reply.status, reply.text == "sid=secret"),
            (200, keeps),
            "{line} {headers:?}"
        );
    }
    assert_eq!(
        sending(&ann, ["", "", other, ""])
            .with("upgrade", "websocket")
            .send("GET /")
            .await
            .text,
        ""
    );

    ann.told("set-cookie: embed=1; HttpOnly; Secure; SameSite=None || set-cookie: script=1")
        .await;
    let forger = ann.on_other_site().with(
        "x-reply",
        "set-cookie: sid=stranger; HttpOnly || set-cookie: sid=; Max-Age=0",
    );
    let reply = forger.submit("POST /pay", "password=x").await;
    assert_eq!(reply.text, "embed=1; script=1");
    ann.receive(&reply);
    assert_eq!(ann.seen().await, "embed=1; script=1; sid=secret");
    proxy.process.logs("list it with --exempt").await;

    // Cookies that are dead anyway may be replaced.
    proxy.run("sessions revoke --all --yes");
    assert!(forger.send("POST /pay").await.cookies()[0].starts_with("sid=hs1"));
}

#[tokio::test(flavor = "multi_thread")]
async fn one_post_is_expected_back_from_a_redirect() {
    let proxy = Proxy::scripted("").await;
    let pay = "https://pay.example";
    for (site, target, origin, mode, keeps) in [
        ("same-origin", "/", pay, "navigate", true),
        ("same-origin", "/", "null", "navigate", true),
        (
            "same-origin",
            "/",
            "https://other.example",
            "navigate",
            false,
        ),
        ("same-origin", "/", pay, "no-cors", false),
        ("cross-site", "/", pay, "navigate", true),
        ("cross-site", "/", "null", "navigate", false),
        (
            "cross-site",
            "/go?to=https%253A//%2550ay.example",
            pay,
            "navigate",
            false,
        ),
    ] {
        // The second has no stored session when it is redirected.
        for mut ann in [proxy.logged_in("ann").await, proxy.browser()] {
            let leaving = ann.with("sec-fetch-site", site).with(
                "x-reply",
                format!("set-cookie: sid=secret; HttpOnly || location: {pay}/x"),
            );
            ann.receive(&leaving.send(&format!("GET {target}")).await);
            let back = sending(&ann, ["cross-site", mode, origin, FORM]);
            let texts = [
                back.send("POST /").await.text,
                back.send("POST /").await.text,
            ];
            assert_eq!(
                texts,
                [if keeps { "sid=secret" } else { "" }, ""],
                "{site} {target} {origin} {mode}"
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn watch_mode_changes_nothing_and_says_what_to_add() {
    let proxy = Proxy::scripted("--watch").await;
    let mut ann = proxy.browser();
    let reply = ann
        .told("set-cookie: sid=secret; HttpOnly || location: https://other.example/pay")
        .await;
    assert_eq!(
        (reply.cookies(), reply.header("cache-control")),
        (vec!["sid=secret; HttpOnly"], "")
    );
    proxy.browser().on_other_site().send("POST /webhook").await;
    for path in ["POST /expected", "POST /paid"] {
        assert_eq!(ann.on_other_site().send(path).await.text, "sid=secret");
    }
    let app = report_when(&proxy.place.url, |app| app["causes"][0]["watched"] == 1).await;
    assert_eq!(
        (&app["front"], &app["safe_to_enforce"], &app["lines"][0]),
        (&"proxy".into(), &false.into(), &"--exempt /paid".into())
    );
    assert!(proxy.run("report").contains("would be guarded: sid"));
    proxy.process.logs("watch mode is on").await;
}
