//! Switching the guard on and off.

use std::time::{SystemTime, UNIX_EPOCH};

use futures_util::future::join_all;

use super::{
    guard_harness::{App, FILES, ON, OWN, OWN_IDS},
    harness::COUNT,
};
use crate::support::{Browser, pause};

const OPEN: &str = "handstamp.adopt_until=2999-12-31";
const SHORT: &str = "session.destroy_ttl=2";

/// Browsers that logged in before the guard.
async fn before<const N: usize>(app: &App, users: [&str; N]) -> [Browser; N] {
    let (_server, visitor) = app.serve(&[]);
    let browsers = join_all(users.map(|user| visitor.as_user(user))).await;
    std::array::from_fn(|index| browsers[index].clone())
}

#[tokio::test]
async fn the_first_browser_adopts_and_its_tabs_have_one_grace() {
    for handler in [OWN, FILES, OWN_IDS] {
        let app = App::new(handler);
        let [ann] = before(&app, ["ann"]).await;
        let (server, _) = app.serve(&[ON, OPEN, SHORT]);
        let mut ann = ann.via(server.port);
        let mut copy = ann.clone();
        let image = (ann.with("sec-fetch-site", "cross-site")).with("sec-fetch-dest", "image");
        let reply = image.aside("echo count($_SESSION);").await;
        assert_eq!((&reply.text[..], reply.cookies().len()), ("0", 0));
        for reply in join_all((0..8).map(|_| copy.aside("echo $_SESSION['user'];"))).await {
            assert_eq!(reply.text, "ann", "{handler}");
            ann.receive(&reply);
        }
        assert_eq!(ann.php_id(), copy.php_id());
        assert_eq!(
            app.command("sessions list --user ann")
                .matches("live")
                .count(),
            1
        );
        pause(2100).await;
        // The app may have given PHP's cookie an expiry, so ours must also survive a browser restart.
        ann.close();
        ann.jar.insert("PHPSESSID".into(), copy.php_id().into());
        let mut shouted = copy.with_only(&copy.php_id().to_uppercase());
        assert_eq!(
            [shouted.app_user().await, copy.app_user().await],
            ["-", "-"]
        );
        assert_eq!([ann.app_user().await, ann.php(COUNT).await], ["ann", "2"]);

        let mut fixed = ann.with_only("invented");
        fixed.php(COUNT).await;
        assert_ne!(fixed.php_id(), "invented");

        let (off, _) = app.serve(&[]);
        assert_eq!(ann.via(off.port).app_user().await, "ann");
    }
}

#[tokio::test]
async fn an_id_is_never_adopted_once_the_guard_has_known_it() {
    // An ID of 22 characters is too short for the stamp by which the guard recognizes its own IDs.
    let short = format!("{OWN} ini_set('session.sid_length', '22');");
    for handler in [OWN, OWN_IDS, &short] {
        let app = App::new(handler);
        let [ann] = before(&app, ["ann"]).await;
        let (server, visitor) = app.serve(&[ON, "session.gc_maxlifetime=1"]);
        let mut browsers = vec![visitor.as_user("bob").await, visitor.clone()];
        let named =
            "session_id(bin2hex(random_bytes(12))); session_start(); $_SESSION['user'] = 'cy';";
        browsers[1].php(named).await;
        drop(server);
        // `adopt_until` is set only now, after the guard has issued those two IDs.
        let limits = "session.gc_maxlifetime=1\nhandstamp.absolute_timeout=1";
        let (server, _) = app.serve(&[ON, OPEN, limits]);
        let mut ann = ann.via(server.port);
        assert_eq!(ann.app_user().await, "ann");
        browsers.push(ann);
        pause(2200).await;
        app.command("gc");
        for browser in browsers {
            let mut whole = browser.via(server.port);
            let mut alone = whole.with_only(whole.php_id());
            let named = format!(
                "session_id('{}'); session_start(); echo count($_SESSION);",
                whole.php_id()
            );
            assert_eq!([whole.app_user().await, alone.app_user().await], ["-", "-"]);
            assert_eq!(whole.stranger().php(&named).await, "0", "{handler}");
        }
    }
}

#[tokio::test]
async fn a_revocation_bars_later_adoption() {
    let app = App::new(OWN);
    let browsers = before(&app, ["ann", "bob", "bob", "cy"]).await;
    let (server, _) = app.serve(&[ON, OPEN]);
    let [mut ann, mut bob, mut bobs_other, mut cy] = browsers.map(|it| it.via(server.port));
    bob.in_session("handstamp_revoke_others();").await;
    app.command("sessions revoke --user ann");
    assert_eq!(
        [ann.clone().app_user().await, ann.app_user().await],
        ["-", "-"]
    );
    assert_eq!(
        [bobs_other.app_user().await, bob.app_user().await],
        ["-", "bob"]
    );
    assert_eq!(ann.as_user("ann").await.app_user().await, "ann");
    app.command("sessions revoke --all --yes");
    assert_eq!([cy.app_user().await, bob.app_user().await], ["-", "-"]);
}

#[tokio::test]
async fn adoption_ends_on_its_date() {
    let now = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_secs();
    let app = App::new(OWN);
    for (until, user) in [
        ("", "-"),
        ("2020-01-31", "-"),
        (&(now - 1).to_string(), "-"),
        (&(now + 600).to_string(), "ann"),
        ("\"2999-01-31T12:00:00+01:00\"", "ann"),
        ("\"2999-01-31 12:00Z\"", "ann"),
    ] {
        let [ann] = before(&app, ["ann"]).await;
        let (server, _) = app.serve(&[ON, &format!("handstamp.adopt_until={until}")]);
        assert_eq!(ann.via(server.port).app_user().await, user, "{until}");
    }
    for unfit in [
        "soon",
        "29990131",
        "31.01.2999",
        "2999-02-30",
        "2999-01-31T12:00",
    ] {
        let (server, visitor) = app.serve(&[ON, &format!("handstamp.adopt_until={unfit}")]);
        assert_eq!(visitor.aside("").await.status, 500, "{unfit}");
        server.logs("a date such as").await;
    }
}

#[tokio::test]
async fn an_id_from_our_own_handler_is_not_adopted() {
    let app = App::new(&format!("if (!isset($_GET['plain'])) {{ {OWN} }}"));
    let (_server, mut ann) = app.serve(&[ON, OPEN, "handstamp.user_key="]);
    ann.php_at("GET /?plain", COUNT).await;
    ann.in_session("$_SESSION['user'] = 'ann';").await;
    assert_eq!(ann.with_only(ann.php_id()).app_user().await, "-");
    assert_eq!(ann.php_at("GET /?plain", COUNT).await.text, "2");
    assert_eq!(ann.app_user().await, "ann");
}
