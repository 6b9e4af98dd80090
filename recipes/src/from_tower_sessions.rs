//! Moving live users over from tower-sessions and axum-login, with nobody logged out. Remove it once the old
//! sessions have expired.

use std::{sync::Arc, time::Duration};

use axum::{
    Extension, Router,
    extract::{Request, State},
    http::{HeaderMap, StatusCode, header::SET_COOKIE},
    middleware::{Next, from_fn_with_state},
    response::{IntoResponse, Response},
};
use handstamp::{CookieOptions, Error, Handle, Manager, Session, SessionLayer, SessionMut, Visit};
use serde_json::Value;
use tower_sessions::{
    Expiry, SessionStore,
    cookie::{Cookie, CookieJar, Key, time::OffsetDateTime},
    session::{Id, Record},
};

/// In the old record: the login of its last copy.
const COPY: &str = "handstamp.copy";
/// In the new session: it is a copy, and its cookie has yet to come back.
const IS_COPY: &str = "moved over";
const LOGIN: &str = "axum-login.data";
/// No browser keeps a cookie for longer.
const LONGEST: Duration = Duration::from_secs(400 * 86_400);

/// What the old `SessionManagerLayer` was given.
#[derive(Clone)]
pub struct Old {
    pub store: Arc<dyn SessionStore>,
    /// The cookie's name, path and domain. The default name is `id`.
    pub cookie: CookieOptions,
    /// The key of `with_signed`, if any.
    pub key: Option<Key>,
    pub expiry: Expiry,
}

impl Old {
    fn id(&self, request: &HeaderMap) -> Option<Id> {
        let mut cookie = Cookie::new(self.cookie.name().to_owned(), self.cookie.get(request)?);
        if let Some(key) = &self.key {
            cookie = CookieJar::new().signed(key).verify(cookie)?;
        }
        cookie.value().parse().ok()
    }

    fn keep_lifetime(&self, record: &Record, session: &mut SessionMut) -> Result<(), Error> {
        let left = (record.expiry_date - OffsetDateTime::now_utc()).unsigned_abs();
        let (idle, absolute) = match self.expiry {
            Expiry::OnInactivity(idle) => (idle.unsigned_abs(), LONGEST),
            _ => (left, left),
        };
        session.set_idle_timeout(idle)?;
        session.set_absolute_timeout(absolute)?;
        session.set_lasting_cookie(self.expiry != Expiry::OnSessionEnd)
    }
}

/// The old session's user, and her auth hash at that login. Without axum-login, look where your app keeps its user.
fn user_of(record: &Record) -> Option<(String, Option<Vec<u8>>)> {
    let login = record.data.get(LOGIN)?;
    let name = match &login["user_id"] {
        Value::String(name) => name.clone(),
        Value::Number(id) => id.to_string(),
        _ => return None,
    };
    Some((
        name,
        serde_json::from_value(login["auth_hash"].clone()).ok(),
    ))
}

async fn copy(old: &Old, record: &mut Record, session: &Session) -> Result<(), Error> {
    // A copy of the old cookie must not undo a logout.
    let earlier = record.data.remove(COPY);
    if let Some(login) = earlier.and_then(|login| login.as_str()?.parse::<Handle>().ok())
        && session.manager().session(login).await?.is_none()
    {
        record.data.clear();
        return Ok(());
    }
    let mut session = session.lock().await?;
    for (key, value) in record.data.iter().filter(|(key, _)| *key != LOGIN) {
        session.insert(key, value)?;
    }
    session.insert(IS_COPY, true)?;
    let (user, auth_hash) = user_of(record).unzip();
    if let Some(user) = user {
        // She has given no password just now, and her other devices must not be put out by a cap.
        session.assume_user(user)?;
    }
    old.keep_lifetime(record, &mut session)?;
    let mut session = session.commit().await?;
    if let Some(login) = session.login_handle() {
        record.data.insert(COPY.into(), login.to_string().into());
    }
    // The login takes the old value, so it ends if her password has changed since.
    if let Some(auth_hash) = auth_hash.flatten() {
        session.check_auth_hash(auth_hash).await?;
    }
    Ok(())
}

/// Whether the request is for a part of a page, whose reply must stay fit for caches.
fn is_for_asset(request: &HeaderMap) -> bool {
    let text = |name| request.get(name).and_then(|value| value.to_str().ok());
    match text("sec-fetch-dest") {
        Some(kind) => ["style", "script", "image", "font"].contains(&kind),
        None => {
            text("accept").is_some_and(|it| it.starts_with("text/css") || it.starts_with("image/"))
        }
    }
}

async fn move_over(
    State(old): State<Old>,
    Extension(visit): Extension<Visit>,
    request: Request,
    next: Next,
) -> Response {
    // Other requests must not open the session here, or a `Passive` poll would count as activity.
    let Some(id) = old
        .id(request.headers())
        .filter(|_| !is_for_asset(request.headers()))
    else {
        return next.run(request).await;
    };
    match is_done_with(&old, id, &visit).await {
        Ok(is_done) => {
            let mut reply = next.run(request).await;
            if let Some(removal) = old.cookie.delete().ok().filter(|_| is_done) {
                reply.headers_mut().append(SET_COOKIE, removal);
            }
            reply
        }
        Err(refusal) => axum::response::Result::<()>::Err(refusal).into_response(),
    }
}

/// Copies the old session, or deletes it once the new cookie has come back.
async fn is_done_with(old: &Old, id: Id, visit: &Visit) -> axum::response::Result<bool> {
    let unavailable = |_| StatusCode::SERVICE_UNAVAILABLE;
    let session = visit.session().await?;
    let has_moved = session.user().is_some() || session.keys().any(|key| key == IS_COPY);
    if !has_moved && let Some(mut record) = old.store.load(&id).await.map_err(unavailable)? {
        copy(old, &mut record, &session).await?;
        // This reply may be lost, so the old session stays.
        old.store.save(&record).await.map_err(unavailable)?;
        return Ok(false);
    }
    old.store.delete(&id).await.map_err(unavailable)?;
    Ok(true)
}

pub fn app(routes: Router, old: Old, manager: Manager) -> Router {
    routes
        .layer(from_fn_with_state(old, move_over))
        .layer(SessionLayer::new(manager))
}

#[cfg(test)]
#[path = "from_tower_sessions_test.rs"]
mod tests;
