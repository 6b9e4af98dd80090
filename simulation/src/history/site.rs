//! The app: two managers on one store, and a handler for each operation.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use handstamp::{Config, DeviceBinding, Error, Event, Handle, Manager, Session, SessionMut, Visit};
use handstamp_core::{credential::Id, plan::Replace};
use http::{HeaderMap, header::SET_COOKIE};

use super::script::{History, Key, Op, Sender};
use crate::store::{SlowStore, Time};

const ID: &str = "__Host-sid";
const KEY: &str = "__Host-sid-remember";

#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct Jar {
    pub(super) id: Option<String>,
    pub(super) key: Option<String>,
    /// The cookies of device binding, as a request sends them.
    pub(super) proof: Option<String>,
    pub(super) sender: Sender,
}

impl Jar {
    pub(super) fn take(&mut self, reply: &Reply) {
        for (cookie, set) in [(&mut self.id, &reply.id), (&mut self.key, &reply.key)] {
            if let Some(value) = set {
                *cookie = Some(value.clone()).filter(|value| !value.is_empty());
            }
        }
    }
}

/// What a handler found when it opened the session.
#[derive(Debug, Default)]
pub(super) struct Opened {
    pub(super) handle: Option<Handle>,
    pub(super) user: Option<String>,
    pub(super) keys: Vec<String>,
    pub(super) is_bound: bool,
}

#[derive(Debug, Default)]
pub(super) struct Reply {
    pub(super) status: u16,
    pub(super) found: Option<Opened>,
    /// Whether it had no working ID, and a key gave it its session.
    pub(super) was_restored: bool,
    /// The session that the request left behind, if it made one.
    pub(super) made: Option<Handle>,
    /// The key in the session's data under which it stored a value.
    pub(super) written: Option<String>,
    /// The cookies that it sets. An empty value removes one.
    pub(super) id: Option<String>,
    pub(super) key: Option<String>,
    /// Its offer to register a key.
    pub(super) offer: Option<String>,
    /// When its handler returned, and when it left.
    pub(super) handled: u64,
    pub(super) left: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Body {
    Small,
    Large,
}

pub(super) struct Site {
    pub(super) time: Time,
    pub(super) managers: Vec<Manager>,
    pub(super) store: Arc<SlowStore>,
    alarms: Arc<AtomicU64>,
    is_browser_login: bool,
    hashes: Option<bool>,
    /// The auth hash of every user.
    pub(super) password: AtomicU64,
    requests: AtomicU64,
}

impl Site {
    pub(super) async fn open(history: &History) -> Self {
        let time = Time::start();
        let store = Arc::new(SlowStore::new(time.clone(), history.seed));
        let alarms = Arc::<AtomicU64>::default();
        let long = Duration::from_secs(1000 * 3600);
        let mut config = Config::new()
            .idle_timeout(Duration::from_millis(history.idle))
            .absolute_timeout(long)
            .lock_lease(long * 4)
            .lock_wait(Duration::from_secs(60))
            .gc_every(Duration::ZERO);
        if history.is_bound {
            config = config.bind_to_device(DeviceBinding::new());
        }
        let mut managers = Vec::new();
        for _ in 0..2 {
            let alarms = alarms.clone();
            let count = move |event: &Event| {
                alarms.fetch_add(matches!(event, Event::Theft { .. }).into(), Relaxed);
            };
            let own = match history.is_batched {
                true => handstamp::store::batched(store.clone(), Duration::from_secs(2)),
                false => store.clone(),
            };
            let builder = Manager::builder().store(own).clock(time.clock.clone());
            managers.push(
                builder
                    .config(config.clone())
                    .on_event(count)
                    .open()
                    .await
                    .unwrap(),
            );
        }
        Self {
            time,
            managers,
            store,
            alarms,
            requests: 0.into(),
            is_browser_login: history.is_browser_login,
            hashes: history.hashes,
            password: 0.into(),
        }
    }

    pub(super) fn alarms(&self) -> u64 {
        self.alarms.load(Relaxed)
    }

