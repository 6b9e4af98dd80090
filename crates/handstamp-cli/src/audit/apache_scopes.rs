//! Which scope each of Apache's `php_value` lines belongs to.

use super::{
    apache::{self, Directive},
    reader::{MAX_DEPTH, Reader},
    scopes::key_of,
    scopes::{Parent, Source, Syntax},
};

impl Reader {
    pub(super) fn read_apache(&mut self, file: &str, text: &str, outermost: usize) {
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
                    self.include((file, line), &pattern, is_optional, |reader, file, text| {
                        reader.read_apache(file, text, current)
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
                    if let Some(name) = key_of(&name) {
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
}
