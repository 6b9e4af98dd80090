//! What an audit keeps while it reads files: their scopes, the includes that are open, and what could not be read.

use std::{
    fs,
    io::Read,
    path::{Path, PathBuf},
};

use super::{Finding, scopes::Scopes};

const MAX_FILE: u64 = 4 << 20;
/// Bounds sections within sections, and files that include each other.
pub(super) const MAX_DEPTH: usize = 32;

/// Files that include each other several times would multiply without end. Each counts as at least 4 KiB.
const MAX_INCLUDED: usize = 64 << 20;

pub(super) struct Reader {
    pub(super) scopes: Scopes,
    /// What could not be read.
    pub(super) errors: Vec<Finding>,
    pub(super) version: (u8, u8),
    /// The files that are being read, from the one that the operator named to the innermost include.
    pub(super) open: Vec<PathBuf>,
    pub(super) server_root: Option<PathBuf>,
    /// Whether the files are those of Debian's or Ubuntu's PHP.
    pub(super) is_debian: bool,
    /// The bytes that includes have brought in.
    included: usize,
}

/// Whether it is a pipe, a device or the like, which could keep its reader waiting for ever.
pub(super) fn is_special(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|it| !it.is_file() && !it.is_dir()) && path != "/dev/null"
}

pub(super) fn regular(path: &Path) -> Result<&Path, String> {
    match is_special(path) {
        true => Err(format!("{} is no regular file", path.display())),
        false => Ok(path),
    }
}

/// The text of such a file, if it ends within three seconds.
pub(super) fn piped_text(path: &Path) -> Option<Result<String, String>> {
    let (path, (sender, text)) = (path.to_owned(), std::sync::mpsc::channel());
    std::thread::spawn(move || sender.send(text_of(&path)));
    text.recv_timeout(std::time::Duration::from_secs(3)).ok()
}

pub(super) fn text_of(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read =
        fs::File::open(path).and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes));
    let problem = match read {
        Err(error) => error.to_string(),
        Ok(length) if length as u64 > MAX_FILE => "it is over 4 MiB".into(),
        Ok(_) if bytes.contains(&0) => {
            "it is UTF-16 or not text, and PHP cannot read it either; save it as UTF-8".into()
        }
        Ok(_) => return Ok(String::from_utf8_lossy(&bytes).into_owned()),
    };
    Err(format!("cannot read {}: {problem}", path.display()))
}

impl Reader {
    pub(super) fn new(version: (u8, u8)) -> Self {
        Self {
            scopes: Scopes::default(),
            errors: Vec::new(),
            version,
            open: Vec::new(),
            server_root: None,
            is_debian: false,
            included: 0,
        }
    }

    pub(super) fn error(
        &mut self,
        file: &str,
        line: usize,
        setting: &str,
        risk: String,
        fix: &str,
    ) {
        let finding = Finding {
            file: file.into(),
            line: Some(line),
            scope: None,
            setting: setting.into(),
            value: None,
            risk,
            fix: fix.into(),
        };
        if !self.errors.contains(&finding) {
            self.errors.push(finding);
        }
    }

    pub(super) fn unread(&mut self, file: &str, line: usize, why: String) {
        let risk = format!("Settings may be in force that were not audited: {why}.");
        self.error(
            file,
            line,
            "read",
            risk,
            "nothing; look at those settings yourself, or name their file too",
        );
    }

    /// Reads each file that a pattern names. A relative one is tried in the server's folders.
    pub(super) fn include(
        &mut self,
        (file, line): (&str, usize),
        pattern: &str,
        is_optional: bool,
        read: impl Fn(&mut Self, &str, &str),
    ) {
        let bases = self.server_root.iter().map(PathBuf::as_path).chain(
            self.open
                .iter()
                .take(1)
                .flat_map(|first| first.ancestors().skip(1).take(2)),
        );
        let has_folder = |full: &PathBuf| {
            full.ancestors()
                .skip(1)
                .find(|folder| !folder.to_string_lossy().contains('*'))
                .is_some_and(Path::is_dir)
        };
        let Some(mut full) = bases
            .map(|base| base.join(pattern))
            .find(has_folder)
            .filter(|_| !pattern.contains('$'))
        else {
            return self.unread(file, line, format!("{pattern} was not found"));
        };
        if full.is_dir() {
            full.push("*");
        }
        let is_one = !pattern.contains(['*', '?', '[']) && !full.ends_with("*");
        let found = match glob::glob(&full.to_string_lossy()) {
            _ if is_one && !is_optional => vec![Ok(full)],
            Ok(paths) => paths
                .map(|path| path.map_err(|error| error.to_string()))
                .collect(),
            Err(error) => vec![Err(error.to_string())],
        };
        for path in found {
            let real = |path: &PathBuf| fs::canonicalize(path).unwrap_or(path.clone());
            if self.included > MAX_INCLUDED {
                return self.unread(file, line, "the files include each other too often".into());
            }
            let read_in = path.and_then(|path| Ok((text_of(regular(&path)?)?, path)));
            self.included += read_in.as_ref().map_or(0, |(text, _)| text.len()).max(4096);
            match read_in {
                Ok((_, path))
                    if self.open.contains(&real(&path)) || self.open.len() > MAX_DEPTH =>
                {
                    self.unread(file, line, format!("{} includes itself", path.display()));
                }
                Ok((text, path)) => {
                    self.open.push(real(&path));
                    read(self, &path.to_string_lossy(), &text);
                    self.open.pop();
                }
                Err(problem) => self.unread(file, line, problem),
            }
        }
    }
}
