//! A store of sessions' and keys' heads alone, for one request at a time. Its map is the state that is searched.

use std::sync::{Mutex, MutexGuard};

use handstamp::{
    Handle,
    store::{
        Bytes, Lease, Listing, Locked, Owner, Page, Store, StoreError, Stored, Updated, Write,
        async_trait,
    },
};
use handstamp_core::record::{Record, login::list_of};

#[derive(Default)]
pub(crate) struct Map {
    pub(crate) records: crate::engine::Store,
    pub(crate) has_created: bool,
    pub(crate) has_incident: bool,
}

#[derive(Default)]
pub(crate) struct MapStore(Mutex<Map>);

impl MapStore {
    pub(crate) fn map(&self) -> MutexGuard<'_, Map> {
        self.0.lock().unwrap()
    }
}

#[async_trait]
impl Store for MapStore {
    async fn load(&self, key: Handle) -> Result<Option<Stored>, StoreError> {
        Ok((self.map().records.get(&key))
            .map(|record| Stored::new(0, record.encode(), Bytes::new())))
    }

    async fn lock(&self, key: Handle, _: Lease) -> Result<Locked, StoreError> {
        Ok(self
            .load(key)
            .await?
            .map_or(Locked::Missing, Locked::Acquired))
    }

    async fn extend(&self, _: Handle, _: Lease) -> Result<bool, StoreError> {
        Ok(true)
    }

    async fn unlock(&self, _: Handle, _: u64) -> Result<(), StoreError> {
        Ok(())
    }

    async fn create(
        &self,
        key: Handle,
        write: Write,
        _: Option<Listing>,
    ) -> Result<bool, StoreError> {
        let mut map = self.map();
        match Record::decode(&write.head).unwrap() {
            Record::Incident(_) => map.has_incident = true,
            // The small worlds have no rule that reads one.
            Record::Pointer(_) => {}
            _ if map.records.contains_key(&key) => return Ok(false),
            record => {
                map.has_created = true;
                map.records.insert(key, record);
            }
        }
        Ok(true)
    }

    async fn update(
        &self,
        key: Handle,
        _: u64,
        write: Write,
        _: Option<u64>,
    ) -> Result<Updated, StoreError> {
        self.map()
            .records
            .insert(key, Record::decode(&write.head).unwrap());
        Ok(Updated::Done)
    }

    async fn delete(&self, key: Handle) -> Result<(), StoreError> {
        self.map().records.remove(&key);
        Ok(())
    }

    async fn list(&self, owner: Owner) -> Result<Vec<(Handle, Bytes)>, StoreError> {
        let map = self.map();
        let listed =
            (map.records.iter()).filter(|(_, record)| record.user().map(list_of) == Some(owner));
        Ok(listed
            .map(|(key, record)| (*key, record.encode()))
            .collect())
    }

    async fn scan(&self, _: Option<Bytes>) -> Result<Page, StoreError> {
        Err(StoreError::new("no intent reads the whole store"))
    }

    async fn sweep(&self, _: u64, _: usize) -> Result<usize, StoreError> {
        Ok(0)
    }
}
