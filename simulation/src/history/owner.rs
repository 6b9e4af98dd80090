//! What the people at an honest browser are entitled to, judged only by what they did and saw.

use std::collections::BTreeMap;

use super::{
    script::{GRACE, Key, Op},
    site::Reply,
};

/// The documented cases in which a user may find herself logged out. None excuses an alarm.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Excuse {
    /// A kill lost a cookie.
    Killed,
    /// The reply to a change that the app asked for never arrived. Its deadline is fixed.
    ChangeUnanswered,
    /// That reply arrived, and then another cookie that the server could no longer hold back.
    ChangeOvertaken,
    /// She has no key, and paused for the idle limit.
    Idle,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Expected {
    Nobody,
    User(&'static str),
    /// Until her next login.
    Excused,
}

/// What a request was entitled to when it was sent.
pub(super) struct Entitlement {
    op: Op,
    sent: u64,
    /// Goes up whenever the expected user changes.
    era: u32,
    /// Goes up then too, and whenever else the session's data may be lost.
    data_era: u32,
    writes: usize,
    overlaps_change: bool,
}

pub(super) struct Owner {
    idle: u64,
    expected: Expected,
    is_remembered: bool,
    era: u32,
    data_era: u32,
    /// The writes that were answered 200 in this data era.
    writes: Vec<String>,
    active: u64,
    /// Requests for a change of credentials that are under way.
    pub(super) changes: u32,
    /// When the last change's reply left the server, and when it arrived.
    last_change: (u64, u64),
    /// Whether a renewal that the app asked for may yet come with any reply.
    awaits_renewal: bool,
    pub(super) checked: u64,
    pub(super) excuses: BTreeMap<Excuse, u64>,
}

impl Owner {
    pub(super) fn new(idle: u64) -> Self {
        Self {
            idle,
            expected: Expected::Nobody,
            is_remembered: false,
            era: 0,
            data_era: 0,
            writes: Vec::new(),
            active: 0,
            changes: 0,
            last_change: (0, 0),
            awaits_renewal: false,
            checked: 0,
            excuses: BTreeMap::new(),
        }
    }

    fn forget_data(&mut self) {
        self.data_era += 1;
        self.writes.clear();
    }

    fn expect(&mut self, expected: Expected) {
        self.expected = expected;
        self.era += 1;
        self.forget_data();
    }

    pub(super) fn excuse(&mut self, excuse: Excuse) {
        if self.expected != Expected::Excused {
            *self.excuses.entry(excuse).or_default() += 1;
        }
        self.expect(Expected::Excused);
    }

    /// The browser has started anew, without its session cookie.
    pub(super) fn lose_session_cookie(&mut self) {
        self.forget_data();
        if !self.is_remembered && self.expected != Expected::Excused {
            self.expect(Expected::Nobody);
        }
    }

    pub(super) fn send(&mut self, op: Op, now: u64) -> Entitlement {
        self.changes += u32::from(op.is_asked());
        self.awaits_renewal |= op == Op::Renew;
        Entitlement {
            op,
            sent: now,
            era: self.era,
            data_era: self.data_era,
            writes: self.writes.len(),
            overlaps_change: self.changes > u32::from(op.is_asked()),
        }
    }

    /// Notes a possible idle expiry. It can come a thirtieth of the limit early, since activity is saved only that
    /// often.
    pub(super) fn note_time(&mut self, now: u64) {
        if now >= self.active + self.idle - self.idle / 30 - 1000 {
            if self.is_remembered {
                self.forget_data();
            } else {
                self.excuse(Excuse::Idle);
            }
        }
    }

    /// Judges what the server made of a request that arrived then.
    pub(super) fn judge(
        &mut self,
        entitlement: &Entitlement,
        arrived: u64,
        reply: &Reply,
    ) -> Result<(), String> {
        if let Some(found) = &reply.found {
            let user = found.user.as_deref().unwrap_or_default();
            let is_foreign = |key: &&String| !key.starts_with(':') && !key.starts_with(user);
            if let Some(key) = found.keys.iter().find(is_foreign) {
                return Err(format!("{user} can read {key}, which another user stored"));
            }
            if found.handle.is_some() && !entitlement.overlaps_change && entitlement.era == self.era
            {
                // A request that a replacement has overtaken finds the leftover, which keeps nothing alive.
                let is_overtaken = self.last_change.1 > entitlement.sent;
                let counts_from = if is_overtaken {
                    entitlement.sent
                } else {
                    arrived
                };
                self.active = self.active.max(counts_from);
            }
        }
        // The reply to a change may be on its way, or a second click may find what the first has left.
        let is_calm = !entitlement.overlaps_change
            && self.changes <= u32::from(entitlement.op.is_asked())
            && self.last_change.1 <= entitlement.sent;
        let is_blind = matches!(entitlement.op, Op::LogInFromAfar(..));
        if !matches!(reply.status, 200 | 409) {
            return Err(format!("a request got {}", reply.status));
        } else if entitlement.era != self.era || self.expected == Expected::Excused || is_blind {
            return Ok(());
        }
        if reply.status == 409 {
            // The session may have been replaced or have expired meanwhile, and an upload may be too slow.
            let is_late = entitlement.op == Op::Upload
                || entitlement.data_era != self.data_era
                || self.expected == Expected::Nobody;
            // A key cannot tell a restart from a tab that is racing the replacement of its session.
            let is_leftover = reply.was_restored && arrived < self.last_change.1 + GRACE;
            return if (is_calm || entitlement.op.is_asked()) && !is_late && !is_leftover {
                Err("a request was refused for no reason".into())
            } else {
                Ok(())
            };
        }
        let Some(found) = reply.found.as_ref().filter(|_| is_calm) else {
            return Ok(());
        };
        self.checked += 1;
        let expected = if let Expected::User(user) = self.expected {
            Some(user)
        } else {
            None
        };
        if found.user.as_deref() != expected {
            return Err(format!(
                "the user is {:?}, and should be {expected:?}",
                found.user
            ));
        }
        let due = if entitlement.data_era == self.data_era {
            &self.writes[..entitlement.writes]
        } else {
            &[]
        };
        match due.iter().find(|key| !found.keys.contains(key)) {
            Some(lost) => Err(format!("the write {lost} was answered 200, and is gone")),
            None => Ok(()),
        }
    }

    /// The browser got no reply, or one without its cookies.
    pub(super) fn miss(&mut self, entitlement: &Entitlement, reply: Option<&Reply>, now: u64) {
        let may_have_renewed = self.awaits_renewal && reply.is_none_or(|reply| reply.id.is_some());
        if entitlement.op.is_asked() || may_have_renewed {
            self.excuse(Excuse::ChangeUnanswered);
        }
        if entitlement.op.is_asked() {
            self.changes -= 1;
            self.last_change = (u64::MAX, now);
        }
    }

    /// Notes the end of a double click's first request, whose reply the browser discards. The second one decides
    /// the outcome, unless it has only a key that the first has withdrawn.
    pub(super) fn discard(&mut self, entitlement: &Entitlement, reply: Option<&Reply>) {
        let withdraws_key = matches!(
            entitlement.op,
            Op::Forget | Op::EndOthers | Op::Remember | Op::LogIn(..)
        );
        if withdraws_key && reply.is_some_and(|reply| reply.was_restored && reply.key.is_some()) {
            self.excuse(Excuse::ChangeUnanswered);
        }
        self.changes -= 1;
    }

    /// The browser has got a reply.
    pub(super) fn receive(&mut self, entitlement: &Entitlement, reply: &Reply, now: u64) {
        let is_sessionless = reply
            .found
            .as_ref()
            .is_none_or(|found| found.handle.is_none());
        if entitlement.op.is_asked() {
            self.changes -= 1;
            self.last_change = (reply.left, now);
            self.change(entitlement.op, reply);
        } else if reply.id.is_some() || reply.key.is_some() {
            let (left, arrived) = self.last_change;
            // A cookie is checked when its handler returns, so only a later change can outdate it.
            if entitlement.sent <= arrived
                && (reply.handled <= left || is_sessionless || entitlement.era != self.era)
            {
                self.excuse(Excuse::ChangeOvertaken);
            }
        }
        let is_users = matches!(self.expected, Expected::User(user) if reply.written.as_ref().is_some_and(|key| key.starts_with(user)));
        if reply.status == 200 && entitlement.data_era == self.data_era && is_users {
            self.writes.extend(reply.written.clone());
        }
    }

    fn change(&mut self, op: Op, reply: &Reply) {
        match op {
            _ if reply.status != 200 => self.excuse(Excuse::ChangeUnanswered),
            Op::LogIn(user, key) if self.expected == Expected::User(user) => {
                self.is_remembered |= key == Key::Wanted;
                self.awaits_renewal = false;
            }
            Op::LogIn(user, key) | Op::LogInFromAfar(user, key) => {
                self.expect(Expected::User(user));
                self.is_remembered =
                    key == Key::Wanted || reply.key.as_ref().is_some_and(|key| !key.is_empty());
                self.awaits_renewal = false;
                self.active = reply.handled;
            }
            Op::LogOut => {
                self.expect(Expected::Nobody);
                self.is_remembered = false;
            }
            Op::Remember => self.is_remembered = matches!(self.expected, Expected::User(_)),
            Op::Forget => self.is_remembered = false,
            _ => {}
        }
    }
}
