//! The steps of docs/live-site.md, on unmodified apps in Chromium, with a user who is logged in throughout.

use std::sync::Arc;

use super::{
    harness::{LINES, assert_no_alarm, forge},
    installed::Installed,
};
use crate::support::{
    Browser, Https, Process, Sapi,
    driver::{Chromium, PLAIN_HOST},
    eventually, extension, handstamp_ok, pause, report_when,
    servers::bare_php,
};

struct Site {
    installed: Installed,
    sessions: tempfile::TempDir,
    is_https: bool,
    /// A page for users only, and words that it shows them.
    home: (&'static str, &'static str),
    /// The fields for the name and the password, and the button.
    form: [&'static str; 3],
    /// A script whose result lasts as long as the app's session.
    token: &'static str,
    user_key: Option<&'static str>,
}

/// PHP between two restarts. Cookies do not tell ports apart, so each run may have another.
struct Run {
    php: Process,
    _front: Option<Https>,
    url: String,
}

impl Site {
    fn sessions(&self) -> &str {
        self.sessions.path().to_str().unwrap()
    }

    fn start(&self, lines: &[&str]) -> Run {
        let own = format!(
            "{}\nsession.save_path={}",
            self.installed.lines,
            self.sessions()
        );
        let php = bare_php(
            Sapi::Fpm,
            self.installed.root.as_ref(),
            &[&[&own[..]], lines].concat(),
            &self.installed.variables(),
        );
        let front = self.is_https.then(|| Https::before(php.port));
        let url = match &front {
            Some(front) => format!("https://{PLAIN_HOST}:{}{}", front.proxy.port, self.home.0),
            None => format!("http://{PLAIN_HOST}:{}{}", php.port, self.home.0),
        };
        Run {
            php,
            _front: front,
            url,
        }
    }

    async fn log_in(&self, browser: &Chromium, run: &Run) {
        browser.go(&run.url).await;
        browser.client.delete_all_cookies().await.unwrap();
        browser.go(&run.url).await;
        browser.fill(self.form[0], "ann").await;
        browser.fill(self.form[1], "pw").await;
        browser.click(self.form[2], self.home.1).await;
    }

    /// The app's own token, from a page that must show that she is logged in.
    async fn session_of(&self, browser: &Chromium, run: &Run) -> String {
        let page = browser.go(&run.url).await;
        assert!(page.contains(self.home.1), "{page}");
        browser.script(self.token).await.as_str().unwrap().into()
    }

    async fn works_through_a_renewal(&self, browser: &Chromium, run: &Run, session: &str) {
        let ours = async || {
            assert_eq!(self.session_of(browser, run).await, session);
            let cookies = browser.client.get_all_cookies().await.unwrap();
            cookies
                .iter()
                .find(|cookie| cookie.name().ends_with("-hs"))
                .unwrap()
                .value()
                .to_owned()
        };
        let first = ours().await;
        eventually("the ID is renewed", async || {
            pause(500).await;
            ours().await != first
        })
        .await;
        ours().await;
    }

    async fn follow_the_page(self) {
        let start = async || {
            Chromium::with_flags(
                Arc::new(tempfile::tempdir().unwrap()),
                &["--ignore-certificate-errors".into()],
            )
            .await
        };
        let (ann, newcomer) = (start().await, start().await);
        let run = self.start(&[]);
        self.log_in(&ann, &run).await;
        let session = self.session_of(&ann, &run).await;
        drop(run);

        // Install, and watch.
        let package = format!(
            "{}\nsession.save_handler=handstamp\nhandstamp.guard_handlers=On\nhandstamp.adopt_until=2999-01-01\n{}",
            extension(),
            LINES.join("\n")
        );
        let partner = |run: &Run, origin| {
            Browser::at(run.php.port)
                .with("host", run.url.split('/').nth(2).unwrap())
                .with(
                    "x-forwarded-proto",
                    if self.is_https { "https" } else { "http" },
                )
                .with("sec-fetch-site", "cross-site")
                .with("origin", origin)
                .send("POST /index.php")
        };
        let run = self.start(&[&package, "handstamp.watch=On"]);
        self.works_through_a_renewal(&ann, &run, &session).await;
        self.log_in(&newcomer, &run).await;
        assert_ne!(partner(&run, "https://portal.example").await.status, 403);

        // Read the report, and add its lines.
        let is_complete = |app: &serde_json::Value| {
            app["lines"].to_string().contains("portal.example")
                && self.user_key.is_none_or(|key| {
                    app["user_key"]["suggestions"]
                        .as_array()
                        .is_some_and(|all| all.contains(&key.into()))
                })
        };
        let report = report_when(self.sessions(), is_complete).await;
        let is_partners =
            |cause: &serde_json::Value| cause["samples"][0]["origin"] == "https://portal.example";
        assert!(
            report["causes"].as_array().unwrap().iter().all(is_partners),
            "{report}"
        );

        let user_key = self
            .user_key
            .map(|key| format!("handstamp.user_key={key}"))
            .unwrap_or_default();
        let mut lines = vec![&package[..], &user_key];
        lines.extend(
            report["lines"]
                .as_array()
                .unwrap()
                .iter()
                .map(|line| line.as_str().unwrap()),
        );
        drop(run);

        // Enforce.
        let run = self.start(&lines);
        self.works_through_a_renewal(&ann, &run, &session).await;
        self.log_in(&newcomer, &run).await;
        assert_ne!(partner(&run, "https://portal.example").await.status, 403);
        assert_eq!(partner(&run, "https://evil.example").await.status, 403);
        // A form that a script makes has no token of ours.
        newcomer.script("document.body.innerHTML = '<form method=post>Unsent</form>'; document.forms[0].submit()").await;
        eventually("it is sent", async || {
            !["", "Unsent"].contains(&newcomer.text().await.trim())
        })
        .await;
        assert!(!newcomer.text().await.contains("Request refused"));
        forge(&ann, &run.url, "<input name=note value=forged>").await;
        assert_eq!(self.session_of(&ann, &run).await, session);
        assert_no_alarm(&run.php);
        drop(run);

        // Go back.
        handstamp_ok(self.sessions(), "sessions export");
        assert_eq!(self.session_of(&ann, &self.start(&[])).await, session);
    }
}

fn roundcube(is_https: bool) -> Site {
    Site {
        installed: Installed::roundcube(),
        sessions: tempfile::tempdir().unwrap(),
        is_https,
        home: ("/?_task=settings", "Preferences"),
        form: ["#rcmloginuser", "#rcmloginpwd", "#rcmloginsubmit"],
        token: "return rcmail.env.request_token",
        user_key: Some("username"),
    }
}

fn phpmyadmin(is_https: bool) -> Site {
    Site {
        installed: Installed::phpmyadmin(),
        sessions: tempfile::tempdir().unwrap(),
        is_https,
        home: ("/index.php?route=/", "Database server"),
        form: ["#input_username", "#input_password", "#input_go"],
        token: "return document.querySelector('[name=token]').value",
        user_key: None,
    }
}

macro_rules! on_each_scheme {
    ($($app:ident),*) => {$(mod $app {
        #[tokio::test(flavor = "multi_thread")]
        async fn http() {
            super::$app(false).follow_the_page().await;
        }

        #[tokio::test(flavor = "multi_thread")]
        async fn https() {
            super::$app(true).follow_the_page().await;
        }
    })*};
}
on_each_scheme!(roundcube, phpmyadmin);
