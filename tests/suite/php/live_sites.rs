//! Situations from real sites that run PHP.

use std::{fs, io::Read, process::Command};

use axum::body::{Body, to_bytes};

use super::{
    guard_harness::{App, ON, on_both_protocols},
    harness::{COUNT, SHOW, command_line, serve, serve_with},
};
use crate::support::{Browser, HOLDING, Reply, extension, handstamp, pause, run};

on_both_protocols!(
    ours_goes_wherever_phps_goes,
    a_missing_cookie_is_named_in_the_log,
    a_new_cookie_domain_logs_nobody_out
);

const RENEWS: &str = "session.regenerate_id=1";

/// The last line that sets our cookie.
fn ours(reply: &Reply) -> String {
    let line = reply
        .cookies()
        .into_iter()
        .rfind(|line| line.contains("-hs=") && !line.contains("Max-Age=0"));
    line.unwrap_or_else(|| panic!("{reply:?}")).into()
}

async fn ours_goes_wherever_phps_goes(app: App) {
    let (server, visitor) = app.serve(&[ON, RENEWS, "session.cookie_path=/shop/"]);
    let visitor = visitor.with("x-forwarded-proto", "https");
    let header = |attributes: &str| {
        format!("header('Set-Cookie: PHPSESSID=' . session_id() . '; {attributes}', false);")
    };
    let cases = [
        (
            "setcookie(session_name(), session_id(), ['samesite' => 'None', 'secure' => true]);"
                .into(),
            "SameSite=None",
        ),
        (
            format!(
                "session_commit(); {}",
                header("path=/shop/;samesite=none;secure")
            ),
            "SameSite=None",
        ),
        (
            header("SAMESITE = NONE ; Secure; Partitioned"),
            "Partitioned",
        ),
        (
            "setcookie(session_name(), session_id(), 0, '/', '.app.example');".into(),
            "Path=/; Domain=app.example",
        ),
    ];
    let mut users = Vec::new();
    for (statements, attribute) in &cases {
        let mut user = visitor.as_user("ann").await;
        let reply = user
            .php_at("GET /", &format!("session_start(); {statements}"))
            .await;
        assert!(ours(&reply).contains(attribute), "{statements}: {reply:?}");
        users.push(user);
    }
    pause(1100).await;
    for (user, (statements, attribute)) in users.iter_mut().zip(&cases) {
        let renewal = user.php_at("GET /", SHOW).await;
        assert!(
            renewal.text.contains("ann") && ours(&renewal).contains(attribute),
            "{statements}: {renewal:?}"
        );
    }
    let back = users[0]
        .php_at(
            "GET /",
            "session_start(); setcookie(session_name(), session_id(), ['samesite' => 'Lax']);",
        )
        .await;
    assert!(ours(&back).contains("SameSite=Lax"));
    let logout = users[3]
        .php_at("GET /", "session_start(); session_destroy();")
        .await;
    assert!(
        logout
            .cookies()
            .iter()
            .any(|line| line.contains("-hs=;") && line.contains("Domain=app.example")),
        "{logout:?}"
    );

    let host_wide = format!(
        "session_set_cookie_params(0, '/'); session_start(); {}",
        cases[3].0
    );
    visitor.clone().php(&host_wide).await;
    server.logs("set session.cookie_domain").await;
}

async fn a_missing_cookie_is_named_in_the_log(app: App) {
    let (server, visitor) = app.serve(&[ON, "handstamp.csrf_exempt=/paid"]);
    let ann = visitor.as_user("ann").await;
    visitor.with_only(&"a".repeat(32)).app_user().await;
    assert_eq!(ann.with_only(ann.php_id()).app_user().await, "-");
    server.logs("cookie=\"PHPSESSID-hs\"").await;
    assert!(!server.log().contains("cookie_samesite"));
    // Firefox sends a cookie that has no SameSite with a bank's form, and Chrome does not.
    for (index, bank) in [ann.with_only(ann.php_id()), ann.stranger()]
        .iter()
        .enumerate()
    {
        let bank = bank
            .with("sec-fetch-site", "cross-site")
            .with("origin", format!("https://bank{index}.example"));
        assert_eq!(bank.clone().php_at("POST /paid", SHOW).await.text, "[]");
        server.logs(&format!("bank{index}")).await;
        let log = server.log();
        assert!(
            log.lines()
                .any(|line| line.contains(&format!("bank{index}"))
                    && line.contains("cookie_samesite")),
            "{log}"
        );
    }
    assert!(
        !["::", "Some("]
            .iter()
            .any(|rust| server.log().contains(rust))
    );
}

