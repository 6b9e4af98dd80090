//! The proxies, and one request's way through them.

use std::{
    cell::{Cell, RefCell},
    collections::HashSet,
    sync::{Arc, Mutex},
    time::Duration,
};

use fastrand::Rng;
use handstamp::{
    Config, DeviceBinding, Event, Manager,
    door::{Arrival, sealed::Sealing},
};
use handstamp_core::seal::Options;
use http::{
    HeaderMap, Request, StatusCode,
    header::{COOKIE, SET_COOKIE},
};

use super::{
    app::{KINDS, Kind, Page},
    jar::{Jar, Value},
};
use crate::{
    apps::Tally,
    device::Device,
    store::{SlowStore, Time},
};

pub(super) const GRACE: u64 = 300_000;
pub(super) type Outcome = Result<(), String>;

pub(super) fn require(holds: bool, fault: &str) -> Outcome {
    holds.then_some(()).ok_or_else(|| fault.into())
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Manner {
    Browser,
    /// It sends no Fetch Metadata.
    Script,
    /// It keeps the app's cookies, and none of ours.
    KeepsNoneOfOurs,
}

pub(super) struct Client {
    pub(super) name: &'static str,
    pub(super) manner: Cell<Manner>,
    pub(super) jar: RefCell<Jar>,
    pub(super) ignores_cookies: Cell<bool>,
    pub(super) device: Option<Device>,
}

impl Client {
    pub(super) fn new(name: &'static str, manner: Manner, jar: Jar) -> Self {
        Self {
            name,
            manner: manner.into(),
            jar: jar.into(),
            ignores_cookies: false.into(),
            device: None,
        }
    }
}

/// How long a request takes to the proxy, in the app, and back. Its reply may be lost.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Way {
    pub(super) there: u64,
    pub(super) app: u64,
    pub(super) back: Option<u64>,
}

pub(super) const QUICK: Way = Way {
    there: 1,
    app: 1,
    back: Some(1),
};

/// What came of a request.
#[derive(Default)]
pub(super) struct Seen {
    pub(super) arrived: u64,
    pub(super) sent: Vec<Value>,
    /// Those that have reached the app.
    pub(super) shown: Vec<Value>,
    /// Whether the proxy has answered, to have the browser fetch a proof.
    pub(super) is_redirected: bool,
    pub(super) reply: HeaderMap,
}

pub(super) struct World {
    pub(super) kind: Kind,
    pub(super) binds: bool,
    pub(super) time: Time,
    pub(super) store: Arc<SlowStore>,
    pub(super) proxies: [Sealing; 2],
    pub(super) random: RefCell<Rng>,
    pub(super) tally: RefCell<Tally>,
    events: Arc<Mutex<Vec<&'static str>>>,
    values: Cell<u64>,
    sent_ids: RefCell<HashSet<String>>,
    /// Whether a first reply has overwritten an ID that had been sent. The proxy can mend only some of those cases.
    pub(super) has_lost_id: Cell<bool>,
    trace: RefCell<Vec<String>>,
}

impl World {
    pub(super) async fn new(seed: u64) -> Self {
        let (mut random, time) = (Rng::with_seed(seed), Time::start());
        let (store, events) = (
            Arc::new(SlowStore::new(time.clone(), seed)),
            Arc::<Mutex<Vec<_>>>::default(),
        );
        let (names, binds) = (events.clone(), random.u8(..8) == 0);
        let count = move |event: &Event| names.lock().unwrap().push(event.name());
        let quiet = Config::new()
            .lock_lease(Duration::MAX)
            .gc_every(Duration::ZERO);
        let builder = Manager::builder()
            .store(store.clone())
            .clock(time.clock.clone());
        let manager = builder.config(quiet).on_event(count).open().await.unwrap();
        let config = if binds {
            Config::new().bind_to_device(DeviceBinding::new())
        } else {
            Config::new()
        };
        let open = async || {
            Sealing::open(&manager, config.clone(), Options::default(), false)
                .await
                .unwrap()
        };
        Self {
            kind: KINDS[random.usize(..KINDS.len())],
            binds,
            time,
            store,
            proxies: [open().await, open().await],
            random: random.into(),
            tally: RefCell::default(),
            events,
            values: 0.into(),
            sent_ids: RefCell::default(),
            has_lost_id: false.into(),
            trace: RefCell::default(),
        }
    }

