//! A lease is a [file lease](super::file_leases) where that is safe, and otherwise a row in `leases`.
//!
//! The rows `01` and `02` are those of [`first_release`](super::first_release).

use std::time::Duration;

use handstamp_core::time::{Millis, millis};
use rusqlite::{Connection, Error, OptionalExtension, Result};

use super::{
    file_leases::{FileLease, FileLeases, Role},
    first_release::is_cover_in_the_way,
    rows::{row_id, run, stored},
};
use crate::{
    Handle,
    clock::Clock,
    store::{Lease, backend::Outcome},
};

/// A longer lease is a row, because its cover could keep the first release waiting for too long.
const LONGEST_FILE_LEASE: Duration = Duration::from_secs(5);
/// A cover lasts this much longer than it must, so a busy store writes one only this often.
const COVER_AHEAD: Millis = 1000;

fn failed(cause: std::io::Error) -> Error {
    let code = rusqlite::ffi::Error::new(rusqlite::ffi::SQLITE_IOERR_LOCK);
    Error::SqliteFailure(code, Some(format!("cannot lock the log: {cause}")))
}

/// Locks and reads without a write. `None` if that takes one.
pub(super) fn lock_at_once(
    connection: &Connection,
    files: &FileLeases,
    key: Handle,
    lease: Lease,
) -> Result<Option<Outcome>> {
    let now = Clock::System.now();
    let file_lease = FileLease {
        key,
        token: lease.token,
        until: now + millis(lease.duration),
        role: Role::Lease,
    };
    // A holder that asks again must not lose its lease to a cover that is too short.
    let is_holder = files
        .on_key(key)
        .is_some_and(|held| held.token == lease.token);
    if is_holder || lease.duration > LONGEST_FILE_LEASE {
        return Ok(None);
    }
    if !files.take(file_lease, now).map_err(failed)? {
        return Ok(Some(Outcome::Refused));
    }
    // This is read under the file lock, so whoever ends the cover has either seen that or is seen here.
    let sql = "SELECT revision, head, data, \
               (SELECT until >= ?4 FROM leases WHERE key = x'01') IS TRUE \
               AND (SELECT until > ?3 FROM leases WHERE key = x'02') IS NOT TRUE \
               AND (SELECT until > ?3 FROM leases WHERE key = ?2) IS NOT TRUE \
               FROM records WHERE id = ?1 AND key = ?2";
    let parameters = (
        row_id(key),
        key.as_bytes(),
        now.cast_signed(),
        file_lease.until.cast_signed(),
    );
    let found = connection
        .prepare_cached(sql)?
        .query_row(parameters, |row| {
            let is_covered: bool = row.get(3)?;
            is_covered
                .then(|| stored(row).map(Outcome::Record))
                .transpose()
        });
    let outcome = found.optional()?.unwrap_or(Some(Outcome::Missing));
    if !matches!(outcome, Some(Outcome::Record(_))) {
        files.free(key, lease.token);
    }
    Ok(outcome)
}

/// The leases as one write transaction sees them.
pub(super) struct Leases<'a> {
    connection: &'a Connection,
    files: Option<&'a FileLeases>,
    now: Millis,
    /// The file locks to free once it is committed. Any sooner, the next holder would read old data.
    to_free: &'a mut Vec<(Handle, u64)>,
}

impl<'a> Leases<'a> {
    pub(super) fn new(
        connection: &'a Connection,
        files: Option<&'a FileLeases>,
        to_free: &'a mut Vec<(Handle, u64)>,
    ) -> Self {
        Self {
            connection,
            files,
            now: Clock::System.now(),
            to_free,
        }
    }

    /// The token and the end of a row that is in force.
    fn row(&self, key: &[u8]) -> Result<Option<(u64, Millis)>> {
        let sql = "SELECT token, until FROM leases WHERE key = ? AND until > ?";
        let mut query = self.connection.prepare_cached(sql)?;
        let row = query.query_row((key, self.now.cast_signed()), |row| row.try_into());
        let unsigned = |(token, until): (i64, i64)| (token.cast_unsigned(), until.cast_unsigned());
        Ok(row.optional()?.map(unsigned))
    }

