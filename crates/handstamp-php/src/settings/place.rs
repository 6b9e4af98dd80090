//! From `session.save_path` to a store: which files that means, and whether a script may name them.

use std::{
    cell::RefCell,
    path::{Component, Path, PathBuf},
};

use handstamp::{Error, store::StoreUrl};

use handstamp_core::credential::named_handle;

use super::{ini::current, redact::redact};
use crate::{facts, failure::Failure};

/// Who has chosen the save path.
#[derive(Clone, Default, PartialEq)]
pub(crate) enum Setter {
    #[default]
    Operator,
    /// `.htaccess` or `.user.ini`, which are read before the script's folder becomes the current one.
    Folder,
    /// A script, while this was the current folder.
    Script(PathBuf),
}

thread_local! {
    // This is kept outside the request's state, which may already be borrowed when the setting changes.
    static SETTER: RefCell<Setter> = RefCell::default();
}

impl Setter {
    /// Who set the current value of `session.save_path`.
    pub(crate) fn current() -> Self {
        SETTER.with_borrow(Self::clone)
    }

    pub(crate) fn note(self) {
        SETTER.set(self);
    }

    pub(crate) fn script() -> Self {
        std::env::current_dir().map_or(Self::Folder, Self::Script)
    }
}

/// Where the `files` handler keeps sessions.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct FilesFolder {
    pub(crate) depth: usize,
    pub(crate) path: PathBuf,
}

impl FilesFolder {
    /// No path means the temporary folder.
    pub(crate) fn new(text: &str) -> Self {
        let (depth, folder) = handstamp_core::php::files_folder(text);
        let path = [folder.to_owned(), current("sys_temp_dir")]
            .into_iter()
            .find(|path| !path.is_empty());
        Self {
            depth,
            path: path.map_or_else(std::env::temp_dir, Into::into),
        }
    }
}

/// A store whose paths are absolute and allowed. It has no `Debug`: it may hold a password.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Place {
    pub(crate) url: StoreUrl,
    /// The folder that the save path names, unless the save path is a URL.
    pub(crate) folder: Option<FilesFolder>,
    /// Whether this save path leads to the same store in every request.
    pub(crate) is_constant: bool,
    /// A short hash that tells this store from others in a cookie's name.
    pub(crate) label: String,
}

fn label(text: &str) -> String {
    format!("{:.8}", named_handle("store", text.as_bytes()))
}

fn is_url(text: &str) -> bool {
    let (start, rest) = text.split_once(':').unwrap_or_default();
    let has_scheme =
        !start.is_empty() && start.chars().all(|c| c.is_ascii_alphabetic() || c == '+');
    // A server's address without a scheme gets an error, and must not become a folder's name.
    let port = rest.split([',', '?', '&']).next().unwrap_or_default();
    has_scheme || (!start.contains('/') && port.parse::<u16>().is_ok())
}

/// Follows links as far as the path exists, so that what is checked is what will be opened.
fn without_links(path: &Path) -> PathBuf {
    path.components()
        .fold(PathBuf::new(), |mut real, component| {
            if component == Component::ParentDir {
                real.pop();
                return real;
            }
            real.push(component);
            real.canonicalize().unwrap_or(real)
        })
}

fn resolve(path: &Path, setter: &Setter) -> Result<String, Failure> {
    let shown = path.display();
    let unusable = |why: &str| Failure::Setting(format!("session.save_path names {shown}, {why}"));
    let mut full = match setter {
        Setter::Script(folder) => folder.join(path),
        _ => std::path::absolute(path)
            .map_err(|error| unusable(&format!("which has no place: {error}")))?,
    };
    let is_confined = *setter != Setter::Operator && facts::status().has_open_basedir;
    if is_confined {
        full = without_links(&full);
    }
    let full = (full.into_os_string().into_string())
        .map_err(|_| unusable("whose full path is not UTF-8"))?;
    if is_confined && !facts::is_within_basedir(&full) {
        return Err(unusable("which is outside open_basedir"));
    }
    Ok(full)
}

impl Place {
    pub(crate) fn new(save_path: &str, setter: &Setter) -> Result<Self, Failure> {
        if !is_url(save_path) {
            return Self::in_folder(save_path, setter);
        }
        let mut url = StoreUrl::parse(save_path)
            .inspect_err(|error| tracing::error!(%error, "the session store cannot be opened"))
            .map_err(Error::Store)?;
        let mut is_constant = *setter == Setter::Operator;
        let mut name = redact(save_path);
        // This is not checked when the path is set, since it may be meant for phpredis.
        for socket in url.sockets() {
            resolve(socket.as_ref(), setter)?;
        }
        for file in url.files() {
            is_constant &= file.starts_with('/');
            *file = resolve(file.as_ref(), setter)?;
            name += file;
        }
        Ok(Self {
            url,
            label: label(&name),
            folder: None,
            is_constant,
        })
    }

    fn in_folder(save_path: &str, setter: &Setter) -> Result<Self, Failure> {
        let FilesFolder { depth, path } = FilesFolder::new(save_path);
        let is_temporary =
            !save_path.ends_with(&*path.to_string_lossy()) && current("sys_temp_dir").is_empty();
        // A script can choose the temporary folder with putenv().
        let setter = match setter {
            Setter::Operator if is_temporary && std::env::var_os("TMPDIR").is_some() => {
                &Setter::Folder
            }
            setter => setter,
        };
        // The folder is often shared by all users, so each gets a private one inside it.
        let user = rustix::process::geteuid().as_raw();
        let file = resolve(&path.join(format!("handstamp-{user}/sessions.db")), setter)?;
        Ok(Self {
            label: label(&file),
            url: StoreUrl::sqlite(file),
            is_constant: *setter == Setter::Operator && path.is_absolute(),
            folder: Some(FilesFolder {
                depth,
                path: resolve(&path, setter)?.into(),
            }),
        })
    }
}

/// The folder in which the `files` handler would keep this request's sessions, if that can be told.
pub(super) fn old_folder(place: &Place, has_own_store: bool) -> Option<FilesFolder> {
    if !has_own_store {
        return place.folder.clone();
    }
    let save_path = facts::operators_save_path();
    (!is_url(&save_path)).then(|| FilesFolder::new(save_path.trim()))
}

/// Fails with the reason if a script may not set this save path. PHP checks a folder against `open_basedir`
/// itself, but does not know which files a URL names.
pub(crate) fn check_save_path(save_path: &str) -> Result<(), String> {
    // Another handler's URL is not ours to judge.
    let Ok(mut url) = StoreUrl::parse(save_path) else {
        return Ok(());
    };
    let setter = Setter::script();
    match url
        .files()
        .find_map(|file| resolve(file.as_ref(), &setter).err())
    {
        Some(Failure::Setting(why)) => Err(why),
        _ => Ok(()),
    }
}
