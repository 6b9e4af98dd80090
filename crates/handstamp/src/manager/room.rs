//! Making room in a full store, at the cost of anonymous sessions.

use futures_util::future::try_join_all;
use handstamp_core::{
    record::Record,
    rules::{
        app_id::{owner, part::Part},
        retention::expendability,
    },
};

use super::Manager;
use crate::{Error, Handle, rare::rarely};

/// How many sessions go at first. A flood may take their place at once, so each try doubles it.
const FIRST_BATCH: usize = 8;
const TRIES: usize = 8;
/// How many are looked at for each that goes.
const CHOICE: usize = 8;
/// Bounds the search in a store that holds few anonymous sessions.
const MAX_PAGES: usize = 256;

impl Manager {
    /// Makes a store call. If the store is full and the call `has_priority`, it makes room and tries again.
    pub(super) async fn with_room<T, F: Future<Output = Result<T, Error>>>(
        &self,
        has_priority: impl Fn() -> bool,
        call: impl Fn() -> F,
    ) -> Result<T, Error> {
        let mut tries = 0;
        loop {
            let error = match call().await {
                Err(Error::Store(error)) if error.is_full() && tries < TRIES && has_priority() => {
                    error
                }
                result => return result,
            };
            if rarely(|| self.shed(FIRST_BATCH << tries)).await? == 0 {
                return Err(error.into());
            }
            tries += 1;
        }
    }

    /// Removes up to `count` sessions that the rules can spare, and says how many.
    async fn shed(&self, count: usize) -> Result<usize, Error> {
        let mut pages = self.pages();
        let mut found = Vec::new();
        for _ in 0..MAX_PAGES {
            let Some(page) = pages.next().await? else {
                break;
            };
            let rank = |(handle, record): (_, Result<_, _>)| {
                let record: Record = record.ok()?;
                let has_app = record.secret()?.app().is_some();
                Some((expendability(&record, self.at())?, handle, has_app))
            };
            found.extend(
                page.into_iter()
                    .filter_map(rank)
                    .filter(|(_, handle, _)| !self.is_wanted(*handle)),
            );
            if found.len() >= count * CHOICE {
                break;
            }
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
            && let Some(part) = self
                .load(handle)
                .await?
                .and_then(|it| Part::in_bytes(&it.data))
        {
            for pointer in owner::pointers(&part.id) {
                if self.load_head(pointer).await? == Some(Record::Pointer(Some(handle))) {
                    self.delete(pointer).await?;
                }
            }
        }
        self.delete(handle).await
    }
}
