//! What a host with sessions of its own, such as PHP, needs beyond an app's interface.

use handstamp_core::{
    plan::{Cookies, Outgoing, Replace},
    request::Request,
    rules::{
        app_id::payload::Payload,
        credentials::reply,
        csrf::{self, redirect::Choices},
    },
    settings::Settings,
    time::Millis,
};
use http::{HeaderMap, StatusCode};

use super::{
    Admitted, Arrival, Exit, Form, PageSource, Rewrite, Saved, exit::Visits, values::Planned,
};
use crate::{
    Absence, CsrfReason, CsrfStatus, Error, Manager, Session, SessionMut, TokenKind, Visit,
    visit::Presence,
};

#[doc(hidden)]
impl Session {
    /// What it stores for an app that names it.
    pub fn payload(&self) -> Result<Option<Payload>, Error> {
        let Some(handle) = self.presence.handle() else {
            return Ok(None);
        };
        Payload::of(&self.data).map_err(Error::unreadable(handle))
    }
}

#[doc(hidden)]
impl SessionMut {
    /// Sets the app's payload. A session that has one is stored, even without values.
    pub fn set_payload(&mut self, payload: &Payload) {
        let settings = self.visit.settings().clone();
        payload.put_for_app(self.edit(), &settings);
    }

    /// Replaces the session for what may be a login.
    pub fn regenerate(&mut self, how: Replace) -> Result<(), Error> {
        self.replace_as(how)
    }
}

#[doc(hidden)]
impl Arrival {
    /// For a host that has more to say of the request, and reads its form itself. `arrived` is for one that has begun
    /// on the short way.
    pub fn of(manager: &Manager, request: Request, arrived: Option<Millis>) -> Self {
        Self {
            visit: manager.visit_since(request, arrived.unwrap_or_else(|| manager.arrive())),
            reader: None,
        }
    }

    /// The names of the fields that the check needs of the form: the token's and the ID's.
    pub fn fields(&self) -> [Option<&str>; 2] {
        [self.visit.token_field(), self.visit.id_field()]
    }

    /// Takes over all that has happened under other settings. No `SessionMut` may be alive.
    pub fn go_on_from(&self, earlier: &Admitted) {
        *self.visit.state() = std::mem::take(&mut *earlier.0.state());
    }

    /// Keeps the request from using a remember-me key, and from counting as activity.
    pub fn passive(&self) {
        self.visit.passive();
    }

    /// Admits a script that serves no request, or a request that this same check has admitted under earlier settings.
    pub fn admit_unchecked(self) -> Admitted {
        Admitted(self.visit)
    }

    /// Admits a request that would pass the check. Any other is neither reported nor refused.
    pub async fn admit_quietly(self, form: Form) -> Result<Option<Admitted>, Error> {
        let is_forged = matches!(self.judge(form).await?, CsrfStatus::Invalid(_));
        Ok((!is_forged || self.visit.settings().is_watching).then_some(Admitted(self.visit)))
    }

    /// The reply, if this request is for device binding. `path` is as for [`Admitted::suggest_binding_path`].
    #[cfg(feature = "device-binding")]
    pub async fn answer_binding(
        self,
        headers: &http::HeaderMap,
        path: Option<String>,
    ) -> Option<http::Response<String>> {
        self.visit.state().binding_path = path;
        self.visit.answer_binding(headers).await
    }
}

#[doc(hidden)]
impl Exit {
    /// For all of a request's sessions, and for one that it has been refused. The host can go on using them.
    pub fn of_all<'a>(sessions: impl Iterator<Item = &'a Admitted>, refused: Option<Self>) -> Self {
        let visits = sessions
            .map(|it| &it.0)
            .chain(refused.iter().flat_map(Self::visits));
        let exit = Self(Visits::Any(visits.cloned().collect()));
        // Dropping it would end its request before the reply.
        if let Some(mut refused) = refused {
            refused.0 = Visits::Any(Vec::new());
        }
        exit
    }

    /// Gives back what a refused arrival has [taken over](Arrival::go_on_from).
    pub fn give_back(self, earlier: &Admitted) {
        for visit in self.visits() {
            *earlier.0.state() = std::mem::take(&mut *visit.state());
        }
    }

    /// Whether the request has had anything to do with a session.
    pub fn has_sessions(&self) -> bool {
        !self.visits().is_empty()
    }

    /// Whether a page may be given anything, and so is worth decompressing.
    pub fn may_rewrite(&self) -> bool {
        Planned::of(self.visits()).is_some()
    }

    /// Counts the error for the report.
    pub fn count_failure(&self, error: &Error) {
        (self.visits().iter()).for_each(|visit| visit.count_failure(error));
    }
}

#[doc(hidden)]
impl Admitted {
    /// The way to the session.
    pub fn visit(&self) -> &Visit {
        &self.0
    }

    /// The settings that it runs under.
    pub fn settings(&self) -> &Settings {
        self.0.settings()
    }

