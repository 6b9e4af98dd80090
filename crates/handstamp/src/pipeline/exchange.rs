//! A request on its way in.

use std::net::IpAddr;

use handstamp_core::{
    carry,
    csrf::{Reach, TokenFilter},
    request::Request,
    rules::{csrf::Outcome, redirect::Choices},
    settings::Settings,
};
use http::{HeaderMap, Method, Uri, header::CONTENT_TYPE};

use super::form::{Form, FormReader};
use crate::{CsrfStatus, Error, Manager, TokenKind, Visit};

/// One request's dealings with one session.
#[derive(Clone)]
pub struct Exchange(pub(super) Visit);

impl Exchange {
    /// Begins it. `peer` is the other end of its connection, and `body_length` is for a body whose
    /// headers state none.
    pub fn begin(
        manager: &Manager,
        head: (&Method, &Uri, &HeaderMap),
        peer: Option<IpAddr>,
        body_length: Option<u64>,
    ) -> Self {
        let mut request = Request::new(head, peer, &manager.settings);
        request.body_length = request.body_length.or(body_length);
        Self::of(manager, request)
    }

    /// The same for a front that has more to say of the request.
    pub fn of(manager: &Manager, request: Request) -> Self {
        Self(manager.visit_of(request))
    }

    /// The way to the session.
    pub fn visit(&self) -> &Visit {
        &self.0
    }

    /// The settings that it runs under.
    pub fn settings(&self) -> &Settings {
        self.0.settings()
    }

    /// The name of the field that [`admit`](Self::admit) needs as the token, if it needs one.
    pub fn token_field(&self) -> Option<&str> {
        (self.0.wants_form_token()).then_some(&self.settings().csrf.name)
    }

    /// The name of the field that may hold the ID, if this request's ID travels in URLs and forms.
    pub fn id_field(&self) -> Option<&str> {
        Some(&carry::by_url(self.settings(), &self.0.0.request)?.name)
    }

    /// A reader for the body, if it is a form and anything in it matters.
    pub fn form_reader(&self, headers: &HeaderMap) -> Option<FormReader> {
        let media = headers.get(CONTENT_TYPE)?.as_bytes();
        let rules = &self.settings().csrf;
        let filter = (!rules.keeps_field).then(|| Some(TokenFilter::new(media)?.only(&rules.name)));
        let reach = Reach::new(rules.scan_limit, |name| headers.contains_key(name));
        let mut reader =
            FormReader::new(media, self.token_field(), self.id_field(), rules.scan_limit);
        if rules.protects(TokenKind::Get) {
            reader.keep_all(media, rules.scan_limit);
        }
        reader.or_filtering(filter.flatten(), reach)
    }

    /// Adds to what a client may have chosen a redirect's target by.
    pub fn note_choices(&self, more: Choices) {
        let mut state = self.0.state();
        let choices = state.choices.get_or_insert_default();
        choices.form.extend(more.form);
        choices.stored.extend(more.stored);
    }

    /// Admits a request whose headers are enough for that, unless its form may hold the ID.
    pub fn admit_at_once(&self) -> Option<CsrfStatus> {
        let Outcome::Decided(status @ (CsrfStatus::Disabled | CsrfStatus::Valid)) = self.0.0.check
        else {
            return None;
        };
        if self.id_field().is_some() {
            return None;
        }
        self.0.state().csrf = Some(status);
        Some(status)
    }

    /// Checks for CSRF. It fails with [`Error::Csrf`] if the request must be refused.
    pub async fn admit(&self, form: Form) -> Result<CsrfStatus, Error> {
        let status = self.judge(form).await?;
        self.0.conclude(status)
    }

    /// What [`admit`](Self::admit) would make of the request. Nothing is reported or refused.
    pub async fn judge(&self, form: Form) -> Result<CsrfStatus, Error> {
        self.0.state().id_field = form.id;
        if !form.values.is_empty() {
            self.note_choices(Choices {
                form: form.values,
                stored: Vec::new(),
            });
        }
        self.0.judge_csrf(form.token.as_deref()).await
    }
}
