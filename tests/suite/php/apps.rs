//! Apps that share a store, and have users of their own.

use serde_json::Value;

use super::guard_harness::{App, BIND, ON, on_both_protocols};
use crate::support::{
    Browser, pause,
    servers::{Front, probe},
};

on_both_protocols!(
    each_app_has_its_own_users,
    a_theft_in_one_app_leaves_the_other_alone,
    a_session_opens_only_in_the_app_that_made_it,
    a_setting_parts_or_joins_apps,
);

const SHOP: &str = "session_name('SHOP');";
const BLOG: &str = "session_name('BLOG');";
const SHOW: &str = "echo $_SESSION['user'] ?? '-', count(handstamp_sessions());";

impl Browser {
    async fn at_app(&mut self, app: &str, statements: &str) -> String {
        self.php(&format!("{app} session_start(); {statements}"))
            .await
    }

    async fn user_of(&self, app: &str) -> Self {
        let mut copy = self.clone();
        copy.at_app(app, "$_SESSION['user'] = 1; handstamp_remember();")
            .await;
        copy
    }
}

async fn each_app_has_its_own_users(app: App) {
    let (_server, visitor) = app.serve(&[ON, "handstamp.max_sessions_per_user=1"]);
    let [mut shop, mut blog] = [visitor.user_of(SHOP).await, visitor.user_of(BLOG).await];
    let handle = blog.at_app(BLOG, "echo handstamp_info()['handle'];").await;
    let end = format!(
        "var_export([handstamp_revoke('{handle}'), handstamp_revoke_others()] === [false, 0]);"
    );
    assert_eq!(shop.at_app(SHOP, &end).await, "true");
    assert_eq!(
        [shop.at_app(SHOP, SHOW).await, blog.at_app(BLOG, SHOW).await],
        ["11"; 2]
    );

    blog.restart();
    assert_eq!(blog.at_app(BLOG, "echo handstamp_user();").await, "1");
    let listed: Vec<Value> =
        serde_json::from_str(&app.command("sessions list --user 1 --json")).unwrap();
    assert_eq!(
        listed.iter().map(|row| &row["app"]).collect::<Vec<_>>(),
        ["BLOG", "SHOP"]
    );
    assert!(app.command("sessions list").contains("SHOP"));
    app.command("sessions revoke --user 1");
    assert_eq!(
        [shop.at_app(SHOP, SHOW).await, blog.at_app(BLOG, SHOW).await],
        ["-0"; 2]
    );
}

async fn a_theft_in_one_app_leaves_the_other_alone(app: App) {
    let (_server, visitor) = app.serve(&[ON, "session.destroy_ttl=0.4"]);
    let [mut shop, mut blog] = [visitor.user_of(SHOP).await, visitor.user_of(BLOG).await];
    let mut thief = shop.clone();
    shop.at_app(SHOP, "handstamp_renew();").await;
    for _ in 0..3 {
        shop.at_app(SHOP, "").await;
        pause(450).await;
    }
    assert_eq!(
        [
            thief.at_app(SHOP, SHOW).await,
            shop.at_app(SHOP, SHOW).await
        ],
        ["-0"; 2]
    );
    assert!(app.command("incidents list --json").contains("obsolete_id"));
    assert_eq!(blog.at_app(BLOG, SHOW).await, "11");
}

async fn a_session_opens_only_in_the_app_that_made_it(app: App) {
    let (_server, visitor) = app.serve(&[ON, BIND]);
    let ann = visitor.bound().await;
    let mut copy = visitor.clone();
    for (name, value) in &ann.jar {
        copy.jar
            .insert(name.replace("PHPSESSID", "BLOG"), value.clone());
    }
    assert_eq!(
        copy.at_app(BLOG, "echo handstamp_user() ?? '-';").await,
        "-"
    );

    let rust = probe(Front::Rust, &app.store(), "");
    let mut same = Browser::at(rust.port);
    same.jar
        .insert("__Host-sid".into(), ann.jar["PHPSESSID-hs"].clone());
    assert_eq!(same.me().await, "ann");
}

async fn a_setting_parts_or_joins_apps(app: App) {
    let (server, visitor) = app.serve(&[ON]);
    let named = |name: &str, app: &str| format!("{name} ini_set('handstamp.app', '{app}');");
    visitor.user_of(&named(SHOP, "one")).await;
    for (start, seen) in [(named(BLOG, "one"), "12"), (named(SHOP, "two"), "11")] {
        assert_eq!(
            visitor.user_of(&start).await.at_app(&start, SHOW).await,
            seen
        );
    }
    for host in ["a.example", "www.a.example"] {
        visitor.with("host", host).user_of(SHOP).await;
    }
    assert!(!server.log().contains("two sites"));
    visitor.with("host", "b.example").user_of(SHOP).await;
    server
        .logs("two sites share a session name and a store")
        .await;
}

#[tokio::test]
async fn apps_on_our_handler_may_compute_the_same_id() {
    let app = App::new("");
    let (_server, mut browser) = app.serve(&[]);
    for count in ["1", "2"] {
        for name in [SHOP, BLOG] {
            let script = format!("{name} session_id(md5('token')); {}", super::harness::COUNT);
            assert_eq!(browser.php(&script).await, count, "{name}");
        }
    }
}
