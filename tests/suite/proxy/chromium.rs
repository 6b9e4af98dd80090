//! WordPress and Django behind nginx and the proxy, in Chromium over HTTPS.

use std::sync::Arc;

use super::{
    apps::App,
    harness::{BRISK, Proxy},
};
use crate::support::{
    Backend, Https, Process, certificates,
    driver::{Chromium, other_site},
    eventually, pause, trusting_flags,
};

struct Site {
    proxy: Proxy,
    nginx: Process,
    url: String,
    _app: App,
}

impl Site {
    fn before(app: App, options: &str) -> Self {
        let proxy = Proxy::on(
            Backend::Sqlite,
            app.server.port,
            &format!("--trusted-proxy 127.0.0.1 {options} {}", app.options()),
        );
        certificates(proxy.place.folder.path());
        let nginx = Https::start(proxy.place.folder.path(), proxy.process.port, "");
        Self {
            url: format!(
                "https://{}:{}",
                crate::support::driver::PLAIN_HOST,
                nginx.port
            ),
            proxy,
            nginx,
            _app: app,
        }
    }

    async fn browser(&self, profile: &Arc<tempfile::TempDir>) -> Chromium {
        let flags = trusting_flags(
            self.proxy.place.folder.path(),
            "DeviceBoundSessions:RefreshQuota/false",
        );
        Chromium::with_flags(profile.clone(), &flags).await
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn wordpress_is_remembered_through_renewals_and_restarts() {
    let (mut site, profile) = (
        Site::before(App::wordpress().await, "--grace 4s --renew-every 9s"),
        Arc::new(tempfile::tempdir().unwrap()),
    );
    let (ann, page) = (
        site.browser(&profile).await,
        format!("{}/wp-admin/profile.php", site.url),
    );
    ann.go(&page).await;
    // Its script moves the focus, and so would split what is typed.
    ann.script("user_login.value = 'ann'; user_pass.value = 'pw'; rememberme.checked = true")
        .await;
    ann.click("#wp-submit", "Howdy").await;
    for _ in 0..5 {
        assert!(ann.go(&page).await.contains("Howdy"));
        pause(2000).await;
    }
    ann.click("#submit", "Profile updated").await;
    ann.quit().await;
    site.proxy
        .restart(&format!("--trusted-proxy 127.0.0.1 {BRISK}"))
        .await;

    let ann = site.browser(&profile).await;
    assert!(ann.go(&page).await.contains("Howdy"));
    assert!(site.proxy.list("incidents list").is_empty());
    site.proxy.run("sessions revoke --user ann");
    assert!(ann.go(&page).await.contains("Password"));
}

#[tokio::test(flavor = "multi_thread")]
async fn django_is_bound_to_its_device_and_loses_nothing_to_a_forged_post() {
    let (site, profile) = (
        Site::before(App::django(), "--bind-to-device --grace 4s"),
        Arc::new(tempfile::tempdir().unwrap()),
    );
    let (ann, admin) = (site.browser(&profile).await, format!("{}/admin/", site.url));
    ann.go(&admin).await;
    ann.fill("#id_username", "ann").await;
    ann.fill("#id_password", "pw").await;
    ann.click("[type=submit]", "Site administration").await;
    let is_bound = async || {
        (
            ann.go(&admin).await,
            site.proxy.list("sessions list")[0]["bound"] == true,
        )
            .1
    };
    eventually("it is bound", is_bound).await;

    // Each of these sets a message in a cookie, and deletes it again.
    for name in ["first", "second", "third"] {
        ann.go(&format!("{admin}auth/group/add/")).await;
        ann.fill("#id_name", name).await;
        ann.click("[name=_save]", "was added successfully").await;
    }
    let token = format!(
        "<input name=csrfmiddlewaretoken value={}>",
        ann.cookie("csrftoken").await
    );
    // It is on the same site, so Chromium sends the cookie.
    let sibling = Https::start(
        site.proxy.place.folder.path(),
        other_site(&format!("{admin}logout/"), &token).await,
        "",
    );
    ann.go(&site
        .url
        .replace(&site.nginx.port.to_string(), &sibling.port.to_string()))
        .await;
    ann.click("#post", "Django administration").await;
    assert!(ann.go(&admin).await.contains("Site administration"));

    let mut thief = site.proxy.browser();
    let cookies = ann.client.get_all_cookies().await.unwrap();
    thief.jar.extend(
        cookies
            .iter()
            .map(|cookie| (cookie.name().into(), cookie.value().into())),
    );
    pause(4100).await;
    assert_eq!(
        [
            thief.send("GET /admin/").await.status,
            thief.without_proof().send("GET /admin/").await.status
        ],
        [200, 302]
    );
    ann.client
        .delete_cookie(
            thief
                .jar
                .keys()
                .find(|name| name.ends_with("-proof"))
                .unwrap(),
        )
        .await
        .unwrap();
    assert!(ann.go(&admin).await.contains("Site administration"));
    assert!(site.nginx.log().contains("handstamp-refresh"));
}
