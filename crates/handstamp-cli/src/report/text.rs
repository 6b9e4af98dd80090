//! The report for a person, on one screen.

use std::io::{self, Write};

use handstamp_core::report::{
    cause::Cause,
    counts::{AppCounts, CauseCount},
};

use super::{cookies, has_had_user, key_paths, lines, time, watched};
use crate::output::plain;

const SHOWN_SAMPLES: usize = 3;

fn verdict(app: &AppCounts) -> String {
    let since = time(app.since);
    match (app.setup.is_watching, watched(app)) {
        (false, _) => {
            format!("Watch mode is off, and Handstamp is enforcing. The counts are since {since}.")
        }
        (true, 0) => format!(
            "Watch mode is on, so nothing is protected yet.\n\
             It is safe to enforce: since {since}, that would have refused or ended nothing."
        ),
        (true, count) => format!(
            "Watch mode is on, so nothing is protected yet.\n\
             Do not enforce yet: since {since}, that would have refused or ended {count} time{}.",
            if count == 1 { "" } else { "s" }
        ),
    }
}

fn print_cause(out: &mut impl Write, count: &CauseCount, app: &AppCounts) -> io::Result<()> {
    let numbers = match (count.watched, count.acted) {
        (0, acted) => acted.to_string(),
        (watched, 0) => format!("{watched} let pass"),
        (watched, acted) => format!("{watched} let pass, {acted} not"),
    };
    let cause = Cause::named(&count.name);
    let what = cause.map_or("a later release knows this cause", Cause::what);
    writeln!(
        out,
        "{}: {numbers}, last at {}; {what}",
        plain(&count.name),
        time(count.last)
    )?;
    let samples: Vec<_> = (count.samples.iter().take(SHOWN_SAMPLES))
        .map(|it| {
            plain(&if it.origin.is_empty() {
                it.path.clone()
            } else {
                format!("{} from {}", it.path, it.origin)
            })
        })
        .collect();
    writeln!(out, "  at:     {}", samples.join(", "))?;
    cause.map_or(Ok(()), |cause| {
        writeln!(out, "  remedy: {}", cause.remedy(app.setup.front))
    })
}

fn print_cookies(
    out: &mut impl Write,
    cookies: &[(&str, &str)],
    is_watching: bool,
) -> io::Result<()> {
    let names = |treatment: &str| {
        let names: Vec<_> = cookies
            .iter()
            .filter(|it| it.1 == treatment)
            .map(|it| plain(it.0))
            .collect();
        Some(names.join(", ")).filter(|names| !names.is_empty())
    };
    let guarded = names("guarded").unwrap_or_else(|| "none so far".into());
    writeln!(
        out,
        "\nCookies that {} guarded: {guarded}",
        if is_watching { "would be" } else { "are" }
    )?;
    let reasons = [
        ("no_http_only", "scripts read them"),
        ("has_domain", "other hosts read them"),
        ("left", "--leave names them"),
    ];
    let mut any = false;
    for (names, reason) in reasons
        .into_iter()
        .filter_map(|(treatment, reason)| Some((names(treatment)?, reason)))
    {
        writeln!(out, "Not guarded, since {reason}: {names}")?;
        any = true;
    }
    if any {
        writeln!(
            out,
            "If one of those holds a login, no revocation reaches it; --guard NAME changes that."
        )?;
    }
    Ok(())
}

fn print_app(out: &mut impl Write, app: &AppCounts) -> io::Result<()> {
    if !app.name.is_empty() {
        writeln!(out, "App {}", plain(&app.name))?;
    }
    writeln!(out, "{}", verdict(app))?;
    if !app.causes.is_empty() {
        writeln!(out)?;
    }
    app.causes
        .iter()
        .try_for_each(|count| print_cause(out, count, app))?;
    if let Some(cookies) = cookies(app) {
        print_cookies(out, &cookies, app.setup.is_watching)?;
    }
    if has_had_user(app) == Some(false) {
        match &app.setup.user_key[..] {
            "" => writeln!(
                out,
                "\nhandstamp.user_key is not set, so sessions have no user."
            )?,
            key => writeln!(
                out,
                "\nhandstamp.user_key has never matched; it is {}.",
                plain(key)
            )?,
        }
        if let paths @ [_, ..] = &key_paths(app)[..] {
            writeln!(
                out,
                "When the app changed its ID, it filled: {}",
                plain(&paths.join(", "))
            )?;
        }
    }
    if let lines @ [_, ..] = &lines::of(app)[..] {
        let place =
            ["the app's Config", "php.ini", "the proxy's options"][app.setup.front as usize];
        writeln!(
            out,
            "\nIf those requests were honest, add these lines to {place}. Attacks are counted too, so read each."
        )?;
        lines
            .iter()
            .try_for_each(|line| writeln!(out, "  {}", plain(line)))?;
    }
    Ok(())
}

pub(super) fn print(apps: &[AppCounts]) -> io::Result<()> {
    let mut out = io::stdout().lock();
    if apps.is_empty() {
        writeln!(
            out,
            "Nothing has been counted, and no server has served a request in watch mode."
        )?;
    }
    for (index, app) in apps.iter().enumerate() {
        if index > 0 {
            writeln!(out)?;
        }
        print_app(&mut out, app)?;
    }
    Ok(())
}
