//! The probe app in this process, with a virtual clock and a store that records its calls and can be made to fail.

use std::{
    io,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::SystemTime,
};

use axum::{
    Router,
    routing::{get, post},
};
use handstamp::{
    Config, Error, Event, Handle, Manager, ManagerBuilder, Session, SessionLayer, SessionMut,
    store::{
        Bytes, Lease, Listing, Locked, Owner, Page, Store, StoreError, Stored, Updated, Write,
        async_trait,
    },
    testing::{ManualClock, open_store},
};
use tokio::sync::Semaphore;

use super::{Backend, Browser, Place, Reply, secs};

pub(crate) struct Spy {
    pub(crate) inner: Arc<dyn Store>,
    calls: Mutex<Vec<&'static str>>,
    pub(crate) written: Mutex<Vec<u8>>,
    pub(crate) down: AtomicBool,
}

impl Spy {
    async fn note(
        &self,
        call: &'static str,
        write: Option<(Handle, &Write)>,
    ) -> Result<&dyn Store, StoreError> {
        self.calls.lock().unwrap().push(call);
        if let Some((key, write)) = write {
            let bytes = [
                key.as_bytes(),
                &write.head[..],
                write.data.as_deref().unwrap_or_default(),
            ]
            .concat();
            self.written.lock().unwrap().extend(bytes);
        }
        // Lets parallel requests interleave at every step, on any store.
        tokio::task::yield_now().await;
        if self.down.load(SeqCst) {
            Err(StoreError::new("down"))
        } else {
            Ok(&*self.inner)
        }
    }
}

#[async_trait]
impl Store for Spy {
    async fn load(&self, key: Handle) -> Result<Option<Stored>, StoreError> {
        self.note("load", None).await?.load(key).await
    }
    async fn lock(&self, key: Handle, lease: Lease) -> Result<Locked, StoreError> {
        self.note("lock", None).await?.lock(key, lease).await
    }
    async fn extend(&self, key: Handle, lease: Lease) -> Result<bool, StoreError> {
        self.inner.extend(key, lease).await
    }
    async fn unlock(&self, key: Handle, token: u64) -> Result<(), StoreError> {
        self.note("unlock", None).await?.unlock(key, token).await
    }
    async fn create(
        &self,
        key: Handle,
        write: Write,
        listing: Option<Listing>,
    ) -> Result<bool, StoreError> {
        self.note("create", Some((key, &write)))
            .await?
            .create(key, write, listing)
            .await
    }
    async fn update(
        &self,
        key: Handle,
        from: u64,
        write: Write,
        fence: Option<u64>,
    ) -> Result<Updated, StoreError> {
        self.note("update", Some((key, &write)))
            .await?
            .update(key, from, write, fence)
            .await
    }
    async fn delete(&self, key: Handle) -> Result<(), StoreError> {
        self.note("delete", None).await?.delete(key).await
    }
    async fn list(&self, owner: Owner) -> Result<Vec<(Handle, Bytes)>, StoreError> {
        self.note("list", None).await?.list(owner).await
    }
    async fn scan(&self, cursor: Option<Bytes>) -> Result<Page, StoreError> {
        self.note("scan", None).await?.scan(cursor).await
    }
    async fn sweep(&self, before: u64, limit: usize) -> Result<usize, StoreError> {
        self.note("sweep", None).await?.sweep(before, limit).await
    }
}

pub(crate) struct Story {
    pub(crate) manager: Manager,
    pub(crate) clock: ManualClock,
    pub(crate) store: Arc<Spy>,
    pub(crate) place: Place,
    events: Arc<Mutex<Vec<Event>>>,
    /// A `/slow` handler adds a permit to the first semaphore once it has its session, and then waits for the second.
    gates: Arc<(Semaphore, Semaphore)>,
}

impl Story {
    pub(crate) async fn on(backend: Backend) -> Self {
        Self::with(backend, Config::new()).await
    }

    pub(crate) async fn with(backend: Backend, config: Config) -> Self {
        Self::built(Place::new(backend), Manager::builder().config(config)).await
    }

