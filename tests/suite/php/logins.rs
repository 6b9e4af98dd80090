//! Logins, through the extension's functions and `user_key`.

use serde_json::{Value, json};

use super::harness::{COUNT, SHOW, serve};
use crate::support::{HOLDING, pause};

const WHO: &str = "echo handstamp_user();";

#[tokio::test]
async fn a_login_after_another_user_keeps_only_what_its_request_changed() {
    let fill = "session_start(); handstamp_login('ann', true);
        $_SESSION = ['role' => 'admin', 'cart' => (object) ['tea' => 1], 'next' => '/a', 'list' => [1]];";
    let follow =
        "session_start(); $alias = &$_SESSION; $_SESSION['next'] = '/b'; $_SESSION['list'][] = 2;
        session_write_close(); session_start(); $_SESSION['new'] = 1; $alias = &$_SESSION;
        handstamp_login('bob'); $alias['after'] = 1; echo json_encode($_SESSION);";
    let kept = r#"{"next":"\/b","list":[1,2],"new":1,"after":1}"#;
    for serializer in ["php", "php_serialize", "php_binary"] {
        let (_server, mut browser) = serve(&[&format!("session.serialize_handler={serializer}")]);
        browser.php(fill).await;
        let mut key = browser.restarted();
        assert_eq!(
            [browser.php(follow).await, browser.php(SHOW).await],
            [kept; 2],
            "{serializer}"
        );
        assert_eq!(
            [key.php(WHO).await, browser.restarted().php(WHO).await],
            [""; 2]
        );
        browser
            .php("session_start(); handstamp_login('bob');")
            .await;
        assert_eq!(
            browser.php(SHOW).await,
            kept,
            "the same user keeps everything"
        );
        browser
            .php("session_start(); handstamp_login('cy'); session_abort();")
            .await;
        assert_eq!(
            [browser.php(WHO).await, browser.php(SHOW).await],
            ["cy", "[]"]
        );
    }
}

