//! Logins across renewals, replacements and restores: handles, lists, revocation, the cap and a change of user.

use axum::{Router, extract::Path, routing::post};
use handstamp::{AtCap, Authentication, Config, Error, Handle, Session, SessionMut};

use crate::support::{Backend, Browser, KEY, Story};

on_every_store!(
    a_login_has_one_handle_and_one_entry,
    any_handle_of_a_login_ends_all_of_it,
    a_remembered_login_is_listed_and_can_be_ended_alone,
    a_double_click_is_one_login,
    only_credentials_prolong_a_key,
    the_cap_counts_logins_and_remembered_ones_make_way,
    the_last_users_data_and_key_go,
    a_login_without_cookies_clears_the_key,
);

async fn handle(browser: &mut Browser, route: &str) -> Handle {
    browser.ok(&format!("GET /{route}")).await.parse().unwrap()
}

async fn a_login_has_one_handle_and_one_entry(backend: Backend) {
    let story = Story::on(backend).await;
    let mut user = story.browser();
    user.ok("POST /set?k=a&v=1").await;
    user = user.logged_in("ann").await;
    let login = handle(&mut user, "login-handle").await;
    let steps = "renew remember replace restart login?user=ann restart logout-others restart forget replace";
    for step in steps.split(' ') {
        story.pass(700);
        if step == "restart" {
            user.restart()
        } else {
            drop(user.ok(&format!("POST /{step}")).await)
        }
        let session = handle(&mut user, "handle").await;
        assert_eq!(handle(&mut user, "login-handle").await, login, "{step}");
        let [entry] = &story.manager.sessions_of("ann").await.unwrap()[..] else {
            panic!("{step}")
        };
        assert_eq!(
            (entry.handle(), entry.login_handle(), entry.is_live()),
            (session, Some(login), true),
            "{step}"
        );
        assert_eq!(
            story
                .manager
                .session(login)
                .await
                .unwrap()
                .unwrap()
                .handle(),
            session
        );
        assert_eq!(story.manager.stats().await.unwrap().sessions, 1, "{step}");
    }
    user.ok("POST /logout").await;
    assert_ne!(
        handle(&mut user.logged_in("ann").await, "login-handle").await,
        login
    );
}

async fn any_handle_of_a_login_ends_all_of_it(backend: Backend) {
    let story = Story::on(backend).await;
    let end = async |session: Session, Path(handle): Path<Handle>| {
        session.end_session(handle).await.unwrap().to_string()
    };
    let visitor = story.browser_with(Router::new().route("/end/{handle}", post(end)));
    let mut phone = visitor.logged_in("ann").await;
    let mut bob = visitor.logged_in("bob").await;
    for which in 0..4 {
        let mut user = visitor.logged_in("ann&remember=1").await;
        let mut handles = vec![
            handle(&mut user, "login-handle").await,
            handle(&mut user, "handle").await,
        ];
        user.restart();
        handles.push(handle(&mut user, "handle").await);
        user.ok("POST /replace").await;
        handles.push(handle(&mut user, "handle").await);
        let line = format!("POST /end/{}", handles[which]);
        assert_eq!([bob.ok(&line).await, user.me().await], ["false", "ann"]);
        assert_eq!(
            [phone.ok(&line).await, phone.ok(&line).await],
            ["true", "false"]
        );
        assert_eq!(
            [user.ok("GET /why").await, user.restarted().me().await],
            ["revoked", "-"]
        );
    }
    assert_eq!(phone.ok("GET /sessions").await, "1");
}

async fn a_remembered_login_is_listed_and_can_be_ended_alone(backend: Backend) {
    let story = Story::on(backend).await;
    let mut laptop = story
        .browser()
        .with("user-agent", "Laptop/1")
        .logged_in("ann&remember=1")
        .await;
    let login = handle(&mut laptop, "login-handle").await;
    let mut tablet = story.browser().logged_in("ann&remember=1").await;
    story.pass(86_400);
    story.manager.collect_garbage(drop).await.unwrap();
    let mut phone = story.browser().logged_in("ann").await;
    let list = story.manager.sessions_of("ann").await.unwrap();
    assert_eq!(
        list.iter().map(|entry| entry.is_live()).collect::<Vec<_>>(),
        [true, false, false]
    );
    let entry = list
        .iter()
        .find(|entry| entry.device() == "Laptop")
        .unwrap();
    assert_eq!((entry.handle(), entry.login_handle()), (login, Some(login)));
    assert_eq!(entry.authentication(), Some(Authentication::Remembered));
    assert_eq!(
        entry
            .expires()
            .duration_since(story.clock.now())
            .unwrap()
            .as_secs(),
        29 * 86_400
    );
    assert!(story.manager.end_session(entry.handle()).await.unwrap());
    assert_eq!(
        [
            laptop.me().await,
            tablet.me().await,
            phone.ok("GET /sessions").await
        ],
        ["-", "ann", "2"]
    );
}

