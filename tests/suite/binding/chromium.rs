//! Device binding in real Chromium over HTTPS, including the cases in which Chromium differs from the draft standard.

use std::{fs, sync::Arc};

use tempfile::TempDir;

use crate::support::{
    Backend, Https, Place, Process, certificates,
    driver::{Chromium, other_site},
    eventually, handstamp, pause,
    servers::{Front, probe},
};

on_each_front!(
    a_second_profile_fails_while_the_first_goes_on,
    the_owner_stays_in_whatever_happens,
    a_spent_quota_leaves_the_login_page_open
);

const NO_QUOTA: &str = "DeviceBoundSessions:RefreshQuota/false";

/// The probe behind an nginx that speaks HTTPS, and can be made to fail refreshes.
struct Site {
    _app: Process,
    proxy: Process,
    place: Place,
    url: String,
}

impl Site {
    fn start(front: Front, life: u32) -> Self {
        let place = Place::new(Backend::Sqlite);
        let app = probe(front, &place.url, &format!("BIND={life} CSRF=off"));
        certificates(place.folder.path());
        let faults = "root .; set $fault ''; if ($args ~ handstamp-refresh) { set $fault $document_root/fault; }
            if (-f $fault-503) { return 503; } if (-f $fault-404) { return 404; }";
        let proxy = Https::start(place.folder.path(), app.port, faults);
        Self {
            _app: app,
            url: format!("https://localhost:{}", proxy.port),
            proxy,
            place,
        }
    }

    async fn browser(&self, feature: &str, profile: Arc<TempDir>) -> Chromium {
        let flags = crate::support::trusting_flags(self.place.folder.path(), feature);
        Chromium::with_flags(profile, &flags).await
    }

    async fn me(&self, browser: &Chromium) -> String {
        browser.go(&format!("{}/me", self.url)).await
    }

    fn count(&self, parameter: &str, status: &str) -> usize {
        let is_it = |line: &&str| line.contains(parameter) && line.ends_with(status);
        self.proxy.log().lines().filter(is_it).count()
    }

    /// Logs in by `login`, and waits until the browser has shown its proof.
    async fn bind(&self, browser: &Chromium, login: impl Future) {
        let before = self.count("handstamp-register", " 200");
        login.await;
        eventually("it registers", async || {
            self.count("handstamp-register", " 200") > before
        })
        .await;
        pause(300).await;
        assert_ne!(self.me(browser).await, "-");
    }

    async fn post(&self, browser: &Chromium, target: &str) -> u64 {
        browser.go(&format!("{}/bare", self.url)).await;
        let script =
            format!("return fetch('{target}', {{ method: 'POST' }}).then(reply => reply.status)");
        browser.script(&script).await.as_u64().unwrap()
    }

    fn fail_refreshes(&self, status: u16) -> impl FnOnce() + use<> {
        let path = self.place.folder.path().join(format!("fault-{status}"));
        fs::write(&path, "").unwrap();
        || fs::remove_file(path).unwrap()
    }
}

fn profile() -> Arc<TempDir> {
    Arc::new(tempfile::tempdir().unwrap())
}

/// Deletes the proof cookie, to simulate its expiry.
async fn drop_proof(browser: &Chromium) {
    let cookies = browser.client.get_all_cookies().await.unwrap();
    for cookie in cookies
        .iter()
        .filter(|cookie| cookie.name().ends_with("-proof"))
    {
        browser.client.delete_cookie(cookie.name()).await.unwrap();
    }
}

async fn a_second_profile_fails_while_the_first_goes_on(front: Front) {
    let site = Site::start(front, 8);
    let (ann, thief) = (
        site.browser(NO_QUOTA, profile()).await,
        site.browser(NO_QUOTA, profile()).await,
    );
    thief.go(&format!("{}/bare", site.url)).await;
    site.bind(&ann, site.post(&ann, "/login?user=ann&remember=1"))
        .await;
    for cookie in ann.client.get_all_cookies().await.unwrap() {
        let line = format!("{}={}; Secure; Path=/", cookie.name(), cookie.value());
        thief.script(&format!("document.cookie = '{line}'")).await;
    }
    assert_eq!(site.me(&thief).await, "ann");
    pause(8100).await;
    assert_eq!([site.me(&thief).await, site.me(&ann).await], ["-", "ann"]);
    assert!(site.count("handstamp-refresh", " 200") > 0);
    assert!(site.count("/me", " 307") <= 3, "{}", site.proxy.log());
    site.post(&thief, "/logout").await;
    assert_eq!([site.me(&thief).await, site.me(&ann).await], ["-", "ann"]);
}

