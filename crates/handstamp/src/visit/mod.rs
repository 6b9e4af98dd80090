//! One request's dealings with its session, from arrival to reply.

mod auth_hash;
mod binding;
mod causes;
mod commit;
mod csrf;
mod headers;
mod late;
mod lock;
mod manual;
mod open;
#[cfg(feature = "device-binding")]
mod refresh;
mod reply;

use std::{fmt, sync::Arc};

use bytes::Bytes;
pub(crate) use commit::Draft;
use handstamp_core::{
    cookie::Widening,
    credential::{Secret, Seed},
    plan::{Caller, Cookies, Entry, Held, Intent, Phase, Refusal, Renew},
    record::{Record, SessionRecord, data::Changes},
    request::Request,
    rules::csrf::{Outcome, check, redirect::Choices},
    settings::Settings,
    time::{Millis, Moment},
};

use parking_lot::{Mutex, MutexGuard};

use crate::{Absence, CsrfStatus, Error, Flash, Handle, Manager, manager::Run, random};

/// One request's way to its session. An adapter for another framework gets it from the module `door`.
///
/// An adapter can also make it itself. It then neither reads forms nor rewrites pages, and must make each of these calls:
///
/// 1. [`Manager::visit`] when the request arrives, then [`check_csrf`](Self::check_csrf);
/// 2. [`session`](Self::session) or [`session_mut`](Self::session_mut) for the handler;
/// 3. [`save`](Self::save), then [`finish`](Self::finish) with the reply's headers, even if it failed.
///
/// With device binding, call `answer_binding` before step 1's check, and send its reply if it has one.
///
/// Nothing is read or allocated for a session until it is asked for.
#[derive(Clone)]
pub struct Visit(
    pub(crate) Arc<Inner>,
    #[allow(dead_code, reason = "it acts when it is dropped")]
    pub(crate)  Option<Arc<manual::Abandon>>,
);

pub(crate) struct Inner {
    pub(crate) manager: Manager,
    pub(crate) request: Request,
    arrived: Millis,
    /// How far its headers decide the CSRF check.
    pub(crate) check: Outcome,
    /// Held while the session is opened or saved, but not while waiting for its lock.
    turn: tokio::sync::Mutex<()>,
    /// Wakes the next of the request's own tasks that wants to change the session.
    pub(crate) writer_freed: tokio::sync::Notify,
    state: Mutex<State>,
    /// The manager that its handler is given.
    handlers_manager: std::sync::OnceLock<Manager>,
}

/// The session that a request has, as it was last read or written.
pub(crate) struct Open {
    pub(crate) held: Held,
    revision: u64,
    pub(crate) record: Box<SessionRecord>,
    pub(crate) data: Bytes,
}

impl Open {
    pub(crate) fn entry(&self) -> Entry {
        Entry {
            revision: self.revision,
            record: Ok(Record::Session(self.record.clone())),
            data: self.data.clone(),
        }
    }
}

/// A request's session, or why it has none.
#[derive(Clone)]
pub(crate) enum Presence {
    Session(Arc<Open>),
    Absent(Option<Absence>),
}

impl Presence {
    pub(crate) fn of(held: Held, entry: Option<Entry>) -> Self {
        match entry {
            Some(Entry {
                revision,
                record: Ok(Record::Session(record)),
                data,
            }) => Self::Session(Arc::new(Open {
                held,
                revision,
                record,
                data,
            })),
            _ => Self::Absent(Some(Absence::Unknown)),
        }
    }

    pub(crate) fn open(&self) -> Option<&Arc<Open>> {
        match self {
            Self::Session(open) => Some(open),
            Self::Absent(_) => None,
        }
    }

    pub(crate) fn handle(&self) -> Option<Handle> {
        self.open().map(|open| open.held.handle)
    }
}

/// Who has the request's right to change its session.
#[derive(Default)]
pub(crate) enum Writer {
    #[default]
    Nobody,
    /// A `SessionMut` is alive.
    Handler,
    /// It has been dropped, and left these changes to be saved with the reply.
    Reply(Box<Draft>),
}

