//! PostgreSQL and PgBouncer on loopback.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    os::unix::{
        fs::{MetadataExt, chown},
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

use tempfile::TempDir;

use super::{Process, certificates, free_port, run};

const NOBODY: u32 = 65534;

/// PostgreSQL and PgBouncer refuse to run as root.
fn unprivileged(program: impl AsRef<Path>, folder: &Path) -> Command {
    let mut command = Command::new(program.as_ref());
    if fs::metadata("/proc/self").unwrap().uid() == 0 {
        for path in fs::read_dir(folder)
            .unwrap()
            .map(|entry| entry.unwrap().path())
            .chain([folder.into()])
        {
            chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
        }
        command.uid(NOBODY).gid(NOBODY);
    }
    command.current_dir(folder);
    command
}

fn postgres_program(name: &str) -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten();
    versions
        .map(|version| version.unwrap().path().join("bin").join(name))
        .filter(|path| path.exists())
        .max()
        .unwrap_or(name.into())
}

pub(crate) struct Postgres {
    port: u16,
    keeper: Child,
    pub(crate) folder: TempDir,
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // `wait` closes the keeper's standard input, which makes it stop the server.
        self.keeper.wait().unwrap();
    }
}

impl Postgres {
    pub(crate) fn start(config: &str) -> Self {
        Self::made_by("initdb", "-D data -U app -A trust -N --no-locale", config)
    }

    pub(crate) fn standby(&self) -> Self {
        let arguments = format!("-D data -R -N -c fast -d {}", self.url());
        Self::made_by("pg_basebackup", &arguments, "")
    }

    fn made_by(program: &str, arguments: &str, config: &str) -> Self {
        let port = free_port();
        let folder = tempfile::tempdir().unwrap();
        certificates(folder.path());
        run(unprivileged(postgres_program(program), folder.path()).args(arguments.split(' ')));
        let config = format!(
            "port = {port}\nlisten_addresses = '127.0.0.1'\nunix_socket_directories = ''\n\
             ssl_cert_file = '../server.pem'\nssl_key_file = '../server.key'\n{config}\n"
        );
        fs::write(folder.path().join("data/postgresql.conf"), config).unwrap();
        // The server that tests share is a static, which is never dropped. So a shell waits for its standard input to
        // close, at the latest when the test process exits, and then stops the server.
        let script = r#"read -r _; "$0" -D data -m immediate stop; rm -rf "$PWD""#;
        let mut shell = unprivileged("sh", folder.path());
        let keeper = shell
            .args(["-c", script])
            .arg(postgres_program("pg_ctl"))
            .process_group(0);
        let keeper = keeper
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let server = Self {
            port,
            keeper,
            folder,
        };
        server.control("start");
        server
    }

    pub(crate) fn control(&self, arguments: &str) {
        run(unprivileged(postgres_program("pg_ctl"), self.folder.path())
            .args(["-D", "data", "-l", "log"])
            .args(arguments.split(' ')));
    }

    pub(crate) fn port(&self) -> u16 {
        self.port
    }

    pub(crate) fn url(&self) -> String {
        format!("postgres://app@127.0.0.1:{}/postgres", self.port())
    }

    pub(crate) fn sql(&self, sql: &str) -> String {
        run(Command::new(postgres_program("psql")).args(["-XAtqc", sql, &self.url()]))
            .trim()
            .into()
    }

    /// Runs `sql` in a transaction that stays open until the child is waited for.
    pub(crate) fn hold(&self, sql: &str) -> Child {
        let mut psql = Command::new(postgres_program("psql"));
        psql.args(["-XAtq", &self.url()])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut psql = psql.spawn().unwrap();
        writeln!(psql.stdin.as_ref().unwrap(), "BEGIN; {sql}; SELECT 'held';").unwrap();
        let mut lines = BufReader::new(psql.stdout.take().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap() == "held"));
        psql
    }

    /// Sends a signal to each of its processes.
    pub(crate) fn signal(&self, name: &str) {
        let script =
            r#"p=$(head -1 data/postmaster.pid); kill -s "$0" $p $(cat /proc/$p/task/$p/children)"#;
        run(Command::new("bash")
            .args(["-c", script, name])
            .current_dir(self.folder.path()));
    }

    /// PgBouncer in transaction mode, with two connections for all its clients.
    pub(crate) fn bouncer(&self, lines: &str) -> Process {
        let port = free_port();
        let folder = self.folder.path();
        let config = format!(
            "[databases]\npostgres = host=127.0.0.1 port={} user=app\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
             listen_port = {port}\nunix_socket_dir =\nauth_type = any\npool_mode = transaction\ndefault_pool_size = 2\n{lines}\n",
            self.port()
        );
        fs::write(folder.join("pgbouncer.ini"), config).unwrap();
        Process::start(unprivileged("pgbouncer", folder).arg("pgbouncer.ini"), port)
    }
}
