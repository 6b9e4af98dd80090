//! The settings of a history, our store, and what the apps keep themselves.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use fastrand::Rng;
use handstamp::{AtCap, Config, CookieOptions, DeviceBinding, Event, Manager};
use handstamp_core::rules::app_id::{shape, state::Protocol};
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::store::{SlowStore, Time};

pub(super) const GRACE: u64 = 300_000;
pub(super) const IDLE: u64 = 1_800_000;
/// The session names of the two apps.
pub(super) const APPS: [&str; 2] = ["SHOP", "BLOG"];

#[derive(Debug, Clone, Copy)]
pub(super) struct Setup {
    pub(super) protocol: Protocol,
    pub(super) adopts: bool,
    pub(super) binds: bool,
    pub(super) cap: Option<AtCap>,
    /// Whether the apps' own handler locks a session, and whether it turns down an ID that has no data.
    pub(super) locks: bool,
    pub(super) is_strict: bool,
    /// Whether the apps make IDs that have no stamp.
    pub(super) has_own_ids: bool,
}

pub(super) struct Site {
    pub(super) setup: Setup,
    pub(super) time: Time,
    pub(super) store: Arc<SlowStore>,
    /// One for each app.
    pub(super) managers: [Manager; 2],
    /// Rust apps that share each app's cookie, and know of no app.
    pub(super) rust: [Manager; 2],
    /// What the apps' own handler or PHP's files hold, by ID.
    pub(super) kept: RefCell<HashMap<String, String>>,
    pub(super) random: RefCell<Rng>,
    departures: Cell<u64>,
    locks: RefCell<HashMap<String, Arc<Mutex<()>>>>,
    alarms: Arc<AtomicU64>,
}

pub(super) fn our_cookie(app: usize) -> String {
    format!("__Host-{}-hs", APPS[app])
}

impl Site {
    pub(super) async fn open(protocol: Protocol, seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let setup = Setup {
            protocol,
            adopts: random.bool(),
            binds: random.u8(..4) == 0,
            cap: [
                None,
                None,
                Some(AtCap::EndOldest),
                Some(AtCap::RefuseNewest),
            ][random.usize(..4)],
            locks: protocol == Protocol::Handler || random.bool(),
            is_strict: random.bool(),
            has_own_ids: random.u8(..3) == 0,
        };
        let time = Time::start();
        let store = Arc::new(SlowStore::new(time.clone(), seed));
        let long = Duration::from_secs(1000 * 3600);
        let config = |app| {
            let mut config = Config::new()
                .cookie(CookieOptions::named(our_cookie(app)))
                .absolute_timeout(long)
                .lock_lease(long * 4)
                .gc_every(Duration::ZERO);
            if let Some(at_cap) = setup.cap {
                config = config.max_sessions_per_user(1, at_cap);
            }
            if setup.binds {
                config.bind_to_device(DeviceBinding::new())
            } else {
                config
            }
        };
        let alarms = Arc::<AtomicU64>::default();
        let counter = alarms.clone();
        // A planted session without a user does have two holders.
        let count = move |event: &Event| {
            let is_alarm =
                matches!(event, Event::Theft { incident, .. } if incident.user().is_some());
            counter.fetch_add(is_alarm.into(), Relaxed);
        };
        let builder = Manager::builder()
            .store(store.clone())
            .clock(time.clock.clone());
        let manager = builder
            .config(config(0))
            .on_event(count)
            .open()
            .await
            .unwrap();
        let of_app = |app: usize| Some((APPS[app].into(), setup.adopts.then(|| APPS[app].into())));
        Self {
            setup,
            time,
            store,
            managers: [0, 1].map(|app| manager.with_config(config(app), of_app(app)).unwrap()),
            rust: [0, 1].map(|app| manager.with_config(config(app), None).unwrap()),
            kept: RefCell::default(),
            random: random.into(),
            departures: 0.into(),
            locks: RefCell::default(),
            alarms,
        }
    }

    pub(super) fn alarms(&self) -> u64 {
        self.alarms.load(Relaxed)
    }

    /// Orders replies, also within one millisecond.
    pub(super) fn departure(&self) -> (u64, u64) {
        (
            self.time.now(),
            self.departures.replace(self.departures.get() + 1),
        )
    }

    pub(super) fn one_in(&self, count: u32) -> bool {
        self.random.borrow_mut().u32(..count) == 0
    }

    pub(super) fn pick<T: Copy>(&self, choices: &[T]) -> T {
        choices[self.random.borrow_mut().usize(..choices.len())]
    }

    /// Lets other requests get ahead.
    pub(super) async fn dawdle(&self) {
        self.time.pass(self.pick(&[0, 0, 1, 3, 8, 25])).await;
    }

    /// An ID as PHP makes it without us.
    pub(super) fn plain_id(&self) -> String {
        let id = format!("{:032x}", self.random.borrow_mut().u128(..));
        if shape::is_stamped(&id) {
            self.plain_id()
        } else {
            id
        }
    }

    pub(super) fn new_id(&self) -> String {
        match self.setup.has_own_ids {
            true => self.plain_id(),
            false => shape::stamp(self.plain_id(), 4),
        }
    }

    /// Takes the lock of the apps' own handler, or of a file.
    pub(super) async fn lock(&self, id: &str) -> Option<OwnedMutexGuard<()>> {
        let lock = (self.setup.locks).then(|| {
            self.locks
                .borrow_mut()
                .entry(id.into())
                .or_default()
                .clone()
        });
        let held = lock?.lock_owned().await;
        self.time.pass(0).await;
        Some(held)
    }
}
