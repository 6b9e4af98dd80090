//! The extension's own settings: those that cannot work, those that do not exist, and watch mode.

use handstamp_core::php::{Ini, OURS, misspelt, switch};

use super::{
    Finding,
    scopes::{Scope, key_of},
};

pub(super) fn review(scope: &Scope) -> Vec<Finding> {
    let source = |setting: &str| scope.settings.get(key_of(setting)?);
    let finding = |setting: &str, risk: String, (name, value): (&str, &str)| {
        let source = source(setting)?;
        Some(Finding {
            file: source.file.clone(),
            line: Some(source.line),
            scope: source.scope.clone(),
            setting: setting.into(),
            value: Some(source.value.clone()),
            risk,
            fix: source.syntax.line(name, value),
        })
    };
    let ini = Ini::take(true, |name, default, values| {
        values.extend(source(name).map_or(default, |source| &source.value).bytes());
    });
    let mut findings = Vec::new();
    for problem in ini.problems() {
        let default = OURS
            .iter()
            .find(|(name, ..)| *name == problem.name)
            .map_or("", |it| it.1);
        let risk = format!("Every session fails with 500: {}.", problem.message);
        findings.extend(finding(
            problem.name,
            risk,
            (problem.name, &format!("\"{default}\"")),
        ));
    }
    let mut names: Vec<_> = scope.settings.iter().collect();
    names.sort_by_key(|(_, source)| source.line);
    for (name, source) in names {
        if let Some(nearest) = misspelt(name) {
            let risk = "Handstamp has no such setting, so this line has no effect.".into();
            findings.extend(finding(
                name,
                risk,
                (nearest, &format!("\"{}\"", source.value)),
            ));
        }
    }
    if switch(&ini.text("handstamp.watch")) == Some(true) {
        let risk = "Watch mode is on, so Handstamp counts attacks and stops none.".into();
        findings.extend(finding("handstamp.watch", risk, ("handstamp.watch", "Off")));
    }
    findings
}
