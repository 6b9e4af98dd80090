//! A request on its way in.

use std::{fmt, net::IpAddr};

use handstamp_core::{
    csrf::{Reach, TokenFilter},
    request::{Request, presented},
    rules::csrf::{Outcome, redirect::Choices},
};
use http::{HeaderMap, Method, Uri, header::CONTENT_TYPE};

use super::{
    Exit,
    form::{Form, FormReader},
};
use crate::{CsrfStatus, Error, Manager, TokenKind, Visit};

/// A request that has not been checked yet.
pub struct Arrival {
    pub(super) visit: Visit,
    /// For its body, if that is a form in which anything matters.
    pub(super) reader: Option<Box<FormReader>>,
}

/// A request that the app may handle.
#[derive(Debug)]
pub struct Admitted(pub(super) Visit);

impl Arrival {
    /// Takes a request's head. `peer` is the other end of its connection, and `body_length` is for a body whose
    /// headers state none. Nothing is read from the store yet.
    pub fn new(
        manager: &Manager,
        head: (&Method, &Uri, &HeaderMap),
        peer: Option<IpAddr>,
        body_length: Option<u64>,
    ) -> Self {
        let mut request = Request::new(head, peer, &manager.settings);
        request.body_length = request.body_length.or(body_length);
        let visit = manager.visit_of(request);
        Self {
            reader: visit.form_reader(head.2).map(Box::new),
            visit,
        }
    }

    /// Admits the usual request, whose headers are enough for that. Any other comes back, and needs
    /// [`admit`](Self::admit). This only saves time.
    pub fn admit_at_once(self) -> Result<Admitted, Self> {
        let visit = &self.visit;
        match visit.0.check {
            Outcome::Decided(status @ (CsrfStatus::Disabled | CsrfStatus::Valid))
                if self.reader.is_none()
                    && visit.id_field().is_none()
                    && !visit.is_for_binding() =>
            {
                visit.state().csrf = Some(status);
                Ok(Admitted(self.visit))
            }
            _ => Err(self),
        }
    }

    /// Checks a request whose form has been read.
    pub(super) async fn admit_with(self, form: Form) -> Result<Admitted, (Exit, Error)> {
        let judged = self.judge(form).await;
        match judged.and_then(|status| self.visit.conclude(status)) {
            Ok(_) => Ok(Admitted(self.visit)),
            Err(error) => Err((Exit::of(self.visit), error)),
        }
    }

    pub(super) async fn judge(&self, form: Form) -> Result<CsrfStatus, Error> {
        self.visit.state().id_field = form.id;
        if !form.values.is_empty() {
            self.visit.note_choices(Choices {
                form: form.values,
                stored: Vec::new(),
            });
        }
        self.visit.judge_csrf(form.token.as_deref()).await
    }

    /// For a test client: the name and value of the field that this form would need, in place of the app's reply.
    #[cfg(all(feature = "axum", feature = "testing"))]
    pub(crate) async fn ask_for_token(self) -> Result<(Exit, Result<[String; 2], Error>), Self> {
        let Some(name) = self.visit.token_field().map(String::from) else {
            return Err(self);
        };
        let session = self.visit.session().await;
        let token = session.and_then(|session| session.csrf_token(TokenKind::Post));
        Ok((Exit::of(self.visit), token.map(|token| [name, token])))
    }
}

impl fmt::Debug for Arrival {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Arrival").finish_non_exhaustive()
    }
}

impl Admitted {
    /// The app's way to its session, and the adapter's to the reply.
    pub fn enter(self) -> (Visit, Exit) {
        (self.0.clone(), Exit::of(self.0))
    }
}

impl Visit {
    /// The name of the form's field that the check needs as the token, if it needs one.
    pub(super) fn token_field(&self) -> Option<&str> {
        (self.wants_form_token()).then_some(&self.settings().csrf.name)
    }

    /// The name of the field that may hold the ID, if this request's ID travels in URLs and forms.
    pub(super) fn id_field(&self) -> Option<&str> {
        Some(&presented::by_url(self.settings(), &self.0.request)?.name)
    }

    fn form_reader(&self, headers: &HeaderMap) -> Option<FormReader> {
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
    pub(super) fn note_choices(&self, more: Choices) {
        let mut state = self.state();
        let choices = state.choices.get_or_insert_default();
        choices.form.extend(more.form);
        choices.stored.extend(more.stored);
    }
}
