//! `handstamp audit`.

mod advice;
mod apache;
mod apache_scopes;
mod extension;
mod files;
mod ini;
mod ini_scopes;
mod reader;
mod scopes;

use std::io::{self, Write};

use crate::{
    Failure, Outcome,
    args::Audit,
    output::{Output, plain},
};

#[derive(PartialEq, serde::Serialize)]
struct Finding {
    file: String,
    /// `None` if the setting is not written anywhere.
    line: Option<usize>,
    /// The pool, or the section of Apache's.
    scope: Option<String>,
    setting: String,
    value: Option<String>,
    risk: String,
    /// The line to write.
    fix: String,
}

pub(crate) fn version(text: &str) -> Result<(u8, u8), String> {
    let mut parts = text.split('.').map(|part| part.parse().ok());
    let version = parts.next().flatten().zip(parts.next().flatten());
    version
        .filter(|(major, _)| *major >= 5)
        .ok_or("a PHP version is like 8.3".into())
}

pub(crate) fn run(audit: &Audit, output: Output) -> Outcome {
    let folders = audit
        .files
        .iter()
        .flat_map(|path| path.iter().zip(path.iter().skip(1)));
    let in_path = folders
        .filter(|(parent, _)| *parent == "php")
        .find_map(|(_, name)| version(name.to_str()?).ok());
    let version = audit.php_version.or(in_path).unwrap_or((8, 2));
    let mut reader = reader::Reader::new(version);
    reader.is_debian = in_path.is_some() && audit.files.iter().any(|it| it.starts_with("/etc/php"));
    for path in &audit.files {
        reader.read(path).map_err(Failure::Usage)?;
    }
    let mut findings = std::mem::take(&mut reader.errors);
    for finding in reader.scopes.all().iter().flat_map(|scope| {
        advice::review(scope, version, reader.is_debian)
            .into_iter()
            .chain(extension::review(scope))
    }) {
        if !findings.contains(&finding) {
            findings.push(finding);
        }
    }
    if output.json {
        let version = format!("{}.{}", version.0, version.1);
        Output::print_json(&serde_json::json!({ "php_version": version, "findings": findings }))?;
    } else {
        print(&findings, version)?;
    }
    match findings.len() {
        0 => Ok(()),
        count => Err(Failure::No(format!(
            "{count} finding{}",
            if count == 1 { "" } else { "s" }
        ))),
    }
}

fn print(findings: &[Finding], (major, minor): (u8, u8)) -> io::Result<()> {
    let mut out = io::stdout().lock();
    for Finding {
        file,
        line,
        scope,
        setting,
        value,
        risk,
        fix,
    } in findings
    {
        let pool = scope
            .as_ref()
            .map(|name| format!("[{name}] "))
            .unwrap_or_default();
        let heading = match (line, value) {
            (Some(line), Some(value)) => {
                format!("{file}:{line}: {pool}{setting} reads as {value:?}")
            }
            (Some(line), None) => format!("{file}:{line}: {setting} error"),
            (None, value) => format!(
                "{file}: {pool}{setting} is not set, which in PHP {major}.{minor} means {:?}",
                value.as_deref().unwrap_or_default()
            ),
        };
        writeln!(
            out,
            "{}\n  risk:  {}\n  write: {}\n",
            plain(&heading),
            plain(risk),
            plain(fix)
        )?;
    }
    if findings.is_empty() {
        writeln!(out, "No findings for PHP {major}.{minor}.")
    } else {
        Ok(())
    }
}
