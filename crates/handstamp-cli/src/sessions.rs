//! `handstamp sessions`.

use std::cmp::Reverse;

use handstamp::{Authentication, Handle, Manager, SessionInfo};
use serde_json::{Value, json};

use crate::{
    Failure, Outcome,
    args::Sessions,
    output::{Output, names_shown_as, time},
    revoke,
};

pub(crate) const COLUMNS: [&str; 7] = [
    "handle",
    "user",
    "started",
    "last_active",
    "ip",
    "device",
    "state",
];

pub(crate) fn describe(session: &SessionInfo) -> Value {
    json!({
        "handle": session.handle(),
        "user": session.user(),
        "authentication": session.authentication().map(Authentication::as_str),
        "started": time(session.started()),
        "last_active": time(session.last_active()),
        "expires": time(session.expires()),
        "ip": session.ip(),
        "area": session.area(),
        "device": session.device(),
        "user_agent": session.user_agent(),
        "state": if session.is_live() { "live" } else { "remembered" },
        "login_handle": session.login_handle(),
        "bound": session.is_device_bound(),
    })
}

/// Describes these sessions, each with the PHP app that it belongs to.
async fn with_apps(manager: &Manager, sessions: &[SessionInfo]) -> Result<Vec<Value>, Failure> {
    let mut rows: Vec<_> = sessions.iter().map(describe).collect();
    for (row, app) in rows.iter_mut().zip(manager.apps_of(sessions).await?) {
        row["app"] = app.into();
    }
    Ok(rows)
}

pub(crate) fn not_active(handle: Handle) -> Failure {
    Failure::No(format!("no live session or login has the handle {handle}"))
}

pub(crate) async fn run(
    manager: &Manager,
    #[cfg_attr(not(unix), allow(unused))] store: &str,
    command: &Sessions,
    output: Output,
) -> Outcome {
    match command {
        Sessions::List { user, limit } => list(manager, user.as_deref(), *limit, output).await,
        #[cfg(unix)]
        Sessions::Export(export) => crate::export::run(manager, store, export, output).await,
        Sessions::Show { handle } => {
            let session = manager.session(*handle).await?.ok_or(not_active(*handle))?;
            Ok(output.item(&with_apps(manager, &[session]).await?[0])?)
        }
        Sessions::Revoke { all: true, yes, .. } => revoke::everyone(manager, *yes, output).await,
        Sessions::Revoke {
            user: Some(user), ..
        } => revoke::user(manager, user, output).await,
        Sessions::Revoke { handles, .. } => revoke::handles(manager, handles, output).await,
    }
}

async fn list(
    manager: &Manager,
    user: Option<&str>,
    limit: Option<usize>,
    output: Output,
) -> Outcome {
    let limit = limit.unwrap_or(if output.json || user.is_some() {
        usize::MAX
    } else {
        1000
    });
    let mut cut = false;
    let mut trim = |sessions: &mut Vec<SessionInfo>| {
        // A scan returns a login's session and its key separately, and may return either twice.
        let login = |session: &SessionInfo| session.login_handle().unwrap_or(session.handle());
        sessions.sort_by_key(|session| {
            (
                login(session),
                Reverse((session.is_live(), session.last_active())),
            )
        });
        sessions.dedup_by_key(|session| login(session));
        sessions.sort_by_key(|session| {
            Reverse((session.last_active(), session.is_live(), session.handle()))
        });
        cut |= sessions.len() > limit;
        sessions.truncate(limit);
    };
    let mut sessions = Vec::new();
    if let Some(user) = user {
        for name in names_shown_as(user) {
            sessions.extend(manager.sessions_of(&name).await?);
        }
    } else {
        let keep = |session| {
            sessions.push(session);
            if sessions.len() > limit.saturating_mul(2) {
                trim(&mut sessions);
            }
        };
        manager.for_each_session(keep).await?;
    }
    trim(&mut sessions);
    let area = sessions
        .iter()
        .any(|session| session.area().is_some())
        .then_some("area");
    let bound = sessions
        .iter()
        .any(SessionInfo::is_device_bound)
        .then_some("bound");
    let rows = with_apps(manager, &sessions).await?;
    let app = rows
        .iter()
        .any(|row| !row["app"].is_null())
        .then_some("app");
    let columns: Vec<_> = COLUMNS
        .into_iter()
        .chain(bound)
        .chain(area)
        .chain(app)
        .collect();
    output.list(rows, &columns, "No active sessions.")?;
    if cut {
        eprintln!("handstamp: these are the {limit} most recently used; raise --limit for more");
    }
    Ok(())
}
