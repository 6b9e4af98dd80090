//! Running a statement, and reading a record's row.

use bytes::Bytes;
use rusqlite::{Connection, Params, Result, Row};

use crate::{Handle, store::Stored};

/// Returns how many rows it has changed.
pub(super) fn run(connection: &Connection, sql: &str, parameters: impl Params) -> Result<usize> {
    connection.prepare_cached(sql)?.execute(parameters)
}

/// If two keys ever share one, the second is refused as taken.
pub(super) fn row_id(key: Handle) -> i64 {
    i64::from_be_bytes(std::array::from_fn(|i| key.as_bytes()[i]))
}

/// Reads the columns `revision, head, data`.
pub(super) fn stored(row: &Row<'_>) -> Result<Stored> {
    // Text that someone put in a record's place is damage to that record alone.
    let bytes =
        |column| Ok::<_, rusqlite::Error>(row.get_ref(column)?.as_bytes().unwrap_or_default());
    let revision = row.get::<_, i64>(0)?.cast_unsigned();
    Ok(Stored::copied(revision, bytes(1)?, bytes(2)?))
}

/// Reads the columns `key, head`.
pub(super) fn key_and_head(row: &Row<'_>) -> Result<(Handle, Bytes)> {
    Ok((
        Handle::from_bytes(row.get(0)?),
        row.get::<_, Vec<u8>>(1)?.into(),
    ))
}