async fn the_owner_stays_in_whatever_happens(front: Front) {
    let site = Site::start(front, 600);
    let folder = profile();
    let ann = site.browser(NO_QUOTA, folder.clone()).await;
    let elsewhere = async |target: &str| {
        format!(
            "http://127.0.0.1:{}",
            other_site(&format!("{}{target}", site.url), "").await
        )
    };

    // A return from single sign-on registers without cookies.
    ann.go(&elsewhere("/login?user=ann&remember=1").await).await;
    site.bind(&ann, ann.click("#post", "ok")).await;
    // The cookie's attributes match those that were registered, so Chromium does not refresh a proof that it has.
    assert_eq!(
        (site.me(&ann).await, site.count("handstamp-refresh", "")),
        ("ann".into(), 0)
    );
    // Each refresh costs one signature, and a POST waits for it too.
    for round in 1..=2 {
        drop_proof(&ann).await;
        let count =
            ann.script("return fetch('/incr?k=n', { method: 'POST' }).then(reply => reply.text())");
        assert_eq!(count.await, round.to_string());
        assert_eq!(
            [" 403", " 200"].map(|status| site.count("handstamp-refresh", status)),
            [round; 2]
        );
    }
    drop_proof(&ann).await;
    ann.go(&elsewhere("/me").await).await;
    ann.click("#link", "ann").await;
    if front == Front::Php {
        // The default refresh path must differ from the script's own, or Chromium would not refresh for that page.
        drop_proof(&ann).await;
        ann.go(&format!("{}/index.php", site.url)).await;
        assert_eq!(site.count("handstamp-refresh", " 200"), 4);
    }

    let mend = site.fail_refreshes(503);
    drop_proof(&ann).await;
    assert!(site.me(&ann).await.contains("try again"));
    mend();
    eventually("it recovers", async || site.me(&ann).await == "ann").await;

    // The binding outlives the browser, and guards the key that restores her.
    drop_proof(&ann).await;
    ann.quit().await;
    let ann = site.browser(NO_QUOTA, folder).await;
    assert_eq!(site.me(&ann).await, "ann");

    // A second login by the same user keeps the device key. A login by another user registers a new one.
    site.post(&ann, "/login?user=ann").await;
    drop_proof(&ann).await;
    assert_eq!(
        (site.me(&ann).await, site.count("handstamp-register", "")),
        ("ann".into(), 1)
    );
    site.bind(&ann, site.post(&ann, "/login?user=bob")).await;
    drop_proof(&ann).await;
    assert_eq!(site.me(&ann).await, "bob", "{}", site.proxy.log());

    // After a logout, the next refresh ends the binding.
    site.post(&ann, "/logout").await;
    drop_proof(&ann).await;
    site.me(&ann).await;
    let refreshes = site.count("handstamp-refresh", "");
    assert_eq!(
        (site.me(&ann).await, site.count("handstamp-refresh", "")),
        ("-".into(), refreshes)
    );

    // A browser that has lost its binding is logged out, and can log in and register again.
    site.bind(&ann, site.post(&ann, "/login?user=ann")).await;
    let mend = site.fail_refreshes(404);
    drop_proof(&ann).await;
    assert_eq!(site.me(&ann).await, "-");
    mend();
    site.bind(&ann, site.post(&ann, "/login?user=ann")).await;
    let (_, incidents) = handstamp(&site.place.url, "incidents list --json");
    assert_eq!(incidents.trim(), "[]");
}

async fn a_spent_quota_leaves_the_login_page_open(front: Front) {
    let site = Site::start(front, 600);
    let ann = site.browser("DeviceBoundSessions", profile()).await;
    site.bind(&ann, site.post(&ann, "/login?user=ann")).await;
    let mut seen = Vec::new();
    while seen.len() < 12 && seen.last().is_none_or(|user| user == "ann") {
        drop_proof(&ann).await;
        seen.push(site.me(&ann).await);
    }
    assert_eq!(seen.last().unwrap(), "-", "{seen:?}");
    assert_eq!(site.post(&ann, "/login?user=ann").await, 200);
    assert_eq!(site.me(&ann).await, "ann");
}
