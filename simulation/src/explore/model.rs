//! The states of a small world, the moves between them, and the promises that hold in each.

use std::{sync::Arc, time::Duration};

use handstamp_core::{
    config::Config,
    plan::{Activity, Cookies, Intent, Outgoing, Remember, Renew, Replace},
    record::Record,
    settings::Settings,
    time::Millis,
};
use stateright::{Model, Property};

use super::{
    Company, Credential, World,
    ageing::{self, NOW, Names, UNUSED_NONCE},
};
use crate::engine::{self, Engine, Jar, Outcome, Store};

const TICK: Millis = 60_000;
const GRACE: u8 = 2;
const RENEW: u8 = 6;
/// How many ticks a thief may stay: one renewal interval, two graces and three of the owner's pauses.
const BOUND: u8 = RENEW + 2 * GRACE + 3;
const LAST_GENERATION: u32 = 2;
/// Guards against a search that holds only because nothing happens in it.
pub(super) const GOAL: &str = "some history reaches the last generation, or catches its thief";

/// Where a tab's request is.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum Trip {
    Sent(Jar),
    /// With the moment of its arrival.
    Handled(Outcome, Millis),
    Answered(Cookies),
}

impl Trip {
    fn stage(&self) -> u8 {
        match self {
            Self::Sent(_) => 0,
            Self::Handled(..) => 1,
            Self::Answered(_) => 2,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Tab {
    trip: Trip,
    has_waited: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct State {
    store: Store,
    jar: Jar,
    /// The cookies on disk, which are what survives if the browser is killed.
    disk: Jar,
    tabs: Vec<Tab>,
    /// Whether a kill has lost a cookie, or the reply to a replacement is lost or overtaken.
    is_excused: bool,
    /// Whether the owner and the thief have used their one replacement.
    has_replaced: [bool; 2],
    thief: Option<Jar>,
    /// The generation of the key that he copied.
    copied: u32,
    /// Ticks since the copy, the last restore or the last replacement.
    ticks: u8,
    has_owner_asked: bool,
    raised_alarm: bool,
    is_logged_out: bool,
    is_thief_in_too_long: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Move {
    Tick,
    Send,
    /// The request arrives, or its handler returns, or its reply arrives.
    Advance(usize),
    /// The request arrives, and replaces the session.
    Replace(usize),
    Lose(usize),
    Flush,
    Restart,
    Kill,
    Copy,
    Steal(Shown, Loot),
    StealAndReplace,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Shown {
    Id,
    Key,
    Both,
}

/// What a thief does with the cookies of a reply.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Loot {
    Taken,
    Left,
}

pub(super) struct Search {
    world: World,
    settings: Arc<Settings>,
}

impl Search {
    pub(super) fn new(world: World) -> Self {
        let ticks = |count: u8| Duration::from_millis(TICK * u64::from(count));
        // A thief is always sought with renewal on. Otherwise it is on only where it is the subject.
        let renews = world.credential == Credential::Id || world.company == Company::Thief;
        let config = Config::new()
            .grace(ticks(GRACE))
            .renew_every(ticks(if renews { RENEW } else { 0 }))
            .idle_timeout(Duration::MAX)
            .absolute_timeout(Duration::MAX);
        Self {
            world,
            settings: Arc::new(Settings::new(config).unwrap()),
        }
    }

    fn engine<'a>(&self, state: &'a mut State, jar: &Jar, arrived: Millis) -> Engine<'a> {
        let mut engine = Engine::new(&mut state.store, &self.settings, jar, arrived, NOW);
        engine.random.nonce = UNUSED_NONCE;
        engine
    }

    fn open(&self, state: &mut State, jar: &Jar) -> Outcome {
        let mut engine = self.engine(state, jar, NOW);
        engine.run(Intent::Open(Activity::Ignored));
        let Engine {
            outcome,
            raised_alarm,
            has_created,
            ..
        } = engine;
        state.raised_alarm |= raised_alarm;
        state.ticks *= u8::from(!has_created);
        outcome
    }

    fn replace(&self, state: &mut State, jar: &Jar, party: usize) -> Outcome {
        let outcome = self.open(state, jar);
        state.has_replaced[party] = true;
        state.ticks *= u8::from(outcome.held.is_none());
        let mut engine = self.engine(state, jar, NOW);
        engine.outcome = outcome;
        engine.replace(Replace::Regenerate, 2 + party as u8);
        engine.outcome
    }

    fn answer(&self, state: &mut State, outcome: Outcome, arrived: Millis) -> Cookies {
        let mut engine = self.engine(state, &Jar::default(), arrived);
        engine.outcome = outcome;
        engine.reply(Renew::IfDue);
        engine.outcome.cookies
    }

    fn advance(&self, state: &mut State, index: usize) {
        let trip = match state.tabs[index].trip.clone() {
            Trip::Sent(jar) => {
                let outcome = self.open(state, &jar);
                state.is_logged_out |=
                    outcome.held.is_none() && !state.is_excused && state.thief.is_none();
                Trip::Handled(outcome, NOW)
            }
            Trip::Handled(outcome, arrived) => Trip::Answered(self.answer(state, outcome, arrived)),
            Trip::Answered(cookies) => {
                state.jar = state.jar.after(&cookies);
                state.tabs.remove(index);
                state.has_owner_asked = self.world.company == Company::Thief;
                return;
            }
        };
        state.tabs[index].trip = trip;
    }

    fn steal(&self, state: &mut State, outcome: Outcome, loot: Loot) {
        let is_outrun =
            (state.jar.key.as_ref()).is_some_and(|key| key.serial().generation >= state.copied + 2);
        state.is_thief_in_too_long |= outcome.held.is_some() && (state.ticks > BOUND || is_outrun);
        let cookies = self.answer(state, outcome, NOW);
        if let (Some(jar), Loot::Taken) = (&mut state.thief, loot) {
            *jar = jar.after(&cookies);
        }
    }

    fn tick(&self, state: &mut State) {
        state
            .store
            .values_mut()
            .for_each(|record| ageing::age(record, TICK, &self.settings));
        for tab in &mut state.tabs {
            tab.has_waited = true;
            if let Trip::Handled(_, arrived) = &mut tab.trip {
                *arrived -= TICK;
            }
        }
        state.disk = state.jar.clone();
        state.has_owner_asked = false;
        state.ticks = (state.ticks + u8::from(state.thief.is_some())).min(BOUND + 1);
    }

    fn restart(&self, state: &mut State, jar: Jar) {
        let forget_id = |jar: Jar| Jar {
            id: jar.id.filter(|_| self.world.credential != Credential::Key),
            ..jar
        };
        let jar = forget_id(jar);
        state.is_excused |= jar != forget_id(state.jar.clone());
        state.jar = jar.clone();
        state.disk = jar;
    }
}

impl State {
    /// Renames the nonces in order of appearance, so that states which differ only in their nonces compare equal.
    fn rename_nonces(&mut self) {
        let mut names = Names::default();
        self.store
            .values_mut()
            .for_each(|record| names.record(record));
        [&mut self.jar, &mut self.disk]
            .into_iter()
            .chain(&mut self.thief)
            .for_each(|jar| names.jar(jar));
        // Which tab is which makes no difference either.
        self.tabs
            .sort_by_key(|tab| (tab.trip.stage(), tab.has_waited));
        for tab in &mut self.tabs {
            match &mut tab.trip {
                Trip::Sent(jar) => names.jar(jar),
                Trip::Handled(Outcome { held, cookies }, _) => {
                    held.iter_mut()
                        .flat_map(|held| &mut held.id)
                        .for_each(|id| names.id(id));
                    names.cookies(cookies);
                }
                Trip::Answered(cookies) => names.cookies(cookies),
            }
        }
    }

    fn generation(&self) -> u32 {
        self.store
            .values()
            .filter_map(ageing::line)
            .map(|line| line.current)
            .max()
            .unwrap_or(0)
    }
}

impl Model for Search {
    type State = State;
    type Action = Move;

    fn init_states(&self) -> Vec<State> {
        let mut state = State::default();
        let remember = if self.world.credential == Credential::Key {
            Remember::Yes
        } else {
            Remember::AsIs
        };
        let mut engine = self.engine(&mut state, &Jar::default(), NOW);
        engine.run(engine::log_in(remember, NOW));
        let cookies = engine.outcome.cookies;
        state.jar = state.jar.after(&cookies);
        state.disk = state.jar.clone();
        vec![state]
    }

    fn actions(&self, state: &State, moves: &mut Vec<Move>) {
        let World {
            credential,
            company,
            ..
        } = self.world;
        let is_alone = company == Company::Alone;
        if state.raised_alarm {
            return;
        }
        let may_wait = |tab: &Tab| is_alone && !tab.has_waited;
        if state.tabs.iter().all(may_wait) && (is_alone || state.has_owner_asked) {
            moves.push(Move::Tick);
        }
        // With a thief, one tab is enough: he can send any request that a second tab could.
        if state.tabs.len() < if is_alone { 2 } else { 1 } {
            moves.push(Move::Send);
        }
        for (index, tab) in state.tabs.iter().enumerate() {
            moves.push(Move::Advance(index));
            moves.extend(is_alone.then_some(Move::Lose(index)));
            let may_replace = credential == Credential::ReplacedId && !state.has_replaced[0];
            moves.extend(
                (may_replace && matches!(tab.trip, Trip::Sent(_))).then_some(Move::Replace(index)),
            );
        }
        // The browser closes only with no request under way. `Move::Lose` already covers those that it would cut
        // off.
        if state.tabs.is_empty() {
            moves.extend((credential == Credential::Key).then_some(Move::Restart));
            moves.extend(is_alone.then_some(Move::Kill));
        }
        moves.extend(is_alone.then_some(Move::Flush));
        match (&state.thief, credential) {
            (None, _) => moves.extend((!is_alone).then_some(Move::Copy)),
            (Some(_), Credential::Key) => {
                for shown in [Shown::Id, Shown::Key, Shown::Both] {
                    moves.extend([Loot::Taken, Loot::Left].map(|loot| Move::Steal(shown, loot)));
                }
            }
            (Some(_), _) => {
                moves.extend([Loot::Taken, Loot::Left].map(|loot| Move::Steal(Shown::Id, loot)));
                let may_replace = credential == Credential::ReplacedId && !state.has_replaced[1];
                moves.extend(may_replace.then_some(Move::StealAndReplace));
            }
        }
    }

    fn next_state(&self, last: &State, action: Move) -> Option<State> {
        let mut next = last.clone();
        let state = &mut next;
        match action {
            Move::Tick => self.tick(state),
            Move::Send => state.tabs.push(Tab {
                trip: Trip::Sent(last.jar.clone()),
                has_waited: false,
            }),
            Move::Advance(index) => self.advance(state, index),
            Move::Replace(index) => {
                let Trip::Sent(jar) = &last.tabs[index].trip else {
                    return None;
                };
                // Its deadline is fixed, so its reply and another tab's request share one grace.
                state.tabs[index] = Tab {
                    trip: Trip::Handled(self.replace(state, jar, 0), NOW),
                    has_waited: true,
                };
            }
            Move::Lose(index) => {
                let is_new =
                    |cookies: &Cookies| cookies.id != Outgoing::Nothing && last.has_replaced[0];
                state.is_excused |= match &state.tabs.remove(index).trip {
                    Trip::Sent(_) => false,
                    Trip::Handled(Outcome { cookies, .. }, _) | Trip::Answered(cookies) => {
                        is_new(cookies)
                    }
                };
            }
            Move::Flush => state.disk = last.jar.clone(),
            Move::Restart => self.restart(state, last.jar.clone()),
            Move::Kill => self.restart(state, last.disk.clone()),
            Move::Copy => {
                state.thief = Some(last.jar.clone());
                state.copied = last
                    .jar
                    .key
                    .as_ref()
                    .map_or(0, |key| key.serial().generation);
            }
            Move::Steal(shown, loot) => {
                let mut jar = last.thief.clone()?;
                jar.id.take_if(|_| shown == Shown::Key);
                jar.key.take_if(|_| shown == Shown::Id);
                let outcome = self.open(state, &jar);
                self.steal(state, outcome, loot);
            }
            Move::StealAndReplace => {
                let outcome = self.replace(state, last.thief.as_ref()?, 1);
                self.steal(state, outcome, Loot::Taken);
            }
        }
        if self.world.company == Company::Thief {
            state.disk = Jar::default();
        }
        if self.world.credential == Credential::Key {
            ageing::tidy(&mut state.store, &self.settings);
        }
        state.rename_nonces();
        Some(next)
    }

    fn within_boundary(&self, state: &State) -> bool {
        let starts = state
            .store
            .values()
            .filter_map(Record::as_key)
            .map(|key| key.next_number)
            .max();
        state.generation() <= LAST_GENERATION && starts.unwrap_or(0) <= LAST_GENERATION
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("nobody honest is accused", |_, state: &State| {
                !state.raised_alarm || state.thief.is_some()
            }),
            Property::always(
                "nobody is logged out without an excuse",
                |_, state: &State| !state.is_logged_out,
            ),
            Property::always("the thief is out within the bounds", |_, state: &State| {
                !state.is_thief_in_too_long
            }),
            Property::sometimes(GOAL, |search: &Self, state: &State| match search.world {
                World {
                    company: Company::Thief,
                    ..
                } => state.raised_alarm,
                World {
                    credential: Credential::ReplacedId,
                    ..
                } => state.has_replaced[0],
                _ => state.generation() == LAST_GENERATION,
            }),
        ]
    }
}
