//! Where a test keeps its sessions and files.

use std::sync::{
    LazyLock,
    atomic::{AtomicU32, Ordering::SeqCst},
};

use tempfile::TempDir;

use super::{Backend, Postgres, Redis};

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
