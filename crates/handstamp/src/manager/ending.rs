//! Ending logins from outside a request.

use futures_util::future::try_join_all;
use handstamp_core::{
    plan::{AppIntent, Fate, Intent},
    rules::ending::{MAX_PASSES, is_due_for_all},
};

use super::Manager;
use crate::{Absence, Error, Handle};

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
        Ok(outcome.ended_sessions + outcome.ended_keys > 0)
    }

    /// Ends all of a user's sessions and remember-me keys, and returns the number of sessions ended.
    pub async fn end_sessions_of(&self, user: &str) -> Result<u64, Error> {
        Ok(self
            .carry_out(Intent::RevokeAll(user.into()))
            .await?
            .ended_sessions)
    }

    /// Ends everyone's sessions and remember-me keys, and returns the number of sessions ended. It reads
    /// the whole store. A user who logs in with credentials while it runs may stay logged in.
    pub async fn end_every_session(&self) -> Result<u64, Error> {
        // As for one user, the bar comes first, and a full store may have room for it afterwards.
        let bar = || self.carry_out(AppIntent::Bar(None).into());
        let is_barred = bar().await.is_ok();
        let ended = self.end_stored_sessions().await?;
        if !is_barred {
            bar().await?;
        }
        Ok(ended)
    }

    async fn end_stored_sessions(&self) -> Result<u64, Error> {
        let began = self.now();
        let mut ended = 0;
        for pass in 0..MAX_PASSES {
            let mut pages = self.pages();
            let mut found_any = false;
            while let Some(mut page) = pages.next().await? {
                page.retain(|(_, record)| {
                    record
                        .as_ref()
                        .is_ok_and(|record| is_due_for_all(record, pass, began, self.at()))
                });
                found_any |= !page.is_empty();
                for group in page.chunks(64) {
                    let fate = Fate::Tombstone(Absence::Revoked);
                    let endings = group
                        .iter()
                        .map(|(handle, _)| self.carry_out(Intent::End(*handle, fate)));
                    let outcomes = try_join_all(endings).await?;
                    ended += outcomes
                        .iter()
                        .map(|outcome| outcome.ended_sessions)
                        .sum::<u64>();
                }
            }
            if !found_any {
                break;
            }
        }
        Ok(ended)
    }
}