    pub(super) fn manager(&self) -> &Manager {
        self.proxies[0].manager()
    }

    pub(super) fn has_alarm(&self) -> bool {
        self.events.lock().unwrap().contains(&"theft")
    }

    pub(super) fn one_in(&self, count: u32) -> bool {
        self.random.borrow_mut().u32(..count) == 0
    }

    pub(super) fn pick<T: Copy>(&self, choices: &[T]) -> T {
        choices[self.random.borrow_mut().usize(..choices.len())]
    }

    pub(super) fn count(&self, what: &'static str) {
        *self.tally.borrow_mut().0.entry(what).or_default() += 1;
    }

    pub(super) fn note(&self, line: String) {
        self.trace
            .borrow_mut()
            .push(format!("{:>10} {line}", self.time.now()));
    }

    pub(super) fn trace(&self) -> String {
        format!(
            "{:?}, binds: {}, events: {:?}\n{}",
            self.kind,
            self.binds,
            self.events.lock().unwrap(),
            self.trace.borrow().join("\n")
        )
    }

    /// Sends a request, and puts its reply into the client's jar.
    pub(super) async fn send(&self, client: &Client, page: Page, way: Way) -> Result<Seen, String> {
        let proof = match &client.device {
            Some(device) => device.fresh_proof((self.manager(), &self.time)).await,
            None => None,
        };
        let cookies = client.jar.borrow().for_path(page.path(), self.time.now());
        let pairs = cookies
            .iter()
            .map(|(name, cookie)| format!("{name}={}", cookie.text));
        let mut request = Request::builder()
            .method(if page.body().is_empty() {
                "GET"
            } else {
                "POST"
            })
            .uri(page.path())
            .header("host", "app.example")
            .header("user-agent", client.name)
            .header(COOKIE, pairs.chain(proof).collect::<Vec<_>>().join("; "));
        if client.manner.get() != Manner::Script || page == Page::Forged {
            let site = if page == Page::Forged {
                "cross-site"
            } else {
                "same-origin"
            };
            request = (request
                .header("sec-fetch-site", site)
                .header("sec-fetch-mode", "navigate"))
            .header("sec-fetch-dest", "document");
        }
        let (mut head, ()) = request.body(()).unwrap().into_parts();
        let brought: Vec<_> = (cookies.iter())
            .map(|(name, it)| {
                it.value.map_or_else(
                    || format!("{}={:.4}", &name[14..], it.text.get(27..).unwrap_or("")),
                    |value| format!("{name}={}", value.number),
                )
            })
            .collect();

        let id = client.jar.borrow().id();
        self.sent_ids.borrow_mut().extend(id.clone());
        self.time.pass(way.there).await;
        let mut seen = Seen {
            arrived: self.time.now(),
            sent: cookies.iter().filter_map(|(_, it)| it.value).collect(),
            ..Seen::default()
        };
        let proxy = &self.proxies[self.pick(&[0, 1])];
        let arrival = Arrival::for_proxy(
            proxy.manager(),
            (&head.method, &head.uri, &head.headers),
            [10, 0, 0, 1].into(),
        );
        let mut values = Vec::new();
        self.count("requests");
        match arrival.unseal(proxy, &mut head.headers).await {
            Err(reply) => {
                require(
                    reply.status() == StatusCode::TEMPORARY_REDIRECT,
                    &format!("the proxy says {reply:?}"),
                )?;
                (seen.is_redirected, seen.reply) = (true, reply.into_parts().0.headers);
                self.note(format!("{} is redirected", client.name));
            }
            Ok(unsealed) => {
                let got = head
                    .headers
                    .get(COOKIE)
                    .map_or("", |header| header.to_str().unwrap());
                seen.shown = seen
                    .sent
                    .iter()
                    .copied()
                    .filter(|value| got.contains(&value.text()))
                    .collect();
                let numbers: Vec<_> = seen.shown.iter().map(|value| value.number).collect();
                self.note(format!(
                    "{} {page:?} {way:?} with {brought:?} shows {numbers:?}",
                    client.name
                ));
                require(
                    got.matches('=').count() == seen.shown.len(),
                    "the app has got a cookie that it has not set",
                )?;
                self.time.pass(way.app).await;
                values = self.answer(page, got, &mut seen);
                let plain = seen.reply.clone();
                let left = unsealed
                    .reply(StatusCode::OK, &mut seen.reply, page.body().as_bytes())
                    .await;
                require(
                    left.is_ok() && !format!("{:?}", seen.reply.keys()).contains("handstamp-user"),
                    "a reply has failed",
                )?;
                let lines = || {
                    seen.reply
                        .get_all(SET_COOKIE)
                        .iter()
                        .map(|line| line.to_str().unwrap())
                };
                require(
                    lines().all(|line| !line.contains("plain-")),
                    "a client is sent a plain value",
                )?;
                require(
                    page != Page::Picture || seen.reply == plain,
                    "a cacheable reply has changed",
                )?;
                require(
                    lines().all(|line| line.contains("=;"))
                        || seen
                            .reply
                            .get("cache-control")
                            .is_some_and(|it| it == "private" || it == "no-store"),
                    "a reply with cookies can be shared",
                )?;
            }
        }
        if let Some(back) = way.back {
            self.time.pass(back).await;
            let before = client.jar.borrow().id();
            self.receive(client, &seen.reply, &values).await;
            let was_sent = before
                .as_ref()
                .is_some_and(|id| self.sent_ids.borrow().contains(id));
            if was_sent
                && seen.shown.is_empty()
                && before != id
                && before != client.jar.borrow().id()
            {
                self.count("IDs that a first reply has overwritten");
                self.has_lost_id.set(true);
            }
        }
        Ok(seen)
    }

