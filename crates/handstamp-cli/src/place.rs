//! Finding the SQLite store that an operator means by a path, such as PHP's `session.save_path`.

use std::{
    fs,
    path::{Path, PathBuf},
};

use handstamp::store::StoreError;

use crate::{Failure, args::Command};

/// The databases in a folder: its own, and those in the folders that Handstamp makes.
fn databases(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let database = |entry: fs::DirEntry| {
        let (name, path) = (entry.file_name().into_string().ok()?, entry.path());
        let inner = path.join("sessions.db");
        // A folder that only its owner may enter is named all the same, so that the error says why.
        let has_inner = path.is_dir() && !matches!(inner.try_exists(), Ok(false));
        match has_inner && (name.starts_with("handstamp-") || name == "sessions") {
            true => Some(inner),
            false => (name.ends_with(".db") && path.is_file()).then_some(path),
        }
    };
    let mut found: Vec<_> = entries.filter_map(database).collect();
    found.sort();
    found
}

/// The URL for what was given as the store.
pub(crate) fn url_of(given: &str) -> Result<String, Failure> {
    let in_url = given.strip_prefix("sqlite:");
    // PHP allows a depth and a mode before its folder.
    let bare =
        given.trim_start_matches(|c: char| given.contains(';') && (c.is_ascii_digit() || c == ';'));
    let path = Path::new(in_url.unwrap_or(bare));
    let is_bare = in_url.is_none() && (bare.starts_with(['/', '.']) || path.exists());
    if !path.is_dir() {
        return Ok(if is_bare {
            format!("sqlite:{bare}")
        } else {
            given.into()
        });
    }
    let url = |database: &PathBuf| format!("sqlite:{}", database.display());
    let problem = match &databases(path)[..] {
        [only] => return Ok(url(only)),
        [] if !is_bare => return Ok(given.into()),
        [] => match fs::read_dir(path) {
            Ok(_) => format!("there is no session store in {bare}"),
            Err(error) => format!(
                "cannot list {bare}: {error}; name the database, as in sqlite:{bare}/handstamp-UID/sessions.db"
            ),
        },
        several => {
            let urls: Vec<_> = several.iter().map(url).collect();
            format!(
                "{} has several stores; name one of {}",
                path.display(),
                urls.join(", ")
            )
        }
    };
    Err(Failure::Store(StoreError::new(problem).into()))
}

/// The store that the proxy keeps if it is given none. Other commands take it once it is there.
pub(crate) fn of_proxy(command: &Command) -> Option<String> {
    let folder = |name| {
        std::env::var_os(name)
            .map(PathBuf::from)
            .filter(|path| path.is_absolute())
    };
    let state =
        folder("XDG_STATE_HOME").or_else(|| Some(std::env::home_dir()?.join(".local/state")))?;
    let file = state.join("handstamp/proxy.db");
    let is_meant = match command {
        #[cfg(unix)]
        Command::Proxy(_) => true,
        Command::Audit(_) | Command::Completions { .. } | Command::Check { url: Some(_) } => false,
        _ => file.exists(),
    };
    let url = format!("sqlite:{}", file.to_str().filter(|_| is_meant)?);
    eprintln!(
        "handstamp: the store is {}; --store names another",
        crate::output::plain(&url)
    );
    Some(url)
}
