//! Sealing a reply's cookies, and adding ours.

use handstamp_core::{
    cookie::Widening,
    plan::{Fate, Intent, Notice, Outgoing, SealedIntent, Source},
    record::{Mark, lifespan::Absence},
    report::cause::Cause,
    rules::sealed::reply::{Outline, repeat_unpartitioned},
    seal::First,
    time::Millis,
};
use http::{HeaderMap, Response, StatusCode, header::SET_COOKIE};

use super::Unsealed;
use crate::{
    Error, Handle,
    door::{Exit, exit::Saved},
    random,
    rare::rarely,
    visit::Presence,
};

/// What is left to do once a reply's headers have been written.
#[derive(Default)]
pub struct Left {
    /// The session whose end is to close the reply's stream.
    pub session: Option<Handle>,
    /// Set if the app is to be asked who the user is.
    pub inquiry: Option<Inquiry>,
    has_two_forms: bool,
}

/// What that takes. It has no `Debug`, since its cookies are not sealed.
pub struct Inquiry {
    /// The session.
    pub session: Handle,
    /// When the request arrived that may have been the login.
    pub arrived: Millis,
    /// The `Cookie` header.
    pub cookies: Vec<u8>,
    /// Whether that request may have been a logout, so that a page without a name means that there is none.
    pub follows_logout: bool,
}

impl Unsealed<'_> {
    /// Takes the app's reply. `body` is the start of the request's body. `Err` is a reply in the place of the app's.
    pub async fn reply(
        self,
        status: StatusCode,
        headers: &mut HeaderMap,
        body: &[u8],
    ) -> Result<Left, Box<Response<String>>> {
        let exit = Exit::of(self.visit.clone());
        match self.seal(status, headers, body).await {
            Ok(left) => {
                Saved(exit).finish(headers);
                if left.has_two_forms {
                    repeat_unpartitioned(headers, self.visit.settings().cookie.name());
                }
                Ok(left)
            }
            Err(error) => Err(Box::new(exit.explain(&error))),
        }
    }

    async fn seal(
        &self,
        status: StatusCode,
        headers: &mut HeaderMap,
        body: &[u8],
    ) -> Result<Left, Error> {
        let (visit, releases) = (&self.visit, self.sealing.options.releases);
        let lines: Vec<_> = headers.get_all(SET_COOKIE).iter().cloned().collect();
        let at = visit.at();
        let mut outline = Outline::of(self.judged(), (status, headers, &lines), body, at);
        self.observe(&outline, at.now);

        let birth = outline.birth();
        let (mut own, mut first) = (self.grant.own, None);
        if let Some(birth) = birth {
            let id = birth.first_id(&self.brought.keys, random::bytes()?);
            let (user, detour) = (
                outline.news.user.clone().flatten(),
                outline.news.detour.take(),
            );
            (own, first) = (
                Some(id.locator()),
                Some(First {
                    nonce: id.serial().nonce,
                    user,
                    detour,
                }),
            );
            visit.keep(Presence::Absent(None));
            if outline.invites_device() {
                // A failure has been reported as an event, and only costs the binding.
                let _ = rarely(|| {
                    visit.carry_out(
                        visit.run(),
                        SealedIntent::Start(self.brought.keys.clone(), id.clone()).into(),
                    )
                })
                .await;
            }
            let source = if visit.state().open().is_some() {
                Source::Early
            } else {
                Source::Checked
            };
            visit.state().cookies.id = Outgoing::Set {
                credential: id,
                ends: None,
                source,
            };
        }
        if !outline.write(headers, own.map(|locator| (locator, first.as_ref()))) {
            visit.tell(Notice::Met(Cause::NotSealed));
        }

        let open = visit.state().open().cloned();
        let mut life = birth.map(|birth| birth.lifetime).unwrap_or_default();
        let mut left = Left::default();
        if let Some(open) = &open {
            let (handle, session) = (open.held.handle, &*open.record);
            if outline.needs_mark(session) {
                let returned = session
                    .sealed
                    .iter()
                    .flat_map(|sealed| &sealed.marks)
                    .map(|it| it.mark);
                outline.news.mark = Some(Mark::after(
                    returned.chain(self.shown.iter().copied()),
                    at.now,
                    random::bytes()?,
                ));
            }
            if let Some(credential) = open
                .held
                .id
                .clone()
                .filter(|_| birth.is_none() && outline.repeats_id(session, at))
            {
                visit.state().cookies.id = Outgoing::Set {
                    credential,
                    ends: None,
                    source: Source::Known,
                };
            }
            // The app's reply leaves whatever the store does. A failure has been reported as an event.
            let mut is_stored = true;
            if outline.news.is_due(session, at) {
                is_stored = rarely(|| {
                    visit.carry_out(
                        visit.run(),
                        SealedIntent::Note(handle, outline.news.clone()).into(),
                    )
                })
                .await
                .is_ok();
            }
            // An ID that this has not checked is not sent.
            if outline.may_carry
                && is_stored
                && (!releases || visit.settings().is_watching)
                && visit.has_work()
            {
                let _ = rarely(|| visit.save()).await;
            }
            let (state, known) = (visit.state(), |it: &std::sync::Arc<crate::visit::Open>| {
                Some(it.record.sealed.as_ref()?.lifetime)
            });
            life = (state.open().and_then(known).or(known(open)))
                .unwrap_or_default()
                .grown(outline.news.lifetime, at.now);
            let has_new_id = matches!(&state.cookies.id, Outgoing::Set { credential, .. } if Some(credential) != open.held.id.as_ref());
            left.session = Some(handle);
            left.has_two_forms = life.is_partitioned
                && session
                    .sealed
                    .iter()
                    .any(|sealed| !sealed.began_partitioned());
            left.inquiry = self
                .sealing
                .asks_for_users
                .then(|| outline.needs_user(session, has_new_id))
                .flatten()
                .map(|arrived| Inquiry {
                    session: handle,
                    arrived,
                    cookies: outline.cookies_afterwards(),
                    follows_logout: outline.may_be_logout(),
                });
        }
        if outline.may_carry && !releases && (open.is_some() || birth.is_some()) {
            outline.write_marks(
                headers,
                (open.as_ref().map(|open| &*open.record), &self.shown),
                life,
            );
        }
        if let Some(handle) = left.session.filter(|_| outline.clears_cookies) {
            let end = Intent::End(handle, Fate::Tombstone(Absence::LoggedOut));
            let _ = rarely(|| visit.carry_out(visit.run(), end)).await;
        }
        let mut state = visit.state();
        state.id_cookie_ends = life.until;
        state.id_cookie_widening = life
            .is_partitioned
            .then(|| Box::new(Widening::partitioned()));
        Ok(left)
    }

    fn observe(&self, outline: &Outline<'_>, now: Millis) {
        for (line, treatment) in outline.cookies() {
            let sample = self.sealing.observed.lock().cookie(line, treatment, now);
            if let Some(sample) = sample {
                self.visit
                    .manager()
                    .add_counts(|counts| counts.key_paths.push(sample));
            }
        }
        if let Some(detour) = outline
            .news
            .detour
            .filter(|_| self.visit.settings().is_watching)
        {
            self.sealing.observed.lock().detour(detour);
        }
    }
}
