//! The settings in force: everywhere, in each php-fpm pool or section of Apache's, and in each folder.

use std::collections::HashMap;

/// How a file writes a setting.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Syntax {
    #[default]
    Ini,
    Pool,
    Apache,
    Htaccess,
}

impl Syntax {
    pub(super) fn line(self, setting: &str, value: &str) -> String {
        let kind = if matches!(value, "On" | "Off") {
            "flag"
        } else {
            "value"
        };
        match self {
            Self::Ini => format!("{setting} = {value}"),
            Self::Pool => format!("php_admin_{kind}[{setting}] = {value}"),
            Self::Apache => format!("php_admin_{kind} {setting} {value}"),
            Self::Htaccess => format!("php_{kind} {setting} {value}"),
        }
    }
}

/// A setting's value, and where it is written.
#[derive(Clone)]
pub(super) struct Source {
    pub(super) value: String,
    pub(super) file: String,
    pub(super) line: usize,
    pub(super) syntax: Syntax,
    /// Whether only another `php_admin_value` or `php_admin_flag` can change it.
    pub(super) is_admin: bool,
    /// The pool or section that it stands in.
    pub(super) scope: Option<String>,
}

/// The name under which a scope keeps this setting, if it is one that is audited.
pub(super) fn key_of(setting: &str) -> Option<&str> {
    let is_ours = setting
        .get(..10)
        .is_some_and(|start| start.eq_ignore_ascii_case("handstamp."));
    setting
        .strip_prefix("session.")
        .or(is_ours.then_some(setting))
}

/// Session settings, by their names without `session.`, and Handstamp's.
#[derive(Clone, Default)]
pub(super) struct Scope {
    pub(super) settings: HashMap<String, Source>,
    /// A pool's or a section's name.
    pub(super) name: Option<String>,
    /// Where a setting that is missing belongs, and how it is written there.
    pub(super) file: String,
    pub(super) syntax: Syntax,
}

impl Scope {
    pub(super) fn set(&mut self, name: &str, source: Source) {
        if self
            .settings
            .get(name)
            .is_none_or(|earlier| source.is_admin || !earlier.is_admin)
        {
            self.settings.insert(name.into(), source);
        }
    }

    fn with(&self, narrower: &Self) -> Self {
        // A missing setting is reported for the pool, or else for the outermost scope that has a file.
        let place = if narrower.syntax == Syntax::Pool || self.file.is_empty() {
            narrower
        } else {
            self
        };
        let mut both = Self {
            settings: self.settings.clone(),
            name: place.name.clone(),
            file: place.file.clone(),
            syntax: place.syntax,
        };
        for (name, source) in &narrower.settings {
            both.set(name, source.clone());
        }
        both
    }
}

/// Where a scope lies.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Parent {
    Everywhere,
    /// The scope is that of a folder, which any pool or virtual host may serve.
    AnyServer,
    Scope(usize),
}

#[derive(Default)]
pub(super) struct Scopes {
    pub(super) everywhere: Scope,
    pub(super) narrower: Vec<(Parent, Scope)>,
}

impl Scopes {
    /// Adds a scope, and returns its number.
    pub(super) fn add(
        &mut self,
        parent: Parent,
        name: Option<String>,
        file: &str,
        syntax: Syntax,
    ) -> usize {
        self.narrower.push((
            parent,
            Scope {
                settings: HashMap::new(),
                name,
                file: file.into(),
                syntax,
            },
        ));
        self.narrower.len() - 1
    }

    /// Works like `add`, but returns the existing scope if there is one with that name and syntax.
    pub(super) fn named(&mut self, name: Option<String>, file: &str, syntax: Syntax) -> usize {
        let is_it = |(parent, scope): &(Parent, Scope)| {
            (*parent, &scope.name, scope.syntax) == (Parent::Everywhere, &name, syntax)
        };
        let known = self.narrower.iter().position(is_it);
        known.unwrap_or_else(|| self.add(Parent::Everywhere, name, file, syntax))
    }

    /// Returns the effective settings of each scope that requests run in. If there are pools or Apache files,
    /// php.ini is not a scope by itself.
    pub(super) fn all(&self) -> Vec<Scope> {
        let is_server = |(parent, scope): &&(Parent, Scope)| {
            *parent == Parent::Everywhere && scope.syntax != Syntax::Ini
        };
        let mut servers: Vec<_> = self
            .narrower
            .iter()
            .filter(is_server)
            .map(|(_, scope)| self.everywhere.with(scope))
            .collect();
        let is_alone = servers.is_empty();
        if is_alone {
            servers.push(self.everywhere.clone());
        }
        // Each narrower scope is merged with those around it. Parents come before their children in the list.
        let mut wholes: Vec<Vec<Scope>> = Vec::new();
        for (parent, scope) in &self.narrower {
            let outer = match parent {
                Parent::Everywhere => std::slice::from_ref(&self.everywhere),
                Parent::AnyServer => &servers,
                Parent::Scope(index) => &wholes[*index],
            };
            let whole = outer.iter().map(|outer| outer.with(scope)).collect();
            wholes.push(whole);
        }
        let alone = (is_alone && !self.everywhere.file.is_empty()).then(|| self.everywhere.clone());
        alone
            .into_iter()
            .chain(wholes.into_iter().flatten())
            .collect()
    }
}