#[tokio::test]
async fn a_login_by_user_key_leaves_the_data_to_the_app() {
    let (_server, mut browser) = serve(&["handstamp.user_key=user"]);
    browser.php("session_start(); $_SESSION = ['user' => 'ann', 'theme' => 'dark']; handstamp_remember();").await;
    assert_eq!(browser.jar.len(), 3);
    let mut key = browser.restarted();
    browser
        .php("session_start(); $_SESSION['user'] = 'bob';")
        .await;
    assert_eq!(browser.php(SHOW).await, r#"{"user":"bob","theme":"dark"}"#);
    assert_eq!((key.php(WHO).await, browser.jar.len()), ("".into(), 2));
}

#[tokio::test]
async fn a_remembered_login_is_listed_and_revoked_by_its_handle() {
    let (_server, visitor) = serve(&[]);
    let mut laptop = visitor.clone();
    laptop
        .php("session_start(['gc_maxlifetime' => 1]); handstamp_login('ann', true);")
        .await;
    pause(1100).await;
    let mut phone = visitor.clone();
    phone
        .php("session_start(); handstamp_login('ann', true);")
        .await;
    let info = "$info = handstamp_info(); echo $info['handle'], ' ', $info['login_handle'];";
    let before = phone.php(info).await;
    phone.restart();
    let after = phone.php(info).await;
    assert!(before[..64] != after[..64] && before[64..] == after[64..]);
    let list: Value =
        serde_json::from_str(&phone.php("echo json_encode(handstamp_sessions());").await).unwrap();
    let shown = |entry: &Value| {
        json!([
            entry["handle"],
            entry["login_handle"],
            entry["live"],
            entry["current"]
        ])
    };
    let remembered = &list[1]["login_handle"];
    assert_eq!(
        list.as_array()
            .unwrap()
            .iter()
            .map(shown)
            .collect::<Value>(),
        json!([
            [after[..64], after[65..], true, true],
            [remembered, remembered, false, false]
        ])
    );
    assert_eq!(
        phone
            .php(&format!("echo (int) handstamp_revoke({remembered});"))
            .await,
        "1"
    );
    assert_eq!([laptop.php(WHO).await, phone.php(WHO).await], ["", "ann"]);
}

#[tokio::test]
async fn the_fixed_deadline_is_a_setting() {
    for (setting, shown) in [("", "2"), ("handstamp.fixed_deadline=On", "1")] {
        let (_server, mut user) = serve(&[
            "session.destroy_ttl=0.5",
            "session.regenerate_id=1.1",
            setting,
        ]);
        user.php(COUNT).await;
        pause(1100).await;
        assert_eq!(user.clone().php_at("GET /", SHOW).await.cookies().len(), 1);
        pause(500).await;
        assert_eq!(user.php(COUNT).await, shown);
    }
}

#[tokio::test]
async fn a_regenerated_session_refuses_writes_and_nothing_else() {
    let (_server, mut user) = serve(&[]);
    user.php(COUNT).await;
    let mut old = user.clone();
    user.php("session_start(); session_regenerate_id();").await;
    assert_eq!(old.php(SHOW).await, r#"{"n":1}"#);
    let late = old.php_at("GET /", COUNT).await;
    assert_eq!((late.status, late.cookies().len()), (409, 0));

    // Each tab of a restore may regenerate, as apps do when they find a remembered user.
    user.php("session_start(); handstamp_login('ann', true);")
        .await;
    let tabs = user.restarted();
    for script in [
        "session_regenerate_id(true);",
        "",
        "session_regenerate_id(true);",
    ] {
        user = tabs.clone();
        assert_eq!(
            user.php(&format!("session_start(); {script} {WHO}")).await,
            "ann"
        );
    }
    assert_eq!(
        [
            user.php(COUNT).await,
            user.php("echo count(handstamp_sessions());").await
        ],
        ["1"; 2]
    );
}

#[tokio::test]
async fn deleting_the_old_session_erases_no_evidence() {
    let (_server, mut owner) = serve(&["session.destroy_ttl=1"]);
    owner.php("session_start(); handstamp_login('ann');").await;
    let mut thief = owner.clone();
    thief
        .php("session_start(); session_regenerate_id(true);")
        .await;
    assert_eq!([owner.php(WHO).await, thief.php(WHO).await], ["", "ann"]);
    pause(1100).await;
    assert_eq!([owner.php(WHO).await, thief.php(WHO).await], [""; 2]);
}

#[tokio::test]
async fn a_script_that_starts_twice_takes_nothing_over_from_between() {
    let (server, mut browser) = serve(&[]);
    let twice = |then: &str| {
        format!(
            "session_start(); session_commit(); {HOLDING} usleep(1500000); session_start(); {then}"
        )
    };
    browser
        .php("session_start(); handstamp_login('ann', true);")
        .await;

    // Another request of Ann's writes while Bob is logging in.
    let login = server
        .holds(
            browser
                .with("x-script", twice("handstamp_login('bob', true);"))
                .send("GET /"),
        )
        .await;
    browser
        .php("session_start(); $_SESSION['role'] = 'admin';")
        .await;
    browser.receive(&login.await.unwrap());
    assert_eq!(
        [browser.php(WHO).await, browser.php(SHOW).await],
        ["bob", "[]"]
    );

    // A restored tab polls while another tab logs out and in.
    browser.restart();
    let poll = twice("").replace(
        "session_start()",
        "session_start(['read_and_close' => true])",
    );
    let poll = server
        .holds(browser.with("x-script", poll).send("GET /"))
        .await;
    browser.php("handstamp_logout();").await;
    browser
        .php("session_start(); handstamp_login('cy', true);")
        .await;
    browser.receive(&poll.await.unwrap());
    assert_eq!(
        [browser.php(WHO).await, browser.restarted().php(WHO).await],
        ["cy"; 2]
    );
}

#[tokio::test]
async fn a_withdrawn_key_gets_an_empty_page_and_no_new_session() {
    let (_server, mut user) = serve(&[]);
    user.php("session_start(); handstamp_login('ann', true);")
        .await;
    let mut copy = user.restarted();
    user.php("handstamp_revoke_others();").await;
    let reply = copy.php_at("GET /", SHOW).await;
    assert_eq!((&reply.text[..], reply.cookies().len()), ("[]", 0));
    assert_eq!(copy.php_at("GET /", COUNT).await.status, 409);
    assert_eq!(user.restarted().php(WHO).await, "ann");
}

#[tokio::test]
async fn user_key_looks_into_a_serialized_text_that_it_names() {
    let user = "(object) ['data' => ['user' => (object) ['id' => 42]]]";
    for (key, text, found) in [
        (
            "joomla.data.user.id",
            format!("base64_encode(serialize({user}))"),
            "42",
        ),
        ("joomla.**.id", format!("serialize({user})"), "42"),
        ("*.data.user.id", format!("serialize({user})"), ""),
        ("joomla.id", "'not serialized'".into(), ""),
    ] {
        let (_server, mut user) = serve(&[&format!("handstamp.user_key=\"{key}\"")]);
        user.in_session(&format!("$_SESSION['joomla'] = {text};"))
            .await;
        assert_eq!(
            user.in_session("echo handstamp_user();").await,
            found,
            "{key}"
        );
    }
}
