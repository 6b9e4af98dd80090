//! `handstamp sessions export`, the way back to PHP's `files` handler.

use std::{
    fs::{self, Metadata},
    io::{self, Write},
    os::unix::fs::{MetadataExt, fchown},
    path::{Path, PathBuf},
    time::SystemTime,
};

use futures_util::{StreamExt, stream};
use handstamp::{Manager, SessionInfo};
use handstamp_core::rules::app_id::{payload::Payload, shape};
use nix::unistd::{Uid, User};

use crate::{Failure, Outcome, args::Export, output::Output, place, progress::Meter};

const PARALLEL: usize = 32;

/// Where the files go, and whose they are.
struct Target {
    folder: PathBuf,
    depth: usize,
    /// The user and group. Only root can give files away.
    owner: Option<(u32, Option<u32>)>,
}

fn usage<T>(message: impl Into<String>) -> Result<T, Failure> {
    Err(Failure::Usage(message.into()))
}

fn user_named(name: &str) -> Result<(u32, Option<u32>), Failure> {
    let number = name.parse().ok();
    let user = number.map_or_else(
        || User::from_name(name),
        |uid| User::from_uid(Uid::from_raw(uid)),
    );
    match (user.ok().flatten(), number) {
        (Some(user), _) => Ok((user.uid.as_raw(), Some(user.gid.as_raw()))),
        (None, Some(uid)) => Ok((uid, None)),
        (None, None) => usage(format!("there is no user {name:?}")),
    }
}

impl Target {
    fn new(store: &str, export: &Export) -> Result<Self, Failure> {
        let url = place::url_of(store)?;
        let database = url.strip_prefix("sqlite:").map(Path::new);
        let is_ours = |folder: &&Path| {
            folder
                .file_name()
                .is_some_and(|name| name.as_encoded_bytes().starts_with(b"handstamp-"))
        };
        let beside = database.and_then(|it| it.parent().filter(is_ours)?.parent()?.to_str());
        let Some(save_path) = export.folder.as_deref().or(beside) else {
            return usage(
                "name the folder that session.save_path will have, such as /var/lib/php/sessions",
            );
        };
        let (depth, folder) = handstamp_core::php::files_folder(save_path);
        let folder = PathBuf::from(folder);
        let Some(of_folder) = fs::metadata(&folder).ok().filter(Metadata::is_dir) else {
            return usage(format!("{} is no folder", folder.display()));
        };
        let own = Uid::effective();
        let of_store = database.and_then(|it| fs::metadata(it).ok());
        let owner = match (&export.owner, of_store) {
            (Some(name), _) => user_named(name)?,
            (None, Some(store)) => (store.uid(), Some(store.gid())),
            (None, None) if !own.is_root() => (own.as_raw(), None),
            (None, None) if of_folder.uid() != 0 => (of_folder.uid(), Some(of_folder.gid())),
            (None, None) => {
                return usage("name the user that PHP runs as with --owner, such as www-data");
            }
        };
        if !own.is_root() && owner.0 != own.as_raw() {
            return usage(format!(
                "PHP could not read the files; run this as root, or as user {}",
                owner.0
            ));
        }
        Ok(Self {
            folder,
            depth,
            owner: own.is_root().then_some(owner),
        })
    }

    /// False if `files` has written that session since.
    fn write(&self, payload: &Payload, last_active: SystemTime) -> io::Result<bool> {
        let levels: PathBuf = payload
            .id
            .chars()
            .take(self.depth)
            .map(String::from)
            .collect();
        let folder = self.folder.join(levels);
        let path = folder.join(format!("sess_{}", payload.id));
        let uid = self.owner.map_or(Uid::effective().as_raw(), |(uid, _)| uid);
        let is_newer = |found: Metadata| {
            found.is_file()
                && found.uid() == uid
                && found.len() > 0
                && found.modified().is_ok_and(|at| at > last_active)
        };
        if fs::symlink_metadata(&path).is_ok_and(is_newer) {
            return Ok(false);
        }
        // Anyone may write into such a folder. A new file that is renamed follows no link, and has mode 0600 throughout.
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(&payload.data)?;
        if let Some((uid, gid)) = self.owner {
            fchown(file.as_file(), Some(uid), gid)?;
        }
        file.as_file().set_modified(last_active)?;
        file.persist(path)
            .map(|_| true)
            .map_err(|failure| failure.error)
    }
}

async fn live_sessions(manager: &Manager, app: Option<&str>) -> Result<Vec<SessionInfo>, Failure> {
    let mut sessions = Vec::new();
    (manager
        .for_each_session(|session| sessions.extend(Some(session).filter(SessionInfo::is_live))))
    .await?;
    // A scan may return one twice.
    sessions.sort_by_key(SessionInfo::handle);
    sessions.dedup_by_key(|session| session.handle());
    if let Some(app) = app {
        let mut apps = manager.apps_of(&sessions).await?.into_iter();
        sessions.retain(|_| apps.next().flatten().is_none_or(|own| own == app));
    }
    Ok(sessions)
}

pub(crate) async fn run(
    manager: &Manager,
    store: &str,
    export: &Export,
    output: Output,
) -> Outcome {
    let target = Target::new(store, export)?;
    let sessions = live_sessions(manager, export.app.as_deref()).await?;
    let load = async |session: &SessionInfo| {
        (
            session.last_active(),
            manager.payload_of(session.handle()).await,
        )
    };
    let mut payloads = stream::iter(&sessions).map(load).buffered(PARALLEL);
    let (mut exported, mut failures, mut meter) = (0, Vec::new(), Meter::new("sessions exported"));
    while let Some((last_active, payload)) = payloads.next().await {
        let written = match payload {
            // Under the guard, the data has never left the app's own handler.
            Ok(Some(payload)) if !payload.data.is_empty() && shape::is_fit(&payload.id) => {
                // A file's name is an ID, so only the kind of error is shown.
                (target.write(&payload, last_active))
                    .map_err(|error| format!("{}: {}", target.folder.display(), error.kind()))
            }
            Ok(_) => Ok(false),
            Err(error) => Err(error.to_string()),
        };
        match written {
            Ok(is_written) => exported += u64::from(is_written),
            Err(why) => failures.push(why),
        }
        meter.show(exported);
    }
    drop(meter);
    output.count("exported", exported, "Exported", "session")?;
    failures.first().map_or(Ok(()), |first| {
        Err(io::Error::other(format!(
            "{} sessions were not exported; the first: {first}",
            failures.len()
        ))
        .into())
    })
}
