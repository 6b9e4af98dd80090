//! Real apps behind the proxy, which has no setting about them but the page with the user's name.

use std::{fs, process::Command};

use futures_util::future::join_all;
use tempfile::TempDir;

use super::{
    harness::{BRISK, Proxy},
    streams,
    wire::Wire,
};
use crate::support::{
    Backend, Browser, Process, Sapi, eventually, free_port, mariadb, pause, repository,
    servers::bare_php,
};

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    WordPress,
    Django,
    Laravel,
    Flask,
    Express,
}

pub(super) struct App {
    kind: Kind,
    pub(super) server: Process,
    _database: Option<Process>,
    _folder: TempDir,
}

fn extensions(names: &str) -> Vec<String> {
    names
        .split(' ')
        .map(|name| format!("extension={name}"))
        .collect()
}

impl App {
    fn script(kind: Kind, program: &str, name: &str) -> Self {
        let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
        let mut command = Command::new(program);
        command
            .arg(repository("tests/apps").join(name))
            .args((kind == Kind::Django).then_some(folder.path()))
            .arg(port.to_string());
        command
            .env("NODE_PATH", repository(".tools/node/node_modules"))
            .env("PYTHONDONTWRITEBYTECODE", "1");
        Self {
            kind,
            server: Process::start(&mut command, port),
            _database: None,
            _folder: folder,
        }
    }

    pub(super) fn django() -> Self {
        Self::script(Kind::Django, "/usr/bin/python3", "django_site.py")
    }

    pub(super) fn express() -> Self {
        Self::script(Kind::Express, "node", "express_site.cjs")
    }

    fn laravel() -> Self {
        let (folder, lines) = (
            tempfile::tempdir().unwrap(),
            extensions("ctype mbstring tokenizer fileinfo iconv"),
        );
        let lines: Vec<_> = lines.iter().map(String::as_str).collect();
        let server = bare_php(
            Sapi::Fpm,
            &repository("tests/apps/laravel"),
            &lines,
            &[("HOME", folder.path().to_str().unwrap())],
        );
        Self {
            kind: Kind::Laravel,
            server,
            _database: None,
            _folder: folder,
        }
    }

