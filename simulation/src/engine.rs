//! Runs the rules against an in-memory map. Each intent runs to its end without interleaving with others.

use std::{collections::BTreeMap, sync::Arc};

use handstamp_core::{
    carry::Presented,
    id::{Handle, Id, Secret, Seed},
    life::{Authentication, Identity},
    login::list_of,
    plan::{
        Caller, Change, Consent, Cookies, Entry, Facts, Held, Intent, Need, Outgoing, Randomness,
        Remember, Renew, Replace, Reply, Save, Step, Then, User,
    },
    record::Record,
    rules,
    settings::Settings,
    time::Millis,
};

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
    facts: Facts,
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
        let mut facts = Facts::new(settings.clone(), jar.caller(), arrived);
        facts.now = now;
        facts.consent = Some(Consent::Given);
        let random = Randomness {
            session: secret(),
            key: seed(0),
            nonce: [1; 11],
        };
        Self {
            store,
            facts,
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
    pub fn run(&mut self, mut intent: Intent) {
        loop {
            self.facts.forget_lists();
            let plan = loop {
                match rules::decide(&intent, &self.facts) {
                    Ok(plan) => break plan,
                    Err(need) => self.supply(need),
                }
            };
            plan.steps.into_iter().for_each(|step| self.take(step));
            match plan.then {
                Then::Next(next) => intent = next,
                Then::Done | Then::Refuse(_) => return,
            }
        }
    }

    fn supply(&mut self, need: Need) {
        match need {
            Need::Record(handle) => {
                let entry = |record: &Record| Entry {
                    revision: 0,
                    record: Ok(record.clone()),
                    data: Default::default(),
                };
                self.facts.learn(handle, self.store.get(&handle).map(entry));
            }
            Need::Lock(handle) | Need::Gate(handle) => self.facts.locked.push(handle),
            Need::List(owner) => {
                let listed = self
                    .store
                    .iter()
                    .filter(|(_, record)| record.user().map(list_of) == Some(owner));
                self.facts.learn_list(
                    owner,
                    listed
                        .map(|(handle, record)| (*handle, record.clone()))
                        .collect(),
                );
            }
            Need::Randomness => self.facts.randomness = Some(Box::new(self.random.clone())),
            Need::Consent(_) => unreachable!("it is given from the start"),
        }
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Overwrite(..) => unreachable!("no write is overtaken here"),
            Step::Create(handle, record, _) => {
                self.has_created = true;
                self.store.entry(handle).or_insert(record);
                self.facts.forget(handle);
            }
            Step::Update(update) => {
                self.store.insert(update.handle, update.record);
                self.facts.forget(update.handle);
            }
            Step::Delete(handle) => {
                self.store.remove(&handle);
                self.facts.forget(handle);
            }
            Step::Together(steps) => steps.into_iter().for_each(|step| self.take(step)),
            Step::Run(intent) | Step::Try(intent) => self.run(intent),
            Step::EndEach(handles, fate) => {
                (handles.into_iter()).for_each(|handle| self.run(Intent::End(handle, fate)))
            }
            Step::SaveIncident(..) => self.raised_alarm = true,
            Step::Hold(held) => self.outcome.held = Some(held),
            Step::HoldNothing(_) => self.outcome.held = None,
            Step::SendId(outgoing) => self.outcome.cookies.id = outgoing,
            Step::SendKey(outgoing) => self.outcome.cookies.key = outgoing,
            // The small worlds have no rule that reads a pointer.
            Step::Point(_)
            | Step::Leave(_)
            | Step::OfferBinding
            | Step::Tell(_)
            | Step::CountSession
            | Step::CountKey => {}
        }
    }
}
