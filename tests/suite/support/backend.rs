//! The kinds of store.

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Backend {
    Memory,
    Sqlite,
    Redis,
    Valkey,
    Postgres,
}
