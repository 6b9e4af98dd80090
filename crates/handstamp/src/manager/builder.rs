//! Putting a manager together.

use std::{fmt, sync::Arc};

use handstamp_core::{
    id::named_handle,
    realm::Realm,
    record::Record,
    rules::retention::Retention,
    settings::Settings,
    time::{LONGEST, millis},
};

use super::{EventHook, Manager, RestoreHook, Shared};
use crate::{
    BoxError, Config, Error, Event,
    clock::Clock,
    random,
    store::{self, InRealm, Store, StoreError, StoreUrl},
};

pub(super) enum Place {
    Url(String),
    #[cfg(feature = "internal")]
    Parsed(StoreUrl),
    Own(Arc<dyn Store>),
}

/// Builds a [`Manager`]: its store, its settings and its hooks.
#[must_use]
pub struct ManagerBuilder {
    pub(super) store: Place,
    config: Config,
    realm: Option<String>,
    pub(crate) clock: Clock,
    on_event: Option<EventHook>,
    on_restore: Option<RestoreHook>,
    #[cfg(feature = "maxmind")]
    maxmind: Option<std::path::PathBuf>,
    pub(crate) create: bool,
    pub(crate) direct: bool,
}

impl Default for ManagerBuilder {
    fn default() -> Self {
        Self {
            store: Place::Url("sqlite:".into()),
            config: Config::default(),
            realm: None,
            clock: Clock::System,
            on_event: None,
            on_restore: None,
            #[cfg(feature = "maxmind")]
            maxmind: None,
            create: true,
            direct: false,
        }
    }
}

impl ManagerBuilder {
    /// Chooses the store by URL: `memory:`, `sqlite:PATH`, `redis://HOST` or `postgres://USER@HOST/DB`.
    pub fn url(mut self, url: impl Into<String>) -> Self {
        self.store = Place::Url(url.into());
        self
    }

    /// Uses your own implementation of [`Store`].
    pub fn store(mut self, store: Arc<dyn Store>) -> Self {
        self.store = Place::Own(store);
        self
    }

    /// Uses these settings in place of the defaults.
    pub fn config(mut self, config: Config) -> Self {
        self.config = config;
        self
    }

    /// Keeps this manager's sessions, lists and incidents apart from those of other managers on the same
    /// store. Adding a realm to an app, or renaming it, logs everyone out.
    pub fn realm(mut self, name: impl Into<String>) -> Self {
        self.realm = Some(name.into());
        self
    }

    /// Calls `hook` with every [`Event`]. It usually runs within a request, so spawn a task for slow work such as mail.
    pub fn on_event(mut self, hook: impl Fn(&Event) + Send + Sync + 'static) -> Self {
        self.on_event = Some(Box::new(hook));
        self
    }

    /// Asks `hook` whether a remember-me key may log this user in. If it returns `false`, the key is ended.
    /// If it fails, the key stays valid, and the request gets 503.
    pub fn on_restore<F>(mut self, hook: impl Fn(String) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<bool, BoxError>> + Send + 'static,
    {
        self.on_restore = Some(Box::new(move |user| Box::pin(hook(user))));
        self
    }

    /// Uses this MaxMind City or Country database for [`SessionInfo::area`](crate::SessionInfo::area).
    #[cfg(feature = "maxmind")]
    pub fn maxmind(mut self, path: impl Into<std::path::PathBuf>) -> Self {
        self.maxmind = Some(path.into());
        self
    }

    /// Checks the settings, opens the store and starts the background tasks, which end with the
    /// last clone of the manager. It needs a Tokio runtime with timers.
    pub async fn open(self) -> Result<Manager, Error> {
        let settings = Arc::new(Settings::new(self.config)?);
        let realm = self.realm.as_deref().map(Realm::new).transpose()?;
        #[cfg(feature = "maxmind")]
        let areas = (self.maxmind.as_ref())
            .map(|path| {
                let named = |cause| Error::MaxMind(format!("{}: {cause}", path.display()).into());
                maxminddb::Reader::open_readfile(path).map_err(named)
            })
            .transpose()?;
        let options = store::Options {
            timeout: settings.limits.store_timeout,
            create: self.create,
            direct: self.direct,
        };
        let is_timed = !matches!(&self.store, Place::Url(url) if url.starts_with("memory:"));
        let mut store = match self.store {
            Place::Own(store) => store,
            Place::Url(url) => store::open(StoreUrl::parse(&url)?, options).await?,
            #[cfg(feature = "internal")]
            Place::Parsed(url) => store::open(url, options).await?,
        };
        if let Some(realm) = realm {
            store = Arc::new(InRealm { realm, store });
        }
        let keeps_locks = store.as_built_in().is_some_and(|store| store.keeps_locks());
        let shared = Shared {
            store,
            passes_locks_on: keeps_locks && !self.direct,
            is_timed,
            clock: self.clock,
            locks: Default::default(),
            next_stamp: u64::from_le_bytes(random::bytes()?).into(),
            on_event: self.on_event,
            on_restore: self.on_restore,
            #[cfg(feature = "maxmind")]
            areas,
            warned_of_plain_http: false.into(),
        };
        let manager = Manager {
            shared: Arc::new(shared),
            settings,
        };
        if let Some(name) = &self.realm {
            manager.enter_realm(name, self.create).await?;
        }
        // A process that serves one request at a time does not keep its runtime running. It extends leases
        // and collects garbage itself, so no tasks are started.
        if self.direct {
            return Ok(manager);
        }
        manager.warn_of_settings();
        let limits = &manager.settings.limits;
        // A lease is extended by the second round that sees it, so before half of its time has passed.
        manager.every(limits.lease / 4, |manager| async move {
            manager.extend_leases().await
        });
        manager.every(limits.gc_every, |manager| async move {
            manager.collect_in_background().await
        });
        Ok(manager)
    }
}

impl Manager {
    /// With `create`, stores a record which shows that an app uses this realm. Without it, fails if the
    /// realm is unused, so that an operator's tool notices a mistyped name.
    async fn enter_realm(&self, name: &str, create: bool) -> Result<(), Error> {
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

    pub(super) fn warn_of_settings(&self) {
        for warning in self.settings.warnings() {
            tracing::warn!("{warning}");
        }
    }

    /// Runs a task repeatedly, with `pause` before each run, until the manager is dropped. Zero turns it off.
    fn every<F: Future<Output = ()> + Send + 'static>(
        &self,
        pause: std::time::Duration,
        task: fn(Self) -> F,
    ) {
        if pause.is_zero() {
            return;
        }
        let shared = Arc::downgrade(&self.shared);
        let settings = self.settings.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(pause).await;
                let Some(shared) = shared.upgrade() else {
                    break;
                };
                task(Self {
                    shared,
                    settings: settings.clone(),
                })
                .await;
            }
        });
    }
}

/// The URL is left out: it may hold a password.
impl fmt::Debug for ManagerBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ManagerBuilder")
            .field("config", &self.config)
            .finish_non_exhaustive()
    }
}
