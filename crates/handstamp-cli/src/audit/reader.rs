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

pub(super) struct Reader {
    pub(super) scopes: Scopes,
    /// What could not be read.
    pub(super) errors: Vec<Finding>,
    pub(super) version: (u8, u8),
    /// The files that are being read, from the one that the operator named to the innermost include.
    pub(super) open: Vec<PathBuf>,
    pub(super) server_root: Option<PathBuf>,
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
        self.errors.push(Finding {
            file: file.into(),
            line: Some(line),
            scope: None,
            setting: setting.into(),
            value: None,
            risk,
            fix: fix.into(),
        });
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
            match path.and_then(|path| Ok((text_of(&path)?, path))) {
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
