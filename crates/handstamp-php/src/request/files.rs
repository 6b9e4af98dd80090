//! The sessions that the `files` handler has left.

use std::{
    fs::{self, File},
    io::{self, Read},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use bytes::Bytes;
use handstamp::Error;
use handstamp_core::{error::invalid, rules::app_id::shape, settings::Settings};

use crate::settings::FilesFolder;

/// A session's file, locked as the `files` handler locks it.
pub(super) struct OldFile {
    path: PathBuf,
    _locked: File,
}

/// The message names only the folder, since the file's name is an ID.
fn or_fail<T>(result: io::Result<T>, file: &Path) -> Result<T, Error> {
    let folder = file.parent().unwrap_or(file).display();
    Ok(result
        .or_else(|error| invalid(format!("cannot adopt a session file in {folder}: {error}")))?)
}

/// A symbolic link is refused, and so is a file that neither this user nor root owns.
async fn lock(path: &Path, patience: Duration) -> Result<Option<File>, Error> {
    let is_own = |found: fs::Metadata| {
        found.is_file()
            && found.nlink() > 0
            && [0, rustix::process::geteuid().as_raw()].contains(&found.uid())
    };
    let is_there = fs::symlink_metadata(path).is_ok_and(is_own);
    let Some(file) = is_there.then(|| File::open(path).ok()).flatten() else {
        return Ok(None);
    };
    let started = Instant::now();
    while file.try_lock().is_err() {
        if started.elapsed() > patience {
            return Err(Error::LockTimeout);
        }
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    Ok(file.metadata().is_ok_and(is_own).then_some(file))
}

impl OldFile {
    /// The file `sess_{key}` and its data, unless it has been idle for too long.
    pub(super) async fn open(
        folder: &FilesFolder,
        key: &str,
        settings: &Settings,
    ) -> Result<Option<(Self, Bytes)>, Error> {
        if !shape::is_fit(key) {
            return Ok(None);
        }
        let levels: PathBuf = key.chars().take(folder.depth).map(String::from).collect();
        let path = folder.path.join(levels).join(format!("sess_{key}"));
        let Some(file) = lock(&path, settings.limits.lock_wait).await? else {
            return Ok(None);
        };
        let changed = or_fail(file.metadata().and_then(|file| file.modified()), &path)?;
        if changed.elapsed().unwrap_or_default().as_millis() >= settings.timing.idle.into() {
            return Ok(None);
        }
        let mut data = Vec::new();
        or_fail(
            (&file)
                .take(settings.limits.size as u64 + 1)
                .read_to_end(&mut data),
            &path,
        )?;
        Ok(Some((
            Self {
                path,
                _locked: file,
            },
            data.into(),
        )))
    }

    pub(super) fn remove(self) -> Result<(), Error> {
        or_fail(fs::remove_file(&self.path), &self.path)
    }
}