    pub(super) async fn serve(&self, jar: &Jar, op: Op, hold: u64, body: Body) -> Reply {
        let number = self.requests.fetch_add(1, Relaxed);
        let mut request = http::Request::post("/")
            .header("host", "app.example")
            .header("sec-fetch-dest", "empty");
        if let Some(proof) = &jar.proof {
            request = request.header("cookie", proof);
        }
        for (name, value) in [(ID, &jar.id), (KEY, &jar.key)] {
            if let Some(value) = value {
                request = request.header("cookie", format!("{name}={value}"));
            }
        }
        if body == Body::Large {
            request = request.header("content-length", 2 << 20);
        }
        if self.is_browser_login && jar.sender != Sender::Passenger {
            request = request
                .header("sec-fetch-site", "same-origin")
                .header("sec-fetch-mode", "cors")
                .header("user-agent", "Firefox");
        }
        let peer = self
            .is_browser_login
            .then(|| [10, 0, 0, u8::from(jar.sender == Sender::OtherBrowser)].into());
        let visit = self.managers[number as usize % 2]
            .visit(&request.body(()).unwrap().into_parts().0, peer);
        let mut reply = Reply::default();
        let handled = self.handle(&visit, op, hold, number, &mut reply).await;
        reply.handled = self.time.now();
        let shown = jar
            .id
            .as_ref()
            .and_then(|id| Id::parse(id.as_bytes()))
            .map(|id| id.handle());
        let opened = reply.found.as_ref().and_then(|found| found.handle);
        reply.was_restored = opened.is_some() && opened != shown;
        let result = handled.and(visit.save().await);
        reply.status = result.map_or_else(|error| error.status().as_u16(), |()| 200);
        if op.is_asked() && reply.status == 200 {
            visit.passive();
            reply.made = visit
                .session()
                .await
                .ok()
                .and_then(|session| session.handle());
        }
        let mut headers = HeaderMap::new();
        visit.finish(&mut headers);
        for line in headers.get_all(SET_COOKIE) {
            let pair = line.to_str().unwrap().split(';').next().unwrap();
            let (name, value) = pair.split_once('=').unwrap();
            match name {
                ID => reply.id = Some(value.into()),
                KEY => reply.key = Some(value.into()),
                _ => {}
            }
        }
        let offer = headers.get("secure-session-registration");
        reply.offer = offer.map(|offer| offer.to_str().unwrap().into());
        reply.left = self.time.now();
        reply
    }

    /// Where a device registers its key and gets its proofs.
    pub(super) fn for_device(&self) -> (&Manager, &Time) {
        (&self.managers[1], &self.time)
    }

    async fn handle(
        &self,
        visit: &Visit,
        op: Op,
        hold: u64,
        number: u64,
        reply: &mut Reply,
    ) -> Result<(), Error> {
        let password = self.password.load(Relaxed).to_be_bytes();
        if matches!(op, Op::Read | Op::Renew | Op::LogOut | Op::EndOthers) {
            let mut session = visit.session().await?;
            if self.hashes.is_some() {
                session.check_auth_hash(password).await?;
            }
            reply.found = Some(found(&session));
            self.time.pass(hold).await;
            match op {
                Op::Renew => session.renew(),
                Op::LogOut => drop(session.logout().await?),
                Op::EndOthers => drop(session.end_other_sessions().await?),
                _ => {}
            }
            return Ok(());
        }
        let mut session = visit.session_mut().await?;
        reply.found = Some(found(&session));
        self.time.pass(hold).await;
        match op {
            Op::LogIn(user, key) | Op::LogInFromAfar(user, key) => {
                log_in(&mut session, user, key)?;
                if self.hashes == Some(true) {
                    session.login_with_hash(user, password)
                } else {
                    Ok(())
                }
            }
            Op::Replace => session.replace(),
            Op::Regenerate => session.regenerate(Replace::Regenerate),
            Op::Remember if session.user().is_none() => Ok(()),
            Op::Remember | Op::Forget => session.remember(op == Op::Remember),
            _ => {
                let key = format!("{}:{number}", session.user().unwrap_or_default());
                session.insert(reply.written.insert(key), 0)
            }
        }
    }
}

fn found(session: &Session) -> Opened {
    Opened {
        handle: session.handle(),
        user: session.user().map(Into::into),
        is_bound: session.is_device_bound(),
        keys: session.keys().map(Into::into).collect(),
    }
}

fn log_in(session: &mut SessionMut, user: &str, key: Key) -> Result<(), Error> {
    session.login(user)?;
    if key == Key::Wanted {
        session.remember(true)
    } else {
        Ok(())
    }
}
