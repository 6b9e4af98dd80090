//! Finding a request's session, and ending it.

use handstamp_core::{
    credential::Id,
    plan::{Activity, Entry, Held, Intent, Phase, Tombstone},
    record::{Record, SessionRecord},
    request::{
        device,
        presented::{self, Presented},
    },
    rules::{binding, routine, sessions::activity},
};

use super::{Presence, Visit};
use crate::{Error, Handle, rare::rarely};

impl Visit {
    pub(crate) fn presented(&self) -> Presented {
        presented::session_ids(
            self.settings(),
            &self.0.request,
            self.state().id_field.as_deref(),
        )
    }

    pub(crate) fn has_key(&self) -> bool {
        presented::remember_keys(self.settings(), &self.0.request).any
    }

    /// Finds the session, once.
    pub(crate) async fn open(&self, activity: Activity) -> Result<Presence, Error> {
        let _turn = self.0.turn.lock().await;
        let activity = self.unless_passive(activity);
        match self.presence() {
            Some(Presence::Session(open))
                if activity == Activity::Counts && activity::is_due(&open.record, self.at()) =>
            {
                rarely(|| async {
                    let mut run = self.run();
                    // What a long-lived connection has read may be hours old.
                    if run.facts.caller.phase != Phase::Replied {
                        run.facts.learn(open.held.handle, Some(open.entry()));
                    }
                    self.resolve(run, Intent::Touch(open.held.clone())).await
                })
                .await
            }
            Some(presence) => Ok(presence),
            None => {
                let Presented { ids, any } = self.presented();
                match <[Id; 1]>::try_from(ids) {
                    Ok([id]) => {
                        let handle = id.handle();
                        let entry = self.manager().load(handle).await?;
                        self.open_with(id, handle, entry, activity).await
                    }
                    Err(_) if !any && !self.has_key() => Ok(self.keep(Presence::Absent(None))),
                    Err(_) => rarely(|| self.resolve(self.run(), Intent::Open(activity))).await,
                }
            }
        }
    }

    pub(crate) fn unless_passive(&self, activity: Activity) -> Activity {
        if self.state().passive {
            Activity::Ignored
        } else {
            activity
        }
    }

    /// The usual case: one ID, and its record.
    pub(crate) async fn open_with(
        &self,
        id: Id,
        handle: Handle,
        entry: Option<Entry>,
        activity: Activity,
    ) -> Result<Presence, Error> {
        if let Some(Entry {
            record: Ok(Record::Session(session)),
            ..
        }) = &entry
            && routine::opens(self.settings(), session, &id, activity, self.at())
            && self.has_routine_proof(session)
        {
            let held = Held {
                handle,
                id: Some(id),
                by_key: false,
            };
            return Ok(self.keep(Presence::of(held, entry)));
        }
        rarely(|| async move {
            let mut run = self.run();
            run.facts.learn(handle, entry);
            self.resolve(run, Intent::Open(activity)).await
        })
        .await
    }

    pub(crate) fn has_routine_proof(&self, session: &SessionRecord) -> bool {
        let bound = self
            .settings()
            .binding
            .as_ref()
            .zip(session.binding.as_ref());
        bound.is_none_or(|(rules, binding)| {
            binding::is_routine(binding, &device::proofs(rules, &self.0.request), self.at())
        })
    }

    /// Reads the request's session anew, without its lock.
    pub(crate) async fn read_again(&self, activity: Activity) -> Result<Presence, Error> {
        let _turn = self.0.turn.lock().await;
        let presence = self.presence_or_new();
        let Some(open) = presence.open() else {
            return Ok(presence);
        };
        let entry = self.manager().load(open.held.handle).await?;
        let at = self.at();
        if let Some(Entry {
            record: Ok(Record::Session(session)),
            ..
        }) = &entry
            && session.is_live(at)
            && !activity::is_due(session, at)
        {
            return Ok(self.keep(Presence::of(open.held.clone(), entry)));
        }
        let found = {
            let mut run = self.run();
            run.facts.caller.is_passive = activity == Activity::Ignored;
            run.facts.learn(open.held.handle, entry);
            self.resolve(run, Intent::Touch(open.held.clone()))
        };
        let found = found.await?;
        if found.handle().is_none() {
            self.state().lost = Some(open.held.handle);
        }
        Ok(found)
    }

    /// Ends this request's login without its lock.
    pub(crate) async fn log_out(&self, tombstone: Tombstone) -> Result<Presence, Error> {
        let _turn = self.0.turn.lock().await;
        let own = self.presence().and_then(|presence| presence.handle());
        let presence = self
            .resolve(self.run(), Intent::LogOut(own, tombstone))
            .await?;
        drop(self.take_draft());
        self.state().next = None;
        Ok(presence)
    }

    /// Goes on as after a logout, if the request's session has ended and is this user's, or anyone's.
    pub(crate) async fn follow_own_ending(&self, user: Option<&str>) -> Result<(), Error> {
        let open = self.state().open().cloned();
        let Some(open) = open.filter(|open| user.is_none() || open.record.user() == user) else {
            return Ok(());
        };
        let record = self.manager().load_head(open.held.handle).await?;
        if record
            .as_ref()
            .and_then(Record::life)
            .is_none_or(|life| life.ended.is_some())
        {
            self.log_out(Tombstone::Leave).await?;
            self.state().ended = Some(open.held.handle);
        }
        Ok(())
    }

    /// Ends the logins of `user` other than this request's, and counts their sessions.
    pub(crate) async fn end_others(&self, user: &str) -> Result<u64, Error> {
        let _turn = self.0.turn.lock().await;
        let own = self.state().open().map(|open| open.held.clone());
        self.carry_out(self.run(), Intent::EndOthers(user.into(), own))
            .await
    }
}
