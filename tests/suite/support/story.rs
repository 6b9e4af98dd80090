//! The probe app in this process, with a virtual clock and a store that records its calls and can be made to fail.

use std::{
    sync::{Arc, Mutex},
    time::SystemTime,
};

use axum::{
    Router,
    routing::{get, post},
};
use handstamp::{
    Config, Error, Event, Manager, ManagerBuilder, Session, SessionLayer, SessionMut,
    testing::{ManualClock, open_store},
};
use tokio::sync::Semaphore;

use super::{Backend, Browser, Place, Reply, secs, spy::Spy};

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
        let store = Arc::new(Spy::new(inner));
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

    /// Ann, with a remember-me key and without her session cookie.
    pub(crate) async fn remembered(&self) -> Browser {
        self.browser().logged_in("ann&remember=1").await.restarted()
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

/// The session's user, and its value `n`.
pub(crate) fn shown(session: &Session) -> String {
    format!(
        "{:?} {:?}",
        session.user(),
        session.get::<u32>("n").unwrap()
    )
}
