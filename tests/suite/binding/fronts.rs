//! Device binding in the probe and in PHP apps, as processes.

use crate::support::{
    Browser, Place, Sapi,
    device::Device,
    pause, repository,
    servers::{Front, php_under, probe},
};

on_each_front_and_store!(a_copy_stops_while_the_owner_goes_on);
on_each_sapi!(a_php_app_needs_only_the_switch);

async fn a_copy_stops_while_the_owner_goes_on(front: Front, place: Place) {
    let server = probe(front, &place.url, "BIND=3 CSRF=token");
    let unchecked = probe(front, &place.url, "BIND=3");
    let mut device = Device::new();
    let mut ann = device
        .log_in(&Browser::at(unchecked.port), "ann&remember=1")
        .await
        .via(server.port);
    let mut thief = ann.clone();
    assert_eq!(
        [thief.me().await, thief.without_proof().me().await],
        ["ann", "-"]
    );
    pause(3000).await;
    let again = thief.go("GET /me?a=1").await;
    assert_eq!((again.status, again.header("location")), (307, "/me?a=1"));
    assert_eq!([thief.me().await, thief.restarted().me().await], ["-", "-"]);
    ann.restart();
    device.refresh(&mut ann).await;
    assert_eq!(ann.me().await, "ann");
}

async fn a_php_app_needs_only_the_switch(sapi: Sapi) {
    let own = "require 'OwnHandler.php'; session_set_save_handler(new HandstampTests\\OwnHandler);";
    let named = "session_name('app'); session_set_cookie_params(['samesite' => 'Strict']); session_start();";
    for (line, start) in [
        (
            "session.gc_maxlifetime=1",
            format!("ini_set('session.gc_maxlifetime', '600'); {named}"),
        ),
        ("handstamp.guard_handlers=On", format!("{own} {named}")),
        ("session.auto_start=1", String::new()),
        ("handstamp.refresh_path=/_handstamp", named.into()),
        ("handstamp.refresh_path=/a,b", named.into()),
    ] {
        let lines = [
            "handstamp.bind_to_device=On",
            "handstamp.user_key=user",
            line,
        ];
        let server = php_under(sapi, &repository("tests/php"), &lines, &[]);
        // If PHP ran the app's script for a registration or a refresh, "ran" would show in the reply.
        let visitor = Browser::at(server.port).with("x-script", "echo 'ran';");
        let mut ann = visitor.clone();
        let go = async |browser: &mut Browser, script: &str| {
            let reply = browser
                .with("x-script", format!("{start} {script}"))
                .send("GET /")
                .await;
            browser.receive(&reply);
            reply
        };
        let login = go(
            &mut ann,
            "session_regenerate_id(true); $_SESSION['user'] = 'ann';",
        )
        .await;
        let demand = "handstamp_require_device_bound();
            echo $_SESSION['user'], (int) handstamp_info()['device_bound'], (int) handstamp_sessions()[0]['device_bound'];"
            .replace('\n', "");
        assert_eq!(go(&mut ann, &demand).await.status, 403, "{line}");
        let mut device = Device::new();
        let registered = device.register(&visitor, &login).await;
        assert_eq!(
            (registered.status, registered.cookies().len()),
            (200, 1),
            "{line}: {registered:?}"
        );
        ann.receive(&registered);
        assert_eq!(go(&mut ann, &demand).await.text, "ann11", "{line}");
        assert_eq!(
            go(&mut ann.without_proof(), "echo count($_SESSION);")
                .await
                .text,
            "0"
        );
        pause(if line.ends_with("lifetime=1") {
            1100
        } else {
            0
        })
        .await;
        ann = ann.without_proof();
        device.refresh(&mut ann).await;
        assert_eq!(go(&mut ann, &demand).await.text, "ann11", "{line}");
        assert_eq!(visitor.send("GET /?handstamp-refresh=1").await.text, "ran");
    }
}
