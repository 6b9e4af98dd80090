//! The tokens, IDs and variables for a reply's page or redirect.

use handstamp_core::{
    csrf::token,
    html::{Addition, Plan, Values},
    plan::{Activity, Cookies, Outgoing, Phase, Source},
};
use http::Method;

use crate::{CsrfPolicy, Error, TokenKind, Visit, visit::Presence};

/// How much of a page is known when its headers leave.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Extent {
    /// All of it, so each addition that is asked for has a place.
    Whole,
    /// Not all. It may turn out to need no token, and so no session.
    Streamed,
}

/// The sessions that a page gets its values from.
pub(super) struct Planned<'a> {
    lead: &'a Visit,
    /// Each checks the page's next request too, so its tokens are joined to the lead's.
    others: Vec<(&'a Visit, Plan)>,
}

impl<'a> Planned<'a> {
    /// The plan of the first session that has tokens to add, or else of the first that has anything.
    pub(super) fn of(sessions: &'a [Visit]) -> Option<(Plan, Self)> {
        let mut others: Vec<_> = (sessions.iter())
            .filter_map(|visit| Some((visit, visit.plan()?)))
            .collect();
        let has_tokens = |(_, plan): &(_, Plan)| plan.additions().iter().any(is_token);
        let first = others.iter().position(has_tokens);
        let (lead, plan) = (!others.is_empty()).then(|| others.remove(first.unwrap_or(0)))?;
        Some((plan, Self { lead, others }))
    }

    pub(super) fn lead(&self) -> &'a Visit {
        self.lead
    }

    /// The secrets for a page with these additions.
    pub(super) async fn values(
        &self,
        additions: &[Addition],
        extent: Extent,
    ) -> Result<Values, Error> {
        let field = &self.lead.settings().csrf.name;
        let mut values = self.lead.values(additions, field, extent).await?;
        for (visit, plan) in &self.others {
            let is_shared =
                |addition: &&Addition| is_token(addition) && plan.additions().contains(addition);
            let additions: Vec<_> = additions.iter().filter(is_shared).copied().collect();
            let more = visit.values(&additions, field, extent).await?;
            values.get_token = token::join(values.get_token, more.get_token);
            values.post_token = token::join(values.post_token, more.post_token);
        }
        Ok(values)
    }

    /// Those whose tokens belong to a session that is not stored yet.
    pub(super) fn promised(&self) -> Vec<Visit> {
        let visits = self
            .others
            .iter()
            .map(|(visit, _)| *visit)
            .chain([self.lead]);
        visits
            .filter(|visit| visit.is_session_promised())
            .cloned()
            .collect()
    }
}

fn is_token(addition: &Addition) -> bool {
    matches!(addition, Addition::Token(_))
}

impl Visit {
    /// What this reply's page may be given, if anything.
    fn plan(&self) -> Option<Plan> {
        let plan = Plan::new(self.settings(), &self.0.request, &self.state().variables);
        plan.filter(|plan| self.may_fill(plan.additions()) || plan.needs_own_origin())
    }

    /// Whether a visitor without a session needs one for this addition's token to work.
    fn needs_session(&self, addition: Addition) -> bool {
        let strict = self.settings().csrf.policy == CsrfPolicy::Token;
        addition == Addition::Token(TokenKind::Get)
            || (strict && addition == Addition::Token(TokenKind::Post))
    }

    /// Whether any of these additions could get a value.
    pub(super) fn may_fill(&self, additions: &[Addition]) -> bool {
        let has_session = match self.presence() {
            Some(presence) => presence.open().is_some(),
            None => self.presented().any || self.has_key(),
        };
        has_session
            || additions.iter().any(|&addition| {
                matches!(addition, Addition::Variable(_)) || self.needs_session(addition)
            })
    }

    /// This session's secrets for a page with these additions, whose token's field is named `field`.
    async fn values(
        &self,
        additions: &[Addition],
        field: &str,
        extent: Extent,
    ) -> Result<Values, Error> {
        let mut values = Values::default();
        if additions
            .iter()
            .all(|addition| matches!(addition, Addition::Variable(_)))
        {
            return Ok(values);
        }
        let essential = additions
            .iter()
            .any(|&addition| self.needs_session(addition));
        let was_untouched = self.presence().is_none();
        match self.open(Activity::Counts).await {
            Ok(Presence::Absent(_)) if essential => self.prepare_session(extent).await?,
            Ok(_) => self.decide_cookies().await?,
            // A page that used no session is still of use: browsers vouch for its forms.
            Err(_) if !essential && !additions.contains(&Addition::Id) => return Ok(values),
            Err(error) => return Err(error),
        }
        if self.state().open().is_none() && !self.is_session_promised() {
            let mut state = self.state();
            // The page gets nothing after all, and is as fit for caches as it was.
            if was_untouched && state.cookies == Cookies::default() {
                state.presence = None;
            }
            return Ok(values);
        }
        if additions.contains(&Addition::Token(TokenKind::Get)) {
            values.get_token = Some(self.token(TokenKind::Get)?);
        }
        if additions.contains(&Addition::Token(TokenKind::Post)) {
            values.post_token = Some(if self.settings().csrf.keeps_field {
                self.token(TokenKind::Post)?
            } else {
                self.token_for_field(field)?
            });
        }
        if additions.contains(&Addition::Id) {
            values.id = self.current_id();
        }
        Ok(values)
    }

    /// Gives a visitor the session that a token needs. A streamed page gets only its cookie for now.
    async fn prepare_session(&self, extent: Extent) -> Result<(), Error> {
        self.token(TokenKind::Post)?;
        if self.0.request.method == Method::HEAD {
            // Its headers are those of a page with tokens, which nobody will read.
            return Ok(());
        }
        if extent == Extent::Whole || self.caller().may_overwrite_unseen_cookie() {
            return self.start_for_token(self.run()).await;
        }
        let mut state = self.state();
        if let Some(credential) = state.next.as_ref().map(|seed| seed.first_id()) {
            state.cookies.id = Outgoing::Set {
                credential,
                ends: None,
                source: Source::Checked,
            };
        }
        Ok(())
    }

    /// Whether the reply's tokens are those of a session that is not stored yet.
    fn is_session_promised(&self) -> bool {
        let state = self.state();
        state.next.is_some() && state.open().is_none()
    }

    /// Stores the session of a streamed page, before its first token leaves.
    pub(super) async fn start_promised_session(&self) {
        if self.0.request.method == Method::HEAD {
            return;
        }
        let mut run = self.run();
        // Its cookie has left already.
        run.facts.caller.phase = Phase::Saving;
        // A failure has been reported as an event. The form will be refused, and the page is still of use.
        let _ = self.start_for_token(run).await;
    }

    /// The ID for this reply's links.
    pub(super) fn current_id(&self) -> Option<String> {
        let mut state = self.state();
        state.secret_in_body = true;
        state.id_in_urls = true;
        match &state.cookies.id {
            Outgoing::Set { credential, .. } => Some(credential.expose()),
            _ => state.open()?.held.id.as_ref().map(|id| id.expose()),
        }
    }
}