async fn a_new_cookie_domain_logs_nobody_out(app: App) {
    let (_before, visitor) = app.serve(&[ON]);
    let mut ann = visitor
        .with("x-forwarded-proto", "https")
        .as_user("ann")
        .await;
    ann.in_session("handstamp_remember();").await;
    let (server, _) = app.serve(&[ON, RENEWS, "session.cookie_domain=app.example"]);
    let mut ann = ann.via(server.port);
    for _ in 0..12 {
        assert_eq!(ann.app_user().await, "ann");
        pause(200).await;
    }
    let names = |browser: &Browser| browser.jar.keys().cloned().collect::<Vec<_>>();
    assert_eq!(
        names(&ann),
        [
            "PHPSESSID",
            "__Host-PHPSESSID-hs-remember",
            "__Secure-PHPSESSID-hs"
        ]
    );
    ann.restart();
    assert_eq!(ann.in_session("echo handstamp_user();").await, "ann");
    assert_eq!(
        names(&ann),
        [
            "PHPSESSID",
            "__Secure-PHPSESSID-hs",
            "__Secure-PHPSESSID-hs-remember"
        ]
    );
    assert_eq!(app.command("incidents list"), "No incidents.\n");
}

#[tokio::test]
async fn a_page_that_php_has_compressed_gets_its_tokens() {
    let (_server, visitor) = serve(&[]);
    let form = "echo '<head></head><form method=post></form>';";
    for (coding, script) in [
        ("gzip", format!("ob_start('ob_gzhandler'); session_start(); {form}")),
        ("deflate", format!("ob_start('ob_gzhandler'); session_start(); {form}")),
        ("gzip", format!("ini_set('zlib.output_compression', 1); session_start(); {form}")),
        ("gzip", format!("ob_start('ob_gzhandler'); session_start(); echo ' '; ob_flush(); flush(); {form}")),
        ("gzip", format!("ob_start('ob_gzhandler'); session_start(); {form} echo bin2hex(random_bytes(2 << 20));")),
        ("gzip", format!("session_start(); ob_start(); {form} $page = gzencode(ob_get_clean());
            header('Content-Encoding: gzip'); header('Content-Length: ' . strlen($page)); echo $page;")),
    ] {
        let script = format!("header('Referrer-Policy: no-referrer'); {script}").replace('\n', " ");
        let mut user = visitor.old().with("accept-encoding", coding);
        let (head, body) = user.with("x-script", &script).open("GET /", Body::empty()).await.unwrap().into_parts();
        let (packed, mut text) = (to_bytes(body, usize::MAX).await.unwrap(), String::new());
        match head.headers["content-encoding"].to_str().unwrap() {
            "gzip" => flate2::read::GzDecoder::new(&packed[..]).read_to_string(&mut text),
            _ => flate2::read::ZlibDecoder::new(&packed[..]).read_to_string(&mut text),
        }
        .unwrap();
        assert!(text.contains(r#"<head><meta name="referrer" content="same-origin">"#) && text.contains("</form>"), "{script}");
        let page = Reply { status: 200, headers: head.headers, text };
        user.receive(&page);
        let user = user.with("origin", "null").with("x-script", SHOW);
        assert_eq!(user.submit("POST /", &format!("SESSCSRF={}", page.token())).await.status, 200, "{script}");
        assert_eq!(user.submit("POST /", "").await.status, 403);
    }
}

#[tokio::test]
async fn any_value_that_php_accepts_for_its_own_settings_works() {
    let (_server, visitor) = serve(&["session.cookie_lifetime = 7200 # two hours"]);
    let reply = visitor.clone().php_at("GET /", COUNT).await;
    assert!(ours(&reply).contains("Max-Age=7200"), "{reply:?}");
    for (name, value) in [
        ("cookie_lifetime", "2h"),
        ("cookie_lifetime", "0x1000"),
        ("gc_maxlifetime", "1440 # 24 minutes"),
        ("gc_maxlifetime", "0"),
        ("gc_maxlifetime", "-1"),
        ("gc_maxlifetime", "never"),
        ("cookie_path", "/; SameSite=Lax"),
        ("cookie_path", ""),
        ("cookie_domain", "localhost:8080"),
        ("cookie_domain", "."),
        ("cookie_samesite", "Lax; HttpOnly"),
        ("cookie_secure", "auto"),
        ("trans_sid_tags", "a=href,input=src,fakeentry,1=2"),
        ("trans_sid_hosts", "*.example,http://a"),
        ("name", "my$app"),
    ] {
        let set = format!(
            "@ini_set('session.use_only_cookies', 0); @ini_set('session.use_trans_sid', 1); @ini_set('session.{name}', '{value}');"
        );
        let mut user = visitor.clone();
        user.php(&format!("{set} {COUNT}")).await;
        pause(5).await;
        assert_eq!(
            user.php(&format!("{set} {COUNT}")).await,
            "2",
            "{name}={value}"
        );
    }
}

#[tokio::test]
async fn a_page_waits_for_a_script_that_sends_a_file() {
    let (server, mut user) = serve(&[]);
    user.php(COUNT).await;
    let download = user.with(
        "x-script",
        format!(
            "session_start(); echo 'start'; flush(); {HOLDING} sleep(12); $_SESSION['n'] = 10;"
        ),
    );
    let download = server.holds(download.send("GET /")).await;
    assert_eq!(user.php(COUNT).await, "11");
    assert_eq!(download.await.unwrap().status, 200);
}

#[tokio::test]
async fn an_exempt_parameter_cannot_be_overridden_by_a_form_or_a_cookie() {
    let (_server, visitor) = serve(&["handstamp.csrf_exempt=\"/index.php?route=paid\""]);
    let bank = visitor
        .with("sec-fetch-site", "cross-site")
        .with("x-script", SHOW);
    for (sender, query, form, status) in [
        (&bank, "route=paid", "order=5&route=paid", 200),
        (&bank, "route=home", "", 403),
        (&bank, "route=paid&route=home", "", 403),
        (&bank, "route=paid", "route=home", 403),
        (&bank, "route=paid", "route[]=paid", 403),
        (&bank.with("cookie", "route=home"), "route=paid", "", 403),
    ] {
        assert_eq!(
            sender
                .submit(&format!("POST /index.php?{query}"), form)
                .await
                .status,
            status,
            "{query} {form}"
        );
    }
}

#[tokio::test]
async fn times_may_have_a_unit_and_are_still_locked() {
    let fixed = [("FPM_LINE", "php_admin_value[handstamp.on_theft] = end_all")];
    let (_server, visitor) = serve_with(&["session.gc_maxlifetime=9999999"], &fixed);
    for (time, seconds) in [
        ("12h", 43_200),
        ("90 min", 5400),
        ("30m", 1800),
        ("1.5D", 129_600),
        ("2K", 2048),
        ("45s", 45),
    ] {
        let mut user = visitor.clone();
        let start = format!("ini_set('handstamp.absolute_timeout', '{time}'); session_start();");
        user.php(&start).await;
        let span = user
            .php(&format!(
                "{start} $info = handstamp_info(); echo $info['expires'] - $info['started'];"
            ))
            .await;
        assert_eq!(span, seconds.to_string(), "{time}");
    }
    assert_eq!(
        visitor
            .clone()
            .php("var_export(ini_set('session.destroy_ttl', '1h'));")
            .await,
        "false"
    );
}

#[test]
fn bad_and_misspelt_settings_are_found_by_audit_and_at_phps_start() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("php.ini");
    let lines = "handstamp.absolute_timeout=12h\nhandstamp.csrf_exempt=pay.php\nhandstamp.adopt_until=31.01.2027\n\
        handstamp.userkey=user\nhandstamp.on_theft=logout\nhandstamp.watch=On\n";
    fs::write(&file, lines).unwrap();
    let mut php = Command::new("php");
    php.env("PHP_INI_SCAN_DIR", "")
        .args(["-d", &extension(), "-r", "echo 'ran';", "-c"]);
    let started = php.arg(&file).output().unwrap();
    let warnings = String::from_utf8_lossy(&started.stderr);
    let (code, audit) = handstamp("", &format!("audit {}", file.display()));
    assert_eq!((code, &started.stdout[..]), (1, &b"ran"[..]));
    for words in [
        "handstamp.csrf_exempt",
        "handstamp.adopt_until",
        "handstamp.userkey",
        "handstamp.user_key",
        "handstamp.on_theft",
    ] {
        assert!(
            audit.contains(words) && warnings.contains(words),
            "{words}: {audit}{warnings}"
        );
    }
    assert!(
        audit.contains("Watch mode is on")
            && !audit.contains("absolute_timeout")
            && !warnings.contains("absolute_timeout")
    );
}

#[tokio::test]
async fn a_wrong_folder_to_adopt_from_is_named() {
    let empty = tempfile::tempdir().unwrap();
    for (folder, words) in [
        ("/nowhere", "names no folder"),
        (empty.path().to_str().unwrap(), "names the wrong folder"),
    ] {
        let (server, visitor) = serve(&[&format!("handstamp.adopt_files={folder}")]);
        visitor.with_only(&"a".repeat(32)).php(COUNT).await;
        server.logs(words).await;
    }
}

/// Debian's own script, with its paths moved into a temporary folder.
#[test]
fn debians_timer_still_cleans_session_files() {
    let folder = tempfile::tempdir().unwrap();
    let home = folder.path().display();
    let version = run(Command::new("php").args([
        "-n",
        "-r",
        "echo PHP_MAJOR_VERSION, '.', PHP_MINOR_VERSION;",
    ]));
    fs::create_dir_all(format!("{home}/{version}/fpm/conf.d")).unwrap();
    let lines = format!(
        "{}\nsession.save_handler=handstamp\nsession.save_path={home}\nsession.gc_maxlifetime=0\n",
        extension()
    );
    fs::write(format!("{home}/{version}/fpm/php.ini"), lines).unwrap();
    let script = fs::read_to_string("/usr/lib/php/sessionclean").unwrap();
    let script = (script.replace("/etc/php", &home.to_string()).replace(
        "/usr/bin/php${version}",
        &run(Command::new("which").arg("php")).replace('\n', ""),
    ))
    .replace("$(/usr/sbin/phpquery -V)", &version)
    .replace("-cmin \"+$gc_maxlifetime\"", "");
    fs::write(format!("{home}/sess_old"), "n|i:1;").unwrap();
    run(Command::new("sh").args(["-c", &script]));
    assert!(!folder.path().join("sess_old").exists());
    let asked = "echo ini_get_all('session')['session.save_handler']['local_value'];";
    assert_eq!(run(command_line().args(["-r", asked])), "handstamp");
}
