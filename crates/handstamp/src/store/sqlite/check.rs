//! What `handstamp check` finds out about a place for SQLite.

use std::{
    fs,
    path::{Path, PathBuf},
};

use super::{
    connections::Synchronous,
    open,
    place::{self, Use},
    removal, version,
};
use crate::store::{
    Options, StoreError,
    batch::Batched,
    check::{Level, Report, Trial},
    url::{DEFAULT_SQLITE_PATH, StoreUrl},
};

pub(in crate::store) async fn check(
    mut url: StoreUrl,
    options: Options,
    report: &mut Report,
) -> Result<(), StoreError> {
    let name = format!("SQLite {}", rusqlite::version());
    match version::risk(rusqlite::version_number()) {
        Some(risk) => report.add(
            Level::Risk,
            "version",
            format!("{name}: {risk}"),
            version::REMEDY,
        ),
        None => report.fine("version", name),
    }
    let path = PathBuf::from(if url.path.is_empty() {
        DEFAULT_SQLITE_PATH
    } else {
        &url.path
    });
    let trial = Trial::new()?;
    let is_used = path.exists() || path == Path::new(":memory:") || url.path.ends_with('/');
    // Where there is no database yet, one is made beside its place, and removed with its folders.
    let trial_path = path.with_file_name(format!("check-{:.8}.db", trial.key));
    let new_folders: Vec<_> = path
        .ancestors()
        .skip(1)
        .take_while(|folder| !folder.exists())
        .collect();
    if !is_used {
        place::check_folder(
            &Path::new(".").join(path.parent().unwrap_or(&path)),
            &path,
            Use::Create,
        )?;
        url.path = trial_path.to_string_lossy().into();
    }
    let tried = async {
        let store = Batched::new(
            open(
                url,
                Options {
                    create: !is_used,
                    ..options
                },
            )
            .await?,
            options,
        );
        let database = &store.backend.0;
        place::check(&database.path, Use::Foresee).map_err(|error| {
            StoreError::new(format!("{error} (run this check as the app's user)"))
        })?;
        trial.run(&store).await.map(|()| database.synchronous)
    }
    .await;
    if !is_used {
        // What was not made cannot be removed either.
        removal::paths(&trial_path)
            .iter()
            .for_each(|file| drop(fs::remove_file(file)));
        new_folders
            .iter()
            .for_each(|folder| drop(fs::remove_dir(folder)));
    }
    match tried? {
        Synchronous::Full => report.fine("durability", "each commit reaches the disk"),
        Synchronous::Normal => report.add(
            Level::Note,
            "durability",
            "a power cut can lose the last writes",
            "add ?synchronous=full",
        ),
    }
    report.steps_work(is_used);
    Ok(())
}
