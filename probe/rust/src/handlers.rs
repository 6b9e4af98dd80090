//! What the routes do, whichever framework serves them.

use std::{path::PathBuf, time::Duration};

use handstamp::{Error, Session, SessionMut};
use serde::Deserialize;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Params {
    k: String,
    v: String,
    hold: u64,
    user: String,
    remember: String,
    pub(crate) name: String,
}

impl Params {
    async fn hold(&self) {
        if self.hold > 0 {
            eprintln!("holding");
            tokio::time::sleep(Duration::from_millis(self.hold)).await;
        }
    }
}

type Text = Result<String, Error>;

pub(crate) async fn read(params: Params, session: Session) -> Text {
    let value = session.get(&params.k)?;
    params.hold().await;
    Ok(value.unwrap_or_else(|| "-".into()))
}

pub(crate) async fn set(params: Params, mut session: SessionMut) -> Result<&'static str, Error> {
    params.hold().await;
    session.insert(&params.k, &params.v).and(Ok("ok"))
}

pub(crate) async fn increment(params: Params, mut session: SessionMut) -> Text {
    let count = session
        .get::<String>(&params.k)?
        .and_then(|text| text.parse().ok())
        .unwrap_or(0_i64);
    params.hold().await;
    let next = count.saturating_add(1).to_string();
    session.insert(&params.k, &next).and(Ok(next))
}

pub(crate) async fn login(params: Params, mut session: SessionMut) -> Result<&'static str, Error> {
    session.login(params.user)?;
    if params.remember == "1" {
        session.remember(true)?;
    }
    Ok("ok")
}

pub(crate) async fn me(session: Session) -> String {
    session.user().unwrap_or("-").into()
}

pub(crate) async fn renew(session: Session) -> &'static str {
    session.renew();
    "ok"
}

pub(crate) async fn logout(session: Session) -> Result<&'static str, Error> {
    session.logout().await.map(|_| "ok")
}

pub(crate) async fn sessions(session: Session) -> Text {
    session.sessions().await.map(|all| all.len().to_string())
}

pub(crate) async fn logout_others(session: Session) -> Result<&'static str, Error> {
    session.end_other_sessions().await.map(|_| "ok")
}

/// It changes the session, and then fails with 500.
pub(crate) async fn fail(mut session: SessionMut) -> Text {
    session.insert("failed", "yes")?;
    session.get::<u32>("failed").map(|_| String::new())
}

pub(crate) async fn page(pages: Option<PathBuf>, name: &str) -> Option<Vec<u8>> {
    tokio::fs::read(pages?.join(std::path::Path::new(name).file_name()?))
        .await
        .ok()
}
