//! Debian's Roundcube, Symfony and MediaWiki, which bring save handlers of their own.

use std::{fs, path::Path, process::Command};

use super::harness::{LINES, assert_no_alarm, extensions, forge, work_through_renewals};
use super::installed::Installed;
use crate::support::{
    Browser,
    driver::{Chromium, PLAIN_HOST},
    handstamp_ok, repository, run,
    servers::{php, unprotected_reports},
};

/// The pages, selectors and cookie name with which a test drives one app.
struct App<'a> {
    /// A page for users only, and words that it shows them.
    home: (&'a str, &'a str),
    /// The fields for the name and the password, and the button.
    form: [&'a str; 3],
    cookie: &'a str,
    logout: &'a str,
}

impl App<'_> {
    async fn log_in(&self, browser: &Chromium, url: &str) {
        assert!(!browser.go(url).await.contains(self.home.1));
        browser.fill(self.form[0], "ann").await;
        browser.fill(self.form[1], "pw").await;
        browser.click(self.form[2], self.home.1).await;
    }

    async fn lets_in(&self, client: &Browser) -> bool {
        let reply = client.send(&format!("GET {}", self.home.0)).await;
        reply.status == 200 && reply.text.contains(self.home.1)
    }

    async fn is_protected(&self, root: &Path, lines: &[&str], variables: &[(&str, &str)]) {
        let folder = tempfile::tempdir().unwrap();
        let store = format!("sqlite:{}/ours/app.db", folder.path().display());
        let guard = format!("handstamp.guard_handlers=On\nhandstamp.store=\"{store}\"");
        let server = php(root, &[&LINES[..], &[&guard], lines].concat(), variables);
        let command = |words: &str| handstamp_ok(&store, words);
        let logins = || command("sessions list --user ann").matches("live").count();
        let browser = Chromium::start().await;
        let url = format!("http://{PLAIN_HOST}:{}{}", server.port, self.home.0);

        self.log_in(&browser, &url).await;
        let mut copy = Browser::at(server.port);
        for cookie in browser.client.get_all_cookies().await.unwrap() {
            copy.jar.insert(cookie.name().into(), cookie.value().into());
        }
        assert!(self.lets_in(&copy).await);
        let mut without_ours = copy.clone();
        without_ours.jar.retain(|name, _| !name.ends_with("-hs"));
        assert!(!self.lets_in(&without_ours).await);

        let request = format!("fetch('{}').then(reply => reply.status)", self.home.0);
        work_through_renewals(&browser, self.cookie, &request).await;
        forge(&browser, &url, "<input name=note value=forged>").await;
        assert!(browser.go(&url).await.contains(self.home.1));
        assert_eq!(logins(), 1);
        assert_no_alarm(&server);

        assert!(!self.lets_in(&copy).await);
        assert!(command("incidents list").contains("ann"));
        self.log_in(&browser, &url).await;
        assert_eq!(logins(), 1);
        command("sessions revoke --user ann");
        self.log_in(&browser, &url).await;
        browser.script(self.logout).await;
        crate::support::eventually("she is logged out", async || logins() == 0).await;
        self.log_in(&browser, &url).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn roundcube() {
    let installed = Installed::roundcube();
    let app = App {
        home: ("/?_task=settings", "Preferences"),
        form: ["#rcmloginuser", "#rcmloginpwd", "#rcmloginsubmit"],
        cookie: "roundcube_sessid",
        logout: "rcmail.command('switch-task', 'logout')",
    };
    let lines = [&installed.lines, "handstamp.user_key=username"];
    app.is_protected(installed.root.as_ref(), &lines, &installed.variables())
        .await;
    let database = rusqlite::Connection::open(installed.folder.path().join("mail.db")).unwrap();
    let kept = database.query_row("SELECT count(*) FROM session", [], |row| row.get(0));
    assert!(kept.is_ok_and(|rows: u32| rows > 0));
}

async fn symfony(handler: &str) {
    let app = App {
        home: ("/notes", "Notes of ann"),
        form: ["[name=_username]", "[name=_password]", "button"],
        cookie: "PHPSESSID",
        logout: "location = '/logout'",
    };
    let needs = extensions("ctype xml dom simplexml mbstring tokenizer pdo pdo_sqlite");
    let lines = [
        &needs,
        "handstamp.user_key=\"_sf2_attributes._security_main.**.username\"",
    ];
    app.is_protected(
        &repository("tests/symfony"),
        &lines,
        &[("SESSION_HANDLER", handler)],
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn symfony_on_its_file_handler() {
    symfony("session.handler.native_file").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn symfony_on_a_database() {
    symfony("database_sessions").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn mediawiki_works_as_before() {
    let folder = tempfile::tempdir().unwrap();
    let home = folder.path().to_str().unwrap();
    let settings = format!("{home}/LocalSettings.php");
    let needs = extensions("ctype xml dom mbstring intl iconv fileinfo pdo pdo_sqlite");
    let lines = [&needs, "handstamp.guard_handlers=On"];
    let root = Path::new("/var/lib/mediawiki");
    let server = php(
        root,
        &lines,
        &[("MW_CONFIG_FILE", &settings), ("WORKERS", "1")],
    );
    let site = format!("http://{PLAIN_HOST}:{}", server.port);
    fs::write(folder.path().join("php.ini"), &needs).unwrap();
    run(Command::new("php")
        .args([
            "-n",
            "-c",
            home,
            "/usr/share/mediawiki/maintenance/install.php",
        ])
        .args(["--dbtype=sqlite", "--scriptpath=", "--pass=only for tests"])
        .args([
            "--server",
            &site,
            "--dbpath",
            home,
            "--confpath",
            home,
            "Wiki",
            "Ann",
        ])
        .env("MW_CONFIG_FILE", &settings));

    let browser = Chromium::start().await;
    browser
        .go(&format!("{site}/index.php?title=Special:UserLogin"))
        .await;
    browser.fill("#wpName1", "Ann").await;
    browser.fill("#wpPassword1", "only for tests").await;
    browser.click("#wpLoginAttempt", "Log out").await;
    browser
        .go(&format!("{site}/index.php?title=Plan&action=edit"))
        .await;
    browser.fill("#wpTextbox1", "Written as before").await;
    browser.click("#wpSave", "last edited").await;
    let page = browser.go(&format!("{site}/index.php?title=Plan")).await;
    assert!(
        page.contains("Written as before") && page.contains("Log out"),
        "{page}"
    );
    let cookies = browser.client.get_all_cookies().await.unwrap();
    assert!(cookies.iter().all(|cookie| !cookie.name().ends_with("-hs")));
    let log = server.log();
    let reports = unprotected_reports(&log);
    assert!(
        matches!(reports[..], [line] if line.contains("use_cookies=0")),
        "{log}"
    );
}
