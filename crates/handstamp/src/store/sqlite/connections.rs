//! This process's connections to one database, for as long as its files stay in place.

use std::{
    cell::Cell,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rusqlite::{
    Connection, ErrorCode, OpenFlags, TransactionBehavior::Immediate, config::DbConfig,
};

use super::{
    file,
    file_leases::FileLeases,
    first_release,
    leases::Leases,
    removal::{self, Files},
    space::{Log, Space},
};
use crate::{
    Handle,
    store::{Options, StoreError},
};

/// `HSTP`, so that another program's database is never taken for ours.
const APPLICATION_ID: i32 = 0x4853_5450;
/// Each brings the schema from its index to the next version.
const MIGRATIONS: [&str; 1] = [include_str!("v1.sql")];

thread_local! {
    static GIVE_UP: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// Says until when this thread's next calls wait for another process.
pub(super) fn give_up_at(deadline: Instant) {
    GIVE_UP.set(Some(deadline));
}

/// SQLite's own handler sleeps for up to 100 ms at a time, far longer than a commit takes.
fn wait_for_other_process(attempts: i32) -> bool {
    std::thread::sleep(Duration::from_micros(50 << attempts.clamp(0, 5)));
    GIVE_UP
        .get()
        .is_some_and(|deadline| Instant::now() < deadline)
}

fn failed(cause: rusqlite::Error) -> StoreError {
    match cause.sqlite_error_code() {
        Some(ErrorCode::DiskFull) => {
            StoreError::caused_by("SQLite failed", cause).for_lack_of_space()
        }
        _ => StoreError::caused_by("SQLite failed", cause),
    }
}

/// How surely a commit is on the disk.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Synchronous {
    Normal,
    Full,
}

pub(super) struct Connections {
    pub(super) path: PathBuf,
    pub(super) files: Files,
    /// `None` where all leases are rows.
    pub(super) file_leases: Option<FileLeases>,
    log: Log,
    options: Options,
    /// Closed before the writer, which then folds the log into the file.
    readers: Mutex<Vec<Connection>>,
    writer: Mutex<Connection>,
}

impl Connections {
    pub(super) fn open(
        path: &Path,
        synchronous: Synchronous,
        options: Options,
    ) -> Result<Self, StoreError> {
        // Many processes may start at once, and each takes its turn.
        let deadline = Instant::now() + options.timeout.max(Duration::from_secs(10));
        let (path, _turn) = file::prepare(path, options.create, deadline)?;
        let cannot =
            |cause| StoreError::caused_by(format!("cannot open {}", path.display()), cause);
        give_up_at(deadline);
        let mut writer = connect(&path).map_err(cannot)?;
        let problem = loop {
            match migrate(&mut writer, options.create) {
                // A change of journal mode does not call the busy handler.
                Err(e)
                    if e.sqlite_error_code() == Some(ErrorCode::DatabaseBusy)
                        && wait_for_other_process(5) => {}
                result => break result.map_err(cannot)?,
            }
        };
        if let Some(problem) = problem {
            return Err(StoreError::new(format!("{} {problem}", path.display())));
        }
        let level = if synchronous == Synchronous::Full {
            "FULL"
        } else {
            "NORMAL"
        };
        // Writers wait for a checkpoint, so it is kept short; but single commits fill the log faster.
        let pages = if options.one_at_a_time { 8192 } else { 2048 };
        // The read makes the log and its index, if a change of journal mode has not.
        let setup = format!(
            "PRAGMA synchronous = {level}; PRAGMA wal_autocheckpoint = {pages}; PRAGMA user_version;"
        );
        writer.execute_batch(&setup).map_err(cannot)?;
        let files = Files::of(&path);
        files.touch();
        let [_, log, _] = removal::paths(&path);
        let is_ready = first_release::has_trigger(&writer).map_err(cannot)?;
        let file_leases = is_ready.then(|| FileLeases::open(&log)).flatten();
        Ok(Self {
            path,
            files,
            file_leases,
            log: Log::open(&log),
            options,
            readers: Mutex::default(),
            writer: Mutex::new(writer),
        })
    }

    /// Closes them once their files are gone, and leaves alone any that have taken their place.
    pub(super) fn abandon(self) {
        drop(self.readers);
        let writer = self.writer.into_inner();
        let deadline = Instant::now() + self.options.timeout;
        let _turn = (self.path.parent()).and_then(|folder| removal::take_turn(folder, deadline));
        give_up_at(deadline);
        // Errors are ignored, since nothing more can be done for files that are gone.
        if self.files.lack_only_the_log() {
            let _ = writer.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)");
        }
        let _ = writer.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true);
    }

    pub(super) fn read<T>(
        &self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T>,
    ) -> Result<T, StoreError> {
        give_up_at(Instant::now() + self.options.timeout);
        if self.options.one_at_a_time {
            // With one connection, this process's own writes do not empty its cache.
            return work(&self.writer.lock()).map_err(failed);
        }
        let idle = self.readers.lock().pop();
        let connection = idle
            .map_or_else(|| reader(&self.path), Ok)
            .map_err(failed)?;
        let result = work(&connection).map_err(failed)?;
        self.readers.lock().push(connection);
        Ok(result)
    }

    /// As `read`, for a record that is about to be written. The writer's cache outlasts its own commits.
    pub(super) fn read_before_write<T>(
        &self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T>,
    ) -> Result<T, StoreError> {
        let Some(writer) = self.writer.try_lock() else {
            return self.read(work);
        };
        give_up_at(Instant::now() + self.options.timeout);
        work(&writer).map_err(failed)
    }

    /// Frees a file lease, and says whether it did. It does not while a transaction may be using that.
    pub(super) fn unlock_at_once(&self, key: Handle, token: u64) -> bool {
        let (Some(files), Some(_idle)) = (&self.file_leases, self.writer.try_lock()) else {
            return false;
        };
        let is_file_lease = files.held_by(key, token).is_some();
        if is_file_lease {
            files.free(key, token);
        }
        is_file_lease
    }

    /// `bytes` is the most space that it takes.
    pub(super) fn transact<T>(
        &self,
        deadline: Instant,
        bytes: u64,
        work: impl FnOnce(&Connection, &mut Leases<'_>, Space) -> rusqlite::Result<T>,
    ) -> Result<T, StoreError> {
        let writer = (self.writer.try_lock_until(deadline))
            .ok_or_else(|| StoreError::timeout(self.options.timeout))?;
        let run = |sql| writer.prepare_cached(sql)?.execute([]);
        let files = self.file_leases.as_ref();
        let mut to_free = Vec::new();
        // The space is measured under the writers' lock, so that no two count on the same space.
        let begin = || {
            give_up_at(deadline);
            run("BEGIN IMMEDIATE").map(|_| self.log.space())
        };
        let with_short_log = |space| {
            if !self.log.is_due(space, bytes) {
                return Ok(space);
            }
            run("ROLLBACK")?;
            self.log.empty(&writer, bytes, deadline);
            begin()
        };
        let result = begin()
            .and_then(with_short_log)
            .and_then(|space| {
                work(
                    &writer,
                    &mut Leases::new(&writer, files, &mut to_free),
                    space,
                )
            })
            .and_then(|done| run("COMMIT").and(Ok(done)));
        if let (Some(files), Ok(_)) = (files, &result) {
            to_free
                .into_iter()
                .for_each(|(key, token)| files.free(key, token));
        }
        if !writer.is_autocommit() {
            run("ROLLBACK").map_err(failed)?;
        }
        result.map_err(failed)
    }
}

fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let mut connection = Connection::open_with_flags(path, flags)?;
    connection.busy_handler(Some(wait_for_other_process))?;
    connection.execute_batch(
        "PRAGMA cache_size = -16384; PRAGMA temp_store = MEMORY;
         PRAGMA journal_size_limit = 67108864;",
    )?;
    Ok(connection)
}

/// In a large file each busy session has pages of its own, so readers get the larger cache.
fn reader(path: &Path) -> rusqlite::Result<Connection> {
    let connection = connect(path)?;
    connection.execute_batch("PRAGMA cache_size = -32768")?;
    Ok(connection)
}

/// Brings the schema up to date, or says why the file is not ours to change.
fn migrate(connection: &mut Connection, create: bool) -> rusqlite::Result<Option<&'static str>> {
    let version = |connection: &Connection| {
        let query = "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
                     FROM pragma_application_id, pragma_user_version";
        connection.query_row(query, [], |row| {
            Ok(
                match (
                    row.get(0)?,
                    row.get::<_, u32>(1)? as usize,
                    row.get::<_, i64>(2)?,
                ) {
                    (APPLICATION_ID, version, _) if version <= MIGRATIONS.len() => Ok(version),
                    (APPLICATION_ID, ..) => Err("was set up by a newer release of Handstamp"),
                    (0, 0, 0) if create => Ok(0),
                    _ => Err("is not a Handstamp store; sessions need a file of their own"),
                },
            )
        })
    };
    let found = match version(connection)? {
        Ok(found) => found,
        Err(problem) => return Ok(Some(problem)),
    };
    // A backup made with VACUUM INTO has lost this.
    connection.execute_batch("PRAGMA journal_mode = WAL")?;
    if found == MIGRATIONS.len() && (!create || first_release::has_trigger(connection)?) {
        return Ok(None);
    }
    let transaction = connection.transaction_with_behavior(Immediate)?;
    let found = match version(&transaction)? {
        Ok(found) => found,
        Err(problem) => return Ok(Some(problem)),
    };
    for sql in &MIGRATIONS[found..] {
        transaction.execute_batch(sql)?;
    }
    // The trigger is no new version, since the first release must go on opening the store.
    if found > 0 && !first_release::has_trigger(&transaction)? {
        first_release::call_for_rows(&transaction)?;
    }
    first_release::add_trigger(&transaction)?;
    transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
    transaction.pragma_update(None, "user_version", MIGRATIONS.len() as u32)?;
    transaction.commit().map(|()| None)
}
