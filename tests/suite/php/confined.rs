//! What a script cannot get round: the CSRF check, `open_basedir`, and what the operator has fixed.

use std::fs;

use super::harness::{COUNT, SHOW, serve, serve_under, serve_with};
use crate::support::{Browser, Sapi, servers};

on_each_sapi!(
    upload_progress_is_no_way_round_the_check,
    a_script_cannot_loosen_what_is_fixed
);

async fn upload_progress_is_no_way_round_the_check(sapi: Sapi) {
    let lines = [
        "session.upload_progress.enabled=1",
        "session.upload_progress.cleanup=0",
    ];
    let (_server, mut user) = serve_under(sapi, &lines, &[]);
    let named = "session_name('APP'); session_id($_COOKIE['APP'] ?? session_create_id());";
    user.php(COUNT).await;
    let mut starts = vec![""];
    // Debian's PHP 8.2 lets no script change the session name while upload progress is on, but its 8.4 does.
    let rename = "try { session_name('APP'); } catch (Error $error) { echo $error->getMessage(); }";
    let refusal = user.php(rename).await;
    if refusal.is_empty() {
        user.php(&format!("{named} {COUNT}")).await;
        starts.push(named);
    } else {
        assert!(
            refusal.contains("when session.upload_progress.enabled is On"),
            "{refusal}"
        );
    }
    let part = |rest: &str| format!("--b\r\nContent-Disposition: form-data; name={rest}\r\n");
    let body = [
        "PHP_SESSION_UPLOAD_PROGRESS\r\n\r\n1",
        "f; filename=f\r\n\r\nx",
    ]
    .map(part)
    .concat()
        + "--b--\r\n";
    let upload = user.with("content-type", "multipart/form-data; boundary=b");
    let forger = upload.with("sec-fetch-site", "cross-site");
    for start in starts {
        let script = format!("{start} {COUNT}");
        let forged = forger
            .with("x-script", &script)
            .send_with("POST /", body.clone());
        assert_eq!(forged.await.status, 403);
        assert_eq!(user.php(&format!("{start} {SHOW}")).await, r#"{"n":1}"#);
    }
    let progress = "session_start(); echo $_SESSION['upload_progress_1']['files'][0]['name'];";
    let honest = upload.with("x-script", progress).send_with("POST /", body);
    assert_eq!(honest.await.text, "f");
}

#[tokio::test]
async fn each_session_is_checked_under_its_own_settings() {
    let (_server, mut user) = serve(&[]);
    let start = |name: &str, options: &str| {
        format!(
            "session_name('{name}'); session_id($_COOKIE['{name}'] ?? session_create_id()); \
            session_start([{options}]); session_commit();"
        )
    };
    let lax = start("PREFS", "'csrf_protection' => 0");
    let strict = start("APP", "'csrf_protection' => 1");
    let page = user
        .old()
        .php_at(
            "GET /",
            &format!("{lax} {strict} echo '<form method=post>';"),
        )
        .await;
    user.receive(&page);
    let mut forger = user.with("sec-fetch-site", "cross-site");
    for (script, status) in [
        (lax.clone(), 200),
        (format!("{lax} {strict}"), 403),
        (format!("{strict} {lax}"), 403),
        (
            format!("{lax} {}", start("PREFS", "'csrf_protection' => 1")),
            403,
        ),
        (
            format!(
                "{} {}",
                start("PREFS", "'csrf_error' => 0"),
                start("APP", "'csrf_error' => 1")
            ),
            403,
        ),
    ] {
        assert_eq!(
            forger.php_at("POST /", &script).await.status,
            status,
            "{script}"
        );
    }
    // One field serves both sessions of a page.
    let both = format!("{} {strict}", start("PREFS", "'csrf_protection' => 1"));
    let old = user.old().with(
        "x-script",
        format!("{both} echo count($_POST), '<form method=post>';"),
    );
    let field = format!("SESSCSRF={}", old.send("GET /").await.token());
    assert!(
        old.submit("POST /", &field)
            .await
            .text
            .starts_with("0<form")
    );
    assert_eq!(old.submit("POST /", "a=1").await.status, 403);
}

#[tokio::test]
async fn every_path_that_a_script_sets_obeys_open_basedir() {
    let folder = tempfile::tempdir().unwrap();
    let [inside, outside] = ["inside", "outside"].map(|name| folder.path().join(name));
    for place in [&inside, &outside] {
        fs::create_dir(place).unwrap();
    }
    std::os::unix::fs::symlink(&outside, inside.join("link")).unwrap();
    let (inside, away) = (inside.display(), outside.display());
    let limit = format!(
        "open_basedir={inside}:{}",
        crate::support::repository("tests/php").display()
    );
    let (server, visitor) = serve(&[&limit]);
    for path in [
        format!("sqlite:{away}/new/x.php"),
        format!("sqlite://{away}/new/x.php"),
        format!("sqlite:{inside}/../outside/new/x.php"),
        format!("sqlite:{inside}/link/new/x.php"),
        format!("sqlite:{inside}/%2e%2e/outside/new/x.php"),
        "sqlite:link/new/x.php".into(),
        format!("{away}"),
        format!("postgres://app@127.0.0.1:1/app?sslmode=verify-full&sslrootcert={away}/ca.pem"),
    ] {
        let subclass = format!(
            "session_set_save_handler(new class extends SessionHandler {{
                function open($path, $name): bool {{ return parent::open('{path}', $name); }} }});"
        );
        for script in [format!("session_save_path('{path}');"), subclass] {
            let script = format!("chdir('{inside}'); {script} {COUNT}");
            let reply = visitor.clone().php_at("GET /", &script).await;
            assert_ne!(reply.status, 503, "the store was tried: {script}");
            assert_eq!(fs::read_dir(&outside).unwrap().count(), 0, "{script}");
        }
    }
    // A script's own stream wrapper must not get to run in the middle of one of our calls.
    let wrapper = "class Own { public $context; function stream_open() { echo 'ran'; return false; } }
        stream_wrapper_unregister('php'); stream_wrapper_register('php', 'Own'); session_csrf_validate();";
    let poster = visitor.with("x-script", wrapper.replace('\n', " "));
    assert_eq!(poster.submit("POST /", "a=1").await.text, "");
    server.logs("ca.pem, which is outside open_basedir").await;
    let allowed = format!("session_save_path('sqlite:{inside}/own/app.db'); {COUNT}");
    assert_eq!(visitor.clone().php(&allowed).await, "1");
    assert!(folder.path().join("inside/own/app.db").exists());
}