#[derive(Default)]
pub(crate) struct State {
    /// `None` until the session has been asked for.
    pub(crate) presence: Option<Presence>,
    pub(crate) writer: Writer,
    /// The changes that the live `SessionMut` took over from an earlier one.
    pub(crate) taken_over: Option<Box<Draft>>,
    /// Why data that it has seen, and then discarded, was not stored.
    saw_unsaved: Option<Box<Error>>,
    /// A session that a refresh found ended.
    lost: Option<Handle>,
    /// A session that it has ended itself, beside a live `SessionMut`.
    pub(crate) ended: Option<Handle>,
    /// Whether its adapter has dropped it, so that no reply will save anything.
    is_abandoned: bool,
    /// The first auth hash that this user's login has been shown, which is still to be stored.
    first_digest: Option<Box<(String, handstamp_core::record::login_data::Digest)>>,
    /// The flash messages that were taken beside the live `SessionMut`, which is to remove them.
    pub(crate) shown_flashes: Vec<Flash>,
    /// The session that this request is going to start, so that tokens can be made for it.
    pub(crate) next: Option<Box<Seed>>,
    pub(crate) cookies: Cookies,
    /// The session whose ID the late cookie carries, which the request may start after its reply has left.
    pub(crate) late: Option<Box<Seed>>,
    /// When the ID's cookie is to end, if not as its options say.
    pub(crate) id_cookie_ends: Option<Millis>,
    /// Which of its seals it may use.
    #[cfg(feature = "_proxy")]
    pub(crate) grant: Option<Box<handstamp_core::seal::Grant>>,
    /// Where else the ID's cookie is to go.
    pub(crate) id_cookie_widening: Option<Box<Widening>>,
    /// The causes that it has been counted for.
    counted: u64,
    /// What its commits have stored.
    pub(crate) stored: Changes,
    pub(crate) passive: bool,
    pub(crate) renew: Renew,
    /// Whether the reply holds a token or an ID.
    pub(crate) secret_in_body: bool,
    pub(crate) id_in_urls: bool,
    pub(crate) phase: Phase,
    pub(crate) csrf: Option<CsrfStatus>,
    /// The ID in the request's form.
    pub(crate) id_field: Option<String>,
    /// Where its client may have named the target of a redirect.
    pub(crate) choices: Option<Box<Choices>>,
    /// Whether it has replaced its session, as a login does.
    has_replaced: bool,
    pub(crate) variables: Vec<(String, String)>,
    /// Whether it has begun a login that its reply offers to bind to the device.
    offers_binding: bool,
    /// Where that key is to be registered, if the settings name no path.
    pub(crate) binding_path: Option<String>,
    /// Why its reply redirects to the same URL, for a proof of the device.
    retry: Option<Box<Refusal>>,
}

impl State {
    pub(crate) fn open(&self) -> Option<&Arc<Open>> {
        self.presence.as_ref()?.open()
    }
}

impl Manager {
    pub(crate) fn visit_of(&self, request: Request) -> Visit {
        self.visit_since(request, self.arrive())
    }

    /// Notes that a request arrives, and says when.
    pub(crate) fn arrive(&self) -> Millis {
        self.end_silence();
        let arrived = self.now();
        self.note_request(arrived);
        arrived
    }

    pub(crate) fn visit_since(&self, request: Request, arrived: Millis) -> Visit {
        Visit(
            Arc::new(Inner {
                manager: self.clone(),
                check: check(&self.settings, &request),
                request,
                arrived,
                turn: Default::default(),
                writer_freed: Default::default(),
                state: Mutex::default(),
                handlers_manager: Default::default(),
            }),
            None,
        )
    }
}

impl Visit {
    /// Keeps this request from counting as activity, and from using a remember-me key. Call it
    /// before asking for the session.
    pub fn passive(&self) {
        self.state().passive = true;
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock()
    }

    pub(crate) fn manager(&self) -> &Manager {
        &self.0.manager
    }

    pub(crate) fn handlers_manager(&self) -> &Manager {
        self.0.handlers_manager.get_or_init(|| Manager {
            request: Some(Arc::downgrade(&self.0)),
            ..self.manager().clone()
        })
    }

    pub(crate) fn settings(&self) -> &Arc<Settings> {
        &self.0.manager.settings
    }

