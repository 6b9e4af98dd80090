//! Keeping the proxies' keys in their store.

use handstamp_core::{
    credential::Secret,
    format,
    plan::{Pointer, Retention},
    rules::sealed::lists::keys_handle,
    seal::Keys,
    time::{LONGEST, millis},
};

use crate::{Error, Manager, random, store::StoreError};

fn secrets() -> Result<[Secret; 2], Error> {
    Ok([Secret::new(random::bytes()?), Secret::new(random::bytes()?)])
}

#[doc(hidden)]
impl Manager {
    /// The stored keys, and their record's revision.
    pub async fn sealing_keys(&self) -> Result<Option<(Keys, u64)>, Error> {
        let stored = self.load(keys_handle()).await?;
        let keys = stored.map(|entry| Ok((format::decode(&entry.data)?, entry.revision)));
        keys.transpose().map_err(Error::unreadable(keys_handle()))
    }

    /// False if another process has come first.
    async fn store_keys(&self, keys: &Keys, revision: Option<u64>) -> Result<bool, Error> {
        let pointer = Pointer::new(
            keys_handle(),
            None,
            Retention::until(self.now() + millis(LONGEST)),
        );
        Ok(self
            .point(Pointer {
                revision,
                data: format::encode(keys, 128),
                ..pointer
            })
            .await?
            .is_some())
    }

    /// The stored keys. A store without any gets `known`, or else new ones.
    pub(super) async fn keys_or(&self, known: Option<&Keys>) -> Result<Keys, Error> {
        for _ in 0..8 {
            if let Some((keys, _)) = self.sealing_keys().await? {
                return Ok(keys);
            }
            let keys = known.cloned().map_or_else(
                || Ok::<_, Error>(Keys::new(random::bytes()?, secrets()?)),
                Ok,
            )?;
            if self.store_keys(&keys, None).await? {
                return Ok(keys);
            }
        }
        Err(StoreError::new("the sealing keys keep vanishing from the store").into())
    }

    /// Makes a new key the present one, and returns how many there then are. `None` if no proxy has used this store.
    pub async fn rotate_sealing_key(&self) -> Result<Option<usize>, Error> {
        while let Some((keys, revision)) = self.sealing_keys().await? {
            let too_many =
                || StoreError::new("the key has been rotated too often in the last 400 days");
            let keys = keys.rotated(secrets()?, self.now()).ok_or_else(too_many)?;
            if self.store_keys(&keys, Some(revision)).await? {
                return Ok(Some(keys.count()));
            }
        }
        Ok(None)
    }
}
