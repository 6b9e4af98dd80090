//! CSRF protection for PHP scripts.

use super::harness::{COUNT, SHOW, serve, serve_with};

#[tokio::test]
async fn csrf_settings_and_functions() {
    let (_server, mut user) = serve(&[
        "handstamp.csrf_exempt=/hooks/*",
        "handstamp.csrf_trusted_origins=https://admin.example",
    ]);
    let form = "session_start(['csrf_domains' => 'shop.example']); $page = '<form method=post action=//shop.example></form>';
        header('Content-Length: ' . strlen($page)); echo $page;";
    let page = user.old().php_at("GET /", form).await;
    user.receive(&page);
    assert_eq!(page.header("content-length"), page.text.len().to_string());
    let streamed = user
        .old()
        .php_at(
            "GET /",
            "session_start(); echo '<form meth'; flush(); echo 'od=post>';",
        )
        .await;
    let status = "echo session_csrf_status(), session_csrf_validate(), session_csrf_validate(SESSION_CSRF_GET);";
    let old = user
        .old()
        .with("x-script", format!("session_start(); {status}"));
    assert_eq!(
        old.submit("POST /", &format!("SESSCSRF={}", streamed.token()))
            .await
            .text,
        "110"
    );
    assert_eq!(
        old.submit("PUT /", &format!("SESSCSRF={}", page.token()))
            .await
            .text,
        "110"
    );
    let mut forger = user.with("sec-fetch-site", "cross-site");
    for (line, options, expected) in [
        ("POST /", "", None),
        ("POST /hooks/pay", "", Some("200")),
        ("POST /", "'csrf_protection' => 0", Some("200")),
        ("POST /", "'csrf_error' => E_WARNING", Some("000")),
        ("GET /", "'csrf_protection' => 3", None),
    ] {
        let reply = forger
            .php_at(line, &format!("session_start([{options}]); {status}"))
            .await;
        assert_eq!(
            Some(&reply.text[..]).filter(|_| reply.status != 403),
            expected,
            "{line} {options}"
        );
    }
    assert_eq!(
        forger
            .with("origin", "https://admin.example")
            .php_at("POST /", COUNT)
            .await
            .text,
        "1"
    );
    let link = user
        .php("session_start(); echo handstamp_token(SESSION_CSRF_GET);")
        .await;
    let reply = user
        .php_at(
            &format!("GET /?SESSCSRF={link}"),
            &format!("session_start(['csrf_protection' => 2]); {status}"),
        )
        .await;
    assert_eq!(reply.text, "101");
}

#[tokio::test]
async fn auto_start_is_protected_too() {
    let (server, mut user) = serve_with(&["session.auto_start=1"], &[("WORKERS", "1")]);
    let script = "echo getmypid(), ' ', $_SESSION['n'] = ($_SESSION['n'] ?? 0) + 1;";
    let first = user.php(script).await;
    let refusal = user
        .with("sec-fetch-site", "cross-site")
        .php_at("POST /", "error_log('the script ran');")
        .await;
    assert_eq!(
        (refusal.status, user.php(script).await),
        (403, first.replace(" 1", " 2"))
    );
    assert!(!server.log().contains("the script ran"));
}

#[tokio::test]
async fn an_earlier_start_or_an_error_handler_does_not_weaken_the_check() {
    let (_server, mut user) = serve(&["session.upload_progress.enabled=1"]);
    user.php(COUNT).await;
    let mut forger = user.with("sec-fetch-site", "cross-site");
    let twice =
        "session_start(['read_and_close' => true]); session_start(['csrf_protection' => 3]);";
    assert_eq!(forger.php_at("GET /", twice).await.status, 403);
    let wipe = "set_error_handler(function () { $_SESSION['seen'] = 1; session_commit(); }); session_start(['csrf_error' => E_WARNING]);";
    forger.php_at("POST /", wipe).await;
    assert_eq!(user.php(SHOW).await, r#"{"n":1,"seen":1}"#);

    let token = user.php("echo handstamp_token();").await;
    let strict = user.with(
        "x-script",
        "ini_set('handstamp.csrf_policy', 'token'); session_start();",
    );
    for (field, status) in [("other", 403), ("SESSCSRF", 200)] {
        let part = |rest: &str| format!("--b\r\nContent-Disposition: form-data; name={rest}\r\n");
        let parts = [
            "PHP_SESSION_UPLOAD_PROGRESS\r\n\r\n1",
            "f; filename=f\r\n\r\nx",
            &format!("{field}\r\n\r\n{token}"),
        ];
        let upload = strict.with("content-type", "multipart/form-data; boundary=b");
        assert_eq!(
            upload
                .send_with("POST /", parts.map(part).concat() + "--b--\r\n")
                .await
                .status,
            status
        );
    }
}

#[tokio::test]
async fn with_both_kinds_the_method_chooses_the_token() {
    let (_server, mut user) = serve(&[]);
    let token = user.php("session_start(); echo handstamp_token();").await;
    let both = "session_start(); echo session_csrf_validate(SESSION_CSRF_GET | SESSION_CSRF_POST);";
    for (line, status) in [("POST /", "1"), ("GET /", "0")] {
        assert_eq!(
            user.with("sesscsrf", &token).php_at(line, both).await.text,
            status
        );
    }
}

#[tokio::test]
async fn no_path_climbs_out_of_an_exempt_prefix() {
    let (_server, mut user) = serve(&["handstamp.csrf_exempt=/hooks/*"]);
    user.php(COUNT).await;
    let mut forged = user.with("sec-fetch-site", "cross-site");
    for (path, status) in [
        ("/hooks/a%5Cb%5Cc%2F..%2F..%2Findex.php", 403),
        ("/hooks/a", 200),
    ] {
        let reply = forged.php_at(&format!("POST {path}"), COUNT).await;
        assert_eq!(reply.status, status, "{path}");
    }
}

#[tokio::test]
async fn a_target_that_the_client_chose_gets_no_token() {
    let (_server, visitor) = serve(&["session.csrf_protection=3", "handstamp.csrf_exempt=/enter"]);
    let log_in = "session_start(); unset($_SESSION['next']); session_regenerate_id(); header('Location: /delete');";
    for (query, form, stored, has_token) in [
        ("", "name=ann", "/home", true),
        ("?next=/delete", "", "/home", false),
        ("", "name=ann&next=/delete", "/home", false),
        ("", "", "/delete", false),
    ] {
        let mut user = visitor.clone();
        let note = format!("session_start(); $_SESSION['next'] = '{stored}';");
        user.php_at("GET /enter", &note).await;
        let login = user.with("x-script", log_in);
        let reply = login.submit(&format!("POST /{query}"), form).await;
        assert_eq!(reply.status, 302);
        let target = reply.header("location");
        assert_eq!(
            target.contains("SESSCSRF"),
            has_token,
            "{query} {form} {stored}"
        );
    }
}
