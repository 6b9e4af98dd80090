//! Handstamp's cookie follows PHP's session cookie in lifetime, scope and removal.

use super::harness::{COUNT, SHOW, serve, serve_under};
use crate::support::{Sapi, pause};

on_each_sapi!(ours_lasts_as_long_as_phps, ours_is_removed_with_phps);

async fn ours_lasts_as_long_as_phps(sapi: Sapi) {
    let (_server, visitor) = serve_under(sapi, &["session.regenerate_id=1"], &[]);
    let longer = "setcookie(session_name(), session_id(), time() + 86400, '/');";
    for remember in [
        &format!("session_start(); {longer}"),
        &format!("session_start(); session_commit(); {longer}"),
        &format!("session_start(['read_and_close' => true]); {longer}"),
        "session_start(); header('Set-Cookie: PHPSESSID=' . session_id() . '; Max-Age=86400; Path=/');",
        "session_set_cookie_params(86400); session_start(); session_regenerate_id(true);",
    ] {
        let mut user = visitor.clone();
        user.php(COUNT).await;
        user.php(remember).await;
        user.close();
        assert_eq!(user.php(COUNT).await, "2", "{remember}");
        let id = user.id().to_owned();
        pause(1100).await;
        user.php(COUNT).await;
        assert_ne!(user.id(), id);
        user.close();
        assert_eq!(user.php(COUNT).await, "4", "after a renewal: {remember}");
        user.php("session_start(); setcookie(session_name(), session_id(), 0, '/');")
            .await;
        user.close();
        assert!(user.jar.is_empty(), "{remember}");
    }
}

async fn ours_is_removed_with_phps(sapi: Sapi) {
    let (_server, visitor) = serve_under(sapi, &[], &[]);
    for (script, expected) in [
        ("session_start(); header_remove('set-cookie');", vec![]),
        ("session_start(); header_remove();", vec![]),
        ("session_start(); header('Set-Cookie: own=1');", vec!["own"]),
        (
            "header_remove(); session_start();",
            vec!["PHPSESSID", "PHPSESSID-hs"],
        ),
        (
            "session_start(); header_remove('Set-Cookie'); setcookie(session_name(), session_id());",
            vec!["PHPSESSID", "PHPSESSID-hs"],
        ),
    ] {
        let mut browser = visitor.clone();
        browser.php(script).await;
        assert_eq!(browser.jar.keys().collect::<Vec<_>>(), expected, "{script}");
    }
}

#[tokio::test]
async fn a_sign_on_by_post_logs_in_only_on_its_own_paths() {
    let (server, mut user) = serve(&["handstamp.sso_paths=/acs", "handstamp.csrf_exempt=/paid"]);
    user.php(COUNT).await;
    let from_afar = user.stranger().with("sec-fetch-site", "cross-site");
    let answer = from_afar.with("x-script", "session_start(); $_SESSION['blob'] = 'ann';");
    for (path, status, shown) in [
        ("/other", 403, r#"{"n":1}"#),
        ("/paid", 200, r#"{"n":1}"#),
        ("/acs", 200, r#"{"blob":"ann"}"#),
    ] {
        let reply = answer.send(&format!("POST {path}")).await;
        user.receive(&reply);
        assert_eq!((reply.status, &user.php(SHOW).await[..]), (status, shown));
    }
    server.logs("handstamp.sso_paths").await;
}

#[tokio::test]
async fn the_last_start_of_a_request_sets_the_scope() {
    let (_server, visitor) = serve(&[]);
    let scope = "session_set_cookie_params(['secure' => true, 'domain' => 'app.example']);";
    for before in [
        "session_start(); session_destroy();",
        "session_start(); session_commit();",
        "handstamp_user();",
    ] {
        let mut user = visitor.clone();
        let reply = user
            .php_at("GET /", &format!("{before} {scope} {COUNT}"))
            .await;
        let ours = reply.cookies().pop().unwrap();
        assert!(
            ours.starts_with("__Secure-") && ours.contains("Domain=app.example"),
            "{ours}"
        );
        assert_eq!(user.php(&format!("{scope} {COUNT}")).await, "2", "{before}");
    }
}
