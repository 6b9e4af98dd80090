//! `handstamp audit`, against PHP's own reading of the same files.

use std::{fs, process::Command};

use serde_json::Value;

use crate::support::{Browser, handstamp, repository, servers};

const HARDENED: &str = "[Session]\nsession.use_strict_mode = 1\nsession.cookie_httponly = On\nsession.cookie_secure = yes\n\
                        session.cookie_samesite = Lax\nsession.save_path = \"/nowhere/sessions\"\n";

/// The exit code and the findings for files with these contents.
fn audit(texts: &[&str], flags: &str) -> (i32, Vec<Value>) {
    let folder = tempfile::tempdir().unwrap();
    let write = |(index, text): (usize, &&str)| {
        let path = folder.path().join(format!("{index}.ini"));
        fs::write(&path, text).unwrap();
        format!(" {}", path.display())
    };
    let (code, json) = handstamp(
        "",
        &format!(
            "audit --json{flags}{}",
            texts.iter().enumerate().map(write).collect::<String>()
        ),
    );
    // A file that cannot be audited gives exit code 2 and no report.
    if code == 2 {
        return (code, Vec::new());
    }
    let report: Value = serde_json::from_str(&json)
        .unwrap_or_else(|error| panic!("exit code {code}, {error}: {json}"));
    (code, report["findings"].as_array().unwrap().clone())
}

fn names(findings: &[Value]) -> String {
    findings
        .iter()
        .map(|finding| {
            finding["setting"]
                .as_str()
                .unwrap()
                .trim_start_matches("session.")
        })
        .collect::<Vec<_>>()
        .join(" ")
}

#[test]
fn each_risk_is_found_and_its_line_mends_it() {
    assert_eq!(audit(&[HARDENED], ""), (0, Vec::new()));
    assert_eq!(
        names(&audit(&[""], "").1),
        "use_strict_mode cookie_httponly cookie_secure cookie_samesite save_path"
    );
    assert_eq!(
        names(&audit(&[""], " --php-version 8.6").1),
        "cookie_secure save_path"
    );
    for (lines, expected) in [
        ("cookie_lifetime=1K", "cookie_lifetime"),
        ("use_cookies=Off", "use_cookies"),
        ("use_only_cookies=\"no\"", "use_only_cookies"),
        ("cookie_samesite=None", "cookie_samesite"),
        ("gc_maxlifetime=86400", "gc_maxlifetime"),
        (
            "use_trans_sid=1 trans_sid_tags=\"img=src\" trans_sid_hosts=a.example",
            "use_trans_sid trans_sid_tags trans_sid_hosts referer_check",
        ),
        ("cache_limiter=public", "cache_limiter"),
        ("sid_length=26", "sid_length sid_bits_per_character"),
        ("sid_length=26 sid_bits_per_character=5", ""),
        ("sid_length=8", ""),
        ("hash_function=md5", "hash_function"),
        ("save_path=/tmp", "save_path"),
        ("save_path=\"2;0644;/nowhere\"", "save_path"),
        ("save_handler=redis save_path=/tmp", ""),
    ] {
        let text = HARDENED.to_owned()
            + &lines
                .split(' ')
                .map(|line| format!("session.{line}\n"))
                .collect::<String>();
        let (code, findings) = audit(&[&text], "");
        assert_eq!(
            (code, &names(&findings)[..]),
            (i32::from(!expected.is_empty()), expected)
        );
        assert!(
            findings.first().is_none_or(
                |first| first["line"] == 7 && first["risk"].as_str().unwrap().len() > 20
            )
        );
        let fixes: String = findings
            .iter()
            .map(|finding| format!("{}\n", finding["fix"].as_str().unwrap()))
            .collect();
        assert!(
            !names(&audit(&[&text, &fixes], "").1)
                .split(' ')
                .any(|name| name != "save_path" && !name.is_empty()),
            "{fixes}"
        );
    }
    assert_eq!(
        audit(&[&";\n".repeat(20 << 20)], "").0,
        2,
        "ten times the largest file"
    );
    assert_eq!(
        names(&audit(&[&format!("{HARDENED}a = {}", "(".repeat(1 << 20))], "").1),
        "syntax"
    );
    assert_eq!(
        (
            handstamp("", "audit /nowhere/php.ini").0,
            audit(&["s\0e\0"], "").0
        ),
        (2, 2)
    );
}

