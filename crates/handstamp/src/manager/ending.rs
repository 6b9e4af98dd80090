//! Ending logins from outside a request.

use std::collections::HashSet;

use futures_util::{StreamExt, future::BoxFuture, stream::FuturesUnordered};
use handstamp_core::{
    plan::{AppIntent, Caller, Fate, Intent},
    rules::endings::ending::{MAX_PASSES, PASSES_BEFORE_HALT, is_due_for_all, login_of},
};

use super::{Manager, Progress, run::Outcome};
use crate::{Absence, Error, Handle, store::StoreError};

/// How many endings are under way at a time. When this many have failed in a row, the store is taken to be down.
const PARALLEL: usize = 256;

/// What came of ending many records.
#[derive(Default)]
pub(super) struct Ended {
    pub(super) sessions: u64,
    pub(super) keys: u64,
    pub(super) turns: super::hooks::Turns,
    pub(super) failure: Option<Error>,
}

/// Fails unless an ending has left nothing.
fn check_none_left(left: &[Handle], progress: &Progress) -> Result<(), Error> {
    left.iter().for_each(|&handle| progress.note_left(handle));
    match left {
        [] => Ok(()),
        _ => Err(StoreError::new("new sessions keep appearing as fast as they are ended").into()),
    }
}

impl Manager {
    /// Ends a login at once, with its sessions and its remember-me key. `handle` is the login's, or that of
    /// any of its sessions that is still in the store. For an anonymous session, only that session ends.
    /// Returns false if there was nothing to end.
    pub async fn end_session(&self, handle: Handle) -> Result<bool, Error> {
        self.revoke(handle, None).await
    }

    pub(crate) async fn revoke(
        &self,
        handle: Handle,
        only_of: Option<String>,
    ) -> Result<bool, Error> {
        let outcome = self.carry_out(Intent::Revoke(handle, only_of)).await?;
        check_none_left(&outcome.left, &Progress::default())?;
        if outcome.ended_sessions > 0 {
            self.tell_request(None).await?;
        }
        Ok(outcome.ended_sessions + outcome.ended_keys > 0)
    }

    /// Ends all of a user's sessions and remember-me keys, and returns the number of sessions ended. If the store
    /// fails to end some, the others are ended before the error is returned.
    pub async fn end_sessions_of(&self, user: &str) -> Result<u64, Error> {
        let ended = self.end_all(Some(user), &Progress::default()).await?;
        self.tell_request(Some(user)).await.and(Ok(ended))
    }

    /// Ends everyone's sessions and remember-me keys, and returns the number of sessions ended. It reads
    /// the whole store. A user who logs in with credentials while it runs may stay logged in.
    pub async fn end_every_session(&self) -> Result<u64, Error> {
        let ended = self.end_all(None, &Progress::default()).await?;
        self.tell_request(None).await.and(Ok(ended))
    }

    /// A handler that has ended its own login goes on as after a logout.
    async fn tell_request(&self, user: Option<&str>) -> Result<(), Error> {
        match self.request.as_ref().and_then(std::sync::Weak::upgrade) {
            Some(request) => Box::pin(crate::Visit(request, None).follow_own_ending(user)).await,
            None => Ok(()),
        }
    }

    /// Ends all of this user's logins, or everyone's.
    #[doc(hidden)]
    #[cfg(feature = "internal")]
    pub async fn end_all_with(
        &self,
        user: Option<&str>,
        progress: &Progress,
    ) -> Result<u64, Error> {
        self.end_all(user, progress).await
    }

