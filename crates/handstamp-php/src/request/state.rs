//! One request's state, and what a failure or a fork does to it.

use std::rc::Rc;

use handstamp::{
    CsrfStatus,
    door::{Exit, app_id::routine::Routine},
};
use handstamp_core::time::Millis;
use http::{HeaderValue, Response, StatusCode, header};

use super::{calls::Maker, host::Session, incoming::Incoming, output::Output, upload::Upload};
use crate::{
    effects::{E_WARNING, Effect, Effects},
    facts,
    failure::Failure,
    log,
    settings::Setup,
    worker::{self, Worker},
};

/// What PHP is doing, which decides how a failure is answered.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Stage {
    Starting,
    /// Another session function, which a script has called.
    Handling,
    /// Writing or closing, which PHP also does after the script.
    Saving,
    /// One of our functions.
    Asking,
    Replying,
}

#[derive(Default, PartialEq)]
enum Standing {
    #[default]
    Good,
    /// Nothing more is read or saved.
    Refused,
    /// This process is a copy of the one that serves the request, and has no share in its sessions.
    Forked,
}

/// One named session of a request.
pub(super) struct NamedSession {
    pub(super) session: Session,
    /// What the CSRF check made of the request, and under which settings.
    pub(super) checked: (CsrfStatus, Rc<Setup>),
    pub(super) has_regenerated: bool,
}

impl NamedSession {
    pub(super) fn setup(&self) -> &Rc<Setup> {
        &self.session.host().0
    }

    pub(super) fn is_open(&self) -> bool {
        self.session.state().is_open
    }
}

/// A request's only session, while it is on the short way.
pub(super) struct Short {
    pub(super) routine: Routine,
    pub(super) setup: Rc<Setup>,
    /// Whether a page or a redirect may be given anything.
    pub(super) may_get_additions: bool,
}

#[derive(Default)]
pub(crate) struct Request {
    worker: Option<Rc<Worker>>,
    forks: u64,
    standing: Standing,
    pub(crate) effects: Effects,
    pub(super) short: Option<Short>,
    /// When it arrived, from leaving the short way until the door has been told.
    pub(super) arrived: Option<Millis>,
    pub(super) incoming: Option<Incoming>,
    /// The labels of the stores that did not know the cookie which came, and so use one of their own.
    pub(super) stores_apart: Vec<String>,
    /// What PHP last passed to `open`.
    pub(super) save_path: Option<Rc<str>>,
    /// The same in any request, since it seldom changes.
    last_save_path: Option<Rc<str>>,
    /// One for each session name and store.
    pub(super) sessions: Vec<NamedSession>,
    pub(super) current: usize,
    /// What is left of a session whose check has refused the request.
    pub(super) refused: Option<Exit>,
    pub(super) upload: Option<Upload>,
    /// The session IDs that were made in this request.
    pub(super) made: Vec<(String, Maker)>,
    pub(super) output: Output,
}

impl Request {
    pub(super) fn named(&mut self) -> Option<&mut NamedSession> {
        self.sessions.get_mut(self.current)
    }

    pub(super) fn session(&mut self) -> Option<&mut Session> {
        Some(&mut self.named()?.session)
    }

    pub(crate) fn worker(&mut self) -> Result<Rc<Worker>, Failure> {
        match &self.worker {
            Some(worker) => Ok(worker.clone()),
            None => Ok(self.worker.insert(Rc::new(Worker::new()?)).clone()),
        }
    }

    pub(crate) fn stop(&self) {
        self.worker.iter().for_each(|worker| worker.stop());
    }

    pub(crate) fn note_save_path(&mut self, path: &str) {
        if self.last_save_path.as_deref() != Some(path) {
            self.last_save_path = Some(path.into());
        }
        self.save_path = self.last_save_path.clone();
    }

    /// Whether the request has had anything to do with sessions.
    pub(crate) fn has_begun(&self) -> bool {
        self.incoming.is_some() || self.short.is_some()
    }

    pub(super) fn is_refused(&self) -> bool {
        self.standing == Standing::Refused
    }

    /// In a new process, the parent's connections, locks and reply stay the parent's.
    pub(crate) fn notice_fork(&mut self) {
        let forks = facts::forks();
        if std::mem::replace(&mut self.forks, forks) == forks {
            return;
        }
        let has_begun = self.has_begun();
        std::mem::forget((
            self.worker.take(),
            self.short.take(),
            std::mem::take(&mut self.sessions),
            self.upload.take(),
            self.refused.take(),
        ));
        if facts::is_web() && has_begun {
            self.incoming.get_or_insert_with(Incoming::read);
            self.standing = Standing::Forked;
            std::mem::forget(std::mem::replace(&mut self.output, Output::Muted));
        }
    }

