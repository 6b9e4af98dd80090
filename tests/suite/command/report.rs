//! `handstamp report`, and the counts behind it.

use std::sync::atomic::Ordering::SeqCst;

use handstamp::{Config, Manager};
use serde_json::{Value, json};

use crate::support::{
    Backend, Browser, Place, Story, handstamp_ok, pause, report_when,
    servers::{Front, probe},
};

on_each_front_and_store!(all_servers_add_up_and_the_lines_are_the_fronts_own);

fn count(app: &Value, cause: &str, outcome: &str) -> u64 {
    let found = app["causes"]
        .as_array()
        .unwrap()
        .iter()
        .find(|it| it["cause"] == cause);
    found.map_or(0, |it| it[outcome].as_u64().unwrap())
}

fn from(origin: &str, browser: &Browser) -> Browser {
    browser
        .with("sec-fetch-site", "cross-site")
        .with("origin", origin)
}

async fn all_servers_add_up_and_the_lines_are_the_fronts_own(front: Front, place: Place) {
    let url = &place.url;
    let servers = [probe(front, url, "WATCH=1"), probe(front, url, "WATCH=1")];
    let ann = Browser::at(servers[0].port).logged_in("ann").await;
    report_when(url, |app| {
        app["watching"] == true && app["safe_to_enforce"] == true
    })
    .await;
    assert!(handstamp_ok(url, "report").contains("It is safe to enforce"));

    for round in 1..=20 {
        let bank = from("https://bank.example", &ann.via(servers[round % 2].port));
        assert_eq!(
            bank.clone().ok("POST /incr?k=secret").await,
            round.to_string()
        );
    }
    let app = report_when(url, |app| count(app, "csrf_cross_site", "watched") == 20).await;
    assert_eq!(
        app["causes"][0]["samples"],
        json!([{ "path": "/incr", "origin": "https://bank.example", "count": 20 }])
    );
    let (line, foreign) = match front {
        Front::Rust | Front::Actix => (r#".csrf(Csrf::new().exempt("/incr"))"#, "handstamp."),
        Front::Php => (r#"handstamp.csrf_exempt="/incr""#, "::"),
    };
    assert_eq!(
        (&app["lines"], &app["safe_to_enforce"]),
        (&json!([line]), &json!(false))
    );
    let (text, log) = (handstamp_ok(url, "report"), servers[0].log());
    assert!(
        ["Watch mode is on", "Do not enforce yet", line]
            .iter()
            .all(|words| text.contains(words)),
        "{text}"
    );
    assert!(
        text.lines().count() < 24 && !text.contains(foreign) && !text.contains("secret"),
        "{text}"
    );
    assert!(
        log.contains("watch mode is on") && log.contains("watch mode has let this pass"),
        "{log}"
    );
    let metrics = handstamp_ok(url, "report --prometheus");
    assert!(
        metrics.contains(r#"cause="csrf_cross_site",outcome="watched"} 20"#),
        "{metrics}"
    );

    drop(servers);
    handstamp_ok(url, "report --reset");
    let server = probe(front, url, "");
    assert_eq!(ann.via(server.port).me().await, "ann");
    report_when(url, |app| {
        app["watching"] == false && app["causes"] == json!([])
    })
    .await;
    assert_eq!(
        from("https://bank.example", &ann.via(server.port))
            .send("POST /incr")
            .await
            .status,
        403
    );
    report_when(url, |app| count(app, "csrf_cross_site", "acted") == 1).await;
}

#[tokio::test]
async fn a_flood_leaves_the_counts_bounded_and_its_text_stays_text() {
    let story = Story::on(Backend::Sqlite).await;
    let (url, browser) = (&story.place.url, story.browser());
    for n in 0..5000 {
        let origin = match n % 4 {
            0 => format!("https://{}{n}.example", "a".repeat(400)),
            1 => format!("https://\u{202e}{n}\u{9b}2J.example\";auto_prepend_file=x"),
            2 => "https://\u{202e}frequent\t\u{9b}2J.example".into(),
            _ => format!("https://{n}.example"),
        };
        let path = if n % 4 == 2 {
            "/".into()
        } else {
            format!("/{n}/${{HOME}},*{}", "b".repeat(n % 300))
        };
        assert_eq!(
            from(&origin, &browser)
                .send(&format!("POST {path}"))
                .await
                .status,
            403
        );
    }
    let app = report_when(url, |app| count(app, "csrf_cross_site", "acted") == 5000).await;
    assert_eq!(
        (&app["causes"][0]["samples"][0]["count"], &app["lines"]),
        (&json!(1250), &json!([]))
    );
    let stored: (u32, u32) = (story.place.sqlite())
        .query_row(
            "SELECT count(*), sum(length(data)) FROM records",
            [],
            |row| Ok((row.get(0)?, row.get(1)?)),
        )
        .unwrap();
    assert!(stored.0 == 1 && stored.1 < 2000, "{stored:?}");
    for form in ["report", "report --json", "report --prometheus"] {
        let text = handstamp_ok(url, form);
        assert!(
            !text.contains(['\u{202e}', '\u{9b}', '\t']) && text.len() < 4000,
            "{text}"
        );
    }
}

#[tokio::test]
async fn without_a_refusal_a_request_makes_no_extra_call() {
    let mut calls = Vec::new();
    for is_watching in [false, true] {
        let story = Story::with(Backend::Sqlite, Config::new().watch(is_watching)).await;
        let mut ann = story.browser().logged_in("ann").await;
        if is_watching {
            report_when(&story.place.url, |app| app["watching"] == true).await;
        }
        story.calls();
        for line in ["GET /me", "POST /incr?k=n", "GET /bare"].repeat(5) {
            story.pass(30);
            ann.ok(line).await;
            pause(160).await;
        }
        calls.push(story.calls());
    }
    assert_eq!(calls[0], calls[1]);
    assert!(!calls[0].contains(&"create"));
}

#[tokio::test]
async fn counts_wait_for_a_store_that_is_down_and_fail_no_request() {
    let story = Story::built(
        Place::new(Backend::Sqlite),
        Manager::builder().config(Config::new().watch(true)),
    )
    .await;
    story.store.down.store(true, SeqCst);
    assert_eq!(
        from("https://bank.example", &story.browser())
            .send("POST /nowhere")
            .await
            .status,
        404
    );
    crate::support::eventually("it has tried", async || !story.calls().is_empty()).await;
    story.store.down.store(false, SeqCst);
    report_when(&story.place.url, |app| {
        count(app, "csrf_cross_site", "watched") == 1
    })
    .await;
    assert_eq!(story.events(), ["csrf_failure"]);
}
