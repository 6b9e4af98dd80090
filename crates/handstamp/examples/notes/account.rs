//! Logging in and out, and the user's devices.

use std::time::SystemTime;

use askama::Template;
use axum::{Form, extract::Path};
use handstamp::{Absence, Flash, Handle, Incident, Next, Session, SessionInfo, User};
use serde::Deserialize;

use crate::page::{Reply, go, show};

#[derive(Template)]
#[template(path = "login.html")]
struct LoginPage<'a> {
    user: Option<&'a str>,
    flashes: Vec<Flash>,
    why: Option<&'a str>,
}

pub(crate) async fn login_page(session: Session) -> Reply {
    let why = session.absence().and_then(|why| match why {
        Absence::Expired | Absence::Obsolete => Some("Your session has expired."),
        Absence::Revoked | Absence::Displaced => Some("You were signed out from another device."),
        Absence::Theft => {
            Some("Someone else was using your session, so we signed you out everywhere.")
        }
        Absence::ProofMissing => Some("We could not confirm this device. Please log in again."),
        Absence::ConflictingCookies => {
            Some("Your browser sent two sessions. Clear this site's cookies.")
        }
        _ => None,
    });
    show(LoginPage {
        user: session.user(),
        flashes: session.take_flashes().await?,
        why,
    })
}

#[derive(Deserialize)]
pub(crate) struct Credentials {
    name: String,
    remember: Option<String>,
}

pub(crate) async fn login(session: Session, next: Next, Form(form): Form<Credentials>) -> Reply {
    let name = form.name.trim();
    let mut session = session.lock().await?;
    // A real app checks a password here.
    if !(1..=40).contains(&name.chars().count()) {
        session.flash("warning", "Give a name of up to 40 characters.");
        return go("/login");
    }
    session.login(name)?;
    session.remember(form.remember.is_some())?;
    session.flash("success", format!("Welcome, {name}."));
    go(next.as_str())
}

pub(crate) async fn logout(session: Session) -> Reply {
    session
        .logout()
        .await?
        .lock()
        .await?
        .flash("success", "You are logged out.");
    go("/login")
}

#[derive(Template)]
#[template(path = "devices.html")]
struct DevicesPage<'a> {
    user: Option<&'a str>,
    flashes: Vec<Flash>,
    sessions: Vec<SessionInfo>,
    incident: Option<Incident>,
}

fn ago(moment: SystemTime) -> String {
    match moment.elapsed().unwrap_or_default().as_secs() / 60 {
        0 => "just now".into(),
        minutes @ ..120 => format!("{minutes} min ago"),
        minutes => format!("{} hours ago", minutes / 60),
    }
}

pub(crate) async fn devices(User(name): User, session: Session) -> Reply {
    show(DevicesPage {
        user: Some(&name),
        flashes: session.take_flashes().await?,
        sessions: session.sessions().await?,
        incident: session.incidents().await?.into_iter().next(),
    })
}

pub(crate) async fn end_one(session: Session, Path(handle): Path<Handle>) -> Reply {
    if session.end_session(handle).await? && session.handle() != Some(handle) {
        session
            .lock()
            .await?
            .flash("success", "That device is signed out.");
    }
    go("/devices")
}

pub(crate) async fn end_others(session: Session) -> Reply {
    session.end_other_sessions().await?;
    session
        .lock()
        .await?
        .flash("success", "All other devices are signed out.");
    go("/devices")
}
