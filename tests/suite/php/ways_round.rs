//! The promises where two features meet, with our handler and under the guard.

use super::guard_harness::{App, BIND, FILES, LOG_IN, ON, OWN, OWN_IDS, on_both_protocols};
use crate::support::pause;

on_both_protocols!(
    a_thief_cannot_destroy_the_evidence,
    a_browser_that_lost_its_key_gets_past_the_cap,
    users_in_latin_1_stay_apart,
    a_page_with_other_data_sheds_no_user,
    a_move_to_a_new_id_is_no_login,
    what_cannot_be_read_is_no_logout,
    a_script_that_has_missed_a_revocation_does_not_undo_it,
);

async fn a_thief_cannot_destroy_the_evidence(app: App) {
    let (_server, visitor) = app.serve(&[ON, "session.destroy_ttl=0.4"]);
    for (user, outrun) in [
        ("ann", "handstamp_renew();"),
        ("bob", "session_regenerate_id();"),
    ] {
        let mut owner = visitor.as_user(user).await;
        owner.in_session("").await;
        let mut thief = owner.clone();
        thief.in_session(outrun).await;
        for _ in 0..4 {
            thief.in_session("").await;
            pause(450).await;
        }
        thief.in_session("session_destroy(true);").await;
        assert_eq!(owner.app_user().await, "-");
        assert!(app.command("incidents list").contains(user), "{outrun}");
    }
}

async fn a_browser_that_lost_its_key_gets_past_the_cap(app: App) {
    let cap = "handstamp.max_sessions_per_user=1\nhandstamp.at_cap=refuse_newest";
    let (_server, visitor) = app.serve(&[ON, BIND, cap]);
    let mut ann = visitor.bound().await.without_proof();
    assert_eq!(visitor.clone().php_at("GET /", LOG_IN).await.status, 403);
    for page in ["$_SESSION['form'] = 1;", "session_regenerate_id(true);"] {
        ann.in_session(page).await;
    }
    ann.php(LOG_IN).await;
    assert_eq!(ann.app_user().await, "ann");
    assert_eq!(
        app.command("sessions list --user ann")
            .matches("live")
            .count(),
        1
    );
}

#[tokio::test]
async fn phps_id_alone_does_not_pass_for_a_bound_device() {
    let by_id = "handstamp.dangerous_open_by_session_id=1";
    let app = App::new("");
    let (_server, visitor) = app.serve(&[BIND, by_id]);
    let ann = visitor.bound().await;
    let mut copy = ann.with_only(ann.php_id());
    assert_eq!(copy.app_user().await, "ann");
    let demand = copy.aside("handstamp_require_device_bound();").await;
    assert_eq!(demand.status, 403);
}

