//! Debian's DokuWiki, Adminer and Symfony, with Handstamp as their save handler.

use std::fs;

use super::harness::{LINES, assert_no_alarm, extensions, forge, work_through_renewals};
use crate::support::{
    Postgres, Sapi,
    driver::{Chromium, PLAIN_HOST},
    repository,
    servers::{php, php_under},
};

on_each_sapi!(symfony);

#[tokio::test(flavor = "multi_thread")]
async fn dokuwiki() {
    let folder = tempfile::tempdir().unwrap();
    let home = folder.path().display();
    for name in "pages attic media media_attic meta media_meta cache index locks tmp log".split(' ')
    {
        fs::create_dir_all(folder.path().join("data").join(name)).unwrap();
    }
    for (name, text) in [
        (
            "prepend.php",
            format!("<?php define('DOKU_CONF', '{home}/');"),
        ),
        (
            "local.php",
            format!(
                "<?php $conf = ['savedir' => '{home}/data', 'useacl' => 1, 'updatecheck' => 0, 'dnslookups' => 0] + $conf;"
            ),
        ),
        ("acl.auth.php", "*\t@ALL\t1\n*\t@user\t8\n".into()),
        // The password is "password".
        (
            "users.auth.php",
            "ann:5f4dcc3b5aa765d61d8327deb882cf99:Ann:ann@example.org:user\n".into(),
        ),
    ] {
        fs::write(folder.path().join(name), text).unwrap();
    }
    let prepend = format!("auto_prepend_file={home}/prepend.php");
    let needs = extensions("ctype xml");
    let lines = [
        &LINES[..],
        &[&prepend, &needs, "handstamp.user_key=\"*.auth.user\""],
    ]
    .concat();
    let server = php("/usr/share/dokuwiki".as_ref(), &lines, &[]);
    let browser = Chromium::start().await;
    let url = format!("http://{PLAIN_HOST}:{}/doku.php", server.port);

    browser.go(&format!("{url}?do=login")).await;
    let anonymous = browser.cookie("DokuWiki-hs").await;
    browser.fill("[name=u]", "ann").await;
    browser.fill("[name=p]", "password").await;
    browser
        .click("#dw__login [type=submit]", "Logged in as")
        .await;
    assert_ne!(
        browser.cookie("DokuWiki-hs").await,
        anonymous,
        "a change of user replaces the session"
    );
    browser.go(&format!("{url}?id=plan&do=edit")).await;
    browser
        .fill("#wiki__text", "Written before the renewals")
        .await;
    let search = "jQuery.post(DOKU_BASE + 'lib/exe/ajax.php', {call: 'qsearch', q: 'plan'}).then((_, __, reply) => reply.status)";
    work_through_renewals(&browser, "DokuWiki", search).await;
    browser.click("#edbtn__save", "Last modified").await;
    forge(&browser, &url, "<input name=do value=logout>").await;
    let page = browser.go(&format!("{url}?id=plan")).await;
    assert!(
        page.contains("Written before the renewals") && page.contains("Logged in as"),
        "{page}"
    );
    browser
        .click("#dokuwiki__usertools .logout a", "Log In")
        .await;
    assert!(!browser.go(&url).await.contains("Logged in as"));
    assert_no_alarm(&server);
}

#[tokio::test(flavor = "multi_thread")]
async fn adminer() {
    let database = Postgres::start("fsync = off");
    let folder = tempfile::tempdir().unwrap();
    database.sql("CREATE USER web SUPERUSER PASSWORD 'secret'");
    let rules = "host all web 127.0.0.1/32 scram-sha-256\nhost all app 127.0.0.1/32 trust\n";
    fs::write(database.folder.path().join("data/pg_hba.conf"), rules).unwrap();
    database.control("reload");
    let needs = extensions("pgsql");
    let temporary = format!("upload_tmp_dir={}", folder.path().display());
    let server = php(
        "/usr/share/adminer".as_ref(),
        &[&LINES[..], &[&needs, &temporary]].concat(),
        &[],
    );
    let browser = Chromium::start().await;
    let url = format!(
        "http://{PLAIN_HOST}:{}/adminer.php?pgsql=127.0.0.1:{}",
        server.port,
        database.port()
    );

    browser.go(&url).await;
    let before = browser.cookie("adminer_sid").await;
    for (field, text) in [
        ("username", "web"),
        ("password", "secret"),
        ("db", "postgres"),
    ] {
        browser.fill(&format!("[name='auth[{field}]']"), text).await;
    }
    browser.click("[value=Login]", "Schema: public").await;
    assert_ne!(
        browser.cookie("adminer_sid").await,
        before,
        "it regenerates at login"
    );
    let sql = format!("{url}&username=web&db=postgres&ns=public&sql=");
    browser.go(&format!("{sql}CREATE TABLE kept ()")).await;
    let status = "new Promise(done => ajax(location.href.replace(/&sql=.*/, '&script=db'), reply => done(reply.status)))";
    work_through_renewals(&browser, "adminer_sid", status).await;
    browser.click("[value=Execute]", "Query executed OK").await;
    let token = browser
        .script("return document.querySelector('[name=token]').value")
        .await;
    forge(
        &browser,
        &sql,
        &format!("<input name=query value='DROP TABLE kept'><input name=token value={token}>"),
    )
    .await;
    assert_eq!(database.sql("SELECT count(*) FROM kept"), "0");
    browser.go(&sql).await;
    browser.click("#logout", "Logout successful").await;
    assert!(!browser.go(&sql).await.contains("Logout"));
    assert_no_alarm(&server);
}

async fn symfony(sapi: Sapi) {
    let needs = extensions("ctype xml dom simplexml mbstring tokenizer");
    let server = php_under(
        sapi,
        &repository("tests/symfony"),
        &[&LINES[..], &[&needs]].concat(),
        &[],
    );
    let browser = Chromium::start().await;
    // A browser sends `Sec-Fetch-Site` only to a secure origin, which the second is not.
    for (host, fields) in [("127.0.0.1", 0), (PLAIN_HOST, 1)] {
        let url = format!("http://{host}:{}", server.port);
        browser.go(&format!("{url}/notes")).await;
        let anonymous = browser.cookie("PHPSESSID-hs").await;
        browser.fill("[name=_username]", "ann").await;
        browser.fill("[name=_password]", "pw").await;
        browser.click("button", "Notes of ann: .").await;
        assert_ne!(browser.cookie("PHPSESSID-hs").await, anonymous);
        for (form, note, notes) in [("", "a", "ann: a."), ("/named", "b", "ann: ab.")] {
            browser.go(&format!("{url}/notes{form}")).await;
            assert_eq!(
                browser
                    .script("return document.getElementsByName('SESSCSRF').length")
                    .await,
                fields
            );
            browser.fill("[type=text]", note).await;
            browser.click("button", notes).await;
        }
        if fields == 0 {
            work_through_renewals(
                &browser,
                "PHPSESSID",
                "fetch('/notes').then(reply => reply.status)",
            )
            .await;
            forge(
                &browser,
                &format!("{url}/notes"),
                "<input name=note value=forged>",
            )
            .await;
        }
        assert!(
            browser
                .go(&format!("{url}/notes"))
                .await
                .contains("ann: ab.")
        );
        browser.go(&format!("{url}/logout")).await;
        assert!(browser.go(&format!("{url}/notes")).await.contains("Log in"));
    }
    assert_no_alarm(&server);
}
