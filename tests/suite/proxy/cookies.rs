//! Which cookies are sealed, how they come back, and what caches may keep.

use super::harness::{BRISK, Proxy};
use crate::support::{Browser, pause};

#[tokio::test(flavor = "multi_thread")]
async fn only_the_right_cookies_are_sealed_and_the_report_lists_them() {
    let proxy = Proxy::scripted("--guard forced*,shared_login --leave *_left").await;
    let mut ann = proxy.browser();
    let lines = [
        "a=1; httponly; Path=/x",
        "script=1",
        "wide=1; HttpOnly; Domain=a.test",
        "forced_1=1",
        "shared_login=1; Domain=a.test",
        "b_left=1; HttpOnly",
    ];
    let reply = ann
        .told(&lines.map(|line| format!("set-cookie: {line}")).join(" || "))
        .await;
    for (index, (line, sent)) in lines.iter().zip(reply.cookies()).enumerate() {
        assert_eq!(*line != sent, [0, 3, 4].contains(&index), "{sent}");
        assert_eq!(
            line.split_once(';').map(|it| it.1),
            sent.split_once(';').map(|it| it.1)
        );
    }
    ann.jar.insert("earlier".into(), "\"a b\"".into());
    assert_eq!(
        ann.seen().await,
        "a=1; b_left=1; earlier=\"a b\"; forced_1=1; script=1; shared_login=1; wide=1"
    );

    crate::support::report_when(&proxy.place.url, |app| {
        app["cookies"].as_array().unwrap().len() == 6
    })
    .await;
    let report = proxy.run("report");
    for line in [
        "are guarded: a, forced_1, shared_login",
        "scripts read them: script",
        "hosts read them: wide",
        "names them: b_left",
    ] {
        assert!(report.contains(line), "{report}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_seal_opens_only_whole_under_its_name_and_in_its_session() {
    let proxy = Proxy::scripted("").await;
    let (ann, bob) = (proxy.logged_in("ann").await, proxy.logged_in("bob").await);
    let seal = ann.jar["sid"].clone();
    assert!(seal.bytes().all(|byte| byte.is_ascii_alphanumeric()) && !seal.contains("secret"));
    let with = |browser: &Browser, name: &str, value: &str| {
        let mut copy = browser.clone();
        copy.jar.remove("sid");
        copy.jar.insert(name.into(), value.into());
        copy
    };
    let altered = format!(
        "{}{}",
        &seal[..seal.len() - 1],
        if seal.ends_with('0') { '1' } else { '0' }
    );
    for mut thief in [
        with(&ann, "SID", &seal),
        with(&ann, "sid", &altered),
        with(&ann, "sid", &seal[..40]),
        with(&bob, "sid", &seal),
        ann.without_ours(),
    ] {
        assert_eq!(thief.seen().await, "");
    }
    assert_eq!(
        [ann.clone().seen().await, bob.clone().seen().await],
        ["sid=secret"; 2]
    );

    // Another realm has other names, and passes these on as the app's own.
    let other = proxy.twin("--realm other");
    let mut both = ann.via(other.port);
    both.told("set-cookie: second=2; HttpOnly").await;
    assert_eq!(
        both.seen().await,
        format!(
            "{}; second=2; sid={seal}",
            ann.cookie_header().split(';').next().unwrap()
        )
    );
    assert!(
        both.via(proxy.process.port)
            .seen()
            .await
            .ends_with("sid=secret")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn values_of_any_size_come_back_and_fit_their_limits() {
    let (proxy, mut random) = (Proxy::scripted("").await, fastrand::Rng::with_seed(1));
    let mut text = |length, symbols: &[u8]| {
        (0..length)
            .map(|_| char::from(*random.choice(symbols).unwrap()))
            .collect::<String>()
    };
    let octets: Vec<_> = (b'!'..=b'~')
        .filter(|byte| !b"\";,\\".contains(byte))
        .collect();
    let base64: Vec<_> = (b'a'..=b'z')
        .chain(b'A'..=b'Z')
        .chain(*b"0123456789+/")
        .collect();
    let mut ann = proxy.logged_in("ann").await;
    for value in [
        String::new(),
        "\"a, b\"".into(),
        "é".repeat(2045),
        text(4090, &octets),
        text(4090, &base64),
        "short".into(),
    ] {
        let reply = ann
            .told(&format!("set-cookie: sid={value}; HttpOnly; Path=/"))
            .await;
        assert!(reply.cookies().iter().all(|line| line.len() <= 4096));
        assert_eq!(
            (ann.seen().await, ann.without_ours().seen().await),
            (format!("sid={value}"), String::new())
        );
    }
    assert_eq!(ann.jar.len(), 2, "the parts of a long seal are gone");

    for (count, length, symbols) in [(2, 3580, &octets), (7, 1018, &octets), (14, 505, &base64)] {
        let mut bob = proxy.browser();
        let pairs: Vec<_> = (10..10 + count)
            .map(|name| format!("c{name}={}", text(length, symbols)))
            .collect();
        bob.told(
            &pairs
                .iter()
                .map(|pair| format!("set-cookie: {pair}; HttpOnly"))
                .collect::<Vec<_>>()
                .join(" || "),
        )
        .await;
        assert!(
            bob.cookie_header().len() < 8184,
            "{count}: {}",
            bob.cookie_header().len()
        );
        assert_eq!(bob.seen().await, pairs.join("; "));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn our_cookies_go_wherever_a_guarded_one_does_and_last_as_long() {
    let proxy = Proxy::scripted("").await;
    let mut ann = proxy.browser();
    let ours = |reply: &crate::support::Reply| {
        reply
            .cookies()
            .into_iter()
            .rfind(|line| line.starts_with("__Host-hs-"))
            .unwrap_or_default()
            .to_owned()
    };
    let first = ours(
        &ann.told("set-cookie: a=1; HttpOnly; Path=/app; SameSite=Strict")
            .await,
    );
    assert!(
        first.ends_with("; HttpOnly; SameSite=None; Secure; Path=/"),
        "{first}"
    );
    for (attributes, wanted) in [
        ("Max-Age=4000000", "Max-Age=4000000"),
        ("Max-Age=60", ""),
        ("Expires=Fri, 01-Jan-2100 00:00:00 -0000", "Max-Age=3"),
        ("Secure; Partitioned", "Partitioned"),
    ] {
        pause(1).await;
        ann.seen().await;
        let line = ours(
            &ann.told(&format!("set-cookie: b=2; HttpOnly; {attributes}"))
                .await,
        );
        assert!(line.contains(wanted), "{attributes}: {line}");
    }

    let mut bob = proxy.browser();
    bob.told("set-cookie: brief=1; HttpOnly; Max-Age=2").await;
    assert_eq!(bob.seen().await, "brief=1");
    pause(3100).await;
    assert_eq!(bob.seen().await, "");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cacheable_reply_stays_as_it_is_unless_it_sets_a_guarded_cookie() {
    let proxy = Proxy::scripted(BRISK).await;
    let mut ann = proxy.logged_in("ann").await;
    pause(5100).await;
    for header in [
        "cache-control: public",
        "cache-control: no-cache, max-age=5",
        "expires: Fri, 01 Jan 2100 00:00:00 GMT",
    ] {
        let reply = ann.with("x-reply", header).send("GET /logout").await;
        assert!(
            reply.cookies().is_empty() && !reply.header("cache-control").contains("private"),
            "{reply:?}"
        );
    }
    for (header, wanted) in [
        ("x-a: b", "private"),
        ("cache-control: max-age=0", "private, max-age=0"),
        (
            "cache-control: public, max-age=9 || set-cookie: a=1; HttpOnly",
            "private, max-age=9",
        ),
    ] {
        let reply = ann.with("x-reply", header).send("GET /").await;
        assert_eq!(
            (reply.cookies().is_empty(), reply.header("cache-control")),
            (false, wanted)
        );
    }
    // An app that deletes a cookie by sending it back must not show its value.
    assert_eq!(
        ann.told("set-cookie: sid=secret; Max-Age=0")
            .await
            .cookies()[0],
        "sid=; Max-Age=0"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn release_gives_each_cookie_back_as_it_was_set() {
    let mut proxy = Proxy::scripted("").await;
    let (mut ann, mut bob) = (proxy.browser(), proxy.logged_in("bob").await);
    let long = "é".repeat(2000);
    ann.told(&format!("set-cookie: a=\"x y\"; Path=/p; Max-Age=900; HttpOnly; SameSite=lax || set-cookie: b={}; HttpOnly", "~".repeat(4090))).await;
    bob.told(&format!("set-cookie: c={long}; HttpOnly")).await;
    proxy.run("sessions revoke --user bob");
    proxy.restart("--release").await;

    let reply = ann.told("set-cookie: new=1; HttpOnly").await;
    assert_eq!(reply.cookies()[0], "new=1; HttpOnly");
    let (start, end) = reply.cookies()[1].split_once("; Max-Age=").unwrap();
    assert_eq!(
        (start, &end[3..]),
        ("a=\"x y\"; Path=/p", "; HttpOnly; SameSite=Lax")
    );
    assert_eq!(
        ann.without_ours().cookie_header(),
        format!("a=\"x y\"; b={}; new=1", "~".repeat(4090))
    );
    let revoked = bob.go("GET /").await;
    assert!(revoked.text.is_empty() && revoked.cookies().is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_session_that_becomes_partitioned_is_kept_up_outside_the_partition_too() {
    let proxy = Proxy::scripted("").await;
    let embedded = "set-cookie: b=2; HttpOnly; Secure; Partitioned";
    let forms = |reply: crate::support::Reply| {
        let lines = reply
            .headers
            .get_all("set-cookie")
            .iter()
            .map(|line| line.to_str().unwrap());
        Vec::from_iter(
            lines
                .filter(|line| line.starts_with("__Host-hs-"))
                .map(|line| line.contains("Partitioned")),
        )
    };
    assert_eq!(forms(proxy.browser().told(embedded).await), [true]);
    let mut ann = proxy.logged_in("ann").await;
    assert_eq!(forms(ann.told(embedded).await), [false, true]);
    assert_eq!(forms(ann.send("GET /logout").await), [false, true]);
}
