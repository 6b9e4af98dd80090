//! What a worker keeps between requests: its runtime, its open stores, and a thread that looks after them.

use handstamp_core::rules::app_id::state::Protocol;
use std::{
    cell::RefCell,
    collections::HashMap,
    pin::Pin,
    rc::Rc,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use handstamp::{Config, Manager, store::StoreUrl};
use tokio::runtime::Runtime;

use crate::{
    facts,
    failure::Failure,
    log,
    settings::{self, Ini, Place, Setter, Setup},
};

/// So that counts reach the store soon, however long a lease is.
const LONGEST_ROUND: Duration = Duration::from_secs(2);
const COLLECT_EVERY: Duration = Duration::from_secs(60);
/// Bounds what an app that varies its settings or stores can make a worker keep.
const MAX_KEPT: usize = 64;

/// Whether the store has failed. What was given up is cancelled by a task, which needs the runtime driven.
pub(crate) static HAS_FAILED: AtomicBool = AtomicBool::new(false);

/// By their URL, and their MaxMind file and timeout, which a virtual host can choose.
type Stores = Arc<Mutex<HashMap<(StoreUrl, [String; 2]), Manager>>>;

/// What chooses a setup beside the INI settings.
#[derive(Clone, PartialEq)]
pub(crate) struct SetupKey {
    pub(crate) protocol: Protocol,
    /// What PHP has passed to `open`.
    pub(crate) passed_path: Option<Rc<str>>,
    pub(crate) https: bool,
}

/// The setup that was last used, and all that led to it.
struct Last {
    ini_changes: u64,
    ini: Ini,
    setup_key: SetupKey,
    save_path: String,
    setup: Rc<Setup>,
}

pub(crate) struct Worker {
    pub(crate) runtime: Arc<Runtime>,
    stores: Stores,
    setups: RefCell<HashMap<(Ini, Place), Rc<Setup>>>,
    last: RefCell<Option<Last>>,
}

fn managers(stores: &Stores) -> Vec<Manager> {
    let stores = stores.lock().unwrap_or_else(PoisonError::into_inner);
    stores.values().cloned().collect()
}

/// Extends leases while a script runs, stores counts, and collects garbage: Debian turns PHP's own collection off.
fn look_after(runtime: &Runtime, stores: &Stores, round: Duration) {
    facts::block_signals();
    // The first round collects, since a worker may not live for a minute.
    let mut collected: Option<Instant> = None;
    loop {
        if HAS_FAILED.swap(false, Relaxed) {
            runtime.block_on(async { tokio::time::sleep(round).await });
        } else {
            std::thread::sleep(round);
        }
        let managers = managers(stores);
        runtime.block_on(async {
            let mut finished =
                !managers.is_empty() && collected.is_none_or(|at| at.elapsed() >= COLLECT_EVERY);
            for manager in &managers {
                manager.look_after_leases().await;
            }
            // A slow store must not hold up the next round of leases, so this goes on beside it.
            let counting: Vec<_> = (managers.iter().cloned())
                .map(|it| tokio::spawn(async move { it.look_after_counts().await }))
                .collect();
            let _ = tokio::time::timeout(round / 4, async {
                for task in counting {
                    let _ = task.await;
                }
            })
            .await;
            for manager in &managers {
                finished = finished
                    && tokio::time::timeout(round / 2, manager.look_after_garbage())
                        .await
                        .is_ok();
            }
            if finished {
                collected = Some(Instant::now());
            }
        });
    }
}

impl Worker {
    pub(crate) fn new() -> Result<Self, Failure> {
        log::start();
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .on_thread_start(facts::block_signals)
            .build();
        let cannot = |error| Failure::Setting(format!("cannot start: {error}"));
        let worker = Self {
            runtime: Arc::new(runtime.map_err(cannot)?),
            stores: Stores::default(),
            setups: RefCell::default(),
            last: RefCell::default(),
        };
        let runtime = worker.runtime.clone();
        let stores = worker.stores.clone();
        let round = (settings::take(false).lease()? / 4).min(LONGEST_ROUND);
        std::thread::Builder::new()
            .name("handstamp".into())
            .spawn(move || look_after(&runtime, &stores, round))
            .map_err(cannot)?;
        Ok(worker)
    }

    /// The process is about to end, as CGI's does after each request.
    pub(crate) fn stop(&self) {
        for manager in managers(&self.stores) {
            self.runtime.block_on(manager.look_after_last_counts());
        }
    }

    /// The manager for the settings as they stand. `store` gives the store's path, and who has set that.
    pub(crate) async fn setup(
        &self,
        setup_key: SetupKey,
        store: impl FnOnce(&SetupKey) -> (String, Setter),
    ) -> Result<Rc<Setup>, Failure> {
        let ini_changes = facts::status().ini_changes;
        if let Some(last) = &*self.last.borrow()
            && (last.ini_changes, &last.setup_key) == (ini_changes, &setup_key)
        {
            return Ok(last.setup.clone());
        }
        let (save_path, setter) = store(&setup_key);
        let ini = settings::take(setup_key.https);
        // Many apps set the same values in every request.
        let is_same = |last: &&Last| {
            setter == Setter::Operator && last.save_path == save_path && last.ini == ini
        };
        let known = (self.last.borrow().as_ref().filter(is_same)).map(|last| last.setup.clone());
        let setup = match known {
            Some(setup) => setup,
            None => {
                let place = Place::new(&save_path, &setter)?;
                self.setup_for((ini.clone(), place)).await?
            }
        };
        self.last.replace(setup.place.is_constant.then(|| Last {
            ini_changes,
            ini,
            setup_key,
            save_path,
            setup: setup.clone(),
        }));
        Ok(setup)
    }

    /// Whether that is cheap to ask for, as far as the last request shows.
    pub(crate) fn has_constant_setup(&self) -> bool {
        self.last.borrow().is_some()
    }

    /// The setup with a cookie that is named after its store.
    pub(crate) async fn setup_apart(
        &self,
        place: &Place,
        https: bool,
    ) -> Result<Rc<Setup>, Failure> {
        let mut ini = settings::take(https);
        ini.store_label = Some(place.label.clone());
        self.setup_for((ini, place.clone())).await
    }

    async fn setup_for(&self, key: (Ini, Place)) -> Result<Rc<Setup>, Failure> {
        if let Some(setup) = self.setups.borrow().get(&key) {
            return Ok(setup.clone());
        }
        let (ini, place) = &key;
        let config = ini.checked()?;
        // Opening a store has a large and deeply nested state, which must not be part of every start's.
        let opening: Pin<Box<dyn Future<Output = _>>> =
            Box::pin(self.store(ini, &place.url, config.clone()));
        let store = opening.await?;
        let setup = Rc::new(Setup::new(ini, place.clone(), &store, config)?);
        let mut setups = self.setups.borrow_mut();
        if setups.len() >= MAX_KEPT {
            setups.clear();
        }
        setups.insert(key, setup.clone());
        Ok(setup)
    }

    async fn store(&self, ini: &Ini, url: &StoreUrl, config: Config) -> Result<Manager, Failure> {
        let maxmind = ini.text("handstamp.maxmind");
        let key = (
            url.clone(),
            [maxmind.clone(), ini.text("handstamp.store_timeout")],
        );
        let stores = || self.stores.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(manager) = stores().get(&key) {
            return Ok(manager.clone());
        }
        let mut builder = Manager::builder().parsed_url(url.clone()).config(config);
        if !maxmind.is_empty() {
            builder = builder.maxmind(maxmind);
        }
        let opened = builder.one_request_at_a_time().open().await;
        let manager = opened
            .inspect_err(|error| tracing::error!(%error, "the session store cannot be opened"))?;
        manager.look_after_some_garbage().await;
        if stores().len() >= MAX_KEPT {
            stores().clear();
            self.setups.borrow_mut().clear();
        }
        stores().insert(key, manager.clone());
        Ok(manager)
    }
}