    pub(super) async fn wordpress() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (database, site) = (mariadb(folder.path()), folder.path().join("site"));
        // Debian's links lead out of the tree, and some to packages that are not needed.
        Command::new("cp")
            .arg("-rL")
            .arg("/usr/share/wordpress")
            .arg(&site)
            .output()
            .unwrap();
        let settings = format!(
            "<?php define('DB_NAME', 'site'); define('DB_USER', 'ann'); define('DB_PASSWORD', 'pw');
            define('DB_HOST', 'localhost:{}/socket'); define('WP_HTTP_BLOCK_EXTERNAL', true); define('DISABLE_WP_CRON', true);
            if (($_SERVER['HTTP_X_FORWARDED_PROTO'] ?? '') === 'https') $_SERVER['HTTPS'] = 'on';
            define('WP_HOME', (isset($_SERVER['HTTPS']) ? 'https://' : 'http://') . $_SERVER['HTTP_HOST']); define('WP_SITEURL', WP_HOME);
            $table_prefix = 'wp_'; require_once ABSPATH . 'wp-settings.php';",
            folder.path().display()
        );
        fs::write(site.join("wp-config.php"), settings).unwrap();
        let mut lines = extensions("ctype xml dom mbstring mysqlnd mysqli");
        lines.push("sendmail_path=/bin/true".into());
        let server = bare_php(
            Sapi::Fpm,
            &site,
            &lines.iter().map(String::as_str).collect::<Vec<_>>(),
            &[],
        );
        eventually("MariaDB has its user", async || {
            folder.path().join("data/site").exists()
        })
        .await;
        let form = "weblog_title=Site&user_name=ann&admin_password=pw&admin_password2=pw&pw_weak=on&admin_email=ann%40example.com&blog_public=0";
        let installed = Browser::at(server.port)
            .submit("POST /wp-admin/install.php?step=2", form)
            .await;
        assert!(installed.text.contains("Success"), "{installed:?}");
        Self {
            kind: Kind::WordPress,
            server,
            _database: Some(database),
            _folder: folder,
        }
    }

    /// The page that shows the user, and what stands before her name there.
    fn page(&self) -> (&str, &str) {
        match self.kind {
            Kind::WordPress => ("/wp-admin/profile.php", "display-name\">"),
            Kind::Django => ("/admin/", "<strong>"),
            _ => ("/me", "<b>"),
        }
    }

    pub(super) fn options(&self) -> String {
        format!(
            "--user-url {} --user-pattern {}([^<]+)",
            self.page().0,
            self.page().1
        )
    }

    pub(super) async fn is_in(&self, browser: &mut Browser) -> bool {
        let (path, start) = self.page();
        let reply = browser.go(&format!("GET {path}")).await;
        assert!(matches!(reply.status, 200 | 302), "{reply:?}");
        reply.text.contains(&format!("{start}ann"))
    }

    /// The app's own CSRF token as a field.
    async fn token(&self, browser: &mut Browser) -> String {
        match self.kind {
            Kind::Django => format!("csrfmiddlewaretoken={}", browser.jar["csrftoken"]),
            Kind::Laravel => format!("_token={}", browser.go("GET /me").await.after("token=\"")),
            _ => String::new(),
        }
    }

    pub(super) async fn log_in(&self, browser: &mut Browser) {
        let (path, form) = match self.kind {
            Kind::WordPress => ("/wp-login.php", "log=ann&pwd=pw&rememberme=forever"),
            Kind::Django => ("/admin/login/", "username=ann&password=pw"),
            _ => ("/login", "name=ann&password=pw"),
        };
        if matches!(self.kind, Kind::WordPress | Kind::Django) {
            browser.ok(&format!("GET {path}")).await;
        }
        let form = format!("{form}&{}", self.token(browser).await);
        browser.posted(&format!("POST {path}"), &form).await;
    }

    /// A logout that the app alone would carry out, from whichever site.
    async fn logout(&self, browser: &mut Browser) -> (String, String) {
        let path = match self.kind {
            Kind::WordPress => format!(
                "/wp-login.php?action=logout&_wpnonce={:.10}",
                browser
                    .go("GET /wp-admin/profile.php")
                    .await
                    .after("logout&#038;_wpnonce=")
            ),
            Kind::Django => "/admin/logout/".into(),
            _ => "/logout".into(),
        };
        (format!("POST {path}"), self.token(browser).await)
    }

    async fn logged_in(&self, proxy: &Proxy) -> Browser {
        let mut browser = proxy.browser();
        self.log_in(&mut browser).await;
        assert!(self.is_in(&mut browser).await);
        browser
    }
}

