//! Opening a request's seals.

use std::{net::IpAddr, sync::Arc};

use handstamp_core::{
    plan::{Activity, Brought, Forgery, Held, SealedIntent},
    record::{Mark, Record},
    request::Request,
    rules::{
        credentials::arrival,
        csrf::Outcome,
        sealed::reply::{Judged, USER},
    },
    seal::{Grant, Jar},
};
use http::{HeaderMap, Method, Response, Uri};

use super::Sealing;
use crate::{
    CsrfStatus, Error, Manager, Visit,
    door::{Arrival, Exit},
    rare::rarely,
    visit::Presence,
};

/// A request that the app may handle, with the cookies that it may see.
pub struct Unsealed<'a> {
    pub(super) sealing: &'a Sealing,
    pub(super) visit: Visit,
    pub(super) brought: Arc<Brought>,
    pub(super) grant: Grant,
    /// Its session's marks.
    pub(super) shown: Vec<Mark>,
}

#[doc(hidden)]
impl Arrival {
    /// Takes a request's head. Its form is never read.
    pub fn for_proxy(manager: &Manager, head: (&Method, &Uri, &HeaderMap), peer: IpAddr) -> Self {
        Self::of(
            manager,
            Request::new(head, Some(peer), &manager.settings),
            None,
        )
    }

    /// Gives `headers` the cookies that the app is to get. `Err` is a reply in the place of the app's.
    pub async fn unseal<'a>(
        self,
        sealing: &'a Sealing,
        headers: &mut HeaderMap,
    ) -> Result<Unsealed<'a>, Box<Response<String>>> {
        let visit = self.visit;
        if visit.is_for_binding()
            && let Some(reply) = rarely(|| visit.answer_binding(headers)).await
        {
            return Err(Box::new(reply));
        }
        match sealing.judge(&visit, headers).await {
            Ok((brought, grant, shown)) => {
                let unsealed = Unsealed {
                    sealing,
                    visit,
                    brought,
                    grant,
                    shown,
                };
                unsealed.hand_over(headers);
                Ok(unsealed)
            }
            Err(error) => {
                let exit = Exit::of(visit);
                let mut reply = exit.explain(&error);
                crate::door::exit::Saved(exit).finish(reply.headers_mut());
                Err(Box::new(reply))
            }
        }
    }
}

impl Sealing {
    async fn judge(
        &self,
        visit: &Visit,
        headers: &HeaderMap,
    ) -> Result<(Arc<Brought>, Grant, Vec<Mark>), Error> {
        let (settings, request) = (visit.settings(), &visit.0.request);
        let mut keys = self.keys.read().clone();
        let mut jar = Jar::read(headers, &keys, settings.cookie.name());
        if jar.has_unknown_key {
            keys = rarely(|| self.look_after_keys()).await?;
            jar = Jar::read(headers, &keys, settings.cookie.name());
        }
        let mut ids = visit.presented();
        let is_forged = matches!(visit.0.check, Outcome::Decided(CsrfStatus::Invalid(_)));
        let brought = Arc::new(Brought {
            forgery: is_forged.then(|| Forgery::of(request)),
            is_plain: !ids.any
                && !jar.shown_seals.is_empty()
                && settings.site.is_evidently_plain(request),
            jar,
            keys,
        });
        brought.choose(&mut ids);
        if ids.ids.is_empty() && brought.jar.shown_seals.is_empty() {
            return Ok((brought, Grant::default(), Vec::new()));
        }
        let opened = async {
            let mut known = None;
            if let [id] = &ids.ids[..] {
                let handle = id.handle();
                let entry = self.manager.load(handle).await?;
                if let Some(Ok(Record::Session(session))) =
                    entry.as_ref().map(|entry| &entry.record)
                    && let (at, shown) = (visit.at(), brought.jar.shown(&session.secret))
                    && let Some(grant) = brought.routine(id, session, &shown, at)
                    && arrival::is_routine(session, id, Activity::Counts, at)
                    && visit.has_routine_proof(session)
                {
                    visit.keep(Presence::of(
                        Held {
                            handle,
                            id: Some(id.clone()),
                            by_key: false,
                        },
                        entry,
                    ));
                    return Ok((grant, shown));
                }
                known = Some((handle, entry));
            }
            rarely(|| async {
                let mut run = visit.run();
                brought.choose(&mut run.facts.caller.ids);
                known
                    .into_iter()
                    .for_each(|(handle, entry)| run.facts.learn(handle, entry));
                visit
                    .carry_out(run, SealedIntent::Open(brought.clone()).into())
                    .await?;
                let mut state = visit.state();
                let shown = state
                    .open()
                    .map(|open| brought.jar.shown(&open.record.secret));
                Ok((
                    state.grant.take().map(|grant| *grant).unwrap_or_default(),
                    shown.unwrap_or_default(),
                ))
            })
            .await
        };
        let (grant, shown) = match opened.await {
            Ok(opened) => opened,
            // The proxy withholds, and does not refuse. But it never shows a user to the app as logged out for a failure.
            Err(error)
                if matches!(error, Error::Ended | Error::TooManyCookies)
                    || (brought.jar.shown_seals.is_empty() && matches!(error, Error::Store(_))) =>
            {
                visit.count_failure(&error);
                visit.keep(Presence::Absent(None));
                (brought.refused(&ids), Vec::new())
            }
            Err(error) => return Err(error),
        };
        Ok((brought, grant, shown))
    }
}

impl Unsealed<'_> {
    pub(super) fn judged(&self) -> Judged<'_> {
        Judged {
            settings: self.visit.settings(),
            options: &self.sealing.options,
            request: &self.visit.0.request,
            brought: &self.brought,
            grant: &self.grant,
        }
    }

    fn hand_over(&self, headers: &mut HeaderMap) {
        let (judged, jar) = (self.judged(), &self.brought.jar);
        headers.remove(USER);
        jar.hand_over(headers, |seal| judged.passes(seal));
        let (Some(forgery), Outcome::Decided(status)) = (self.brought.forgery, self.visit.0.check)
        else {
            return;
        };
        let is_worth_a_line = match judged.settings.is_watching {
            true => self.sealing.observed.lock().would_withhold(
                jar,
                forgery,
                self.visit.manager().now(),
            ),
            false => jar.seals().any(|seal| judged.withholds(seal)),
        };
        if is_worth_a_line && !self.grant.is_expected {
            // It only logs and counts, under the proxy's settings.
            let _ = self.visit.conclude(status);
        }
    }
}
