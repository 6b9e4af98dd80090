//! The routine request: one current ID, nothing due, and nothing to refuse or rewrite.
//!
//! These questions need only borrowed bytes. Each "yes" promises what the other rules would decide, and each "no" leaves
//! the request to them. `tests/routine.rs` holds them to that.

use super::{
    app_id::{payload::Payload, user::Found},
    credentials::{arrival, reply},
};
use crate::{
    cookie,
    credential::Id,
    csrf::{CsrfPolicy, TokenKind},
    header::cache::Cache,
    html::Plan,
    plan::{Activity, Cookies, Held, Renew},
    record::SessionRecord,
    request::FetchSite,
    settings::Settings,
    time::Moment,
};

/// Whether these settings leave any request routine. The others read more of each request, or add to each reply.
pub fn suits(settings: &Settings) -> bool {
    let (carriers, csrf) = (&settings.carriers, &settings.csrf);
    carriers.cookies
        && carriers.header.is_none()
        && carriers.urls.is_none()
        && settings.binding.is_none()
        && !settings.clean_planted
        && settings.hsts.is_none()
        && settings.cache == Cache::Off
        && !csrf.protects(TokenKind::Get)
        && csrf.parameters().next().is_none()
}

/// The little that is read of a routine request.
#[derive(Clone, Copy)]
pub struct Glance<'a> {
    /// Its method.
    pub method: &'a [u8],
    /// Its one `Cookie` header.
    pub cookies: &'a [u8],
    /// Its one `Sec-Fetch-Site` header.
    pub fetch_site: Option<&'a [u8]>,
    /// Whether it has `Upgrade`.
    pub has_upgrade: bool,
}

impl Glance<'_> {
    /// Its ID, if it has only one and passes the CSRF check. The settings must [suit](suits).
    pub fn id(&self, settings: &Settings) -> Option<Id> {
        let passes = matches!(self.method, b"GET" | b"HEAD") && !self.has_upgrade
            || (self.fetch_site.map(FetchSite::of) == Some(FetchSite::Ours)
                && settings.csrf.policy == CsrfPolicy::Origin);
        let (name, reads_host) = (settings.cookie.name(), settings.reads_host_cookies());
        let mut texts = cookie::own_values(|| [self.cookies].into_iter(), name, reads_host);
        match (texts.next(), texts.next()) {
            (Some(text), None) if passes && is_text(self.cookies) => Id::parse(text),
            _ => None,
        }
    }

    /// Whether its reply may be given anything, if that is a page or a redirect.
    pub fn may_get_additions(&self, settings: &Settings) -> bool {
        !settings.variables.is_empty()
            || Plan::tokens(settings, self.fetch_site.is_some())
                .next()
                .is_some()
    }
}

/// Whether a header can hold it as it is. Without an early exit, the compiler looks at many bytes at once.
pub fn is_text(bytes: &[u8]) -> bool {
    !(bytes.iter()).fold(false, |found, byte| found | byte.is_ascii_control())
}

/// Whether the ID opens this session without a plan.
pub fn opens(
    settings: &Settings,
    session: &SessionRecord,
    id: &Id,
    activity: Activity,
    at: Moment<'_>,
) -> bool {
    !settings.is_foreign(&session.secret) && arrival::is_routine(session, id, activity, at)
}

/// Whether what is found in the app's data leaves the session's user as it is.
pub fn keeps_user(found: &Found<'_>, session: &SessionRecord, payload: &Payload) -> bool {
    match found {
        Found::Nobody => session.user().is_none() || !payload.user_from_key,
        Found::User(user) => session.user() == Some(user) && payload.user_from_key,
        Found::Unfit | Found::Damaged => false,
    }
}

/// Whether the reply needs no cookie.
pub fn owes_no_cookie(session: &SessionRecord, held: &Held, at: Moment<'_>) -> bool {
    !reply::is_due(session, held, &Cookies::default(), Renew::IfDue, at)
}
