//! Runs the real manager against a map. Each intent runs to its end without interleaving with others.

use std::{collections::BTreeMap, mem, sync::Arc, time::SystemTime};

use futures_util::FutureExt;
use handstamp::{Manager, testing::ManualClock};
use handstamp_core::{
    credential::{Handle, Id, Secret, Seed},
    plan::{
        Caller, Change, Consent, Cookies, Facts, Held, Intent, Outgoing, Randomness, Remember,
        Renew, Replace, Reply, Save, User,
    },
    record::{
        Record,
        lifespan::{Authentication, Identity},
    },
    request::presented::Presented,
    settings::Settings,
    time::Millis,
};

use crate::map_store::MapStore;

thread_local! {
    static STAGE: (Manager, Arc<MapStore>) = {
        let store = Arc::<MapStore>::default();
        let builder = Manager::builder().store(store.clone()).clock(ManualClock::at(SystemTime::UNIX_EPOCH));
        (builder.one_request_at_a_time().open().now_or_never().unwrap().unwrap(), store)
    };
}

/// Every record's head.
pub type Store = BTreeMap<Handle, Record>;

/// A browser's two cookies.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Jar {
    /// The session's.
    pub id: Option<Id>,
    /// The remember-me key's.
    pub key: Option<Id>,
}

impl Jar {
    /// The jar after a reply with these cookies.
    pub fn after(&self, cookies: &Cookies) -> Self {
        let after = |cookie: &Option<Id>, outgoing: &Outgoing| match outgoing {
            Outgoing::Nothing => cookie.clone(),
            Outgoing::Clear => None,
            Outgoing::Set { credential, .. } => Some(credential.clone()),
        };
        Self {
            id: after(&self.id, &cookies.id),
            key: after(&self.key, &cookies.key),
        }
    }

    fn caller(&self) -> Caller {
        let presented = |id: &Option<Id>| Presented {
            ids: id.iter().cloned().collect(),
            any: id.is_some(),
        };
        Caller {
            ids: presented(&self.id),
            keys: presented(&self.key),
            by_cookie: true,
            ..Caller::default()
        }
    }
}

/// What a request has so far.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Outcome {
    /// Its session.
    pub held: Option<Held>,
    /// Its reply's cookies.
    pub cookies: Cookies,
}

/// One request.
pub struct Engine<'a> {
    store: &'a mut Store,
    settings: Arc<Settings>,
    jar: Jar,
    times: (Millis, Millis),
    /// What the rules get when they ask for random bytes.
    pub random: Randomness,
    /// What it has so far.
    pub outcome: Outcome,
    /// Whether it has reported a theft.
    pub raised_alarm: bool,
    /// Whether it has added a record.
    pub has_created: bool,
}

/// The same secret is used everywhere, so that states which differ in nothing else compare equal.
pub(crate) fn secret() -> Secret {
    Secret::new([1; 32])
}

fn seed(number: u8) -> Seed {
    Seed {
        secret: secret(),
        locator: [number; 16],
    }
}

fn save(old: Option<Held>, change: Change, number: u8) -> Intent {
    Intent::Save(Box::new(Save {
        old,
        data: Default::default(),
        change,
        seed: seed(number),
    }))
}

/// Ann's login, in a browser without a session.
pub fn log_in(remember: Remember, now: Millis) -> Intent {
    let identity = Identity {
        user: "ann".into(),
        at: now,
        by: Authentication::Credentials,
    };
    save(
        None,
        Change {
            replace: Replace::Yes,
            user: User::LogIn(identity),
            remember,
            ..Change::default()
        },
        1,
    )
}

impl<'a> Engine<'a> {
    /// A request with these cookies.
    pub fn new(
        store: &'a mut Store,
        settings: &Arc<Settings>,
        jar: &Jar,
        arrived: Millis,
        now: Millis,
    ) -> Self {
        let random = Randomness {
            session: secret(),
            key: seed(0),
            nonce: [1; 11],
        };
        Self {
            store,
            settings: settings.clone(),
            jar: jar.clone(),
            times: (arrived, now),
            random,
            outcome: Outcome::default(),
            raised_alarm: false,
            has_created: false,
        }
    }

    /// Replaces its session, if it has one. `number`, from 2 on, tells the new one from others.
    pub fn replace(&mut self, replace: Replace, number: u8) {
        if let Some(old) = self.outcome.held.clone() {
            self.run(save(
                Some(old),
                Change {
                    replace,
                    ..Change::default()
                },
                number,
            ));
        }
    }

    /// Decides on its reply's cookies.
    pub fn reply(&mut self, renew: Renew) {
        if let Some(held) = self.outcome.held.clone() {
            let cookies = self.outcome.cookies.clone();
            self.run(Intent::Reply(Box::new(Reply {
                held,
                cookies,
                renew,
            })));
        }
    }

    /// Decides an intent, and carries it out.
    pub fn run(&mut self, intent: Intent) {
        let mut facts = Facts::new(self.settings.clone(), self.jar.caller(), self.times.0);
        (facts.now, facts.consent) = (self.times.1, Some(Consent::Given));
        facts.randomness = Some(Box::new(self.random.clone()));
        let (done, map) = STAGE.with(|(manager, store)| {
            store.map().records = mem::take(self.store);
            let done = manager.rehearse(facts, intent).now_or_never();
            (done, mem::take(&mut *store.map()))
        });
        *self.store = map.records;
        self.raised_alarm |= map.has_incident;
        self.has_created |= map.has_created;
        let (held, [id, key]) = done.expect("the store never waits").unwrap();
        let Outcome {
            held: before,
            cookies,
        } = mem::take(&mut self.outcome);
        self.outcome = Outcome {
            held: held.unwrap_or(before),
            cookies: Cookies {
                id: id.unwrap_or(cookies.id),
                key: key.unwrap_or(cookies.key),
            },
        };
    }
}
