//! The first release knows only rows. Two rows with keys of one byte keep it and file leases apart:
//!
//! | Key | Until its time |
//! | --- | --- |
//! | `01`, the cover | File leases may last, and a trigger refuses the first release its rows. |
//! | `02`, the call for rows | The first release is about, so no file lease begins. |

use handstamp_core::time::Millis;
use rusqlite::{Connection, Result};

use super::rows::run;
use crate::clock::Clock;

const DAY: Millis = 86_400_000;

/// Whether the store is ready for file leases.
pub(super) fn has_trigger(connection: &Connection) -> Result<bool> {
    let sql = "SELECT count(*) FROM sqlite_schema WHERE name = 'leases_heed_file_leases'";
    connection.query_row(sql, [], |row| row.get(0))
}

pub(super) fn add_trigger(connection: &Connection) -> Result<()> {
    connection.execute_batch(include_str!("file_leases.sql"))
}

/// For a store that the first release has set up, and may still be serving.
pub(super) fn call_for_rows(connection: &Connection) -> Result<()> {
    let until = (Clock::System.now() + DAY).cast_signed();
    run(
        connection,
        "REPLACE INTO leases VALUES (x'02', 0, ?)",
        [until],
    )
    .map(drop)
}

/// Whether the first release is being kept waiting.
pub(super) fn is_cover_in_the_way(connection: &Connection) -> Result<bool> {
    let sql = "SELECT count(*) = 2 FROM leases WHERE key IN (x'01', x'02') AND until > ?";
    let now = Clock::System.now().cast_signed();
    (connection.prepare_cached(sql)?).query_row([now], |row| row.get(0))
}
