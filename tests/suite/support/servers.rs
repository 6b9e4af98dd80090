//! The probe app and PHP as servers on loopback.

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use super::{Process, built, extension, free_port, repository};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Front {
    Rust,
    Actix,
    Php,
}

/// The probe app as a process, with variables like `GRACE=1 RENEW=3`.
pub(crate) fn probe(front: Front, store: &str, variables: &str) -> Process {
    probe_from(built, front, store, variables)
}

/// The path of a program or library of the first release, which `scripts/test` builds for the upgrade tests.
pub(crate) fn released(name: &str) -> PathBuf {
    of_release("3b3fa6b", name)
}

/// The same for the last release.
pub(crate) fn last_released(name: &str) -> PathBuf {
    of_release("0c2d3f2", name)
}

fn of_release(commit: &str, name: &str) -> PathBuf {
    let path = repository(".tools/releases").join(commit).join(name);
    assert!(
        path.exists(),
        "{name} of {commit} is not built; run scripts/test"
    );
    path
}

/// Like [`probe`], but `find` chooses the build: [`built`] for this release, or [`released`] for the first.
pub(crate) fn probe_from(
    find: fn(&str) -> PathBuf,
    front: Front,
    store: &str,
    variables: &str,
) -> Process {
    let mut command = Command::new(if front == Front::Php {
        repository("probe/php/serve")
    } else {
        find("probe")
    });
    if front == Front::Php {
        command
            .arg(format!(
                "extension={}",
                find("libhandstamp_php.so").display()
            ))
            .env("WORKERS", "6");
    }
    command.args((front == Front::Actix).then_some("actix"));
    let port = free_port();
    command
        .env("PORT", port.to_string())
        .env("STORE", store)
        .env("PAGES", repository("tests/pages"));
    Process::start(
        command.envs(variables.split(' ').filter_map(|pair| pair.split_once('='))),
        port,
    )
}

/// php-fpm and nginx on a folder, with the extension and these php.ini lines.
pub(crate) fn php(folder: &Path, lines: &[&str], variables: &[(&str, &str)]) -> Process {
    php_under(Sapi::Fpm, folder, lines, variables)
}

/// How a web server runs PHP.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Sapi {
    Fpm,
    Apache,
}

pub(crate) fn php_under(
    sapi: Sapi,
    folder: &Path,
    lines: &[&str],
    variables: &[(&str, &str)],
) -> Process {
    let extension = extension();
    let lines = [&[&extension, "session.save_handler=handstamp"], lines].concat();
    bare_php(sapi, folder, &lines, variables)
}

/// PHP with no more than these lines, and so without the extension unless they load it.
pub(crate) fn bare_php(
    sapi: Sapi,
    folder: &Path,
    lines: &[&str],
    variables: &[(&str, &str)],
) -> Process {
    let mut command = Command::new(repository(match sapi {
        Sapi::Fpm => "scripts/serve-php",
        Sapi::Apache => "scripts/serve-apache",
    }));
    let port = free_port();
    command.arg(folder).args(lines);
    Process::start(
        command
            .env("PORT", port.to_string())
            .env("WORKERS", "4")
            .envs(variables.iter().copied()),
        port,
    )
}

/// The lines of a php-fpm server's log that report an unprotected session.
pub(crate) fn unprotected_reports(log: &str) -> Vec<&str> {
    log.lines()
        .filter(|line| line.contains("FastCGI") && line.contains("not protected"))
        .collect()
}
