//! Checking a login's auth hash, and storing its first one.

use handstamp_core::{
    plan::{Intent, Phase},
    record::{data::Data, login_data::Digest},
    rules::logins::auth_hash,
};

use super::{Open, Presence, Visit};
use crate::{Error, manager::Attempt, random};

impl Visit {
    /// Whether the login of `open` may go on. `own` is the digest in the session's data.
    pub(crate) async fn check_auth_hash(
        &self,
        open: &Open,
        own: Option<Digest>,
        auth_hash: &[u8],
    ) -> Result<bool, Error> {
        let is_stored = own.is_some();
        let digest = match own {
            Some(own) => own,
            None => Box::pin(self.first_digest(open, auth_hash)).await?,
        };
        if !digest.is_of(auth_hash) {
            let handle = open.held.handle;
            Box::pin(self.carry_out(self.run(), Intent::AuthHashDiffers(handle))).await?;
            drop(self.take_draft());
            let mut state = self.state();
            (state.ended, state.next, state.cookies) = (Some(handle), None, Default::default());
            return Ok(false);
        }
        if let Some(user) = open.record.user().filter(|_| !is_stored) {
            self.state().first_digest = Some(Box::new((user.into(), digest)));
            if self.state().phase == Phase::Replied {
                Box::pin(self.store_first_digest()).await?;
            }
        }
        Ok(true)
    }

    /// A session that an earlier release has restored lacks the digest of its key.
    async fn first_digest(&self, open: &Open, auth_hash: &[u8]) -> Result<Digest, Error> {
        let shown = self.state().first_digest.clone();
        if let Some(first) = shown.filter(|first| open.record.user() == Some(&first.0)) {
            return Ok(first.1);
        }
        if let Some(key) = open.record.key
            && let Some(entry) = self.manager().load(key).await?
            && let Some(digest) = Data::login_in(&entry.data)
                .map_err(Error::unreadable(key))?
                .digest
        {
            return Ok(digest);
        }
        random::digest(auth_hash)
    }

    /// A request that only reads must not wait for the lock, so a busy session is left to a later request.
    pub(super) async fn store_first_digest(&self) -> Result<(), Error> {
        let first = self.state().first_digest.take();
        let open = self.state().open().cloned();
        let (Some((user, digest)), Some(open)) = (first.map(|first| *first), open) else {
            return Ok(());
        };
        if open.record.user() != Some(&user) {
            return Ok(());
        }
        if let Some(key) = open.record.key {
            self.carry_out(
                self.run(),
                Intent::GiveDigest(key, Box::new(digest.clone())),
            )
            .await?;
        }
        if let Attempt::Locked(mut lock, entry) = self.manager().try_lock(open.held.handle).await? {
            if let Ok(Some(data)) = auth_hash::with_first(&entry.data, &digest)
                && let Ok(stored) = lock.write(entry, data).await
            {
                self.keep(Presence::of(open.held.clone(), Some(stored)));
            }
            lock.free().await;
        }
        Ok(())
    }
}