    async fn end_all(&self, user: Option<&str>, progress: &Progress) -> Result<u64, Error> {
        if let Some(user) = user {
            let mut run = self.run(Caller::default(), self.now());
            run.progress = Some(progress.clone());
            let (outcome, result) = run.carry_out(Intent::RevokeAll(user.into())).await;
            let result = result.and(check_none_left(&outcome.left, progress));
            return result.map(|()| outcome.ended_sessions);
        }
        // As for one user, the bar comes first, and a full store may have space for it afterwards.
        let bar = || self.carry_out(AppIntent::Bar(None).into());
        let is_barred = bar().await.is_ok();
        let ended = self.end_stored_sessions(progress).await;
        if !is_barred {
            bar().await?;
        }
        ended.map(|()| progress.ended())
    }

    async fn end_stored_sessions(&self, progress: &Progress) -> Result<(), Error> {
        let began = self.now();
        let mut failure = None;
        for pass in 0..=MAX_PASSES {
            let (mut pages, left) = (self.pages(), progress.left());
            let (mut found_any, mut logins) = (false, HashSet::new());
            while let Some(page) = pages.next().await? {
                let due = |(handle, record): (_, Result<_, _>)| {
                    let record = record.ok()?;
                    let is_due = is_due_for_all(&record, pass, began, self.at())
                        && left.binary_search(&handle).is_err();
                    // Ending a whole login reads all its records, so doing that for each of them would take their square.
                    let is_first = |login| logins.insert(login);
                    let login = || {
                        login_of(handle, &record)
                            .filter(|_| (PASSES_BEFORE_HALT..MAX_PASSES).contains(&pass))
                    };
                    (is_due && login().is_none_or(is_first)).then_some(handle)
                };
                let due: Vec<_> = page.into_iter().filter_map(due).collect();
                found_any |= !due.is_empty();
                if pass == MAX_PASSES {
                    failure = failure.or(check_none_left(&due, progress).err());
                    continue;
                }
                // Ending a whole login costs more, and stops one that keeps moving on to new sessions.
                let intent = |handle| match pass < PASSES_BEFORE_HALT {
                    true => Intent::End(handle, Fate::Tombstone(Absence::Revoked)),
                    false => Intent::Revoke(handle, None),
                };
                let ended = self.end_each(due, intent, progress).await;
                self.audit(ended.turns, None);
                failure = failure.or(ended.failure);
            }
            if !found_any {
                break;
            }
        }
        failure.map_or(Ok(()), Err)
    }

    /// Carries out one ending for each of these records, many at a time, and goes on past a failure.
    pub(super) async fn end_each(
        &self,
        handles: Vec<Handle>,
        intent: impl Fn(Handle) -> Intent,
        progress: &Progress,
    ) -> Ended {
        let (mut due, mut running) = (handles.into_iter(), FuturesUnordered::new());
        let (mut ended, mut failures_in_a_row) = (Ended::default(), 0);
        loop {
            let room = PARALLEL.saturating_sub(running.len() + failures_in_a_row);
            let start = |handle| self.end_one(handle, intent(handle));
            running.extend(due.by_ref().take(room).map(start));
            match running.next().await {
                Some(Ok(outcome)) => {
                    progress.note_ended(outcome.ended_sessions);
                    ended.sessions += outcome.ended_sessions;
                    ended.keys += outcome.ended_keys;
                    ended.turns.extend(outcome.turns);
                    failures_in_a_row = 0;
                }
                Some(Err((handle, error))) => {
                    progress.note_left(handle);
                    ended.failure.get_or_insert(error);
                    failures_in_a_row += 1;
                }
                None => break,
            }
        }
        due.for_each(|handle| progress.note_left(handle));
        ended
    }

    fn end_one(
        &self,
        handle: Handle,
        intent: Intent,
    ) -> BoxFuture<'_, Result<Outcome, (Handle, Error)>> {
        Box::pin(async move {
            let mut run = self.run(Caller::default(), self.now());
            run.is_one_of_many = true;
            let head = self.load_without_data(handle).await;
            run.facts
                .learn(handle, head.map_err(|error| (handle, error))?);
            let (outcome, result) = run.carry_out(intent).await;
            result.map(|()| outcome).map_err(|error| (handle, error))
        })
    }
}
