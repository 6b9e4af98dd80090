//! Which scope each line of php.ini, `.user.ini` or a php-fpm pool belongs to.

use super::{
    ini::{self, Statement},
    reader::Reader,
    scopes::key_of,
    scopes::{Source, Syntax},
};

fn is_pool_key(key: &str) -> bool {
    matches!(
        key,
        "php_value" | "php_flag" | "php_admin_value" | "php_admin_flag" | "listen" | "pm"
    )
}

impl Reader {
    /// `within` is the scope that it starts in. `syntax` is known if php-fpm has included it.
    pub(super) fn read_ini(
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
                    self.include((file, line), &value, false, |reader, file, text| {
                        reader.read_ini(file, text, within, Some(syntax))
                    });
                }
                Statement::Entry {
                    key,
                    index: Some(index),
                    value,
                } if is_pool && is_pool_key(&key) => {
                    let Some(name) = key_of(&index) else {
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
                    if let Some(name) = key_of(&key) {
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
