//! Debian's Roundcube and phpMyAdmin, each with the server behind it. `ann` has the password `pw`.

use std::{
    fs,
    os::unix::fs::{MetadataExt, PermissionsExt, symlink},
    path::Path,
    process::Command,
};

use tempfile::TempDir;

use super::harness::extensions;
use crate::support::{Process, free_port, mariadb, run};

pub(super) struct Installed {
    _behind: Process,
    pub(super) folder: TempDir,
    pub(super) root: &'static str,
    /// What it needs in php.ini.
    pub(super) lines: String,
}

fn dovecot(folder: &Path) -> Process {
    let port = free_port();
    let home = folder.display();
    let own = |flag| run(Command::new("id").arg(flag)).trim().to_owned();
    // Dovecot refuses to keep mail as root.
    let (user, group) = match fs::metadata(folder).unwrap().uid() {
        0 => ("nobody".into(), "nogroup".into()),
        _ => (own("-un"), own("-gn")),
    };
    fs::set_permissions(folder, fs::Permissions::from_mode(0o777)).unwrap();
    let settings = format!(
        "base_dir = {home}/run\nstate_dir = {home}/state\nlog_path = /dev/stderr\nprotocols = imap\nlisten = 127.0.0.1
        ssl = no\ndisable_plaintext_auth = no\nmail_location = maildir:{home}/mail\nfirst_valid_uid = 1
        default_login_user = {user}\ndefault_internal_user = {user}\ndefault_internal_group = {group}
        passdb {{\ndriver = static\nargs = password=pw\n}}
        userdb {{\ndriver = static\nargs = uid={user} gid={group} home={home}/home\n}}
        service anvil {{\nchroot =\n}}
        service imap-login {{\nchroot =\ninet_listener imap {{\nport = {port}\n}}\n}}\n"
    );
    let path = folder.join("dovecot.conf");
    fs::write(&path, settings).unwrap();
    Process::start(Command::new("dovecot").arg("-Fc").arg(path), port)
}

impl Installed {
    pub(super) fn roundcube() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let home = folder.path().to_str().unwrap();
        let imap = dovecot(folder.path());
        let settings = format!(
        "<?php $config = ['db_dsnw' => 'sqlite:///{home}/mail.db', 'imap_host' => '127.0.0.1:{}',
            'des_key' => 'only for tests, 24 long.', 'log_dir' => '{home}', 'temp_dir' => '{home}', 'plugins' => []];",
        imap.port
    );
        fs::write(folder.path().join("config.inc.php"), settings).unwrap();
        for name in ["defaults.inc.php", "mimetypes.php"] {
            symlink(
                Path::new("/etc/roundcube").join(name),
                folder.path().join(name),
            )
            .unwrap();
        }

        Self {
            _behind: imap,
            folder,
            root: "/var/lib/roundcube/public_html",
            lines: extensions("ctype xml dom mbstring intl iconv pdo pdo_sqlite"),
        }
    }

    pub(super) fn phpmyadmin() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let needs = extensions("ctype xml mbstring iconv tokenizer mysqlnd mysqli");
        Self {
            _behind: mariadb(folder.path()),
            root: "/usr/share/phpmyadmin",
            lines: format!(
                "{needs}mysqli.default_socket={}/socket",
                folder.path().display()
            ),
            folder,
        }
    }

    pub(super) fn variables(&self) -> [(&str, &str); 1] {
        [("ROUNDCUBE_CONFIG_DIR", self.folder.path().to_str().unwrap())]
    }
}