async fn a_double_click_is_one_login(backend: Backend) {
    let story = Story::on(backend).await;
    let mut anonymous = story.browser();
    for (user, query) in [("a", ""), ("b", "&remember=1"), ("c", "&remember=1")] {
        for kept in 0..2 {
            let before = match user {
                "c" => {
                    anonymous = anonymous.stranger();
                    anonymous.ok("POST /set?k=a&v=1").await;
                    anonymous.clone()
                }
                _ => {
                    story
                        .browser()
                        .logged_in(&format!("{user}&remember=1"))
                        .await
                }
            };
            let mut clicks = [before.clone(), before];
            for click in &mut clicks {
                click.ok(&format!("POST /login?user={user}{query}")).await;
            }
            let login = handle(&mut clicks[1 - kept], "login-handle").await;
            let browser = &mut clicks[kept];
            assert_eq!(handle(browser, "login-handle").await, login);
            assert_eq!(browser.ok("GET /sessions").await, "1");
            let session = handle(browser, "handle").await;
            assert!(
                browser.jar.contains_key(KEY) && story.manager.end_session(session).await.unwrap()
            );
            for click in &mut clicks {
                assert_eq!(
                    [click.me().await, click.restarted().me().await],
                    ["-"; 2],
                    "{user} {kept}"
                );
            }
        }
    }
}

async fn only_credentials_prolong_a_key(backend: Backend) {
    let story = Story::on(backend).await;
    for (lines, afterwards) in [
        (&["remember"][..], "-"),
        (&["forget", "remember"], "-"),
        (&["logout-others"], "-"),
        (&["login?user=ann"], "-"),
        (&["login?user=ann&remember=1"], "ann"),
    ] {
        let mut user = story.browser().logged_in("ann&remember=1").await;
        story.pass(20 * 86_400);
        for line in lines {
            user.ok(&format!("POST /{line}")).await;
        }
        story.pass(10 * 86_400 - 1);
        user.restart();
        assert_eq!(user.me().await, "ann", "{lines:?}");
        story.pass(1);
        assert_eq!(user.restarted().me().await, afterwards, "{lines:?}");
    }
}

async fn the_cap_counts_logins_and_remembered_ones_make_way(backend: Backend) {
    for (at_cap, status) in [(AtCap::EndOldest, 200), (AtCap::RefuseNewest, 403)] {
        let story = Story::with(backend, Config::new().max_sessions_per_user(2, at_cap)).await;
        let mut oldest = story.browser().logged_in("ann&remember=1").await;
        story.pass(1);
        let mut idle = story.browser().logged_in("ann&remember=1").await;
        for _ in 0..3 {
            story.pass(700);
            oldest.restart();
            assert_eq!(
                oldest.ok("GET /sessions").await,
                "2",
                "a restore adds no login"
            );
        }
        let mut newest = story.browser().logged_in("ann").await;
        assert_eq!(
            [
                idle.me().await,
                oldest.me().await,
                newest.ok("GET /sessions").await
            ],
            ["-", "ann", "2"]
        );
        assert_eq!(
            story.browser().go("POST /login?user=ann").await.status,
            status
        );
        assert_eq!(oldest.me().await == "ann", at_cap == AtCap::RefuseNewest);
    }
}

async fn the_last_users_data_and_key_go(backend: Backend) {
    let story = Story::on(backend).await;
    let log_in =
        async |mut session: SessionMut, Path(user): Path<String>| -> Result<String, Error> {
            session.insert("committed", "own")?;
            let mut session = session.commit().await?.lock().await?;
            session.insert("same", "value")?;
            session.flash("note", "own");
            session.login(user)?;
            session.insert("after", "own")?;
            let flashes: Vec<_> = session
                .take_flashes()
                .iter()
                .map(|flash| flash.text().to_owned())
                .collect();
            Ok(format!(
                "{:?} {flashes:?}",
                session.keys().collect::<Vec<_>>()
            ))
        };
    let flash = async |mut session: SessionMut| session.flash("note", "earlier");
    let visitor = story.browser_with(
        Router::new()
            .route("/as/{user}", post(log_in))
            .route("/flash", post(flash)),
    );
    let all = r#"["after", "committed", "role", "same"] ["earlier", "own"]"#;
    for (first, seen) in [
        ("", all),
        ("bob", all),
        ("ann", r#"["after", "committed", "same"] ["own"]"#),
    ] {
        let mut browser = visitor.clone();
        if !first.is_empty() {
            browser = browser.logged_in(&format!("{first}&remember=1")).await;
        }
        for line in [
            "POST /set?k=role&v=admin",
            "POST /set?k=same&v=value",
            "POST /flash",
        ] {
            browser.ok(line).await;
        }
        let mut earlier_key = browser.restarted();
        assert_eq!(browser.ok("POST /as/bob").await, seen, "after {first:?}");
        assert_eq!(
            browser.ok("GET /get?k=role").await == "admin",
            first != "ann"
        );
        assert_eq!(
            (earlier_key.me().await, browser.jar.contains_key(KEY)),
            ("-".into(), first == "bob")
        );
    }
    assert!(story.manager.sessions_of("ann").await.unwrap().is_empty());
}

async fn a_login_without_cookies_clears_the_key(backend: Backend) {
    let story = Story::with(
        backend,
        Config::new().csrf(handstamp::Csrf::new().exempt("/login")),
    )
    .await;
    for (query, restored) in [("bob", "-"), ("bob&remember=1", "bob")] {
        let mut browser = story.browser().logged_in("ann&remember=1").await;
        let afar = browser.stranger().with("sec-fetch-site", "cross-site");
        browser.receive(&afar.send(&format!("POST /login?user={query}")).await);
        assert_eq!(
            [browser.me().await, browser.restarted().me().await],
            ["bob", restored]
        );
    }
}