    fn answer(&self, page: Page, cookies: &str, seen: &mut Seen) -> Vec<(&'static str, Value)> {
        let (is_logins, mut values) = (matches!(page, Page::LogIn { .. }), Vec::new());
        for change in self
            .kind
            .answer(page, |name| cookies.contains(&format!("{name}=")))
        {
            let value = Value {
                number: self.values.replace(self.values.get() + 1),
                arrived: seen.arrived,
                is_logins,
                is_late: self.time.now() > seen.arrived + GRACE,
            };
            let line = match change.life {
                Some(0) => format!("{}=; Path={}; Max-Age=0", change.name, change.path),
                Some(life) => format!(
                    "{}={}; Path={}; Max-Age={life}; HttpOnly",
                    change.name,
                    value.text(),
                    change.path
                ),
                None => format!(
                    "{}={}; Path={}; HttpOnly",
                    change.name,
                    value.text(),
                    change.path
                ),
            };
            seen.reply.append(SET_COOKIE, line.try_into().unwrap());
            values.push((change.name, value));
        }
        if is_logins {
            seen.reply
                .insert("handstamp-user", "ann".try_into().unwrap());
        } else if page == Page::Picture {
            seen.reply
                .insert("cache-control", "max-age=600".try_into().unwrap());
        }
        values
    }

    async fn receive(&self, client: &Client, reply: &HeaderMap, values: &[(&str, Value)]) {
        if client.ignores_cookies.get() {
            return;
        }
        let names: Vec<_> = (reply
            .get_all(SET_COOKIE)
            .iter()
            .map(|line| line.to_str().unwrap()))
        .map(|line| {
            format!(
                "{}{}",
                line.split('=').next().unwrap_or_default(),
                if line.contains("Max-Age=0") {
                    " gone"
                } else {
                    ""
                }
            )
        })
        .collect();
        if !names.is_empty() {
            self.note(format!(
                "  {} gets {names:?} {:?}",
                client.name,
                values.iter().map(|it| it.1.number).collect::<Vec<_>>()
            ));
        }
        client
            .jar
            .borrow_mut()
            .receive(reply, values, self.time.now());
        if client.manner.get() == Manner::KeepsNoneOfOurs {
            client.jar.borrow_mut().drop_ours(|_| true);
        }
        if let Some((device, offer)) = client
            .device
            .as_ref()
            .zip(reply.get("secure-session-registration"))
        {
            device
                .register((self.manager(), &self.time), offer.to_str().unwrap())
                .await;
        }
    }
}
