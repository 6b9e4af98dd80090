//! Making and checking the place where the database lives.

use std::{
    fs::{self, DirBuilder, File, OpenOptions},
    io::{self, ErrorKind},
    path::{Path, PathBuf},
    time::Instant,
};

use super::{
    place::{self, Use},
    removal,
};
use crate::store::{StoreError, url::DEFAULT_SQLITE_PATH};

/// The database's real path, once it exists and only its owner can reach it, and this process's
/// turn to open it.
pub(super) fn prepare(
    path: &Path,
    create: bool,
    deadline: Instant,
) -> Result<(PathBuf, Option<File>), StoreError> {
    if path == ":memory:" {
        return Err(StoreError::new(
            "for a store in memory, use the URL memory:",
        ));
    }
    let path = if path == "" {
        Path::new(DEFAULT_SQLITE_PATH)
    } else {
        path
    };
    let cannot = |cause| StoreError::caused_by(format!("cannot open {}", path.display()), cause);
    if path.is_dir() || path.as_os_str().as_encoded_bytes().ends_with(b"/") {
        let example = path.join("sessions.db");
        return Err(StoreError::new(format!(
            "{} is a folder; name a file, like {}",
            path.display(),
            example.display()
        )));
    }
    // Opening a database that this process has open, and closing it, would drop SQLite's locks on it.
    if !path.try_exists().map_err(cannot)? {
        if !create {
            return Err(StoreError::new(format!(
                "there is no session store at {}",
                path.display()
            )));
        }
        let folder = path
            .parent()
            .filter(|folder| !folder.as_os_str().is_empty())
            .unwrap_or(".".as_ref());
        make_folder(folder).map_err(cannot)?;
        place::check_folder(folder, path, Use::Create)?;
        let _turn = removal::take_turn(folder, deadline);
        removal::remove_orphans(path)
            .and_then(|()| make_file(path))
            .map_err(cannot)?;
    }
    let real = fs::canonicalize(path).map_err(cannot)?;
    let folder = real.parent().unwrap_or(&real);
    place::check(&real, if create { Use::Serve } else { Use::Operate })?;
    let turn = removal::take_turn(folder, deadline);
    removal::remove_orphans(&real).map_err(cannot)?;
    Ok((real, turn))
}

fn make_folder(folder: &Path) -> io::Result<()> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(folder)
}

/// SQLite gives its other files the mode of this one.
fn make_file(path: &Path) -> io::Result<()> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    match options.write(true).create_new(true).open(path) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => Ok(()),
    }
}
