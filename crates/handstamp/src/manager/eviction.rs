//! Making space in a full store, at the cost of expired records and anonymous sessions.

use std::{
    collections::HashSet,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use futures_util::future::try_join_all;
use handstamp_core::{
    record::Record,
    rules::{
        app_id::{owner, payload::Payload},
        sessions::retention::eviction_rank,
    },
    time::Millis,
};

use super::Manager;
use crate::{Error, Handle, rare::rarely};

/// How many sessions go at first. A flood may take their place at once, so each try doubles it.
const FIRST_BATCH: usize = 8;
const TRIES: usize = 8;
/// How many are looked at for each that goes.
const CHOICE: usize = 8;
/// Bounds the search in a store that holds few anonymous sessions.
const MAX_SEEN: usize = 2000;
const MAX_PAGES: usize = 512;
/// After a search in vain, refusals cost no further one for this long.
const REST: Millis = 1000;

/// Until when no expired record is looked for, and no anonymous session.
#[derive(Default)]
pub(super) struct FailedSearches {
    of_garbage: AtomicU64,
    of_visitors: AtomicU64,
}

impl Manager {
    /// Makes a store call. If the store is full, it removes what has expired and tries again. For a call that
    /// `has_priority`, anonymous sessions go too.
    pub(super) async fn evicting_if_full<T, F: Future<Output = Result<T, Error>>>(
        &self,
        has_priority: bool,
        call: impl Fn() -> F,
    ) -> Result<T, Error> {
        let mut tries = 0;
        loop {
            let error = match call().await {
                Err(Error::Store(error)) if error.is_full() && tries < TRIES => error,
                result => return result,
            };
            if !rarely(|| self.free_space(has_priority, FIRST_BATCH << tries)).await? {
                return Err(error.into());
            }
            tries += 1;
        }
    }

    async fn free_space(&self, has_priority: bool, count: usize) -> Result<bool, Error> {
        let FailedSearches {
            of_garbage,
            of_visitors,
        } = &self.shared.failed_searches;
        let sweep = self.sweep_once(self.now());
        Ok(self.search(of_garbage, sweep).await?
            || (has_priority && self.search(of_visitors, self.shed(count)).await?))
    }

    /// Says whether a search has removed anything. It is not made soon after one that has not.
    async fn search(
        &self,
        barren_until: &AtomicU64,
        search: impl Future<Output = Result<usize, Error>>,
    ) -> Result<bool, Error> {
        if self.now() < barren_until.load(Relaxed) {
            return Ok(false);
        }
        let has_found = search.await? > 0;
        if !has_found {
            barren_until.store(self.now() + REST, Relaxed);
        }
        Ok(has_found)
    }

    /// Removes up to `count` sessions that the rules can spare, and says how many.
    async fn shed(&self, count: usize) -> Result<usize, Error> {
        // A search that always began at the start would soon have emptied that part.
        let mut walks = vec![self.pages(), self.pages_from_anywhere()?];
        let (mut found, mut seen) = (Vec::new(), HashSet::new());
        for _ in 0..MAX_PAGES {
            let is_enough = found.len() >= count * CHOICE || seen.len() >= MAX_SEEN;
            let Some(pages) = walks.last_mut().filter(|_| !is_enough) else {
                break;
            };
            let Some(mut page) = pages.next().await? else {
                walks.pop();
                continue;
            };
            page.retain(|(handle, _)| seen.insert(*handle) && !self.is_wanted(*handle));
            let rank = |(handle, record): (_, Result<_, _>)| {
                let record: Record = record.ok()?;
                let has_app = record.secret()?.app().is_some();
                Some((eviction_rank(&record, self.at())?, handle, has_app))
            };
            found.extend(page.into_iter().filter_map(rank));
        }
        found.sort();
        found.truncate(count);
        for group in found.chunks(64) {
            try_join_all(
                group
                    .iter()
                    .map(|&(_, handle, has_app)| self.evict(handle, has_app)),
            )
            .await?;
        }
        Ok(found.len())
    }

    /// The pointer from an app's own ID goes with its session, or such pointers would fill the store.
    async fn evict(&self, handle: Handle, has_app: bool) -> Result<(), Error> {
        if has_app
            && let Some(payload) = self
                .load(handle)
                .await?
                .and_then(|it| Payload::in_bytes(&it.data))
        {
            for pointer in owner::pointers(&payload.id) {
                if self.load_head(pointer).await? == Some(Record::Pointer(Some(handle))) {
                    self.delete(pointer).await?;
                }
            }
        }
        self.delete(handle).await
    }
}
