//! The manager: it carries the rules' plans out against a store.

mod builder;
mod counts;
mod data;
mod ending;
mod eviction;
mod gc;
mod hooks;
#[cfg(feature = "internal")]
mod host;
mod incidents;
mod listing;
mod locks;
mod pages;
mod progress;
mod queue;
mod realm;
mod records;
#[cfg(all(feature = "internal", feature = "testing"))]
mod rehearsal;
mod relay;
mod run;
mod upkeep;

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

pub use builder::ManagerBuilder;
pub(crate) use data::Unsaved;

use handstamp_core::{
    credential::named_handle,
    report::cause::Cause,
    settings::Settings,
    time::{Millis, Moment, Timing},
};
pub(crate) use locks::{Attempt, Lock};
#[cfg(feature = "internal")]
pub use progress::Progress;
#[cfg(not(feature = "internal"))]
use progress::Progress;
pub(crate) use run::Run;

use crate::{CookieOptions, Error, Event, background::Background, clock::Clock, store::Store};

/// A write is tried again only after another request's has succeeded, so only a faulty store gets this far.
const MAX_ROUNDS: usize = 1024;

type EventHook = Arc<dyn Fn(&Event) + Send + Sync>;

/// Sessions on one store, under one configuration. Clones are cheap and share everything.
///
/// Beside serving requests, it lets an app or an operator list and end anyone's sessions.
#[derive(Clone)]
pub struct Manager {
    pub(crate) shared: Arc<Shared>,
    pub(crate) settings: Arc<Settings>,
    /// The request whose handler has asked its session for this manager.
    pub(crate) request: Option<std::sync::Weak<crate::visit::Inner>>,
}

pub(crate) struct Shared {
    store: Arc<dyn Store>,
    is_timed: bool,
    clock: Clock,
    locks: queue::Table,
    /// Whether a lock can go from one request to the next without being freed in the store.
    passes_locks_on: bool,
    background: Background,
    /// The runtime that has opened it, on which the app's hook hears of what happens in the background.
    opener: Option<tokio::runtime::Handle>,
    /// In a process that serves one request at a time, until when that request makes no further call to a silent store.
    silent_until: Option<AtomicU64>,
    failed_searches: eviction::FailedSearches,
    /// Starts at a random number, so that no two processes meet.
    next_number: AtomicU64,
    on_event: Option<EventHook>,
    hooks: hooks::Hooks,
    #[cfg(feature = "maxmind")]
    areas: Option<maxminddb::Reader<Vec<u8>>>,
    counter: counts::Counter,
}

impl Manager {
    /// Starts building a manager. With nothing set, it uses SQLite in `sessions/sessions.db`.
    pub fn builder() -> ManagerBuilder {
        ManagerBuilder::default()
    }

    /// The session cookie's name and attributes, as they are in force.
    pub fn cookie(&self) -> &CookieOptions {
        &self.settings.cookie
    }

    /// Whether the store answers, for a readiness probe. It makes one read, and one write that changes nothing.
    pub async fn health(&self) -> Result<(), Error> {
        let key = named_handle("health", b"");
        self.load(key).await?;
        self.call("unlock", |store| store.unlock(key, 0)).await
    }

    pub(crate) fn now(&self) -> Millis {
        self.shared.clock.now()
    }

    pub(crate) fn timing(&self) -> &Timing {
        &self.settings.timing
    }

    /// The present, for a rule that is asked outside a request.
    pub(crate) fn at(&self) -> Moment<'_> {
        let now = self.now();
        Moment {
            timing: self.timing(),
            arrived: now,
            now,
        }
    }

    /// A unique number for a revision or a lease.
    fn unique_number(&self) -> u64 {
        self.shared.next_number.fetch_add(1, Relaxed)
    }

    /// Reports something that happened in a request for `path`, or outside any.
    pub(crate) fn emit(&self, event: Event, path: Option<&str>) {
        self.emit_for(event.cause(), event, path);
    }

    /// The same for an event that can have several causes.
    fn emit_for(&self, cause: Option<Cause>, event: Event, path: Option<&str>) {
        event.record(path, cause, self.settings.front);

        match (&self.shared.on_event, &self.shared.opener) {
            (Some(hook), Some(runtime)) if Background::is_own_thread() => {
                let hook = hook.clone();
                runtime.spawn(async move { hook(&event) });
            }
            (Some(hook), _) => hook(&event),
            (None, _) => {}
        }
    }
}

impl fmt::Debug for Manager {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Manager")
            .field("settings", &self.settings)
            .finish_non_exhaustive()
    }
}
