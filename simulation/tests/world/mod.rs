//! The rules alone, with one request at a time.

use std::{sync::Arc, time::Duration};

use handstamp_core::{
    config::Config,
    credential::Id,
    plan::{Activity, Intent, Remember, Renew, Replace},
    record::{KeyRecord, Record, SessionRecord},
    rules::credentials::verdict::{Verdict, judge_id, judge_key},
    settings::Settings,
    time::{Millis, Moment, Timing},
};
use handstamp_simulation::engine::{self, Engine, Jar, Outcome, Store};

pub(crate) const TIMING: Timing = Timing {
    grace: 100,
    renew: Some(1000),
    idle: 3000,
    absolute: 10_000,
    remember: 50_000,
    fixed_deadline: false,
    is_idle_watched: false,
    is_absolute_watched: false,
};

pub(crate) struct World {
    store: Store,
    settings: Arc<Settings>,
    /// Stands in for randomness.
    count: u8,
}

fn with_id(id: &Id) -> Jar {
    Jar {
        id: Some(id.clone()),
        key: None,
    }
}

pub(crate) fn session<'a>(world: &'a World, id: &Id) -> &'a SessionRecord {
    world.store[&id.handle()].as_session().unwrap()
}

pub(crate) fn key<'a>(world: &'a World, key: &Id) -> &'a KeyRecord {
    world.store[&key.handle()].as_key().unwrap()
}

impl World {
    pub(crate) fn new() -> Self {
        Self::with(|config| config)
    }

    pub(crate) fn with(change: impl Fn(Config) -> Config) -> Self {
        let span = Duration::from_millis;
        let config = Config::new()
            .grace(span(TIMING.grace))
            .renew_every(span(TIMING.renew.unwrap()))
            .idle_timeout(span(TIMING.idle))
            .absolute_timeout(span(TIMING.absolute))
            .remember_for(span(TIMING.remember));
        Self {
            store: Store::new(),
            settings: Arc::new(Settings::new(change(config)).unwrap()),
            count: 1,
        }
    }

    fn engine(&mut self, jar: &Jar, now: Millis) -> Engine<'_> {
        self.count += 1;
        let mut engine = Engine::new(&mut self.store, &self.settings, jar, now, now);
        engine.random.nonce = [self.count; 11];
        engine.random.key.secret = handstamp_core::credential::Secret::new([2; 32]);
        engine
    }

    pub(crate) fn run(&mut self, jar: Jar, now: Millis, intent: Intent) -> Outcome {
        let mut engine = self.engine(&jar, now);
        engine.run(intent);
        engine.outcome
    }

    /// The cookies of a reply.
    fn request(&mut self, jar: Jar, now: Millis, renew: Renew) -> Jar {
        let mut engine = self.engine(&jar, now);
        engine.run(Intent::Open(Activity::Counts));
        engine.reply(renew);
        Jar::default().after(&engine.outcome.cookies)
    }

    /// Logs Ann in at time 0, with a key.
    pub(crate) fn log_in(&mut self) -> Jar {
        let outcome = self.run(Jar::default(), 0, engine::log_in(Remember::Yes, 0));
        Jar::default().after(&outcome.cookies)
    }

    pub(crate) fn opens(&mut self, id: &Id, now: Millis) -> bool {
        self.run(with_id(id), now, Intent::Open(Activity::Counts))
            .held
            .is_some()
    }

    /// The ID that the reply carries.
    pub(crate) fn visit(&mut self, id: &Id, now: Millis, renew: Renew) -> Option<Id> {
        self.request(with_id(id), now, renew).id
    }

    pub(crate) fn restore(&mut self, key: &Id, now: Millis) -> Jar {
        self.request(
            Jar {
                id: None,
                key: Some(key.clone()),
            },
            now,
            Renew::IfDue,
        )
    }

    pub(crate) fn replace(&mut self, id: &Id, now: Millis) -> Id {
        let number = self.count + 1;
        let mut engine = self.engine(&with_id(id), now);
        engine.run(Intent::Open(Activity::Counts));
        engine.replace(Replace::Yes, number);
        Jar::default().after(&engine.outcome.cookies).id.unwrap()
    }

    /// What an ID or a key would be worth at these times.
    pub(crate) fn judge<const N: usize>(&self, id: &Id, times: [Millis; N]) -> [Verdict; N] {
        times.map(|now| {
            let at = Moment {
                timing: &self.settings.timing,
                arrived: now,
                now,
            };
            match &self.store[&id.handle()] {
                Record::Key(record) => judge_key(record, id, at),
                _ => judge_id(session(self, id), id, at),
            }
        })
    }
}
