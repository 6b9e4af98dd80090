//! The lines that would allow what has been refused. An operator pastes them, and a client has chosen the samples. So
//! a sample gets into a line only if it is plain in every syntax, and a line that gives up a protection is a comment.

use handstamp_core::{
    php::key_paths::likelihood,
    report::{
        cause::{Cause, Front},
        counts::{AppCounts, Sample},
    },
};

use super::{has_had_user, key_paths};

fn is_plain(text: &str) -> bool {
    text.bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"/._-~:@+".contains(&byte))
}

/// Whether this path is likely to lead to every route of the app.
fn leads_anywhere(path: &str) -> bool {
    path == "/" || path.ends_with("/index.php")
}

/// The path, if it is plain and leads to one route.
fn own_path(sample: &Sample) -> Option<&str> {
    let path = &sample.path[..];
    let is_fit =
        path.starts_with('/') && is_plain(path) && !path.contains("..") && !path.contains("//");
    (is_fit && !leads_anywhere(path)).then_some(path)
}

fn origin(sample: &Sample) -> Option<&str> {
    let host =
        (sample.origin.strip_prefix("https://")).or(sample.origin.strip_prefix("http://"))?;
    let (name, port) = host.split_once(':').unwrap_or((host, "80"));
    let is_name = !name.is_empty()
        && name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b".-".contains(&byte));
    (is_name && port.parse::<u16>().is_ok()).then_some(&sample.origin)
}

#[derive(Default)]
struct Wanted<'a> {
    exempt: Vec<&'a str>,
    sso_routes: Vec<&'a str>,
    origins: Vec<&'a str>,
    /// Each in Rust's words and in PHP's.
    others: Vec<[&'static str; 2]>,
}

impl<'a> Wanted<'a> {
    fn add(&mut self, cause: Cause, samples: &'a [Sample]) {
        let paths = samples.iter().filter_map(own_path);
        let line = match cause {
            Cause::CrossSite | Cause::ForeignOrigin => {
                self.exempt.extend(paths);
                let others = samples.iter().filter(|it| leads_anywhere(&it.path));
                return self.origins.extend(others.filter_map(origin));
            }
            Cause::TokenMissing | Cause::TokenInvalid | Cause::NoSession => {
                return self.exempt.extend(paths);
            }
            Cause::NoSessionAcrossSites => return self.sso_routes.extend(paths),
            Cause::SameSite => [
                "// .cookie(CookieOptions::new().with_same_site(SameSite::None)) // then other sites' requests have the session",
                "; session.cookie_samesite=\"None\" ; only with session.cookie_secure=On; then other sites' requests have the session",
            ],
            Cause::TokenExpired => [
                "// in Csrf: .token_life(Duration::ZERO)",
                "session.csrf_ttl=0",
            ],
            Cause::IdleLimit => [".idle_timeout(Duration::from_secs(86_400))", ""],
            Cause::AbsoluteLimit => [
                ".absolute_timeout(Duration::from_secs(30 * 86_400))",
                "handstamp.absolute_timeout=30d",
            ],
            Cause::LockTimeout => [
                ".lock_wait(Duration::from_secs(60))",
                "handstamp.lock_wait=5m",
            ],
            Cause::ConflictingCookies | Cause::TooManyCookies => {
                [".clean_planted_cookies()", "session.safe_session_cookie=On"]
            }
            Cause::Theft | Cause::ObsoleteId | Cause::WentBack | Cause::Passenger => [
                "// .renew_every(Duration::ZERO) // then no copied cookie is noticed",
                "; session.regenerate_id=0 ; then no copied cookie is noticed",
            ],
            Cause::MissingCookie | Cause::OpenedById => [
                "",
                "; handstamp.dangerous_open_by_session_id=On ; then PHP's ID alone opens a session",
            ],
            Cause::Cap => [
                "",
                "; handstamp.max_sessions_per_user=0 ; then there is no cap",
            ],
            Cause::PlainHttp => [
                "// .insecure_http_for_development() // then anyone on the network can read the cookie",
                "",
            ],
            _ => return,
        };
        self.others.push(line);
    }
}

/// The members of `wanted` that are not `known`, each once.
fn new<'a>(wanted: &[&'a str], known: &[String]) -> Vec<&'a str> {
    let mut members: Vec<_> = wanted
        .iter()
        .copied()
        .filter(|it| !known.iter().any(|own| own == it))
        .collect();
    members.sort_unstable();
    members.dedup();
    members
}

pub(super) fn of(app: &AppCounts) -> Vec<String> {
    let (setup, mut wanted) = (&app.setup, Wanted::default());
    for count in &app.causes {
        // A limit that has acted in watch mode is the app's own.
        let is_own = |cause: &Cause| cause.is_routine() && count.watched == 0;
        if let Some(cause) = Cause::named(&count.name).filter(|cause| !is_own(cause)) {
            wanted.add(cause, &count.samples);
        }
    }
    let lists = [
        (
            "exempt",
            "handstamp.csrf_exempt",
            &wanted.exempt,
            &setup.exempt,
        ),
        (
            "sso_route",
            "handstamp.sso_paths",
            &wanted.sso_routes,
            &setup.sso_routes,
        ),
        (
            "trusted_origin",
            "handstamp.csrf_trusted_origins",
            &wanted.origins,
            &setup.trusted_origins,
        ),
    ];
    let (mut lines, mut calls) = (Vec::new(), String::new());
    for (method, setting, wanted, known) in lists {
        let more = new(wanted, known);
        calls.extend(more.iter().map(|it| format!(".{method}(\"{it}\")")));
        if setup.front == Front::Proxy {
            lines.extend(
                more.iter()
                    .map(|it| format!("--{} {it}", method.replace('_', "-"))),
            );
        } else if setup.front == Front::Php && !more.is_empty() {
            let all: Vec<_> = known.iter().map(String::as_str).chain(more).collect();
            lines.push(format!("{setting}=\"{}\"", all.join(",")));
        }
    }
    if setup.front == Front::Rust && !calls.is_empty() {
        lines.push(format!(".csrf(Csrf::new(){calls})"));
    }
    for line in wanted
        .others
        .iter()
        .filter_map(|line| line.get(setup.front as usize).copied())
    {
        if !line.is_empty() && !lines.iter().any(|known| known == line) {
            lines.push(line.into());
        }
    }
    if let Some(path) = key_paths(app)
        .first()
        .filter(|path| has_had_user(app) == Some(false) && likelihood(path) > 0)
    {
        lines.push(format!(
            "; handstamp.user_key=\"{path}\" ; if that is where the app keeps its user"
        ));
    }
    lines
}
