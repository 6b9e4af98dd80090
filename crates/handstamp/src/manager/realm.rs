//! Telling a realm that an app uses from a mistyped one.

use handstamp_core::{
    credential::named_handle,
    record::Record,
    rules::sessions::retention::Retention,
    time::{LONGEST, millis},
};

use super::Manager;
use crate::{Error, store::StoreError};

impl Manager {
    /// With `create`, stores a record which shows that an app uses this realm. Without it, fails if the
    /// realm is unused, so that an operator's tool notices a mistyped name.
    pub(super) async fn enter_realm(&self, name: &str, create: bool) -> Result<(), Error> {
        let mark = named_handle("realm in use", b"");
        if create {
            let retention = Retention::until(self.now() + millis(LONGEST));
            let made = self.create(mark, &Record::Pointer(None), Default::default(), retention);
            match made.await {
                Err(Error::Store(error)) if error.is_full() => {}
                made => drop(made?),
            }
        } else if self.load(mark).await?.is_none() {
            // The store may have lost the mark since the app started.
            let mut pages = self.pages();
            while let Some(page) = pages.next().await? {
                if !page.is_empty() {
                    return Ok(());
                }
            }
            return Err(StoreError::new(format!(
                "no app has used the realm {name:?} in this store"
            ))
            .into());
        }
        Ok(())
    }
}
