//! Noticing that a database's files have been removed or replaced, as a cache clear or a clean-up
//! job does. SQLite would go on with the ones that it has open, and a new process with others.

use std::{
    fs::{self, File},
    io::ErrorKind,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

/// A file's device and inode.
type Identity = (u64, u64);

/// The database, its log and the log's index.
pub(super) struct Files {
    paths: [PathBuf; 3],
    opened: [Option<Identity>; 3],
}

pub(super) fn paths(database: &Path) -> [PathBuf; 3] {
    ["", "-wal", "-shm"].map(|suffix| {
        let mut path = database.as_os_str().to_owned();
        path.push(suffix);
        path.into()
    })
}

#[cfg(unix)]
fn identity(path: &Path) -> Option<Identity> {
    use std::os::unix::fs::MetadataExt;
    fs::metadata(path).ok().map(|file| (file.dev(), file.ino()))
}

/// Elsewhere a file that is open cannot be removed.
#[cfg(not(unix))]
fn identity(_: &Path) -> Option<Identity> {
    Some((0, 0))
}

fn is_missing(path: &Path) -> bool {
    fs::symlink_metadata(path).is_err_and(|error| error.kind() == ErrorKind::NotFound)
}

impl Files {
    /// Those of a database that has just been opened.
    pub(super) fn of(database: &Path) -> Self {
        let paths = paths(database);
        Self {
            opened: paths.each_ref().map(|path| identity(path)),
            paths,
        }
    }

    pub(super) fn are_in_place(&self) -> bool {
        (self.paths.iter().zip(self.opened))
            .all(|(path, opened)| opened.is_some() && identity(path) == opened)
    }

    pub(super) fn is_database_in_place(&self) -> bool {
        self.opened[0].is_some() && identity(&self.paths[0]) == self.opened[0]
    }

    /// Whether the log is gone while the database and the index are still ours. Nobody has then
    /// begun another log, and the one that we have open can be saved.
    pub(super) fn lack_only_the_log(&self) -> bool {
        let is_ours = |index: usize| identity(&self.paths[index]) == self.opened[index];
        is_ours(0) && is_ours(2) && is_missing(&self.paths[1])
    }

    /// Keeps a job that removes old files away from these. The database itself changes only at a
    /// checkpoint. Opening a file for this, and closing it, would drop SQLite's locks on it.
    pub(super) fn touch(&self) {
        #[cfg(unix)]
        for path in &self.paths {
            use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_NOW, utimensat};
            let now = Timespec {
                tv_sec: 0,
                tv_nsec: UTIME_NOW,
            };
            let times = Timestamps {
                last_access: now,
                last_modification: now,
            };
            // If it fails, a removal is still noticed.
            let _ = utimensat(CWD, path, &times, AtFlags::empty());
        }
    }
}

/// Removes what is of no use without a file that is gone. Processes that have not noticed yet keep it
/// locked, so SQLite would trust it.
pub(super) fn remove_orphans(database: &Path) -> std::io::Result<()> {
    let [database, log, index] = paths(database);
    let remove = |path: &Path| match fs::remove_file(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        _ => Ok(()),
    };
    if is_missing(&database) {
        remove(&log)?;
    }
    if !is_missing(&index) && is_missing(&log) {
        remove(&index)?;
    }
    Ok(())
}

/// Makes processes take turns at opening the databases in a folder, until the result is dropped.
/// Where the folder cannot be locked, or not in time, they go on without.
pub(super) fn take_turn(folder: &Path, deadline: Instant) -> Option<File> {
    let folder = File::open(folder).ok()?;
    loop {
        match folder.try_lock() {
            Ok(()) => return Some(folder),
            Err(fs::TryLockError::WouldBlock) if Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(1));
            }
            Err(_) => return None,
        }
    }
}
