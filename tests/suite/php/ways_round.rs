//! The promises where two features meet, with our handler and under the guard.

use super::guard_harness::{App, ON, on_both_protocols};
use crate::support::{Browser, device::Device, pause};

const BIND: &str = "handstamp.bind_to_device=On";
const LOG_IN: &str = "session_start(); session_regenerate_id(true); $_SESSION['user'] = 'ann';";

on_both_protocols!(
    a_thief_cannot_destroy_the_evidence,
    a_browser_that_lost_its_key_gets_past_the_cap,
);

/// A copy that is logged in as Ann, and bound to its device.
async fn bound(visitor: &Browser) -> Browser {
    let mut ann = visitor.clone();
    let login = ann.php_at("GET /", LOG_IN).await;
    ann.receive(&Device::new().register(visitor, &login).await);
    ann.in_session("handstamp_require_device_bound();").await;
    ann
}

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
    let mut ann = bound(&visitor).await.without_proof();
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
    let ann = bound(&visitor).await;
    let mut copy = ann.with_only(ann.php_id());
    assert_eq!(copy.app_user().await, "ann");
    let demand = copy.aside("handstamp_require_device_bound();").await;
    assert_eq!(demand.status, 403);
}
