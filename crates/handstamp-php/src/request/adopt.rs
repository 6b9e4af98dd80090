//! Taking over the `files` handler's sessions, so that switching logs nobody out.

use std::{
    fs::{self, File},
    io::Read,
    os::unix::fs::MetadataExt,
    path::Path,
    time::{Duration, Instant},
};

use handstamp::{Error, pipeline::Names};

use super::{incoming::is_name, part::PhpPart, slot::Slot};
use crate::{
    failure::{Done, Failure},
    settings::FilesFolder,
};

/// Leads from an adopted file's key to its new session, so that other requests with only PHP's cookie can
/// find it for one grace period.
const ADOPTED: Names = Names("php-adopted");

/// Opens and locks a file as the `files` handler would. A symbolic link is refused, and so is a file that
/// neither this user nor root owns.
async fn open(path: &Path, patience: Duration) -> Result<Option<File>, Error> {
    let is_own = |found: fs::Metadata| {
        found.is_file() && [0, rustix::process::geteuid().as_raw()].contains(&found.uid())
    };
    let Some(file) = fs::symlink_metadata(path)
        .is_ok_and(is_own)
        .then(|| File::open(path).ok())
        .flatten()
    else {
        return Ok(None);
    };
    let started = Instant::now();
    while file.try_lock().is_err() {
        if started.elapsed() > patience {
            return Err(Error::LockTimeout);
        }
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    Ok(file
        .metadata()
        .is_ok_and(|now| now.nlink() > 0 && is_own(now))
        .then_some(file))
}

/// If the request has no session, moves the data in the file `sess_{key}` into a new one, and removes the
/// file. `id` is PHP's ID, which a subclass of `SessionHandler` may have turned into `key`.
pub(super) async fn adopt(slot: &mut Slot, id: &str, key: &str) -> Done {
    let setup = slot.setup.clone();
    let exchange = slot.exchange.clone();
    let visit = exchange.visit();
    let Some(FilesFolder {
        depth,
        path: folder,
    }) = setup.adopt.as_ref().filter(|_| is_name(key) && is_name(id))
    else {
        return Ok(());
    };
    let session = visit.session().await?;
    if session.handle().is_some() || session.absence().is_some() {
        return Ok(());
    }
    let settings = exchange.settings();
    let levels: std::path::PathBuf = key.chars().take(*depth).map(String::from).collect();
    let path = folder.join(levels).join(format!("sess_{key}"));
    let Some(file) = open(&path, settings.limits.lock_wait).await? else {
        if ADOPTED.open(&exchange, key).await? {
            let age = visit
                .session()
                .await?
                .started()
                .and_then(|started| started.elapsed().ok());
            if age.is_some_and(|age| age.as_millis() >= settings.timing.grace.into()) {
                exchange.start_afresh();
            }
        }
        return Ok(());
    };
    let cannot = |error| {
        Failure::Setting(format!(
            "cannot adopt a session file in {}: {error}",
            folder.display()
        ))
    };
    let idle = file
        .metadata()
        .and_then(|file| file.modified())
        .map_err(cannot)?
        .elapsed()
        .unwrap_or_default();
    if idle.as_millis() >= settings.timing.idle.into() {
        return Ok(());
    }
    let mut data = Vec::new();
    (&file)
        .take(settings.limits.size as u64 + 1)
        .read_to_end(&mut data)
        .map_err(cannot)?;
    slot.part = PhpPart {
        data: data.into(),
        ..PhpPart::named(id.into())
    };
    let saved = slot.save(visit.session_mut().await?).await?;
    if saved.handle().is_some() {
        ADOPTED.give(&saved, key).await?;
        fs::remove_file(&path).map_err(cannot)?;
    }
    Ok(())
}