#[test]
fn files_are_read_as_php_reads_them() {
    let values = [
        "On",
        "yes ; why",
        "TRUE",
        "off",
        "None",
        "null",
        "\"On\"",
        "'a ; b' c",
        "a \"b\"  c",
        "a  b ",
        "1 # c",
        "",
        "''",
        "1|2",
        "~0 & (6^3)",
        "!0",
        "${first}/x",
        "\"${first} \\\" \\\\ \\n $x\"",
        "\"two\nlines\"",
        "\"C:\\dir\\\"",
        "$x",
        "onx",
        "010",
        "Köln",
        "a\\;b",
        "yes please",
        "please yes",
        "a=b",
        "= 1",
        "it's",
        "(1",
    ];
    let mut texts: Vec<_> = values
        .iter()
        .map(|value| format!("first = 1\nsession.cookie_samesite = {value}\n"))
        .collect();
    let key = "session.cookie_samesite";
    texts.extend([
        format!("\u{feff}{key}=a\r\n\r\n;{key}=b\r\n"),
        format!("{key}=a\r{key}=b"),
        format!("[One]\n\t {key}\t=\ta\n[Two] {key} = b\n#{key} = c\n{key}\n"),
        format!("{key}=a\nSession.Cookie_SameSite=b\n"),
        format!("{key}=a\n[PATH=/x]\n{key}=Lax\n[Session]\n{key}=Strict\n"),
        format!("{key}=a\n# a note = (\n{key}=b\n"),
        format!("{key}=a\nyes = 1\n{key}=b\n"),
        format!("{key}=a\n[open\n{key}=b\n"),
        format!("{key}=a\nother = \"open\n{key}=b\n"),
    ]);
    let file = tempfile::NamedTempFile::new().unwrap();
    for text in texts {
        fs::write(&file, &text).unwrap();
        let php = Command::new("php")
            .args(["-n", "-c"])
            .arg(file.path())
            .args(["-r", &format!("echo ini_get('{key}');")])
            .output()
            .unwrap();
        let findings = audit(&[&text], "").1;
        let ours = findings
            .iter()
            .find(|finding| finding["setting"] == key)
            .map(|finding| finding["value"].as_str().unwrap());
        assert_eq!(ours, str::from_utf8(&php.stdout).ok(), "{text:?}");
        assert!(
            names(&findings).contains("syntax") != php.stderr.is_empty() || text.contains("it's"),
            "{text:?}"
        );
    }
}

#[tokio::test]
async fn pools_are_read_as_php_fpm_reads_them() {
    for lines in [
        "php_value[X] = a\nphp_value[X] = b",
        "php_admin_value[X] = a\nphp_admin_value[X] = \"b\"",
        "php_value[X] = a\nphp_admin_value[X] = b\nphp_value[X] = c",
        "php_value[\"X\"] = None",
    ] {
        let lines = lines.replace('X', "session.cookie_samesite");
        let server = servers::php(
            &repository("tests/php"),
            &[HARDENED],
            &[("FPM_LINE", &lines), ("WORKERS", "1")],
        );
        let theirs = Browser::at(server.port)
            .with("x-script", "echo ini_get('session.cookie_samesite');")
            .ok("GET /")
            .await;
        let findings = audit(
            &[HARDENED, &format!("[safe]\npm = static\n[app]\n{lines}\n")],
            "",
        )
        .1;
        let [finding] = &findings[..] else {
            panic!("{findings:?}")
        };
        assert_eq!(
            (&finding["value"], &finding["scope"]),
            (&theirs.into(), &"app".into()),
            "{lines}"
        );
        assert_eq!(
            finding["fix"],
            "php_admin_value[session.cookie_samesite] = Lax"
        );
    }
}

