//! Reading the files that PHP, php-fpm and Apache would read, into scopes.

use std::{
    collections::HashSet,
    fs,
    io::Read,
    path::{Path, PathBuf},
};

use super::{
    Finding,
    apache::{self, Directive},
    ini::{self, Statement},
    scopes::{Parent, Scopes, Source, Syntax},
};

const MAX_FILE: u64 = 4 << 20;
/// Bounds sections within sections, and files that include each other.
const MAX_DEPTH: usize = 32;

pub(super) struct Files {
    pub(super) scopes: Scopes,
    /// What could not be read.
    pub(super) errors: Vec<Finding>,
    version: (u8, u8),
    /// The files that are being read, from the one that the operator named to the innermost include.
    open: Vec<PathBuf>,
    server_root: Option<PathBuf>,
}

fn text_of(path: &Path) -> Result<String, String> {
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

fn is_pool_key(key: &str) -> bool {
    matches!(
        key,
        "php_value" | "php_flag" | "php_admin_value" | "php_admin_flag" | "listen" | "pm"
    )
}

impl Files {
    pub(super) fn new(version: (u8, u8)) -> Self {
        Self {
            scopes: Scopes::default(),
            errors: Vec::new(),
            version,
            open: Vec::new(),
            server_root: None,
        }
    }

    /// Reads a file or a folder that the operator has named.
    pub(super) fn read(&mut self, path: &Path) -> Result<(), String> {
        if path.is_dir() {
            return self.read_folder(path);
        }
        let text = text_of(path)?;
        let file = &path.to_string_lossy();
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
                    if let Err(problem) = self.read(&entry.path()) {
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

    fn error(&mut self, file: &str, line: usize, setting: &str, risk: String, fix: &str) {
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

    fn unread(&mut self, file: &str, line: usize, why: String) {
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
    fn include(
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

    fn read_apache(&mut self, file: &str, text: &str, outermost: usize) {
        let syntax = self.scopes.narrower[outermost].1.syntax;
        let mut within = Vec::new();
        for (line, directive) in apache::parse(text) {
            let current = within.last().copied().unwrap_or(outermost);
            match directive {
                Directive::Open(Some(name)) if within.len() < MAX_DEPTH => within.push(
                    self.scopes
                        .add(Parent::Scope(current), Some(name), file, syntax),
                ),
                Directive::Open(_) => within.push(current),
                Directive::Close => drop(within.pop()),
                Directive::ServerRoot(folder) => self.server_root = Some(folder.into()),
                Directive::Include {
                    pattern,
                    is_optional,
                } => {
                    self.include((file, line), &pattern, is_optional, |files, file, text| {
                        files.read_apache(file, text, current)
                    });
                }
                Directive::Setting { is_admin: true, .. } if syntax == Syntax::Htaccess => {
                    let risk = "Apache allows no php_admin_ line in .htaccess, and answers 500.";
                    self.error(
                        file,
                        line,
                        "syntax",
                        risk.into(),
                        "this line in the server's configuration, or without admin_",
                    );
                }
                Directive::Setting {
                    name,
                    value,
                    is_admin,
                } => {
                    if let Some(name) = name.strip_prefix("session.") {
                        // A condition such as `<IfModule>` may be false, so the value that it overrides is audited
                        // too.
                        let is_conditional = within
                            .iter()
                            .chain([&outermost])
                            .filter(|&&open| open == current)
                            .count()
                            > 1;
                        let is_set = self.scopes.narrower[current].1.settings.contains_key(name);
                        let own = if is_conditional && is_set {
                            self.scopes.add(Parent::Scope(current), None, file, syntax)
                        } else {
                            current
                        };
                        let scope = &mut self.scopes.narrower[own].1;
                        scope.set(
                            name,
                            Source {
                                value,
                                file: file.into(),
                                line,
                                syntax,
                                is_admin,
                                scope: scope.name.clone(),
                            },
                        );
                    }
                }
                Directive::Unread(why) => self.unread(file, line, why.into()),
            }
        }
    }

    /// `within` is the scope that it starts in. `syntax` is known if php-fpm has included it.
    fn read_ini(
        &mut self,
        file: &str,
        text: &str,
        mut within: Option<usize>,
        syntax: Option<Syntax>,
    ) {
        let version = self.version;
        let variable = |name: &str| match name.split_once(":-").filter(|_| version >= (8, 3)) {
            Some((name, fallback)) => std::env::var(name).ok().or(Some(fallback.into())),
            None => std::env::var(name).ok(),
        };
        let statements = ini::parse(text, variable);
        let is_of_pools = |(_, statement): &(usize, Statement)| match statement {
            Statement::Entry { key, .. } => is_pool_key(key) || key == "include",
            Statement::Section(name) => name == "global",
            Statement::Error(_) => false,
        };
        let syntax = syntax.unwrap_or(if within.is_none() && statements.iter().any(is_of_pools) {
            Syntax::Pool
        } else {
            Syntax::Ini
        });
        let is_pool = syntax == Syntax::Pool;
        if !is_pool && within.is_none() && self.scopes.everywhere.file.is_empty() {
            self.scopes.everywhere.file = file.into();
        }
        for (line, statement) in statements {
            let source = |value, is_admin, scope| Source {
                value,
                file: file.into(),
                line,
                syntax,
                is_admin,
                scope,
            };
            match statement {
                Statement::Section(name) if is_pool && name.eq_ignore_ascii_case("global") => {
                    within = None
                }
                Statement::Section(name) => {
                    let upper = name.to_ascii_uppercase();
                    // After a `[PATH=…]` or `[HOST=…]` section, an ordinary section does not return to global
                    // scope.
                    if is_pool || upper.starts_with("PATH") || upper.starts_with("HOST") {
                        within = Some(self.scopes.named(Some(name), file, syntax));
                    }
                }
                Statement::Entry {
                    key,
                    index: None,
                    value,
                } if is_pool && key == "include" => {
                    self.include((file, line), &value, false, |files, file, text| {
                        files.read_ini(file, text, within, Some(syntax))
                    });
                }
                Statement::Entry {
                    key,
                    index: Some(index),
                    value,
                } if is_pool && is_pool_key(&key) => {
                    let Some(name) = index.strip_prefix("session.") else {
                        continue;
                    };
                    let is_admin = key.starts_with("php_admin");
                    let pool = *within.get_or_insert_with(|| self.scopes.named(None, file, syntax));
                    let pool = &mut self.scopes.narrower[pool].1;
                    // php-fpm applies a pool's lines from the last to the first, and admin ones after the rest.
                    if pool
                        .settings
                        .get(name)
                        .is_none_or(|earlier| is_admin && !earlier.is_admin)
                    {
                        pool.set(name, source(value, is_admin, pool.name.clone()));
                    }
                }
                Statement::Entry {
                    key,
                    index: None,
                    value,
                } if !is_pool => {
                    if let Some(name) = key.strip_prefix("session.") {
                        let scope = within.map_or(&mut self.scopes.everywhere, |index| {
                            &mut self.scopes.narrower[index].1
                        });
                        scope.set(name, source(value, false, None));
                    }
                }
                Statement::Entry { .. } => {}
                Statement::Error(problem) => {
                    let risk = format!(
                        "PHP stops reading here, so the settings below do not apply: {problem}."
                    );
                    self.error(
                        file,
                        line,
                        "syntax",
                        risk,
                        "; this line, mended or as a comment",
                    );
                }
            }
        }
    }
}
