//! Real stores and apps on loopback.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
    sync::{
        LazyLock,
        atomic::{AtomicU32, Ordering::SeqCst},
    },
};

use tempfile::TempDir;

use super::{Process, built, extension, free_port, repository, run};
pub(crate) use super::{postgres::Postgres, redis::Redis};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Backend {
    Memory,
    Sqlite,
    Redis,
    Valkey,
    Postgres,
}

/// An empty store and a temporary folder for one test.
pub(crate) struct Place {
    pub(crate) url: String,
    pub(crate) redis: Option<Redis>,
    pub(crate) folder: TempDir,
}

impl Place {
    pub(crate) fn new(backend: Backend) -> Self {
        static POSTGRES: LazyLock<Postgres> = LazyLock::new(|| Postgres::start("fsync = off"));
        static SCHEMAS: AtomicU32 = AtomicU32::new(0);
        let folder = tempfile::tempdir().unwrap();
        let redis = matches!(backend, Backend::Redis | Backend::Valkey)
            .then(|| Redis::start_as(backend, ""));
        let url = match (backend, &redis) {
            (_, Some(redis)) => redis.url(),
            (Backend::Sqlite, _) => format!("sqlite:{}/store/test.db", folder.path().display()),
            (Backend::Postgres, _) => format!(
                "{}?schema=s{}",
                POSTGRES.url(),
                SCHEMAS.fetch_add(1, SeqCst)
            ),
            _ => "memory:".into(),
        };
        Self { url, redis, folder }
    }

    pub(crate) fn sqlite(&self) -> rusqlite::Connection {
        rusqlite::Connection::open(self.url.strip_prefix("sqlite:").unwrap()).unwrap()
    }
}

/// Makes `ca.pem`, and `server.pem` and `server.key` for the name `localhost`.
pub(crate) fn certificates(folder: &Path) {
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
    for rest in [
        "-keyout ca.key -out ca.pem -subj /CN=test-ca",
        "-keyout server.key -out server.pem -subj /CN=localhost -CA ca.pem -CAkey ca.key \
         -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE",
    ] {
        run(Command::new("openssl")
            .args(request.split(' '))
            .args(rest.split_whitespace())
            .current_dir(folder));
    }
    fs::set_permissions(folder.join("server.key"), fs::Permissions::from_mode(0o600)).unwrap();
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Front {
    Rust,
    Php,
}

/// The probe app as a process, with variables like `GRACE=1 RENEW=3`.
pub(crate) fn probe(front: Front, store: &str, variables: &str) -> Process {
    probe_from(built, front, store, variables)
}

/// The path of a program or library of the first release, which `scripts/test` builds for the upgrade tests.
pub(crate) fn released(name: &str) -> PathBuf {
    let path = repository(".tools/release/target/debug").join(name);
    assert!(
        path.exists(),
        "the released {name} is not built; run scripts/test"
    );
    path
}

/// Like [`probe`], but `find` chooses the build: [`built`] for this release, or [`released`] for the first.
pub(crate) fn probe_from(
    find: fn(&str) -> PathBuf,
    front: Front,
    store: &str,
    variables: &str,
) -> Process {
    let mut command = Command::new(if front == Front::Php {
        repository("probe/php/serve")
    } else {
        find("probe")
    });
    if front == Front::Php {
        command
            .arg(format!(
                "extension={}",
                find("libhandstamp_php.so").display()
            ))
            .env("WORKERS", "6");
    }
    let port = free_port();
    command
        .env("PORT", port.to_string())
        .env("STORE", store)
        .env("PAGES", repository("tests/pages"));
    Process::start(
        command.envs(variables.split(' ').filter_map(|pair| pair.split_once('='))),
        port,
    )
}

/// php-fpm and nginx on a folder, with the extension and these php.ini lines.
pub(crate) fn php(folder: &Path, lines: &[&str], variables: &[(&str, &str)]) -> Process {
    php_under(Sapi::Fpm, folder, lines, variables)
}

/// How a web server runs PHP.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Sapi {
    Fpm,
    Apache,
}

pub(crate) fn php_under(
    sapi: Sapi,
    folder: &Path,
    lines: &[&str],
    variables: &[(&str, &str)],
) -> Process {
    let extension = extension();
    let lines = [&[&extension, "session.save_handler=handstamp"], lines].concat();
    bare_php(sapi, folder, &lines, variables)
}

/// PHP with no more than these lines, and so without the extension unless they load it.
pub(crate) fn bare_php(
    sapi: Sapi,
    folder: &Path,
    lines: &[&str],
    variables: &[(&str, &str)],
) -> Process {
    let mut command = Command::new(repository(match sapi {
        Sapi::Fpm => "scripts/serve-php",
        Sapi::Apache => "scripts/serve-apache",
    }));
    let port = free_port();
    command.arg(folder).args(lines);
    Process::start(
        command
            .env("PORT", port.to_string())
            .env("WORKERS", "4")
            .envs(variables.iter().copied()),
        port,
    )
}