async fn goes_through_its_day(app: App) {
    let options = format!("{BRISK} {}", app.options());
    let mut proxy = Proxy::on(Backend::Sqlite, app.server.port, &options);
    let mut earlier =
        Browser::at(app.server.port).with("host", format!("127.0.0.1:{}", proxy.process.port));
    app.log_in(&mut earlier).await;
    assert!(
        app.is_in(&mut earlier.via(proxy.process.port)).await,
        "switching on logs nobody out"
    );

    let mut ann = app.logged_in(&proxy).await;
    assert!(
        !app.is_in(&mut ann.via(app.server.port)).await,
        "the browser has no value that the app accepts"
    );
    let id = |browser: &Browser| {
        browser
            .jar
            .iter()
            .find(|(name, _)| name.starts_with("__Host-hs-"))
            .unwrap()
            .1[..64]
            .to_owned()
    };
    let mut renewals = 0;
    while renewals < 2 {
        let (before, (path, start)) = (id(&ann), app.page());
        for reply in join_all((0..3).map(|_| ann.send(&format!("GET {path}")))).await {
            assert!(reply.text.contains(&format!("{start}ann")), "{reply:?}");
            ann.receive(&reply);
        }
        renewals += u8::from(id(&ann) != before);
        pause(700).await;
    }
    proxy.restart(&options).await;
    assert!(app.is_in(&mut ann).await);
    // Its cookie has no expiry.
    if app.kind != Kind::Express {
        ann.close();
    }
    let (line, form) = app.logout(&mut ann).await;
    let forged = ann.on_other_site().submit(&line, &form).await;
    ann.receive(&forged);
    assert!(app.is_in(&mut ann).await, "a forged POST does nothing");

    let mut thief = ann.with("user-agent", "Other/1.0");
    assert!(app.is_in(&mut thief).await);
    let is_out = async || {
        (
            pause(300).await,
            app.is_in(&mut ann).await | app.is_in(&mut thief).await,
        ) == ((), false)
    };
    eventually("the copy is noticed", is_out).await;
    assert_eq!(proxy.list("incidents list")[0]["user"], "ann");

    let mut ann = app.logged_in(&proxy).await;
    let ((line, form), mut copy) = (app.logout(&mut ann).await, ann.clone());
    ann.posted(&line, &form).await;
    assert!(!app.is_in(&mut ann).await);
    // An app that keeps its ID would let the copy into this login, and one with all in its cookie into the last.
    app.log_in(&mut ann).await;
    assert!(app.is_in(&mut ann).await);
    pause(2100).await;
    assert!(!app.is_in(&mut copy).await);

    let mut ann = app.logged_in(&proxy).await;
    eventually("her name is known", async || {
        proxy.list("sessions list --user ann").len() == 1
    })
    .await;
    proxy.run("sessions revoke --user ann");
    assert!(!app.is_in(&mut ann).await);
    app.log_in(&mut ann).await;
    proxy.restart("--release").await;
    assert!(app.is_in(&mut ann).await);
    let host = format!("127.0.0.1:{}", proxy.process.port);
    assert!(
        app.is_in(&mut ann.via(app.server.port).with("host", host))
            .await,
        "the proxy can go"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn wordpress() {
    goes_through_its_day(App::wordpress().await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn django() {
    goes_through_its_day(App::django()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn laravel() {
    goes_through_its_day(App::laravel()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn flask() {
    goes_through_its_day(App::script(
        Kind::Flask,
        "/usr/bin/python3",
        "flask_site.py",
    ))
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn express() {
    goes_through_its_day(App::express()).await;
}

async fn greet(socket: &mut Wire) -> String {
    let length = socket.send(b"\x81\x82\0\0\0\0hi").await.exactly(2).await[1];
    String::from_utf8(socket.exactly(length.into()).await).unwrap()
}

/// Opens the Express app's WebSocket from this origin, and returns its answer to a greeting.
pub(super) async fn greeting(port: u16, browser: &Browser, origin: &str) -> (Wire, String) {
    let (mut socket, status) =
        streams::open(port, browser, "/chat", &format!("Origin: {origin}\r\n")).await;
    assert_eq!(status, 101);
    let answer = greet(&mut socket).await;
    (socket, answer)
}

#[tokio::test(flavor = "multi_thread")]
async fn websockets() {
    let app = App::express();
    let proxy = Proxy::on(
        Backend::Sqlite,
        app.server.port,
        &format!("{BRISK} {}", app.options()),
    );
    let (port, mut ann) = (proxy.process.port, app.logged_in(&proxy).await);
    assert_eq!(
        greeting(port, &ann, "https://other.example").await.1,
        "nobody: hi"
    );
    let (mut socket, _) = greeting(port, &ann, &format!("http://127.0.0.1:{port}")).await;
    for _ in 0..12 {
        assert!(app.is_in(&mut ann).await && greet(&mut socket).await == "ann: hi");
        pause(1000).await;
    }
    proxy.run("sessions revoke --user ann");
    assert!(socket.closes_within(5).await);
}
