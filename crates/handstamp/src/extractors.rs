//! The extractors that every front has, beside [`Session`] and [`SessionMut`](crate::SessionMut).

use std::time::Duration;

use handstamp_core::rules::csrf::next::local_path;

use crate::{Error, Session, Visit};

/// Extracts the session without counting the request as activity, so that a tab that polls does not keep
/// its session alive. It does not restore a login from a remember-me key either.
#[derive(Debug, Clone)]
pub struct Passive(pub Session);

impl Passive {
    pub(crate) async fn of(visit: &Visit) -> Result<Self, Error> {
        visit.passive();
        visit.session().await.map(Self)
    }
}

/// Extracts the session if its user logged in with credentials within `SECONDS`, and otherwise
/// replies 401. See [`Session::require_recent_login`].
#[derive(Debug, Clone)]
pub struct RecentLogin<const SECONDS: u64>(pub Session);

impl<const SECONDS: u64> RecentLogin<SECONDS> {
    pub(crate) async fn of(visit: &Visit) -> Result<Self, Error> {
        let session = visit.session().await?;
        session.require_recent_login(Duration::from_secs(SECONDS))?;
        Ok(Self(session))
    }
}

/// Extracts the logged-in user: her name, or with `LoadUser` a type of your own. If nobody is logged in
/// it replies 401, which `RequireLogin` turns into a redirect for browsers. Use
/// `Option<User>` on a page that is open to everyone.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct User<T = String>(pub T);

/// Caches the loaded user for this request, with her name, since a middleware may log in another user later.
#[derive(Clone)]
pub(crate) struct Loaded<T>(pub(crate) String, pub(crate) Option<T>);

/// The user, unless her auth hash has changed.
pub(crate) async fn checked<T>(
    user: Option<T>,
    auth_hash: fn(&T) -> Option<&[u8]>,
    session: &Session,
) -> Result<Option<T>, Error> {
    let Some(current) = user.as_ref().and_then(auth_hash).map(Vec::from) else {
        return Ok(user);
    };
    let goes_on = session.clone().check_auth_hash(current).await?;
    Ok(user.filter(|_| goes_on))
}

/// Where to send a user after her login: a path on this origin, never another site.
///
/// As an extractor, it reads the query parameter `next`, and falls back to `/` if that is missing or unsafe. As a
/// reply, it redirects to the path. A login form without an `action` posts to its own URL, and so keeps the query.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Next(String);

impl Next {
    /// Checks a path that came from somewhere else, such as a form field. An unsafe one becomes `/`.
    pub fn new(text: &str) -> Self {
        Self(local_path(text).unwrap_or_else(|| "/".into()))
    }

    /// The path, with its query.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn in_query(query: &str) -> Self {
        let next = form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == "next");
        Self::new(&next.unwrap_or_default().1)
    }
}
