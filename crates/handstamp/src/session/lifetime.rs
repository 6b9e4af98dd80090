//! How long one session and its cookie last.

use std::time::Duration;

use handstamp_core::{
    record::{lifespan::OwnLimits, login_data::LoginData},
    time::{LONGEST, Millis, millis},
};

use super::SessionMut;
use crate::Error;

fn span(limit: Duration) -> Millis {
    millis(limit.min(LONGEST)).max(1)
}

impl SessionMut {
    /// Gives this session an idle limit of its own, shorter or longer than the configured one.
    ///
    /// A new limit [replaces](Self::replace) the session, so set it with the login where you can. It
    /// stays through renewals, replacements and restores. A later login keeps it only if it is shorter than the configured
    /// one, and the session was not another user's.
    pub fn set_idle_timeout(&mut self, limit: Duration) -> Result<(), Error> {
        self.limit(OwnLimits {
            idle: Some(span(limit)),
            absolute: None,
        })
    }

    /// Like [`set_idle_timeout`](Self::set_idle_timeout), but for the absolute limit. That is counted from
    /// the login, or from now if the session has no user.
    pub fn set_absolute_timeout(&mut self, limit: Duration) -> Result<(), Error> {
        self.limit(OwnLimits {
            idle: None,
            absolute: Some(span(limit)),
        })
    }

    fn limit(&mut self, wanted: OwnLimits) -> Result<(), Error> {
        self.follow_own_ending();
        let stored = self
            .record()
            .map(|record| record.limits)
            .unwrap_or_default();
        let change = self.change();
        change.limits = wanted.or(change.limits);
        if wanted.or(stored) == stored && !change.resets_limits {
            Ok(())
        } else {
            self.replace()
        }
    }

    /// Drops this session's own timeouts, so that the configured ones apply. That replaces the session if it had any.
    pub fn reset_timeouts(&mut self) -> Result<(), Error> {
        let change = self.change();
        (change.limits, change.resets_limits) = (OwnLimits::default(), true);
        match self.record() {
            Some(record) if record.limits != OwnLimits::default() => self.replace(),
            _ => Ok(()),
        }
    }

    /// With `true`, the session's cookie lasts until its absolute limit, so the session and its data survive a restart of
    /// the browser. Give it longer timeouts too. A change replaces the session, and a later login turns it off again.
    pub fn set_lasting_cookie(&mut self, is_lasting: bool) -> Result<(), Error> {
        self.change().is_lasting = Some(is_lasting);
        let login = self.data.login().unwrap_or_default();
        if login.is_lasting == is_lasting {
            return Ok(());
        }
        self.edit().set_login(&LoginData {
            is_lasting,
            ..login
        });
        self.replace()
    }
}
