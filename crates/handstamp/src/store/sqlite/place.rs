//! Who else could reach a database. Whoever can read it, or write to its folder, can take over sessions.

use std::path::Path;

use super::removal;
use crate::store::StoreError;

/// What a process wants with the database.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Use {
    Create,
    /// As an app, which must own it.
    Serve,
    /// To find out whether an app could, and change nothing.
    #[cfg_attr(not(feature = "internal"), allow(dead_code))]
    Foresee,
    /// As an operator's tool, which need not own it.
    Operate,
}

/// Checks a database that exists, by its real path.
pub(super) fn check(database: &Path, purpose: Use) -> Result<(), StoreError> {
    check_folder(database.parent().unwrap_or(database), database, purpose)?;
    removal::paths(database)
        .iter()
        .try_for_each(|file| check_file(file, purpose))
}

#[cfg(unix)]
use unix::check_file;
#[cfg(unix)]
pub(super) use unix::check_folder;

#[cfg(unix)]
mod unix {
    use std::{
        fs::{self, Metadata, Permissions},
        io::ErrorKind,
        os::unix::fs::{MetadataExt, PermissionsExt},
        path::Path,
    };

    use super::{StoreError, Use};

    fn examine(path: &Path) -> Result<Option<Metadata>, StoreError> {
        match fs::metadata(path) {
            Ok(metadata) => Ok(Some(metadata)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(cause) => Err(StoreError::caused_by(
                format!("cannot examine {}", path.display()),
                cause,
            )),
        }
    }

    fn is_anothers(metadata: &Metadata, purpose: Use) -> bool {
        purpose != Use::Operate && metadata.uid() != rustix::process::geteuid().as_raw()
    }

    /// Kubernetes gives a volume's group these rights at each mount.
    fn take_back(
        path: &Path,
        metadata: &Metadata,
        rights: u32,
        purpose: Use,
    ) -> Result<(), StoreError> {
        if purpose != Use::Serve || metadata.mode() & rights == 0 {
            return Ok(());
        }
        match fs::set_permissions(path, Permissions::from_mode(metadata.mode() & !rights)) {
            Err(cause) if cause.kind() != ErrorKind::NotFound => Err(StoreError::caused_by(
                format!("cannot take its group's rights from {}", path.display()),
                cause,
            )),
            _ => Ok(()),
        }
    }

    /// A folder without a database may be in use for other things, and is never changed.
    pub(in crate::store::sqlite) fn check_folder(
        folder: &Path,
        database: &Path,
        purpose: Use,
    ) -> Result<(), StoreError> {
        let Some(metadata) = examine(folder)? else {
            return Ok(());
        };
        let shared = if purpose == Use::Create { 0o022 } else { 0o002 };
        let problem = if metadata.mode() & shared != 0 {
            "other users can write to"
        } else if is_anothers(&metadata, purpose) {
            "another user owns"
        } else {
            return take_back(folder, &metadata, 0o020, purpose);
        };
        let own = folder.join(format!("handstamp-{}", rustix::process::geteuid().as_raw()));
        Err(StoreError::new(format!(
            "{problem} the folder {}; name one inside it, which is then made private: sqlite:{}",
            folder.display(),
            own.join(database.file_name().unwrap_or_default()).display()
        )))
    }

    pub(super) fn check_file(file: &Path, purpose: Use) -> Result<(), StoreError> {
        let shown = file.display();
        match examine(file)? {
            None => Ok(()),
            Some(metadata) if metadata.mode() & 0o006 != 0 => Err(StoreError::new(format!(
                "all users can read or write {shown}; run: chmod 600 {shown}"
            ))),
            Some(metadata) if is_anothers(&metadata, purpose) => Err(StoreError::new(format!(
                "{shown} belongs to another user (uid {})",
                metadata.uid()
            ))),
            Some(metadata) => take_back(file, &metadata, 0o070, purpose),
        }
    }
}

#[cfg(not(unix))]
pub(super) fn check_folder(_: &Path, _: &Path, _: Use) -> Result<(), StoreError> {
    Ok(())
}

#[cfg(not(unix))]
fn check_file(_: &Path, _: Use) -> Result<(), StoreError> {
    Ok(())
}