    /// False if the trigger has refused it.
    fn put_row(&self, key: &[u8], token: u64, until: Millis) -> Result<bool> {
        let parameters = (key, token.cast_signed(), until.cast_signed());
        let sql = "INSERT INTO leases VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET token = ?2, until = ?3";
        Ok(run(self.connection, sql, parameters)? > 0)
    }

    /// A process that heeds file leases must not be taken for the first release. So its row gets its
    /// key only after the insert, which is all that the trigger sees.
    fn put_lease(&self, key: Handle, token: u64, until: Millis) -> Result<bool> {
        if self.files.is_none() {
            return self.put_row(key.as_bytes(), token, until);
        }
        self.put_row(&[], token, until)?;
        let sql = "UPDATE OR REPLACE leases SET key = ? WHERE key = x''";
        Ok(run(self.connection, sql, [key.as_bytes()])? > 0)
    }

    fn file_lease(&self, key: Handle, token: u64) -> Option<FileLease> {
        let file_lease = self.files?.held_by(key, token);
        file_lease.filter(|_| !self.to_free.contains(&(key, token)))
    }

    pub(super) fn is_held_by(&self, key: Handle, token: u64) -> Result<bool> {
        Ok(match self.row(key.as_bytes())? {
            Some((holder, _)) => holder == token,
            None => {
                (self.file_lease(key, token)).is_some_and(|file_lease| self.now < file_lease.until)
            }
        })
    }

    /// Takes a lease, or starts its time anew. False if it is another's.
    pub(super) fn take(&mut self, key: Handle, lease: Lease) -> Result<bool> {
        let Lease { token, duration } = lease;
        let until = self.now + millis(duration);
        let holder = self.row(key.as_bytes())?.map(|(holder, _)| holder);
        let (None, Some(files)) = (holder, self.files) else {
            let is_free = holder.is_none_or(|holder| holder == token);
            return Ok(is_free && self.put_lease(key, token, until)?);
        };
        let needs_row = duration > LONGEST_FILE_LEASE || self.row(&[2])?.is_some();
        let role = if needs_row {
            Role::Interim
        } else {
            Role::Lease
        };
        let file_lease = FileLease {
            key,
            token,
            until,
            role,
        };
        if !files.take(file_lease, self.now).map_err(failed)? {
            return Ok(false);
        }
        if needs_row {
            self.to_free.push((key, token));
            return self.put_lease(key, token, until);
        }
        self.to_free.retain(|freed| *freed != (key, token));
        match self.row(&[1])? {
            Some((_, covered)) if covered >= until => Ok(true),
            _ => self.put_row(&[1], 0, until + COVER_AHEAD),
        }
    }

    pub(super) fn free(&mut self, key: Handle, token: u64) -> Result<()> {
        if self.file_lease(key, token).is_none() {
            let sql = "DELETE FROM leases WHERE key = ? AND token = ?";
            run(self.connection, sql, (key.as_bytes(), token.cast_signed()))?;
        }
        self.to_free.push((key, token));
        Ok(())
    }

    /// Another process's file lease stays until that process finds the record gone.
    pub(super) fn forget(&mut self, key: Handle) -> Result<()> {
        let own = self.files.and_then(|files| files.on_key(key));
        self.to_free
            .extend(own.map(|file_lease| (key, file_lease.token)));
        run(
            self.connection,
            "DELETE FROM leases WHERE key = ?",
            [key.as_bytes()],
        )
        .map(drop)
    }

    /// Ends the cover early if the first release has asked for that, and no file lease is left.
    pub(super) fn make_way(&self) -> Result<()> {
        if let Some(files) = self.files
            && is_cover_in_the_way(self.connection)?
            && files.are_all_free(self.now).map_err(failed)?
        {
            run(self.connection, "DELETE FROM leases WHERE key = x'01'", [])?;
        }
        Ok(())
    }
}