#[tokio::test]
async fn a_relative_path_means_the_folder_in_which_it_was_set() {
    let folder = tempfile::tempdir().unwrap();
    let (_server, visitor) = serve_with(&[], &[("WORKERS", "1")]);
    for path in ["sessions", "sqlite:own/app.db"] {
        let in_app = |app: &str| {
            let home = folder.path().join(app);
            fs::create_dir_all(home.join("sessions")).unwrap();
            format!(
                "chdir('{}'); session_save_path('{path}'); chdir('/'); {COUNT}",
                home.display()
            )
        };
        let mut user = visitor.clone();
        user.php(&in_app("shop")).await;
        for (app, count) in [("blog", "1"), ("shop", "2"), ("blog", "2"), ("shop", "3")] {
            assert_eq!(user.php(&in_app(app)).await, count, "{path} {app}");
        }
    }
    assert!(folder.path().join("blog/own/app.db").exists());
}

async fn a_script_cannot_loosen_what_is_fixed(sapi: Sapi) {
    let fixed = [
        ("FPM_LINE", "php_admin_value[session.csrf_protection] = 1"),
        ("APACHE_LINE", "php_admin_value session.csrf_protection 1"),
    ];
    let (server, mut user) = serve_under(sapi, &[], &fixed);
    user.php(COUNT).await;
    let mut forger = user
        .with("sec-fetch-site", "cross-site")
        .with("origin", "https://evil.example");
    for (name, value) in [
        ("session.csrf_protection", "0"),
        ("session.csrf_error", "0"),
        ("handstamp.csrf_exempt", "/*"),
        ("handstamp.sso_paths", "/*"),
        ("handstamp.csrf_trusted_origins", "https://evil.example"),
        ("handstamp.origin", "https://evil.example"),
    ] {
        let reply = forger
            .php_at("POST /", &format!("ini_set('{name}', '{value}'); {COUNT}"))
            .await;
        assert_eq!(reply.status, 403, "{name}");
    }
    server.logs("it would loosen session.csrf_protection").await;
    let tighter = "var_export(ini_set('handstamp.csrf_policy', 'token'));";
    assert_eq!(user.php(tighter).await, "'origin'");
}

#[tokio::test]
async fn an_htaccess_cannot_loosen_it_either() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(
        folder.path().join("index.php"),
        format!("<?php {COUNT} echo session_name();"),
    )
    .unwrap();
    let lines = "php_value handstamp.csrf_exempt /*\nphp_value session.name OWN\n";
    fs::write(folder.path().join(".htaccess"), lines).unwrap();
    for (line, status) in [
        ("", 200),
        (
            "<Location />\nphp_admin_value session.csrf_protection 1\n</Location>",
            403,
        ),
    ] {
        let server = servers::php_under(Sapi::Apache, folder.path(), &[], &[("APACHE_LINE", line)]);
        let mut user = Browser::at(server.port);
        assert_eq!(user.ok("GET /").await, "1OWN");
        assert_eq!(
            user.with("sec-fetch-site", "cross-site")
                .send("POST /")
                .await
                .status,
            status
        );
    }
}
