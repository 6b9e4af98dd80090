//! Real Chromium loses cookies because a page load is stopped or the browser is killed. The app's clock is virtual.

use std::sync::Arc;

use axum::{
    Router,
    extract::Request,
    middleware::{Next, from_fn},
    routing::get,
};
use handstamp::{Config, CookieOptions, Error, SessionLayer, SessionMut};
use tempfile::TempDir;
use tokio::sync::mpsc;

use crate::support::{
    Backend, Browser, Story,
    driver::{Chromium, serve},
    eventually, secs,
};

struct Scene {
    story: Story,
    url: String,
    profile: Arc<TempDir>,
    phone: Browser,
    /// How many cookies each reply to `/held` has. Such a reply is made, and then never sent.
    held: mpsc::UnboundedReceiver<usize>,
}

impl Scene {
    /// Ann has a phone, and has logged in with Chromium and closed it, which puts her cookies on disk.
    async fn with(cookie: CookieOptions) -> Self {
        let config = Config::new().cookie(cookie).idle_timeout(secs(86_400));
        let story = Story::with(Backend::Memory, config).await;
        let log_in = async |mut session: SessionMut| {
            session
                .login("ann")
                .and(session.remember(true))
                .and(Ok("in"))
        };
        let count = async |mut session: SessionMut| -> Result<String, Error> {
            let count = session.get::<u32>("n")?.unwrap_or(0) + 1;
            session.insert("n", count)?;
            Ok(format!("{} {count}", session.user().unwrap_or("-")))
        };
        let (tell, held) = mpsc::unbounded_channel();
        let hold = move |request: Request, next: Next| {
            let tell = tell.clone();
            async move {
                let is_held = request.uri().path() == "/held";
                let reply = next.run(request).await;
                if is_held {
                    tell.send(reply.headers().get_all("set-cookie").iter().count())
                        .unwrap();
                    std::future::pending::<()>().await;
                }
                reply
            }
        };
        let routes = Router::new()
            .route("/blank", get(async || "blank"))
            .route("/in", get(log_in))
            .route("/count", get(count))
            .route("/held", get(count));
        let app = routes
            .layer(SessionLayer::new(story.manager.clone()))
            .layer(from_fn(hold));
        let url = format!("http://localhost:{}", serve(app).await);
        let phone = story.browser().logged_in("ann").await;
        let scene = Self {
            story,
            url,
            profile: Arc::new(tempfile::tempdir().unwrap()),
            phone,
            held,
        };
        let browser = scene.start().await;
        assert_eq!(scene.load(&browser, "in").await, "in");
        browser.quit().await;
        scene
    }

    async fn start(&self) -> Chromium {
        Chromium::with_profile(self.profile.clone()).await
    }

    async fn load(&self, browser: &Chromium, path: &str) -> String {
        browser.go(&format!("{}/{path}", self.url)).await
    }

    async fn ends_with(mut self, events: &[&str]) {
        assert_eq!(self.story.events(), events);
        assert_eq!(self.phone.me().await, "ann");
    }
}

fn lasting() -> CookieOptions {
    CookieOptions::new().with_lifetime(secs(86_400))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_load_that_carries_a_renewal_is_stopped() {
    let mut scene = Scene::with(lasting()).await;
    let browser = scene.start().await;
    assert_eq!(scene.load(&browser, "count").await, "ann 1");
    let id = browser.cookie("__Host-sid").await;
    scene.story.pass(900);
    browser.script("window.tab = window.open('/held')").await;
    assert_eq!(scene.held.recv().await, Some(1));
    browser.script("tab.stop(); tab.close()").await;
    scene.story.pass(3600);
    assert_eq!(browser.cookie("__Host-sid").await, id);
    assert_eq!(scene.load(&browser, "count").await, "ann 3");
    assert_ne!(browser.cookie("__Host-sid").await, id);
    scene.ends_with(&[]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn chromium_is_killed_just_after_a_renewal() {
    let scene = Scene::with(lasting()).await;
    let browser = scene.start().await;
    scene.story.pass(900);
    assert_eq!(
        [
            scene.load(&browser, "count").await,
            scene.load(&browser, "count").await
        ],
        ["ann 1", "ann 2"]
    );
    browser.kill();
    scene.story.pass(300);
    // The old ID ends its session, which shows that the new one was lost, and the key starts another.
    assert_eq!(scene.load(&scene.start().await, "count").await, "ann 1");
    scene.ends_with(&["obsolete_id"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn chromium_is_killed_just_after_a_restore() {
    let scene = Scene::with(CookieOptions::new()).await;
    let browser = scene.start().await;
    assert_eq!(
        [
            scene.load(&browser, "count").await,
            scene.load(&browser, "count").await
        ],
        ["ann 1", "ann 2"]
    );
    browser.kill();
    scene.story.pass(300);
    assert_eq!(scene.load(&scene.start().await, "count").await, "- 1");
    scene.ends_with(&["obsolete_id"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn twenty_tabs_are_restored_at_once() {
    let scene = Scene::with(CookieOptions::new()).await;
    for _ in 0..2 {
        scene.story.pass(3600);
        let browser = scene.start().await;
        // A page of ours that uses no session, so that its tabs can be read.
        scene.load(&browser, "blank").await;
        browser
            .script("window.tabs = Array.from({length: 20}, (_, n) => window.open('/count?' + n))")
            .await;
        let shown =
            "return tabs.filter(tab => tab.document.body?.innerText.startsWith('ann')).length";
        eventually("every tab has loaded", async || {
            browser.script(shown).await == 20
        })
        .await;
        scene.story.pass(600);
        assert_eq!(scene.load(&browser, "count").await, "ann 21");
        browser.quit().await;
    }
    assert_eq!(
        scene.story.manager.sessions_of("ann").await.unwrap().len(),
        2
    );
    scene.ends_with(&[]).await;
}
