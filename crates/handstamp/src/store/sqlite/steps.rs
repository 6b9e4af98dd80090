//! The statements behind each step. Writes run inside an immediate transaction.

use rusqlite::{Connection, OptionalExtension, Result};

use super::{
    leases::Leases,
    rows::{row_id, run, stored},
};
use crate::{
    Handle,
    clock::Clock,
    store::{
        Owner, Write,
        backend::{Extent, Outcome, Step},
    },
};

pub(super) fn load(connection: &Connection, key: Handle, extent: Extent) -> Result<Outcome> {
    let mut query = connection.prepare_cached(match extent {
        Extent::Whole => "SELECT revision, head, data FROM records WHERE id = ? AND key = ?",
        Extent::Head => "SELECT revision, head, x'' FROM records WHERE id = ? AND key = ?",
    })?;
    let stored = query.query_row((row_id(key), key.as_bytes()), stored);
    Ok(stored.optional()?.map_or(Outcome::Missing, Outcome::Record))
}

/// Loads them in one transaction.
pub(super) fn load_all(
    connection: &Connection,
    keys: &[Handle],
    extent: Extent,
) -> Result<Vec<Outcome>> {
    if let [key] = *keys {
        return Ok(vec![load(connection, key, extent)?]);
    }
    run(connection, "BEGIN", [])?;
    let outcomes = keys
        .iter()
        .map(|&key| load(connection, key, extent))
        .collect();
    run(connection, "COMMIT", []).and(outcomes)
}

pub(super) fn apply(
    connection: &Connection,
    leases: &mut Leases<'_>,
    key: Handle,
    step: Step,
) -> Result<Outcome> {
    match step {
        Step::Load(extent) => load(connection, key, extent),
        Step::Lock(lease) => match load(connection, key, Extent::Head)? {
            Outcome::Record(_) if leases.take(key, lease)? => load(connection, key, Extent::Whole),
            Outcome::Record(_) => Ok(Outcome::Refused),
            // The one who asks may hold the lease of a record that another process has removed.
            _ => leases.free(key, lease.token).and(Ok(Outcome::Missing)),
        },
        Step::Extend(lease) => Ok(Outcome::done_if(
            leases.is_held_by(key, lease.token)? && leases.take(key, lease)?,
        )),
        Step::Unlock(token) => leases.free(key, token).and(Ok(Outcome::Done)),
        Step::Create(write, owner) => create(connection, key, write, owner),
        Step::Update {
            expected,
            write,
            fence,
        } => {
            if let Some(token) = fence
                && !leases.is_held_by(key, token)?
            {
                return Ok(match instead_of(connection, key, &write)? {
                    Outcome::Record(_) => Outcome::Refused,
                    outcome => outcome,
                });
            }
            if !update(connection, key, expected, &write)? {
                return instead_of(connection, key, &write);
            }
            if let Some(token) = fence.filter(|_| write.keeps_lock.is_none()) {
                leases.free(key, token)?;
            }
            Ok(Outcome::Done)
        }
        Step::Delete => {
            leases.forget(key)?;
            let sql = "DELETE FROM records WHERE id = ? AND key = ?";
            run(connection, sql, (row_id(key), key.as_bytes())).and(Ok(Outcome::Done))
        }
    }
}

fn create(
    connection: &Connection,
    key: Handle,
    write: Write,
    owner: Option<Owner>,
) -> Result<Outcome> {
    let sql = "INSERT INTO records (key, revision, expires_at, owner, head, data, id)
               VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)
               ON CONFLICT DO UPDATE SET revision = ?2 WHERE revision = ?2";
    let parameters = (
        key.as_bytes(),
        write.revision.cast_signed(),
        write.expires_at.cast_signed(),
        owner,
        &write.head[..],
        write.data.as_deref().unwrap_or_default(),
        row_id(key),
    );
    Ok(Outcome::done_if(run(connection, sql, parameters)? > 0))
}

/// False if there is no record of the expected revision.
fn update(connection: &Connection, key: Handle, expected: u64, write: &Write) -> Result<bool> {
    let parameters = (
        row_id(key),
        key.as_bytes(),
        expected.cast_signed(),
        write.revision.cast_signed(),
        &write.head[..],
        write.data.as_deref(),
        write.expires_at.cast_signed(),
    );
    // Setting `expires_at` rewrites its index even if the value stays the same, as it mostly does.
    let usual = "UPDATE records SET revision = ?4, head = ?5, data = coalesce(?6, data)
                 WHERE id = ?1 AND key = ?2 AND revision = ?3 AND expires_at = ?7";
    let whole =
        "UPDATE records SET revision = ?4, head = ?5, data = coalesce(?6, data), expires_at = ?7
                 WHERE id = ?1 AND key = ?2 AND revision = ?3";
    Ok(run(connection, usual, parameters)? > 0 || run(connection, whole, parameters)? > 0)
}

/// The answer to an update that was not made: it may have been made before, or have no record.
fn instead_of(connection: &Connection, key: Handle, write: &Write) -> Result<Outcome> {
    Ok(match load(connection, key, Extent::Whole)? {
        Outcome::Record(stored) if stored.revision == write.revision => Outcome::Done,
        outcome => outcome,
    })
}

pub(super) fn has_garbage(connection: &Connection, before: u64) -> Result<bool> {
    let sql = "SELECT 1 FROM records WHERE expires_at <= ?";
    connection.prepare_cached(sql)?.exists([before as i64])
}

pub(super) fn sweep(connection: &Connection, before: u64, limit: usize) -> Result<usize> {
    let now = Clock::System.now().cast_signed();
    run(connection, "DELETE FROM leases WHERE until <= ?", [now])?;
    let sql =
        "DELETE FROM records WHERE id IN (SELECT id FROM records WHERE expires_at <= ? LIMIT ?)";
    run(connection, sql, (before as i64, limit as i64))
}
