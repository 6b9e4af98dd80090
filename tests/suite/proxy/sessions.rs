//! Sessions behind the proxy: when they are stored, what ends them, and whose they are.

use axum::{Router, http::HeaderMap, routing::get};

use super::harness::{BRISK, Proxy, scripted};
use crate::support::{
    Backend, Browser, device::Device, driver::serve, eventually, handstamp, pause,
};

mod proxies_share_a_store {
    use crate::support::Backend;

    #[tokio::test(flavor = "multi_thread")]
    async fn sqlite() {
        super::proxies_share_a_store(Backend::Sqlite).await;
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn redis() {
        super::proxies_share_a_store(Backend::Redis).await;
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn postgres() {
        super::proxies_share_a_store(Backend::Postgres).await;
    }
}

async fn proxies_share_a_store(backend: Backend) {
    let proxy = Proxy::on(backend, serve(scripted()).await, BRISK);
    let twin = proxy.twin(BRISK);
    let (mut ann, mut elsewhere, mut bob) = (
        proxy.logged_in("ann").await,
        proxy.logged_in("ann").await,
        proxy.logged_in("bob").await,
    );
    let mut thief = ann.with("user-agent", "Other/1.0");
    assert!(proxy.run("rotate-key").contains("2 keys"));
    // A proxy that has just started has the new key, and the others must fetch it.
    let late = proxy.twin(BRISK);
    bob = bob.via(late.port);
    bob.told("set-cookie: sid=new; HttpOnly").await;
    assert_eq!(bob.via(twin.port).seen().await, "sid=new");

    let mut ports = [proxy.process.port, twin.port].into_iter().cycle();
    let is_out = async || {
        (ann, thief) = (ann.via(ports.next().unwrap()), thief.via(twin.port));
        pause(200).await;
        [ann.seen().await, thief.seen().await] == ["", ""]
    };
    eventually("the copy is noticed", is_out).await;
    assert_eq!(proxy.list("incidents list")[0]["user"], "ann");
    assert_eq!([elsewhere.seen().await, bob.seen().await], ["", "sid=new"]);
    let (code, text) = handstamp(&proxy.place.url, "sessions revoke --user bob");
    assert!(
        code == 0 && text.contains("Ended 1 session") && text.contains("from before the proxy"),
        "{text}"
    );
    assert_eq!(bob.via(twin.port).seen().await, "");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_session_is_stored_when_it_comes_back_and_revoked_before_that_too() {
    let proxy = Proxy::scripted("").await;
    let mut jars = Vec::new();
    for user in ["ann", "bob", "", "bob"] {
        let mut browser = proxy.browser();
        let reply = browser
            .told(&format!(
                "set-cookie: {user}id=1; HttpOnly || handstamp-user: {user}"
            ))
            .await;
        assert!(!reply.headers.contains_key("handstamp-user"));
        jars.push(browser);
    }
    assert!(proxy.list("sessions list").is_empty());
    proxy.run("sessions revoke --user ann");
    assert_eq!(jars[0].seen().await, "");

    // Of two parallel first requests, the browser has kept the second one's ID.
    let mut bob = jars[1].without_ours();
    bob.jar.extend(jars[2].jar.clone());
    assert_eq!(bob.seen().await, "bobid=1; id=1");
    let sessions = proxy.list("sessions list");
    assert_eq!((sessions.len(), &sessions[0]["user"]), (1, &"bob".into()));

    let slow = proxy
        .holds(
            bob.with("x-hold", "1500")
                .with("x-reply", "set-cookie: id=2; HttpOnly")
                .send("GET /"),
        )
        .await;
    proxy.run("sessions revoke --all --yes");
    bob.receive(&slow.await.unwrap());
    proxy.run("gc");
    for browser in jars.iter_mut().chain([&mut bob]) {
        assert_eq!(
            [browser.seen().await, browser.without_ours().seen().await],
            ["", ""]
        );
    }
    proxy.logged_in("ann").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_from_before_a_sign_is_out_after_one_grace() {
    let proxy = Proxy::scripted("--grace 1s").await;
    let json = |browser: &Browser, body: &'static str| {
        browser
            .with("content-type", "application/json")
            .send_with("POST /", body)
    };
    let mut pairs = Vec::new();
    for case in 0..7 {
        let mut owner = proxy.logged_in("ann").await;
        owner.told("set-cookie: messages=1; HttpOnly").await;
        let copy = owner.clone();
        let reply =
            match case {
                0 => owner.submit("POST /", "user=a&user%5BPassword%5D=b").await,
                1 => json(&owner, r#"{"a": {"newPwd" : "b"}}"#).await,
                2 => owner
                    .send_with(
                        "POST /",
                        "--x\r\nContent-Disposition: form-data; name=\"pass\"\r\n\r\nb\r\n--x--",
                    )
                    .await,
                3 => owner.send("GET /wp-login.php?action=logout").await,
                4 => owner.send("DELETE /users/sign_out").await,
                5 => {
                    owner
                        .with("x-reply", "set-cookie: messages=; Max-Age=0")
                        .send("GET /")
                        .await
                }
                _ => json(&owner, r#"{"text": "my \"pass\": is a value"}"#).await,
            };
        owner.receive(&reply);
        owner.seen().await;
        pairs.push((owner, copy));
    }
    pause(1100).await;
    for (case, (mut owner, mut copy)) in pairs.into_iter().enumerate() {
        assert_eq!(copy.passenger().seen().await.is_empty(), case < 6, "{case}");
        assert!(
            owner.seen().await.contains("sid=secret") && owner.jar.len() <= 4,
            "a passenger ends nothing"
        );
        assert_eq!(
            [copy.seen().await.is_empty(), owner.seen().await.is_empty()],
            [case < 6; 2]
        );
    }
    assert!(proxy.list("incidents list").is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn no_wrong_lost_or_repeated_sign_logs_anybody_out() {
    let proxy = Proxy::scripted("--grace 2s").await;
    let mut ann = proxy.logged_in("ann").await;
    let (mut deaf, slow) = (
        proxy.logged_in("script").await,
        proxy
            .holds(ann.with("x-hold", "2500").send("GET /logout"))
            .await,
    );
    ann.send("GET /logout").await;
    for _ in 0..100 {
        let (first, second) = tokio::join!(ann.send("GET /logout"), ann.send("GET /logout"));
        ann.receive(&second);
        ann.seen().await;
        ann.receive(&first);
        deaf.send("GET /logout").await;
        assert!(ann.jar.len() <= 5, "{:?}", ann.jar.keys());
    }
    ann.receive(&slow.await.unwrap());
    ann.seen().await;
    pause(2100).await;
    assert_eq!([ann.seen().await, deaf.seen().await], ["sid=secret"; 2]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_keeps_none_of_ours_stays_in_and_can_be_revoked() {
    let proxy = Proxy::scripted("--grace 300ms --renew-every 700ms").await;
    let mut script = proxy.browser().passenger();
    script
        .told("set-cookie: sid=1; HttpOnly || handstamp-user: ann")
        .await;
    for _ in 0..8 {
        script = script.without_ours();
        assert_eq!(script.posted("POST /", "password=x").await.text, "sid=1");
        pause(300).await;
    }
    proxy.run("sessions revoke --user ann");
    assert_eq!(script.without_ours().seen().await, "");
}

#[tokio::test(flavor = "multi_thread")]
async fn time_limits_act_only_if_they_are_given() {
    let (idle, absolute) = (
        Proxy::scripted("--idle-timeout 3s").await,
        Proxy::scripted("--absolute-timeout 3s").await,
    );
    let (mut busy, mut away, mut old, mut unseen) = (
        idle.logged_in("a").await,
        idle.logged_in("b").await,
        absolute.logged_in("c").await,
        idle.browser(),
    );
    unseen.told("set-cookie: sid=1; HttpOnly").await;
    for _ in 0..8 {
        pause(400).await;
        tokio::join!(busy.seen(), old.seen());
    }
    idle.run("gc");
    assert_eq!(
        [
            busy.seen().await,
            away.seen().await,
            old.seen().await,
            unseen.seen().await
        ],
        ["sid=secret", "", "", ""]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_user_is_read_from_a_page_and_never_from_a_request() {
    let account = async |headers: HeaderMap| {
        let cookie = headers.get("cookie").map_or("", |it| it.to_str().unwrap());
        let name = cookie
            .strip_prefix("sid=")
            .map(|name| format!("<b>{name}</b>"))
            .unwrap_or_default();
        (
            [("set-cookie", "sid=spoilt; HttpOnly")],
            name + headers.get("handstamp-user").map_or("", |_| "leaked"),
        )
    };
    let app = Router::new()
        .route("/account", get(account))
        .merge(scripted());
    let proxy = Proxy::on(
        Backend::Sqlite,
        serve(app).await,
        "--user-url /account --user-pattern <b>(.*)</b>",
    );
    let is_named = async |name: serde_json::Value| {
        eventually("it has that name", async || {
            proxy.list("sessions list")[0]["user"] == name
        })
        .await
    };
    let mut ann = proxy.browser().with("handstamp-user", "root");
    assert_eq!(ann.send("GET /account").await.text, "");
    ann.told("set-cookie: sid=ann; HttpOnly").await;
    assert_eq!(ann.seen().await, "sid=ann");
    is_named("ann".into()).await;
    let reply = ann
        .with("x-reply", "set-cookie: sid=bob; HttpOnly")
        .submit("POST /", "pass=x")
        .await;
    ann.receive(&reply);
    is_named("bob".into()).await;
    assert_eq!(
        (
            proxy.list("sessions list --user ann").len(),
            proxy.list("sessions list --user bob").len()
        ),
        (0, 1)
    );
    ann.told("set-cookie: sid=; Max-Age=0").await;
    is_named(serde_json::Value::Null).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_password_invites_a_device_and_a_thief_who_binds_gains_nothing() {
    let proxy = Proxy::scripted("--bind-to-device --grace 1s").await;
    let bind = async |browser: &mut Browser| {
        let login = browser
            .with("x-reply", "set-cookie: sid=secret; HttpOnly")
            .submit("POST /", "password=x")
            .await;
        browser.receive(&login);
        let mut device = Device::new();
        let registered = device.register(browser, &login).await;
        browser.receive(&registered);
        assert_eq!(browser.seen().await, "sid=secret");
        device
    };
    let (mut ann, mut bob) = (proxy.browser(), proxy.logged_in("bob").await);
    let device = bind(&mut ann).await;
    assert_eq!(
        ann.posted("POST /", "password=x")
            .await
            .header("secure-session-registration"),
        ""
    );
    let mut thief = bob.clone();
    bind(&mut thief).await;
    pause(1100).await;
    assert_eq!(ann.without_proof().seen().await, "");
    ann = ann.without_proof();
    device.refresh(&mut ann).await;
    assert_eq!(
        [ann.seen().await, bob.seen().await, thief.seen().await],
        ["sid=secret", "", ""]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn while_the_store_is_down_nobody_is_shown_as_logged_out() {
    let proxy = Proxy::on(Backend::Redis, serve(scripted()).await, "");
    let (mut ann, mut visitor) = (proxy.logged_in("ann").await, proxy.browser());
    let redis = proxy.place.redis.as_ref().unwrap();
    redis.process.signal("STOP");
    let reply = ann.send("GET /").await;
    assert_eq!(
        (
            reply.status,
            reply.header("retry-after"),
            reply.cookies().len()
        ),
        (503, "1", 0)
    );
    assert_eq!(visitor.told("set-cookie: a=1; HttpOnly").await.status, 200);
    redis.process.signal("CONT");
    assert_eq!(
        [ann.seen().await, visitor.seen().await],
        ["sid=secret", "a=1"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_store_drops_sessions_with_neither_sign_nor_user() {
    let mut place = crate::support::Place::new(Backend::Memory);
    place.url = "memory:?max_bytes=60000".into();
    let proxy = Proxy::before(
        place,
        format!("http://127.0.0.1:{}", serve(scripted()).await),
        "--grace 1s",
    );
    let (mut ann, mut bob) = (proxy.logged_in("ann").await, proxy.logged_in("").await);
    let mut earlier = bob.clone();
    bob.posted("POST /", "password=x").await;
    bob.seen().await;
    for _ in 0..600 {
        proxy.logged_in("").await;
    }
    assert!(proxy.process.log().contains("is full"));
    assert_eq!([ann.seen().await, bob.seen().await], ["sid=secret"; 2]);
    // A session that had been dropped would have forgotten its mark.
    pause(1100).await;
    assert_eq!(earlier.seen().await, "");
}

#[tokio::test(flavor = "multi_thread")]
async fn revoked_first_seals_join_no_later_login() {
    let proxy = Proxy::scripted("").await;
    let mut ann = proxy.browser();
    ann.told("set-cookie: annid=1; HttpOnly || handstamp-user: ann")
        .await;
    proxy.run("sessions revoke --user ann");
    let mut bob = proxy.logged_in("bob").await;
    bob.jar.extend(ann.without_ours().jar);
    assert_eq!(bob.seen().await, "sid=secret");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reply_that_clears_all_cookies_ends_the_session_unless_it_was_forged() {
    let proxy = Proxy::scripted("").await;
    let mut ann = proxy.logged_in("ann").await;
    let (mut copy, clear) = (ann.clone(), r#"clear-site-data: "cache", "cookies""#);
    let forged = ann
        .on_other_site()
        .with("x-reply", clear)
        .send("POST /")
        .await;
    assert_eq!(forged.header("clear-site-data"), "");
    ann.told(r#"clear-site-data: "cache", "storage""#).await;
    assert_eq!(copy.seen().await, "sid=secret");
    assert_eq!(
        ann.told(clear).await.header("clear-site-data"),
        r#""cache", "cookies""#
    );
    assert_eq!(copy.seen().await, "");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_page_that_lacks_a_cookie_erases_no_name_and_a_late_name_escapes_no_revocation() {
    let account = async |headers: HeaderMap| {
        headers
            .get("cookie")
            .map_or(String::new(), |it| it.to_str().unwrap().into())
    };
    let app = Router::new()
        .route("/account", get(account))
        .merge(scripted());
    let proxy = Proxy::on(
        Backend::Sqlite,
        serve(app).await,
        r"--user-url /account --user-pattern admin=(\w+)",
    );
    let log_in = async |name: &str| {
        let mut browser = proxy.browser();
        let cookies = format!("set-cookie: sid=1; HttpOnly || set-cookie: admin={name}; HttpOnly");
        let reply = browser
            .with("x-reply", &cookies)
            .submit("POST /", "pass=x")
            .await;
        browser.receive(&reply);
        browser
    };
    let (mut ann, mut bob) = (log_in("ann").await, log_in("bob").await);
    proxy.run("sessions revoke --user bob");
    eventually("bob is out", async || bob.seen().await.is_empty()).await;
    ann.seen().await;
    let is_listed = || proxy.list("sessions list --user ann").len() == 1;
    eventually("ann has her name", async || is_listed()).await;
    ann.jar.remove("admin");
    ann.posted("POST /", "post_password=x").await;
    ann.without_ours().send("GET /?pass=1").await;
    pause(500).await;
    assert!(is_listed());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_first_reply_that_overwrites_an_id_in_use_loses_no_cookie() {
    let proxy = Proxy::scripted("").await;
    let mut ann = proxy.browser();
    let slow = ann
        .with("x-hold", "3000")
        .with("x-reply", "set-cookie: b=2; HttpOnly");
    ann.told("set-cookie: a=1; HttpOnly").await;
    pause(10).await;
    let slow = proxy.holds(slow.send("GET /")).await;
    assert_eq!(ann.seen().await, "a=1");
    ann.receive(&slow.await.unwrap());
    assert_eq!([ann.seen().await, ann.seen().await], ["a=1; b=2"; 2]);
}
