//! Finding the files that PHP, php-fpm and Apache would read, and telling their syntax.

use std::{collections::HashSet, fs, path::Path};

use super::{
    advice::DEBIAN_FOLDER,
    apache,
    reader::{Reader, is_special, piped_text, regular, text_of},
    scopes::{Parent, Syntax},
};

impl Reader {
    /// Reads a file or a folder that the operator has named.
    pub(super) fn read(&mut self, path: &Path) -> Result<(), String> {
        if path.is_dir() {
            return self.read_folder(path);
        }
        let file = &path.to_string_lossy();
        // The operator may be piping a file in.
        let text = match is_special(path).then(|| piped_text(path)) {
            None => text_of(path)?,
            Some(Some(text)) => text?,
            Some(None) => {
                self.unread(
                    file,
                    1,
                    format!("{file} is a pipe or a device, and did not end"),
                );
                return Ok(());
            }
        };
        // Their php.ini names their default in a comment.
        self.is_debian |= text.contains(&format!(";session.save_path = \"{DEBIAN_FOLDER}\""));
        self.open = vec![fs::canonicalize(path).unwrap_or(path.into())];
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        if name.ends_with("htaccess") {
            let scope = self
                .scopes
                .add(Parent::AnyServer, None, file, Syntax::Htaccess);
            self.read_apache(file, &text, scope);
        } else if name.ends_with(".user.ini") {
            let scope = self.scopes.add(Parent::AnyServer, None, file, Syntax::Ini);
            self.read_ini(file, &text, Some(scope), None);
        } else if apache::is_in_syntax(&text) {
            let scope = self.scopes.named(None, file, Syntax::Apache);
            self.read_apache(file, &text, scope);
        } else {
            self.read_ini(file, &text, None, None);
        }
        Ok(())
    }

    /// Reads the `.ini` and `.conf` files of the folder and its `conf.d`, and `.htaccess` and `.user.ini` at any
    /// depth.
    fn read_folder(&mut self, folder: &Path) -> Result<(), String> {
        let mut due = vec![folder.to_owned()];
        let mut count = 0;
        let mut seen = HashSet::new();
        while let Some(next) = due.pop() {
            // Links are followed, and may lead in a circle.
            if !seen.insert(fs::canonicalize(&next).unwrap_or(next.clone())) {
                continue;
            }
            let has_own =
                next == folder || (next.parent() == Some(folder) && next.ends_with("conf.d"));
            let entries = fs::read_dir(&next).and_then(Iterator::collect::<Result<Vec<_>, _>>);
            let mut entries = entries.unwrap_or_else(|error| {
                self.unread(
                    &next.to_string_lossy(),
                    1,
                    format!("cannot list it: {error}"),
                );
                Vec::new()
            });
            entries.sort_by_key(fs::DirEntry::file_name);
            for entry in entries {
                let name = entry.file_name().to_string_lossy().into_owned();
                let is_own = has_own && (name.ends_with(".ini") || name.ends_with(".conf"));
                if entry.path().is_dir() {
                    due.push(entry.path());
                } else if is_own || name == ".htaccess" || name == ".user.ini" {
                    count += 1;
                    if let Err(problem) = regular(&entry.path()).and_then(|path| self.read(path)) {
                        self.unread(&entry.path().to_string_lossy(), 1, problem);
                    }
                }
            }
        }
        if count == 0 {
            Err(format!("{} holds none of PHP's files", folder.display()))
        } else {
            Ok(())
        }
    }
}