    /// Whether a call at this stage is still to be answered.
    pub(crate) fn goes_on(&mut self, stage: Stage) -> bool {
        match (&self.standing, stage) {
            (Standing::Good, _) | (Standing::Refused, Stage::Replying) => return true,
            (Standing::Refused, Stage::Saving) | (Standing::Forked, Stage::Replying) => {}
            (Standing::Refused, _) => self.effects.add(Effect::Stop),
            (Standing::Forked, Stage::Asking) => {
                (self.effects).text(
                    Effect::ThrowError,
                    "A forked child cannot use its parent's session",
                );
            }
            (Standing::Forked, _) => self
                .effects
                .log("a forked child cannot use its parent's session"),
        }
        false
    }

    /// Holds the reply back, unless it is too late for that.
    pub(super) fn hold_output(&mut self) {
        let status = facts::status();
        if status.is_web && !status.headers_sent && matches!(self.output, Output::NotHeld) {
            self.output = Output::Held(Vec::new());
            self.effects.add(Effect::HoldOutput);
        }
    }

    /// Ends the script and replaces its reply, as far as it is not too late for each.
    pub(crate) fn fail(&mut self, failure: Failure, stage: Stage) {
        if matches!(failure, Failure::Session(handstamp::Error::Store(_))) {
            worker::HAS_FAILED.store(true, std::sync::atomic::Ordering::Relaxed);
        }
        let request = &self.incoming.get_or_insert_with(Incoming::read).parts;
        let (message, reply) = match failure {
            Failure::Misuse(message) => return self.effects.text(Effect::ThrowError, message),
            Failure::Argument(message) => {
                return self.effects.text(Effect::ThrowValueError, message);
            }
            Failure::Session(error) => {
                if let Some(named) = self.sessions.get(self.current) {
                    named.session.admitted().count_failure(&error);
                }
                (error.to_string(), error.reply_to(request))
            }
            Failure::Setting(message) => {
                self.effects.log(&message);
                (message, internal_error())
            }
        };
        let status = facts::status();
        if status.is_uploading {
            // The upload goes on without its progress, and the script's own start meets the failure.
            self.upload = None;
            return;
        }
        if !status.is_web {
            return self.warn_script(message, stage);
        }
        self.standing = Standing::Refused;
        self.hold_output();
        if self.output.is_held() {
            self.output = Output::Replaced(Box::new(reply));
        }
        match stage {
            _ if self.output.is_replaced() => {}
            Stage::Replying => self.effects.log(&message),
            _ => self.effects.raise(E_WARNING, message),
        }
        if !matches!(stage, Stage::Replying | Stage::Saving) {
            self.effects.add(Effect::Stop);
        }
    }

    /// Sends this reply, and keeps the script from running.
    pub(super) fn answer_in_place_of_script(&mut self, reply: Response<String>) {
        self.standing = Standing::Refused;
        self.hold_output();
        self.output = Output::Replaced(Box::new(reply));
        self.effects.add(Effect::Stop);
    }

    /// A command-line script has no reply to replace, and may be a worker with more to do.
    fn warn_script(&mut self, message: String, stage: Stage) {
        self.effects.add(Effect::FailExit);
        match stage {
            Stage::Asking => self.effects.text(Effect::ThrowError, message),
            Stage::Starting => {
                self.sessions.clear();
                self.effects.add(Effect::FailStart);
                self.effects.raise(E_WARNING, message);
            }
            _ => self.effects.raise(E_WARNING, message),
        }
    }

    /// What C is to do now, with the lines for PHP's log.
    pub(crate) fn take_effects(&mut self) -> Effects {
        if let Some(logged) = log::take() {
            (facts::lossy(&logged).lines()).for_each(|line| self.effects.log(line.trim()));
        }
        std::mem::take(&mut self.effects)
    }

    /// Makes it ready for the next request.
    pub(crate) fn reset(&mut self) {
        *self = Self {
            worker: self.worker.take(),
            forks: self.forks,
            last_save_path: self.last_save_path.take(),
            effects: std::mem::take(&mut self.effects),
            ..Self::default()
        };
    }
}

fn internal_error() -> Response<String> {
    let mut reply = Response::new("the session could not be used; see the server's log".to_owned());
    *reply.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
    (reply.headers_mut()).insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain"));
    reply
}
