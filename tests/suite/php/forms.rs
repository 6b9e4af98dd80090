//! The CSRF field in PHP forms: when it is hidden from the script, when it stays, and how it is validated.

use super::harness::{serve, serve_under};
use crate::support::Sapi;

on_each_sapi!(the_rewriters_field_never_reaches_a_script);

const PAGE: &str = "session_start(); echo '<form method=post></form>';";

async fn the_rewriters_field_never_reaches_a_script(sapi: Sapi) {
    let (_server, mut user) = serve_under(sapi, &["request_order=GP"], &[]);
    assert_eq!(user.php(PAGE).await, "<form method=post></form>");
    let mut old = user.old();
    let token = old.php_at("GET /", PAGE).await.token().to_owned();
    // The script reads its input before it starts a session, as a framework does.
    let look = old.with(
        "x-script",
        "$seen = [$_POST, $_REQUEST, filter_input(INPUT_POST, 'SESSCSRF'), file_get_contents('php://input'),
            $_SERVER['CONTENT_LENGTH'], array_change_key_case(getallheaders())['content-length'], array_keys($_FILES)];
        session_start(); echo json_encode($seen), session_csrf_validate();".replace('\n', " "),
    );
    for form in [
        "SESSCSRF=T&a=1&b=2",
        "a=1&SESSCSRF=T&b=2",
        "a=1&b=2&SESSCSRF=T",
    ] {
        let form = form.replace('T', &token);
        assert_eq!(
            look.submit("POST /", &form).await.text,
            r#"[{"a":"1","b":"2"},{"a":"1","b":"2"},null,"a=1&b=2","7","7",[]]1"#
        );
        assert_eq!(
            look.submit("PUT /", &form).await.text,
            r#"[[],[],null,"a=1&b=2","7","7",[]]1"#
        );
    }
    let part = |rest: &str| format!("--b\r\nContent-Disposition: form-data; name={rest}\r\n");
    let own = part("a\r\n\r\n1")
        + &part(&format!("f; filename=f\r\n\r\n{}", "x".repeat(100_000)))
        + "--b--\r\n";
    let upload = look.with("content-type", "multipart/form-data; boundary=b");
    let body = part(&format!("SESSCSRF\r\n\r\n{token}")) + &own;
    assert_eq!(
        upload.send_with("POST /", body).await.text,
        format!(
            r#"[{{"a":"1"}},{{"a":"1"}},null,"","{0}","{0}",["f"]]1"#,
            own.len()
        )
    );
    assert_eq!(look.submit("POST /", "a=1").await.status, 403);
}

#[tokio::test]
async fn a_token_stays_where_the_app_may_want_it() {
    let (_server, mut user) = serve(&[]);
    let keys = "echo implode(',', array_keys($_POST));";
    let own = user.php("session_start(); echo handstamp_token();").await;
    let plain = user
        .old()
        .with("x-script", format!("session_start(); {keys}"));
    assert_eq!(
        plain
            .submit("POST /", &format!("SESSCSRF={own}"))
            .await
            .text,
        "SESSCSRF"
    );
    for (name, value) in [
        ("handstamp.csrf_keep_field", "1"),
        ("handstamp.csrf_meta_tag", "1"),
        ("handstamp.csrf_policy", "token"),
        ("session.csrf_protection", "3"),
        ("session.csrf_error", "0"),
    ] {
        let setting = format!("ini_set('{name}', '{value}');");
        let get = user.php("echo handstamp_token(SESSION_CSRF_GET);").await;
        let page = user
            .php_at(
                &format!("GET /?SESSCSRF={get}"),
                &format!("{setting} {PAGE}"),
            )
            .await;
        let poster = user.with("x-script", format!("{setting} session_start(); {keys}"));
        let reply = poster
            .submit("POST /", &format!("SESSCSRF={}&a=1", page.token()))
            .await;
        assert_eq!(reply.text, "SESSCSRF,a", "{name}");
    }
}

#[tokio::test]
async fn validating_passes_what_the_browser_vouches_for() {
    let (_server, user) = serve(&["session.csrf_protection=0"]);
    let script = "session_start(); echo session_csrf_validate();";
    let strict = format!("ini_set('handstamp.csrf_policy', 'token'); {script}");
    for (site, line, script, form, status) in [
        ("same-origin", "POST /", script, "", "1"),
        ("same-origin", "POST /", script, "SESSCSRF=wrong", "0"),
        ("same-origin", "POST /", &strict, "", "0"),
        ("same-origin", "GET /", script, "", "0"),
        ("same-site", "POST /", script, "", "0"),
        ("none", "POST /", script, "", "0"),
        ("", "POST /", script, "", "0"),
    ] {
        let browser = user.with("sec-fetch-site", site).with("x-script", script);
        assert_eq!(
            browser.submit(line, form).await.text,
            status,
            "{site} {line} {form}"
        );
    }
}