async fn users_in_latin_1_stay_apart(app: App) {
    let (_server, visitor) = app.serve(&[ON, "handstamp.max_sessions_per_user=1"]);
    let show = "echo bin2hex($_SESSION['user']), ' ', bin2hex(handstamp_user()), ' ', count(handstamp_sessions());";
    let mut browsers = [visitor.clone(), visitor.clone()];
    for (browser, byte) in browsers.iter_mut().zip(["fc", "f6"]) {
        browser
            .in_session(&format!(r#"$_SESSION['user'] = "m\x{byte}";"#))
            .await;
    }
    assert_eq!(browsers[0].in_session(show).await, "6dfc 6dfc 1");
    app.command("sessions revoke --user m\u{fffd}fc");
    assert_eq!(browsers[0].app_user().await, "-");
    assert_eq!(browsers[1].in_session(show).await, "6df6 6df6 1");
}

async fn what_cannot_be_read_is_no_logout(app: App) {
    let (server, visitor) = app.serve(&[ON, "handstamp.user_key=' blob.user.id '"]);
    let put = |value: &str| format!("$_SESSION['blob'] = base64_encode({value});");
    let deep = "$form = 1; for ($i = 0; $i < 500; $i++) $form = ['a' => $form];";
    let mut ann = visitor.clone();
    for value in [
        "serialize(['user' => ['id' => 'ann']])",
        "serialize(['form' => $form, 'user' => ['id' => 'ann']])",
        "serialize(['editor' => $user = (object) ['id' => 'ann'], 'user' => $user])",
        "serialize(['user' => ['id' => ['ann']]])",
        "'a:2:{s:4:\"user\";'",
        "'sealed'",
    ] {
        ann.in_session(&format!("{deep} {}", put(value))).await;
        assert_eq!(
            ann.in_session("echo handstamp_user();").await,
            "ann",
            "{value}"
        );
    }
    server.logs("a serialized text that cannot be read").await;
    ann.in_session(&put("serialize(['user' => null])")).await;
    assert_eq!(ann.in_session("echo handstamp_user();").await, "");
    assert_eq!(ann.aside(&put("'a:2:{s:4:\"user\";'")).await.status, 500);
    server.logs("so the session was not saved").await;
}

async fn a_script_that_has_missed_a_revocation_does_not_undo_it(app: App) {
    let (_server, visitor) = app.serve(&[ON]);
    let command = crate::support::built("handstamp");
    let revoke = format!(
        "exec('{} --store {} sessions revoke --user ann');",
        command.display(),
        app.store()
    );
    for switch in ["", "session_id(session_create_id());"] {
        let mut ann = visitor.as_user("ann").await;
        let carry = format!(
            "session_start(); $kept = $_SESSION; session_commit(); {revoke} {switch} session_start(); $_SESSION = $kept;"
        );
        assert_eq!(ann.php_at("GET /", &carry).await.status, 409, "{switch}");
        assert_eq!(ann.app_user().await, "-");
    }
}

#[tokio::test]
async fn an_ended_id_opens_nothing_where_the_guard_stands_aside() {
    for handler in [OWN, OWN_IDS] {
        let app = App::new(handler);
        let (_server, visitor) = app.serve(&[ON, "session.gc_maxlifetime=2"]);
        let api = async |aside: &str, id: &str| {
            let script = format!(
                "ini_set({aside}); session_id('{id}'); session_start(); echo $_SESSION['user'] ?? '-';"
            );
            visitor.clone().php(&script).await
        };
        let [mut ann, bob, cy] = [
            visitor.as_user("ann").await,
            visitor.as_user("bob").await,
            visitor.as_user("cy").await,
        ];
        app.command("sessions revoke --user bob");
        for aside in [
            "'session.use_cookies', 0",
            "'session.gc_maxlifetime', 0",
            "'session.use_only_cookies', 0",
        ] {
            assert_eq!(api(aside, ann.php_id()).await, "ann", "{aside}");
            assert_eq!(
                api(aside, &bob.php_id().to_uppercase()).await,
                "-",
                "{aside}"
            );
            pause(700).await;
        }
        app.command("gc");
        assert_eq!(api("'session.use_cookies', 0", cy.php_id()).await, "-");
        assert_eq!(
            ann.app_user().await,
            "ann",
            "the API has kept her session alive"
        );
    }
}

async fn a_page_with_other_data_sheds_no_user(app: App) {
    let (_server, visitor) = app.serve(&[ON]);
    for other in [FILES, "ini_set('handstamp.user_key', 'admin');"] {
        let mut ann = visitor.as_user("ann").await;
        ann.php(&format!("{other} session_start(); $_SESSION['seen'] = 1;"))
            .await;
        assert_eq!(
            app.command("sessions revoke --user ann").trim(),
            "Ended 1 session.",
            "{other}"
        );
        assert_eq!(ann.app_user().await, "-");
    }
}

async fn a_move_to_a_new_id_is_no_login(app: App) {
    let (_server, visitor) = app.serve(&[ON]);
    let mut ann = visitor.as_user("ann").await;
    let show = "echo $_SESSION['user'], handstamp_info()['login_handle'];";
    let (login, id) = (ann.in_session(show).await, ann.php_id().to_owned());
    let by_hand = "$kept = $_SESSION; $id = session_create_id(); session_commit(); session_id($id); session_start(); $_SESSION = $kept;";
    ann.in_session(by_hand).await;
    assert_eq!(ann.in_session(show).await, login);
    assert_ne!(ann.php_id(), id);
}

#[tokio::test]
async fn another_spelling_of_an_id_reaches_no_session() {
    let app = App::new(OWN);
    let (_server, visitor) = app.serve(&[ON]);
    let start = |id: &str| format!("session_id('{id}'); session_start();");
    let show = |id: &str| format!("{} echo $_SESSION['user'] ?? '-';", start(id));
    for (first, second) in [("ABCDEF", "abcdef"), ("qwerty", "QWERTY"), ("Zxcv", "zXCV")] {
        let [mut owner, mut other] = [visitor.clone(), visitor.clone()];
        owner
            .php(&format!("{} $_SESSION['user'] = 'ann';", start(first)))
            .await;
        assert_eq!(other.php(&show(second)).await, "-");
        other
            .php(&format!("{} $_SESSION['user'] = 'bob';", start(second)))
            .await;
        assert_eq!(owner.php(&show(first)).await, "ann", "{first}");
    }
}

#[tokio::test]
async fn a_subclass_is_checked_only_if_it_keeps_the_data_itself() {
    let aside = "ini_set('session.use_only_cookies', 0);";
    let app = App::new("session_set_save_handler(new class extends SessionHandler {});");
    let (_server, mut visitor) = app.serve(&[ON]);
    let by_hand = "session_start(); $id = session_create_id(); session_commit(); session_id($id); session_start();";
    assert_eq!(
        visitor
            .php(&format!(
                "{aside} {by_hand} echo (int) (session_id() === $id);"
            ))
            .await,
        "1"
    );

    let app = App::new(
        "session_set_save_handler(new class extends SessionHandler {
            function read($id): string { return (new HandstampTests\\OwnHandler)->read($id); }
            function write($id, $data): bool { return (new HandstampTests\\OwnHandler)->write($id, $data); } });",
    );
    let (_server, visitor) = app.serve(&[ON]);
    let id = visitor.as_user("ann").await.php_id().to_owned();
    let api = format!(
        "ini_set('handstamp.dangerous_open_by_session_id', 1); session_id('{id}'); session_start();
        echo $_SESSION['user'] ?? '-', (int) (session_id() === '{id}');"
    );
    assert_eq!(visitor.clone().php(&api).await, "ann1");
    app.command("sessions revoke --user ann");
    assert_eq!(visitor.clone().php(&api).await, "-0");
}

#[tokio::test]
async fn an_app_that_is_never_guarded_does_not_depend_on_our_store() {
    let app = App::new(OWN);
    for broken in [
        "handstamp.store=/dev/null/none",
        "session.gc_maxlifetime=-1",
    ] {
        let (_server, mut visitor) = app.serve(&[ON, "session.use_only_cookies=0", broken]);
        for count in ["1", "2"] {
            assert_eq!(visitor.php(super::harness::COUNT).await, count, "{broken}");
        }
    }
}