    /// What the check has made of it.
    pub fn csrf_status(&self) -> CsrfStatus {
        self.0.state().csrf.unwrap_or(CsrfStatus::Disabled)
    }

    /// Whether its ID travels in URLs and forms.
    pub fn has_id_in_urls(&self) -> bool {
        self.0.id_field().is_some()
    }

    /// Adds to what a client may have chosen a redirect's target by.
    pub fn note_choices(&self, more: Choices) {
        self.0.note_choices(more);
    }

    /// Whether the request has a session that is not what a replacement left behind.
    pub fn has_live_session(&self) -> bool {
        (self.0.state().open()).is_some_and(|open| open.record.replaced.is_none())
    }

    /// Whether it is also the session that the browser has after this reply. Our cookie stays behind if another request
    /// has superseded it.
    pub fn leaves_live_session(&self) -> bool {
        let presented = self.0.presented();
        let state = self.0.state();
        let is_sent =
            matches!(&state.cookies.id, id @ Outgoing::Set { .. } if !reply::may_be_superseded(id));
        state.open().is_some_and(|open| {
            let is_held = || {
                presented
                    .ids
                    .iter()
                    .any(|id| id.handle() == open.held.handle)
            };
            open.record.replaced.is_none() && (is_sent || open.held.id.is_none() || is_held())
        })
    }

    /// Whether the request came with an ID that the store does not know, and has no session.
    pub fn has_unknown_id(&self) -> bool {
        matches!(
            self.0.presence(),
            Some(Presence::Absent(Some(Absence::Unknown)))
        )
    }

    /// The ID that the browser is to hold after this reply.
    pub fn current_id(&self) -> Option<String> {
        self.0.current_id()
    }

    /// Checks the token that the request brought, for an app that asks, whatever is protected.
    pub fn validate(&self, kind: TokenKind, from_form: Option<&str>) -> Result<(), CsrfReason> {
        let outside = self.0.token_outside_body();
        let token = from_form.or(outside.as_deref());
        if token.is_none() && csrf::replaces_token(self.settings(), &self.0.0.request, kind) {
            return Ok(());
        }
        let presence = self.0.presence_or_new();
        self.0.verify_joined(&presence, kind, token)
    }

    /// Whether the browser can go on with the cookies that it has, if it gets none of this reply's.
    pub fn cookies_can_wait(&self) -> bool {
        let presented = self.0.presented();
        let state = self.0.state();
        let is_presented = |handle| presented.ids.iter().any(|id| id.handle() == handle);
        state.cookies.key == Outgoing::Nothing
            && state
                .open()
                .is_some_and(|open| is_presented(open.held.handle))
    }

    /// Has a browser register its key at this path, unless the settings name one.
    pub fn suggest_binding_path(&self, path: Option<String>) {
        self.0.state().binding_path = path;
    }

    /// Counts the error for the report.
    pub fn count_failure(&self, error: &Error) {
        self.0.count_failure(error);
    }

    /// Sends no new ID or key with this reply.
    pub fn withhold_cookies(&self) {
        let Cookies { id, key } = &mut self.0.state().cookies;
        for cookie in [id, key] {
            if matches!(cookie, Outgoing::Set { .. }) {
                *cookie = Outgoing::Nothing;
            }
        }
    }
}

/// The way in for a host that reads a request's body itself.
pub trait HostedArrival {
    /// Checks a request whose form has been read.
    fn admit_with(self, form: Form) -> impl Future<Output = Result<Admitted, (Exit, Error)>>;
}

impl HostedArrival for Arrival {
    fn admit_with(self, form: Form) -> impl Future<Output = Result<Admitted, (Exit, Error)>> {
        Arrival::admit_with(self, form)
    }
}

/// The steps of [`Exit::reply`], for a host that sends a reply's body itself.
pub trait HostedExit: Sized {
    /// Lets most replies pass without [`save`](Self::save).
    fn leave_at_once(self, status: StatusCode, headers: &HeaderMap) -> Result<Saved, Self>;

    /// Saves each session, and rewrites the redirect or page.
    fn save(
        self,
        status: StatusCode,
        headers: &mut HeaderMap,
        source: &mut impl PageSource,
    ) -> impl Future<Output = Result<(Saved, Rewrite), (Self, Error)>>;

    /// Saves nothing, and decides on the cookies of a refusal.
    fn refuse(self, is_store_down: bool) -> impl Future<Output = Saved>;
}

impl HostedExit for Exit {
    fn leave_at_once(self, status: StatusCode, headers: &HeaderMap) -> Result<Saved, Self> {
        Exit::leave_at_once(self, status, headers)
    }

    fn save(
        self,
        status: StatusCode,
        headers: &mut HeaderMap,
        source: &mut impl PageSource,
    ) -> impl Future<Output = Result<(Saved, Rewrite), (Self, Error)>> {
        Exit::save(self, status, headers, source)
    }

    fn refuse(self, is_store_down: bool) -> impl Future<Output = Saved> {
        Exit::refuse(self, is_store_down)
    }
}