    pub(crate) async fn built(place: Place, builder: ManagerBuilder) -> Self {
        let inner = open_store(&place.url).await.unwrap();
        let store = Arc::new(Spy {
            inner,
            calls: Mutex::default(),
            written: Mutex::default(),
            down: false.into(),
        });
        let clock = ManualClock::at(SystemTime::now());
        let events = Arc::<Mutex<Vec<Event>>>::default();
        let seen = events.clone();
        let builder = builder.store(store.clone()).clock(clock.clone());
        let manager = builder
            .on_event(move |event| seen.lock().unwrap().push(event.clone()))
            .open()
            .await
            .unwrap();
        Self {
            manager,
            clock,
            store,
            place,
            events,
            gates: Arc::new((Semaphore::new(0), Semaphore::new(0))),
        }
    }

    pub(crate) fn browser(&self) -> Browser {
        self.browser_with(Router::new())
    }

    /// A browser for the probe's routes, a few more, and these.
    pub(crate) fn browser_with(&self, routes: Router) -> Browser {
        let gates = self.gates.clone();
        let wait = async move || {
            gates.0.add_permits(1);
            gates.1.acquire().await.unwrap().forget();
        };
        let read = wait.clone();
        let write = wait;
        let slow_write = move |mut session: SessionMut| async move {
            write().await;
            session.insert("slow", "done")
        };
        let app = (probe::routes(None).merge(routes))
            .route(
                "/slow",
                get(move |_: Session| async move { read().await }).post(slow_write),
            )
            .route(
                "/why",
                get(async |session: Session| session.absence().map_or("-", |why| why.as_str())),
            )
            .route(
                "/handle",
                get(async |session: Session| session.handle().unwrap().to_string()),
            )
            .route(
                "/login-handle",
                get(async |session: Session| session.login_handle().unwrap().to_string()),
            )
            .route(
                "/remember",
                post(async |mut session: SessionMut| session.remember(true)),
            )
            .route(
                "/forget",
                post(async |mut session: SessionMut| session.remember(false)),
            )
            .route(
                "/destroy",
                post(async |session: Session| session.destroy().await.map(drop)),
            )
            .route(
                "/replace",
                post(async |mut session: SessionMut| -> Result<(), Error> { session.replace() }),
            );
        Browser::of(app.layer(SessionLayer::new(self.manager.clone())))
    }

    /// Starts a request to `/slow`, and returns once its handler has the session. Awaiting the
    /// result lets the handler finish; dropping it is a client that hangs up.
    pub(crate) async fn slow(
        &self,
        browser: &Browser,
        method: &str,
    ) -> impl Future<Output = Reply> + use<> {
        let mut request = browser.send(&format!("{method} /slow"));
        let gates = self.gates.clone();
        tokio::select! {
            reply = &mut request => panic!("{reply:?}"),
            permit = gates.0.acquire() => permit.unwrap().forget(),
        }
        async move {
            gates.1.add_permits(1);
            request.await
        }
    }

    pub(crate) fn pass(&self, seconds: u64) {
        self.clock.advance(secs(seconds));
    }

    /// Returns the store calls made so far, and clears the list.
    pub(crate) fn calls(&self) -> Vec<&'static str> {
        std::mem::take(&mut self.store.calls.lock().unwrap())
    }

    /// Returns the names of the events so far, and clears the list.
    pub(crate) fn events(&self) -> Vec<&'static str> {
        self.events
            .lock()
            .unwrap()
            .drain(..)
            .map(|event| event.name())
            .collect()
    }

    /// Has a browser use its cookies twice, a minute apart, which shows that it has kept them.
    pub(crate) async fn keep(&self, browser: &mut Browser) {
        browser.me().await;
        self.pass(60);
        browser.me().await;
    }

    /// Has a thief copy a browser's cookies and show them after the browser has moved on.
    pub(crate) async fn steal_from(&self, browser: &mut Browser) {
        let mut thief = browser.with("user-agent", "curl/8 \u{202e}thief");
        browser.ok("POST /renew").await;
        self.keep(browser).await;
        self.pass(240);
        assert_eq!(thief.ok("GET /why").await, "theft");
    }
}

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

thread_local!(static LOG: Log = Log::default());

/// Starts capturing the log, and returns a function that gives what this thread has logged since.
pub(crate) fn captured_log() -> impl Fn() -> String {
    // A subscriber for each test would race with the others over which call sites are enabled.
    let writer = || LOG.try_with(Log::clone).unwrap_or_default();
    let _ = tracing_subscriber::fmt()
        .with_max_level(tracing::Level::DEBUG)
        .with_writer(writer)
        .try_init();
    LOG.with(|log| log.0.lock().unwrap().clear());
    || LOG.with(|log| String::from_utf8_lossy(&log.0.lock().unwrap()).into())
}
