//! What Handstamp's own PHP extension and command need of a manager. It changes without notice.

use std::sync::Arc;

use handstamp_core::{
    credential::Handle,
    record::{Record, data::Data},
    report::counts::{AppCounts, Counts},
    rules::app_id::payload::Payload,
    settings::Settings,
    site::app::App,
};

use super::{Manager, ManagerBuilder, builder::StoreChoice};
use crate::{Config, Error, store::StoreUrl};

#[doc(hidden)]
impl ManagerBuilder {
    /// The store, by a URL that has been parsed.
    pub fn parsed_url(mut self, url: StoreUrl) -> Self {
        self.store = StoreChoice::Parsed(url);
        self
    }

    /// Opens only a store that exists already.
    pub fn existing_store(mut self) -> Self {
        self.create = false;
        self
    }

    /// For a process that serves one request at a time. It must call [`Manager::look_after_leases`]
    /// and [`Manager::look_after_garbage`] itself.
    pub fn one_request_at_a_time(mut self) -> Self {
        self.one_at_a_time = true;
        self
    }
}

#[doc(hidden)]
impl Manager {
    /// The same store and locks under other settings. `app` is the name of the app whose sessions it keeps apart, and of
    /// that app's own cookie if that can open a session.
    pub fn with_config(
        &self,
        config: Config,
        app: Option<(String, Option<String>)>,
    ) -> Result<Self, Error> {
        let mut settings = Settings::new(config)?;
        settings.app = app.map(|(name, cookie)| App::new(name, &settings.cookie, cookie));
        let manager = Self {
            shared: self.shared.clone(),
            settings: Arc::new(settings),
            request: None,
        };
        manager.warn_of_settings();
        manager.add_counts(|_| {});
        Ok(manager)
    }

    /// The settings, checked.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Extends held leases. Call it four times in a lease's length.
    pub async fn look_after_leases(&self) {
        self.extend_leases().await;
    }

    /// Stores the counts that have gathered. Call it every second or two.
    pub async fn look_after_counts(&self) {
        self.store_counts().await;
    }

    /// The same for a process that is about to end. It makes no call unless something has been counted.
    pub async fn look_after_last_counts(&self) {
        if self.has_pending_counts() {
            self.store_counts().await;
        }
    }

    /// Adds to this app's counts.
    pub fn count(&self, add: impl FnOnce(&mut AppCounts)) {
        self.add_counts(add);
    }

    /// The counts that all servers have stored.
    pub async fn counts(&self) -> Result<Counts, Error> {
        Ok(self.change_counts(|_| false).await?)
    }

    /// Starts them anew.
    pub async fn reset_counts(&self) -> Result<Counts, Error> {
        let reset = |counts: &mut Counts| {
            counts.reset(self.now());
            !counts.0.is_empty()
        };
        Ok(self.change_counts(reset).await?)
    }

    /// What the session with this handle keeps for a PHP app, unless it has ended.
    pub async fn payload_of(&self, handle: Handle) -> Result<Option<Payload>, Error> {
        let is_live = |record: &Record| record.as_session().is_some_and(|it| it.is_live(self.at()));
        let entry = self
            .load(handle)
            .await?
            .filter(|entry| entry.record.as_ref().is_ok_and(is_live));
        let payload = entry
            .map(|entry| Payload::of(&Data::decode(&entry.data)?))
            .transpose();
        Ok(payload.map_err(Error::unreadable(handle))?.flatten())
    }

    /// One round of garbage collection, as in the background.
    pub async fn look_after_garbage(&self) {
        self.collect_in_background().await;
    }

    /// One batch of that, for a process that may not live to see a round.
    pub async fn look_after_some_garbage(&self) {
        // A failure has been reported as an event.
        let _ = self.sweep_once(self.spared_since()).await;
    }
}
