//! A setting is read in one way, and a value that means nothing is an error.

use super::{
    guard_harness::{App, ON, OWN},
    harness::{COUNT, serve, serve_with},
};
use crate::support::{Redis, repository};

#[tokio::test]
async fn a_switch_is_on_or_off_or_an_error() {
    for name in [
        "handstamp.bind_to_device",
        "handstamp.guard_handlers",
        "handstamp.fixed_deadline",
        "handstamp.csrf_meta_tag",
        "handstamp.dangerous_open_by_session_id",
        "session.safe_session_cookie",
    ] {
        for (handler, value) in [("", "enabled"), (OWN, "1x")] {
            let app = App::new(handler);
            let (server, visitor) = app.serve(&[ON, &format!("{name}={value}")]);
            assert_eq!(visitor.aside("").await.status, 500, "{name}={value}");
            server.logs(&format!("{name} is \"{value}\"")).await;
        }
    }
    let quoted = [
        "handstamp.bind_to_device='off'",
        "handstamp.adopt_files='No'",
    ];
    let (_server, mut visitor) = serve(&quoted);
    assert_eq!(visitor.php(COUNT).await, "1");
}

#[tokio::test]
async fn an_odd_spelling_does_not_get_round_a_lock() {
    let fixed = [("FPM_LINE", "php_admin_value[session.use_strict_mode] = 1")];
    let (_server, mut visitor) = serve_with(&[], &fixed);
    for value in ["1", "1x", "+1", " on", "enabled"] {
        let set =
            format!("var_export(ini_set('handstamp.dangerous_open_by_session_id', '{value}'));");
        assert_eq!(visitor.php(&set).await, "false", "{value}");
    }
}

#[tokio::test]
async fn a_script_cannot_name_a_socket_outside_open_basedir() {
    let outside = tempfile::tempdir().unwrap();
    let folder = outside.path().display();
    let redis = Redis::start(&format!(
        "unixsocket {folder}/redis.sock\nunixsocketperm 777"
    ));
    let limit = format!("open_basedir={}", repository("tests/php").display());
    let (server, mut visitor) = serve(&[&limit]);
    for path in [
        format!("redis+unix://{folder}/redis.sock"),
        format!("unix://{folder}/redis.sock"),
        format!("postgres:///app?host={folder}"),
        format!("postgres://{}/app", folder.to_string().replace('/', "%2F")),
    ] {
        let script = format!(
            "session_set_save_handler(new class extends SessionHandler {{
                function open($path, $name): bool {{ return parent::open('{path}', $name); }} }}); {COUNT}"
        );
        assert_eq!(visitor.php_at("GET /", &script).await.status, 500, "{path}");
    }
    server
        .logs("redis.sock, which is outside open_basedir")
        .await;
    assert_eq!(redis.cli("DBSIZE").trim(), "0");
}