#[test]
fn it_reads_what_php_would_read() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().display();
    for (name, text) in [
        ("php.ini", HARDENED.into()),
        ("etc/conf.d/a.ini", "session.cookie_secure = 0\n".into()),
        ("linked/.user.ini", String::new()),
        ("two/.htaccess", "<IfModule mod_php.c>\nphp_flag session.cookie_secure off\n</IfModule>\n\
             <IfModule mod_php5.c>\nphp_flag session.cookie_secure on\n</IfModule>\n".into()),
        ("site/.htaccess", "RewriteEngine On\n<IfModule mod_php.c>\n  php_flag session.cookie_httponly off\n</IfModule>\n".into()),
        ("site/shop/.user.ini", "session.cookie_lifetime = 60\n".into()),
        ("urls/.htaccess", "php_flag session.use_trans_sid on\n".into()),
        ("fpm/php-fpm.conf", format!("[global]\ninclude={root}/fpm/pool.d/*.conf\n")),
        ("fpm/pool.d/www.conf", "[www]\nphp_admin_flag[session.use_strict_mode] = off\n".into()),
        ("lost/php-fpm.conf", format!("[global]\ninclude={root}/nowhere/*.conf\n")),
        ("loop/php-fpm.conf", format!("[global]\ninclude={root}/loop/php-fpm.conf\n")),
        ("apache/apache2.conf", "IncludeOptional sites/*.conf\n".into()),
        ("apache/sites/a.conf", "<VirtualHost *:443>\nphp_admin_value session.cookie_samesite \\\n \"None\"\n</VirtualHost>\n".into()),
        ("fixed.conf", "php_admin_flag session.cookie_httponly on\n".into()),
        ("variable.conf", "php_value session.cookie_samesite ${MODE}\n".into()),
    ] {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write::<_, String>(path, text).unwrap();
    }
    for (link, target) in [("linked/current", "../two"), ("linked/circle", ".")] {
        std::os::unix::fs::symlink(target, folder.path().join(link)).unwrap();
    }
    for (files, expected, place) in [
        ("site/.htaccess", "cookie_httponly", "site/.htaccess:3"),
        (
            "site/shop/.user.ini",
            "cookie_lifetime",
            "site/shop/.user.ini:1",
        ),
        (
            "site",
            "cookie_httponly cookie_lifetime",
            "site/.htaccess:3",
        ),
        (
            "urls/.htaccess",
            "use_trans_sid referer_check",
            "urls/.htaccess:1",
        ),
        (
            "fpm/php-fpm.conf",
            "use_strict_mode",
            "fpm/pool.d/www.conf:2",
        ),
        ("lost/php-fpm.conf", "read", "lost/php-fpm.conf:2"),
        ("loop/php-fpm.conf", "read", "loop/php-fpm.conf:2"),
        (
            "apache/apache2.conf",
            "cookie_samesite",
            "apache/sites/a.conf:2",
        ),
        (
            "fixed.conf site",
            "cookie_lifetime",
            "site/shop/.user.ini:1",
        ),
        ("two/.htaccess", "cookie_secure", "two/.htaccess:2"),
        ("linked", "cookie_secure", "linked/current/.htaccess:2"),
        ("etc", "cookie_secure", "etc/conf.d/a.ini:1"),
        ("variable.conf", "read", "variable.conf:1"),
    ] {
        let paths = files.replace(' ', &format!(" {root}/"));
        let (code, json) = handstamp("", &format!("audit --json {root}/php.ini {root}/{paths}"));
        let json: Value = serde_json::from_str(&json).unwrap();
        let findings = json["findings"].as_array().unwrap();
        assert_eq!((code, &names(findings)[..]), (1, expected), "{files}");
        let first = format!(
            "{}:{}",
            findings[0]["file"].as_str().unwrap(),
            findings[0]["line"]
        );
        assert_eq!(first, format!("{root}/{place}"));
    }
}

#[test]
fn odd_files_are_findings_and_their_names_stay_text() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path();
    let script = "mkfifo pipe.ini; for n in 1 2 3 4 5 6 7 8 9 a b c; do echo 'Include *.conf' > $n.conf; done
        printf 'Include pipe.ini\\nInclude /nowhere/\\033[2J\\n' > other.cfg; mkfifo \"$(printf '\\033[2J.ini')\"";
    crate::support::run(Command::new("sh").args(["-c", script]).current_dir(path));
    for (name, words) in [
        ("pipe.ini", "is a pipe"),
        ("1.conf", "include each other too often"),
        ("other.cfg", "no regular file"),
        ("", "no regular file"),
    ] {
        let (code, report) = handstamp("", &format!("audit {}", path.join(name).display()));
        assert!(
            code == 1 && report.contains(words) && !report.contains('\u{1b}'),
            "{name}: {report}"
        );
    }
}

#[test]
fn debians_own_save_path_is_no_finding() {
    let mut stock = fs::read_dir("/usr/lib/php")
        .unwrap()
        .map(|it| it.unwrap().path().join("php.ini-production"));
    let stock = stock
        .find_map(|path| fs::read_to_string(path).ok())
        .unwrap();
    assert!(!names(&audit(&[&stock], "").1).contains("save_path"));
    assert!(names(&audit(&[&stock, "session.save_path = /tmp"], "").1).contains("save_path"));
    // Homebrew's folders are named like Debian's, but its PHP uses the temporary folder.
    let root = tempfile::tempdir().unwrap();
    let folder = root.path().join("etc/php/8.3");
    fs::create_dir_all(&folder).unwrap();
    fs::write(folder.join("php.ini"), "").unwrap();
    let said = handstamp("", &format!("audit {}/php.ini", folder.display())).1;
    assert!(said.contains("session.save_path"), "{said}");
}
