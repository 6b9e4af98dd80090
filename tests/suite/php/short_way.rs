//! The short way for a routine request must do exactly what the long way does. `SEEDS=5000` tries more scripts.

use fastrand::Rng;

use super::{
    differential::{HANDLERS, HELPERS, STATEMENTS},
    harness::{COUNT, serve_under},
};
use crate::support::{Browser, Reply, Sapi, pause};

on_each_sapi!(random_requests_get_the_same_on_both_ways);

/// What decides whether a request stays on the short way, or shows how it has left that. `#` is a random digit.
const OURS: &[&str] = &[
    "$_SESSION['k#'] = #;",
    "session_commit();",
    "session_commit(); echo 'text #';",
    "session_commit(); note(start());",
    "session_commit(); echo 'text #'; flush();",
    "header('Content-Type: text/plain');",
    "$_SESSION['user'] = 'user#';",
    "unset($_SESSION['user']);",
    "$_SESSION['user'] = [#];",
    "$_SESSION['pad'] = str_repeat('x', #000);",
    "header('Vary: ' . ['Cookie', 'Accept', '*', 'cookie, Accept'][#]);",
    "header('Status: 30# Moved');",
    "header('Content-Disposition: attachment');",
    "header_remove('Cache-Control');",
    "note([handstamp_user(), session_csrf_status(), count(handstamp_sessions())]);",
    "try { handstamp_login('user#'); } catch (Error $error) { note($error->getMessage()); }",
    "try { handstamp_renew(); } catch (Error $error) { note($error->getMessage()); }",
    "try { handstamp_logout(); } catch (Error $error) { note($error->getMessage()); }",
    "function_exists('fastcgi_finish_request') && fastcgi_finish_request() && session_abort();",
];

const SETTINGS: [&str; 4] = [
    "",
    "ini_set('handstamp.csrf_policy', 'token');",
    "ini_set('handstamp.csrf_keep_field', '1');",
    "ini_set('session.cookie_lifetime', '9000');",
];

fn script(random: &mut Rng) -> String {
    let mut script = String::from(
        ["start();", "start();", "start(['read_and_close' => true]);"][random.usize(..3)],
    );
    for _ in 0..random.usize(..4) {
        let statement = match random.u8(..3) {
            0 => STATEMENTS[random.usize(..STATEMENTS.len())].1,
            _ => OURS[random.usize(..OURS.len())],
        };
        script.extend(
            statement
                .chars()
                .map(|c| if c == '#' { random.digit(4) } else { c }),
        );
    }
    script
}

/// The reply with all its headers, where each secret is a number that tells it from the earlier ones.
fn seen(reply: &Reply, secrets: &mut Vec<String>) -> String {
    let timeless = |(name, _): &(&axum::http::HeaderName, _)| {
        !["date", "last-modified"].contains(&name.as_str())
    };
    let mut text = format!("{} {}", reply.status, reply.text);
    for (name, value) in reply.headers.iter().filter(timeless) {
        let is_timeless = |part: &&str| {
            !["expires=", "max-age="]
                .iter()
                .any(|it| part.to_lowercase().starts_with(it))
        };
        let parts = value.to_str().unwrap().split("; ").filter(is_timeless);
        text += &format!("\n{name}: {}", parts.collect::<Vec<_>>().join("; "));
    }
    let is_in_word = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    let numbered = |piece: &str| {
        let word = piece.trim_end_matches(|c| !is_in_word(c));
        if word.len() < 26 {
            return piece.to_owned();
        }
        secrets.extend((!secrets.iter().any(|known| known == word)).then(|| word.to_owned()));
        piece.replace(
            word,
            &format!("<{:?}>", secrets.iter().position(|known| known == word)),
        )
    };
    text.split_inclusive(|c| !is_in_word(c))
        .map(numbered)
        .collect()
}

async fn random_requests_get_the_same_on_both_ways(sapi: Sapi) {
    let seeds = std::env::var("SEEDS").map_or(200, |count| count.parse().unwrap());
    for user_key in ["", "handstamp.user_key=user"] {
        let lines = [
            user_key,
            "session.gc_probability=0",
            "handstamp.max_session_size=2500",
        ];
        let servers = ["told", "long"]
            .map(|way| serve_under(sapi, &lines, &[("HANDSTAMP_WAY", way), ("WORKERS", "1")]));
        let mut count = 0;
        for seed in 0..seeds {
            let random = &mut Rng::with_seed(seed);
            let start = [
                HANDLERS[random.usize(..HANDLERS.len())],
                SETTINGS[random.usize(..SETTINGS.len())],
            ]
            .join(" ");
            let mut visitors = servers
                .each_ref()
                .map(|(_, browser)| (browser.firefox(), Vec::new()));
            let mut story = format!("seed {seed}, {user_key} {start}");
            for _ in 0..10 {
                let (script, sender, line) = (
                    script(random),
                    random.u8(..12),
                    ["GET /", "POST /"][random.usize(..2)],
                );
                story += &format!("\nsender {sender}, {line} {script}");
                let mut replies = Vec::new();
                for (browser, secrets) in &mut visitors {
                    let mut from: Browser = match sender {
                        0 => browser.old(),
                        1 => browser.with("sec-fetch-site", "cross-site"),
                        2 => browser.passenger(),
                        _ => browser.clone(),
                    };
                    let reply = from
                        .php_at(line, &format!("{HELPERS} {start} {script}"))
                        .await;
                    browser.receive(&reply);
                    replies.push(seen(&reply, secrets));
                }
                assert_eq!(replies[0], replies[1], "{story}");
                count += 1;
            }
        }
        let short = servers
            .each_ref()
            .map(|(server, _)| server.log().matches("Handstamp: the short way").count());
        assert!(
            short[0] > count / 10 && short[1] == 0,
            "{short:?} of {count}"
        );
    }
}

#[tokio::test]
async fn a_script_that_changes_apaches_variables_keeps_its_request() {
    let (_server, mut user) = serve_under(Sapi::Apache, &[], &[("WORKERS", "1")]);
    for count in 1..=8 {
        let script = format!("{COUNT} apache_setenv('REQUEST_METHOD', 'POST'); handstamp_user();");
        user.jar = {
            let mut old = user.old();
            assert_eq!(old.php(&script).await, count.to_string());
            old.jar
        };
    }
    // The subrequest runs the same script, as a GET.
    let script = "if (defined('INSIDE')) { handstamp_user(); return; } define('INSIDE', 1);
        session_start(); session_commit(); virtual('/index.php'); echo session_csrf_status();";
    for _ in 0..8 {
        assert_eq!(user.firefox().php_at("POST /", script).await.text, "1");
    }
}

#[tokio::test]
async fn a_renewal_that_is_due_is_sent() {
    let lines = ["session.destroy_ttl=0.1", "session.regenerate_id=0.3"];
    let (_server, user) = serve_under(Sapi::Fpm, &lines, &[("WORKERS", "1")]);
    let mut user = user.firefox();
    user.php(COUNT).await;
    let first = user.id().to_owned();
    user.php(COUNT).await;
    pause(400).await;
    user.php(COUNT).await;
    assert_ne!(user.id(), first);
}
