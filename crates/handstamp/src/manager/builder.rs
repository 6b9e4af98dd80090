//! Putting a manager together.

use std::{fmt, sync::Arc};

use handstamp_core::{record::realm::Realm, settings::Settings};

use super::{EventHook, Manager, Shared, counts::Counter, hooks::Hooks};
use crate::{
    Config, Error, Event,
    background::Background,
    clock::Clock,
    random,
    store::{self, InRealm, Store, StoreUrl},
};

pub(super) enum StoreChoice {
    Url(String),
    #[cfg(feature = "internal")]
    Parsed(StoreUrl),
    Own(Arc<dyn Store>),
}

/// Builds a [`Manager`]: its store, its settings and its hooks.
#[must_use]
pub struct ManagerBuilder {
    pub(super) store: StoreChoice,
    config: Config,
    realm: Option<String>,
    pub(crate) clock: Clock,
    on_event: Option<EventHook>,
    pub(super) hooks: Hooks,
    #[cfg(feature = "maxmind")]
    maxmind: Option<std::path::PathBuf>,
    pub(crate) create: bool,
    pub(crate) one_at_a_time: bool,
}

impl Default for ManagerBuilder {
    fn default() -> Self {
        Self {
            store: StoreChoice::Url("sqlite:".into()),
            config: Config::default(),
            realm: None,
            clock: Clock::System,
            on_event: None,
            hooks: Hooks::default(),
            #[cfg(feature = "maxmind")]
            maxmind: None,
            create: true,
            one_at_a_time: false,
        }
    }
}

impl ManagerBuilder {
    /// Chooses the store by URL: `memory:`, `sqlite:PATH`, `redis://HOST` or `postgres://USER@HOST/DB`.
    pub fn url(mut self, url: impl Into<String>) -> Self {
        self.store = StoreChoice::Url(url.into());
        self
    }

    /// Uses your own implementation of [`Store`].
    pub fn store(mut self, store: Arc<dyn Store>) -> Self {
        self.store = StoreChoice::Own(store);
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
        self.on_event = Some(Arc::new(hook));
        self
    }

    /// Uses this MaxMind City or Country database for [`SessionInfo::area`](crate::SessionInfo::area).
    #[cfg(feature = "maxmind")]
    pub fn maxmind(mut self, path: impl Into<std::path::PathBuf>) -> Self {
        self.maxmind = Some(path.into());
        self
    }

    /// Checks the settings, opens the store and starts the background tasks, which end with the
    /// last clone of the manager. It needs a Tokio runtime with timers. The manager can then be used from any
    /// runtime, since its own work runs on a thread of its own.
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
        let background = match self.one_at_a_time {
            true => Background::Caller,
            false => Background::start()?,
        };
        let options = store::Options {
            background,
            timeout: settings.limits.store_timeout,
            create: self.create,
            one_at_a_time: self.one_at_a_time,
        };
        let is_timed = !matches!(&self.store, StoreChoice::Url(url) if url.starts_with("memory:"));
        // The command cannot open an app's own store, so that is spared a call which would tell nobody anything.
        let counter = match self.store {
            StoreChoice::Own(_) if !settings.is_watching => Counter::without_notices(),
            _ => Counter::default(),
        };
        let mut store = match self.store {
            StoreChoice::Own(store) => store,
            StoreChoice::Url(url) => store::open(StoreUrl::parse(&url)?, options).await?,
            #[cfg(feature = "internal")]
            StoreChoice::Parsed(url) => store::open(url, options).await?,
        };
        if let Some(realm) = realm {
            store = Arc::new(InRealm { realm, store });
        }
        let keeps_locks = store.as_built_in().is_some();
        let shared = Shared {
            store,
            passes_locks_on: keeps_locks && !self.one_at_a_time,
            is_timed,
            background,
            opener: tokio::runtime::Handle::try_current().ok(),
            silent_until: self.one_at_a_time.then(Default::default),
            failed_searches: Default::default(),
            clock: self.clock,
            locks: Default::default(),
            next_number: u64::from_le_bytes(random::bytes()?).into(),
            on_event: self.on_event,
            hooks: self.hooks,
            #[cfg(feature = "maxmind")]
            areas,
            counter,
        };
        let manager = Manager {
            shared: Arc::new(shared),
            settings,
            request: None,
        };
        if let Some(name) = &self.realm {
            manager.enter_realm(name, self.create).await?;
        }
        // A process that serves one request at a time does not keep its runtime running. It extends leases
        // and collects garbage itself, so no tasks are started.
        if self.one_at_a_time {
            return Ok(manager);
        }
        manager.warn_of_settings();
        manager.start_upkeep();
        Ok(manager)
    }
}

impl Manager {
    pub(super) fn warn_of_settings(&self) {
        for warning in self.settings.warnings() {
            tracing::warn!("{warning}");
        }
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
