//! A login or a logout that the app makes after it has flushed its output.

use super::guard_harness::{App, BIND, ON, on_both_protocols};
use crate::support::{device::Device, pause};

const FLUSH: &str = "echo '<form method=post>'; while (ob_get_level()) ob_end_flush(); flush();";
const LATE: &str = "PHPSESSID-hs-next";

on_both_protocols!(
    only_the_browser_that_logged_in_gets_the_account,
    a_cap_and_a_revocation_hold,
    its_forms_work_and_it_is_offered_a_binding,
    a_reply_that_cannot_log_in_late_has_no_cookie_for_that,
);

fn late(statements: &str) -> String {
    format!("{FLUSH} {statements}")
}

async fn only_the_browser_that_logged_in_gets_the_account(app: App) {
    let (_server, mut planter) = app.serve(&[ON, "session.destroy_ttl=1"]);
    planter.in_session(&late("$_SESSION['n'] = 1;")).await;
    let mut ann = planter.clone();
    ann.in_session(&late("$_SESSION['user'] = 'ann';")).await;
    assert_eq!(planter.clone().app_user().await, "-");
    pause(1100).await;
    assert_eq!(planter.app_user().await, "-");
    for _ in 0..2 {
        assert_eq!(
            ann.clone().app_user().await,
            "ann",
            "each tab gets the session"
        );
    }
    assert_eq!(
        ann.in_session("echo $_SESSION['n'], handstamp_user();")
            .await,
        "1ann"
    );
    assert!(ann.jar[LATE].starts_with(&ann.jar["PHPSESSID-hs"]));

    let mut copy = ann.clone();
    ann.in_session(&late("unset($_SESSION['user']);")).await;
    assert_eq!(copy.app_user().await, "-");
    assert_eq!(
        ann.in_session("echo $_SESSION['n'], handstamp_user();")
            .await,
        "1"
    );
    assert!(!app.command("incidents list").contains("ann"));
}

async fn a_cap_and_a_revocation_hold(app: App) {
    let cap = "handstamp.max_sessions_per_user=1\nhandstamp.at_cap=refuse_newest";
    let (server, visitor) = app.serve(&[ON, cap]);
    let [mut first, mut second] = [visitor.clone(), visitor.clone()];
    for browser in [&mut first, &mut second] {
        browser
            .in_session(&late("$_SESSION['user'] = 'ann';"))
            .await;
    }
    server.logs("too many devices").await;
    assert_eq!(second.app_user().await, "-");
    assert_eq!(first.clone().app_user().await, "ann");
    app.command("sessions revoke --user ann");
    assert_eq!(first.app_user().await, "-");
}

async fn its_forms_work_and_it_is_offered_a_binding(app: App) {
    let (_server, visitor) = app.serve(&[ON, BIND, "handstamp.csrf_policy=token"]);
    let mut ann = visitor.clone();
    let script = format!("session_start(); {}", late("$_SESSION['user'] = 'ann';"));
    let page = ann.php_at("GET /", &script).await;
    let poster = ann.with("x-script", "session_start(); echo $_SESSION['user'];");
    let reply = poster
        .submit("POST /", &format!("SESSCSRF={}", page.token()))
        .await;
    assert_eq!(reply.text, "ann");
    ann.receive(&reply);
    ann.receive(&Device::new().register(&visitor, &reply).await);
    ann.in_session("handstamp_require_device_bound();").await;
}

async fn a_reply_that_cannot_log_in_late_has_no_cookie_for_that(app: App) {
    let (server, mut ann) = app.serve(&[ON]);
    let public = "header('Cache-Control: public');";
    for statements in [
        "echo 'all at once';",
        &format!("session_commit(); {FLUSH}"),
        &format!("{public} {FLUSH} $_SESSION['user'] = 'ann';"),
    ] {
        ann.in_session(statements).await;
        assert!(!ann.jar.contains_key(LATE), "{statements}");
    }
    server.logs("the reply has been sent").await;
    assert_eq!(ann.app_user().await, "-");
    let again = "session_commit(); ini_set('session.use_cookies', 0); session_cache_limiter('');";
    ann.in_session(&format!(
        "{again} {FLUSH} session_start(); $_SESSION['user'] = 'ann';"
    ))
    .await;
    assert_eq!(ann.app_user().await, "ann");

    ann.in_session("handstamp_remember();").await;
    ann.in_session(&format!("{public} {FLUSH} unset($_SESSION['user']);"))
        .await;
    assert_eq!(
        ann.restarted().in_session("echo handstamp_user();").await,
        ""
    );
}
