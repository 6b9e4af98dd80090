//! A MariaDB on loopback, with a user `ann`, her password `pw` and her database `site`.

use std::{fs, path::Path, process::Command};

use super::{Process, free_port, run};

pub(crate) fn mariadb(folder: &Path) -> Process {
    let (home, port) = (folder.display(), free_port());
    let user = format!("--user={}", run(Command::new("id").arg("-un")).trim());
    let options = [
        "--no-defaults",
        &format!("--datadir={home}/data"),
        &user,
        "--innodb-log-file-size=4M",
    ];
    run(Command::new("mariadb-install-db")
        .args(options)
        .arg("--skip-test-db"));
    fs::write(
        folder.join("init.sql"),
        "CREATE USER ann@localhost IDENTIFIED BY 'pw';\nCREATE DATABASE site;\nGRANT ALL ON site.* TO ann@localhost;\n",
    )
    .unwrap();
    let mut server = Command::new("mariadbd");
    server
        .args(options)
        .args(["--bind-address=127.0.0.1", &format!("--port={port}")]);
    server.args([
        format!("--socket={home}/socket"),
        format!("--init-file={home}/init.sql"),
    ]);
    Process::start(&mut server, port)
}