    /// The time for the rules. It must not be asked for while the state is held.
    pub(crate) fn at(&self) -> Moment<'_> {
        self.at_in(&self.state())
    }

    /// Each use of the session by a connection that has outlived its reply is an arrival of its own.
    fn at_in(&self, state: &State) -> Moment<'_> {
        let now = self.manager().at();
        if state.phase == Phase::Replied && state.presence.is_some() {
            return now;
        }
        Moment {
            arrived: self.0.arrived,
            ..now
        }
    }

    pub(crate) fn path(&self) -> &str {
        self.0.request.uri.path()
    }

    #[cfg(feature = "_extractors")]
    pub(crate) fn method(&self) -> &http::Method {
        &self.0.request.method
    }

    pub(crate) fn presence(&self) -> Option<Presence> {
        self.state().presence.clone()
    }

    /// The same, where a session that has not been asked for counts as none.
    pub(crate) fn presence_or_new(&self) -> Presence {
        self.presence().unwrap_or(Presence::Absent(None))
    }

    pub(crate) fn keep(&self, presence: Presence) -> Presence {
        self.state().presence.insert(presence).clone()
    }

    /// The seed of the next session that this request starts.
    pub(crate) fn new_seed(&self, state: &State) -> Result<Box<Seed>, Error> {
        if let Some(seed) = &state.late {
            return Ok(seed.clone());
        }
        let earlier = state.open().map(|open| &open.record.secret);
        let is_browser_login =
            earlier.map_or(self.0.request.is_from_browser(), Secret::is_browser_login);
        Ok(Box::new(random::seed(
            self.settings().label_after(earlier),
            is_browser_login,
        )?))
    }

    /// Makes a seed that of a login, for which this request alone decides whether it is a browser's.
    pub(crate) fn prefix_for_login(&self, seed: &mut Seed) {
        seed.secret =
            (seed.secret.clone()).with_prefix(seed.secret.app(), self.0.request.is_from_browser());
    }

    /// What the rules are told of this request.
    pub(crate) fn caller(&self) -> Caller {
        let state = self.state();
        Caller {
            is_passive: state.passive,
            phase: state.phase,
            promised: state.late.as_ref().map(|seed| seed.first_id().handle()),
            outgoing_key: state.cookies.key.clone(),
            ..Caller::new(self.settings(), &self.0.request, state.id_field.as_deref())
        }
    }

    /// Begins a run for this request.
    pub(crate) fn run(&self) -> Run {
        let mut run = self.manager().run(self.caller(), self.at().arrived);
        run.target = Some(self.0.request.uri.clone());
        run
    }

    /// Carries out an intent, and takes over what it did to the session and the cookies, even if it
    /// then failed. Returns how many live sessions it ended.
    pub(crate) async fn carry_out(&self, run: Run, intent: Intent) -> Result<u64, Error> {
        // Boxed, or its large state would be part of every caller's.
        let (outcome, result) = Box::pin(run.carry_out(intent)).await;
        for cause in outcome.logged {
            self.count(cause, false);
        }
        outcome
            .notices
            .into_iter()
            .for_each(|notice| self.tell(notice));
        let mut state = self.state();
        match outcome.session {
            Some(Ok(held)) => state.presence = Some(Presence::of(held, outcome.entry)),
            Some(Err(why)) => state.presence = Some(Presence::Absent(why)),
            None => {}
        }
        if matches!(result, Err(Error::ProofNeeded)) {
            state.retry = outcome.refusal.map(Box::new);
        }
        state.offers_binding |= outcome.offers_binding;
        #[cfg(feature = "_proxy")]
        if outcome.grant.is_some() {
            state.grant = outcome.grant;
        }
        if let Some(id) = outcome.id {
            state.cookies.id = id;
        }
        if let Some(key) = outcome.key {
            state.cookies.key = key;
        }
        result.map(|()| outcome.ended_sessions)
    }

    /// As `carry_out`, and returns the session that the request then has.
    pub(crate) async fn resolve(&self, run: Run, intent: Intent) -> Result<Presence, Error> {
        self.carry_out(run, intent).await?;
        Ok(self.presence_or_new())
    }
}

impl fmt::Debug for Visit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Visit").finish_non_exhaustive()
    }
}
