//! The CSRF check and the tokens of one request.

use handstamp_core::{
    credential::Secret,
    csrf::token,
    plan::{Activity, Phase},
    report::cause::Cause,
    rules::csrf::{self, Outcome},
};

#[cfg(feature = "door")]
use handstamp_core::rules::csrf::redirect::{self, Url};

use super::causes::WATCHED;
use super::{Presence, Visit};
use crate::{CsrfReason, CsrfStatus, Error, Event, OnFailure, TokenKind, random};

impl Visit {
    /// Whether [`check_csrf`](Self::check_csrf) would look at a token from the request's form.
    pub fn wants_form_token(&self) -> bool {
        self.0.check == Outcome::NeedsToken(TokenKind::Post) && self.token_outside_body().is_none()
    }

    pub(crate) fn token_outside_body(&self) -> Option<String> {
        csrf::token_outside_body(self.settings(), &self.0.request)
    }

    /// Runs the CSRF check, before the handler. `form_token` is the token field of the request's body.
    ///
    /// Fails with [`Error::Csrf`] if the request must be refused.
    pub async fn check_csrf(&self, form_token: Option<&str>) -> Result<CsrfStatus, Error> {
        let status = self.judge_csrf(form_token).await?;
        self.conclude(status)
    }

    pub(crate) async fn judge_csrf(&self, form_token: Option<&str>) -> Result<CsrfStatus, Error> {
        Ok(match self.0.check {
            Outcome::Decided(status) => status,
            Outcome::NeedsToken(kind) => {
                let token = self.token_outside_body().or(form_token.map(Into::into));
                // Without a token there is nothing to ask the store.
                let presence = if token.is_some() {
                    self.open(Activity::Ignored).await?
                } else {
                    Presence::Absent(None)
                };
                self.verify_joined(&presence, kind, token.as_deref())
                    .map_or_else(CsrfStatus::Invalid, |()| CsrfStatus::Valid)
            }
        })
    }

    pub(crate) fn conclude(&self, status: CsrfStatus) -> Result<CsrfStatus, Error> {
        self.state().csrf = Some(status);
        let (CsrfStatus::Invalid(reason), on_failure) = (status, self.settings().csrf.on_failure)
        else {
            return Ok(status);
        };
        let is_watching = self.settings().is_watching;
        self.count(reason.into(), is_watching);
        if on_failure != OnFailure::LeaveToHandler || is_watching {
            self.log_csrf(reason);
        }
        if on_failure != OnFailure::LeaveToHandler {
            self.manager()
                .emit(Event::CsrfFailure { reason }, Some(self.path()));
        }
        if on_failure == OnFailure::Reject && !is_watching {
            Err(Error::Csrf(reason))
        } else {
            Ok(status)
        }
    }

    fn log_csrf(&self, reason: CsrfReason) {
        let (settings, request, origin) = (self.settings(), &self.0.request, self.origin());
        let ours = settings.site.origin(request);
        let has_tokens = settings.front != handstamp_core::report::cause::Front::Proxy;
        let remedy = match has_tokens && reason != CsrfReason::CrossSite && self.notice_plain_http()
        {
            true => "the site is served over plain HTTP",
            false => Cause::from(reason).remedy(settings.front),
        };
        tracing::warn!(
            event = Event::CsrfFailure { reason }.name(),
            reason = reason.as_str(),
            method = request.method.as_str(),
            path = self.path(),
            origin = origin.as_deref(),
            our_origin = ours
                .as_ref()
                .map(|ours| ours.as_str().trim_end_matches('/')),
            "{}a request failed the CSRF check; {remedy}",
            if settings.is_watching { WATCHED } else { "" },
        );
    }

    /// Checks a request's token, which may be joined with those of its page's other sessions.
    pub(crate) fn verify_joined(
        &self,
        presence: &Presence,
        kind: TokenKind,
        text: Option<&str>,
    ) -> Result<(), CsrfReason> {
        let text = text.ok_or(CsrfReason::TokenMissing)?;
        let open = presence.open().ok_or(CsrfReason::NoSession)?;
        token::verify_joined(&open.record.secret, kind, text, self.manager().now())
    }

    /// Whether a redirect from the first URL to the second may carry a token.
    #[cfg(feature = "door")]
    pub(crate) fn may_vouch_for(&self, urls: (&Url, &Url)) -> bool {
        let (state, none) = (self.state(), Default::default());
        let choices = state.choices.as_deref().unwrap_or(&none);
        let request = (&self.0.request, state.csrf);
        redirect::may_carry_token(request, urls, choices, state.has_replaced)
    }

    /// A token for the session that this request leaves behind.
    pub(crate) fn token(&self, kind: TokenKind) -> Result<String, Error> {
        let (life, now) = (self.settings().csrf.life, self.manager().now());
        self.mint(|secret| Ok(token::mint(secret, kind, life, now, random::bytes()?)))
    }

    /// The same for a form's field that is to be taken out again.
    #[cfg(feature = "door")]
    pub(crate) fn token_for_field(&self, name: &str) -> Result<String, Error> {
        let (life, now) = (self.settings().csrf.life, self.manager().now());
        self.mint(|secret| {
            Ok(token::mint_for_field(
                secret,
                name,
                life,
                now,
                random::bytes()?,
            ))
        })
    }

    /// A page's forms must also work if its script logs a user in after the page has begun.
    fn mint(&self, make: impl Fn(&Secret) -> Result<String, Error>) -> Result<String, Error> {
        let own = make(&self.token_secret()?)?;
        let late = (self.state().late.as_ref())
            .map(|seed| make(&seed.secret))
            .transpose()?;
        Ok(token::join(Some(own), late).unwrap_or_default())
    }

    /// If the request has no session, `save` starts one with this secret.
    fn token_secret(&self) -> Result<Secret, Error> {
        let mut state = self.state();
        state.secret_in_body = true;
        Ok(match (&state.next, state.open()) {
            (Some(next), _) => next.secret.clone(),
            (None, Some(open)) => open.record.secret.clone(),
            (None, None) if state.phase == Phase::Replied => return Err(Error::ReplySent),
            (None, None) => {
                let seed = self.new_seed(&state)?;
                state.next.insert(seed).secret.clone()
            }
        })
    }
}
