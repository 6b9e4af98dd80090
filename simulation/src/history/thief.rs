//! A thief's cookies, and the bounds on his access.

use std::collections::HashSet;

use handstamp::Handle;
use handstamp_core::credential::Id;

use super::{
    generate::OWNER_PAUSE,
    script::{Attempt, Carry, GRACE, Op, RENEW},
    site::{Jar, Reply},
};
use crate::device::PROOF_LIFE;

/// One renewal interval and two graces, and a third for a replacement at the last moment. The
/// renewal, its return and the verdict each wait for a request.
const BOUND: u64 = RENEW + 3 * GRACE + 3 * OWNER_PAUSE;

#[derive(Default)]
pub(super) struct Loot {
    /// Every cookie that he has had, the newest last.
    ids: Vec<String>,
    keys: Vec<String>,
    /// The proof that he copied, and by when it ends.
    proof: Option<String>,
    proof_end: Option<u64>,
    /// The latest of the copy, a restore, and a replacement by the owner.
    since: u64,
    sessions: HashSet<Handle>,
    /// When the owner's last request arrived, and whether she has ever paused for longer than assumed.
    owner_seen: u64,
    is_owner_away: bool,
    /// The key that he copied, and whether the owner has got two generations beyond it.
    copied_key: Option<Id>,
    is_outrun: bool,
    /// How many of his keys are older than the owner's last new credentials.
    outdated_keys: usize,
    /// Whether he has been in at all, and the longest that he was after `since`.
    pub(super) was_in: bool,
    pub(super) longest: u64,
}

fn parse(text: &Option<String>) -> Option<Id> {
    Id::parse(text.as_ref()?.as_bytes())
}

impl Loot {
    pub(super) fn copy(&mut self, jar: &Jar, carry: Carry, now: u64) {
        self.ids
            .extend(jar.id.clone().filter(|_| carry != Carry::Key));
        self.keys
            .extend(jar.key.clone().filter(|_| carry != Carry::Id));
        self.copied_key = parse(&jar.key);
        self.since = now;
    }

    /// In a bound browser he has the proof too, if there is one.
    pub(super) fn copy_proof(&mut self, proof: Option<String>, now: u64) {
        self.proof = proof;
        self.proof_end = Some(now + PROOF_LIFE);
    }

    /// The owner has lost all her cookies, and can never give him away.
    pub(super) fn leave_alone(&mut self) {
        self.is_owner_away = true;
    }

    pub(super) fn jar(&self, attempt: &Attempt) -> Jar {
        let pick = |all: &[String]| {
            all.get(all.len().saturating_sub(1).saturating_sub(attempt.back))
                .cloned()
        };
        Jar {
            id: pick(&self.ids).filter(|_| attempt.carry != Carry::Key),
            key: pick(&self.keys).filter(|_| attempt.carry != Carry::Id),
            sender: attempt.poses_as,
            // He sometimes leaves the proof out, to check that this does not get him past the binding.
            proof: self.proof.clone().filter(|_| attempt.back == 0),
        }
    }

    /// Whether the owner has had new credentials since he got this jar's key.
    pub(super) fn is_outdated(&self, jar: &Jar) -> bool {
        jar.key
            .as_ref()
            .is_some_and(|key| self.keys[..self.outdated_keys].contains(key))
    }

    /// Restarts the thief's time limit at a restore, which shows as a session that has not been seen before.
    fn note_restore(&mut self, reply: &Reply, now: u64) {
        let opened = reply
            .found
            .as_ref()
            .filter(|found| found.user.as_deref() == Some("ann"));
        if opened
            .and_then(|found| found.handle)
            .is_some_and(|handle| self.sessions.insert(handle))
        {
            self.since = now;
        }
    }

    pub(super) fn watch_owner(&mut self, op: Op, reply: &Reply, now: u64) {
        self.note_restore(reply, now);
        // A history that has been shrunk must not fail only because the owner's requests are gone.
        self.is_owner_away |= now > self.owner_seen + OWNER_PAUSE + 1000;
        self.owner_seen = now;
        let was_in = reply
            .found
            .as_ref()
            .is_some_and(|found| found.user.is_some());
        if reply
            .made
            .is_some_and(|handle| self.sessions.insert(handle))
            && was_in
        {
            self.since = now;
        }
        if matches!(op, Op::LogIn(..) | Op::EndOthers) && was_in && reply.status == 200 {
            self.outdated_keys = self.keys.len();
        }
        self.is_outrun |=
            (parse(&reply.key).zip(self.copied_key.as_ref())).is_some_and(|(new, copied)| {
                new.handle() == copied.handle()
                    && new.serial().generation >= copied.serial().generation + 2
            });
    }

    pub(super) fn receive(&mut self, reply: &Reply, now: u64) -> Result<(), String> {
        self.note_restore(reply, now);
        self.sessions.extend(reply.made);
        self.ids
            .extend(reply.id.clone().filter(|id| !id.is_empty()));
        self.keys
            .extend(reply.key.clone().filter(|key| !key.is_empty()));
        let is_in = reply
            .found
            .as_ref()
            .is_some_and(|found| found.user.as_deref() == Some("ann"));
        // One extra second is allowed for the store's delays.
        if is_in && self.proof_end.is_some_and(|end| now > end + 1000) {
            return Err("the thief is still in after his proof has ended".into());
        }
        self.was_in |= is_in && self.proof_end.is_some();
        if !is_in || self.is_owner_away || now > self.owner_seen + OWNER_PAUSE + 1000 {
            return Ok(());
        }
        self.was_in = true;
        self.longest = self.longest.max(now - self.since);
        if now > self.since + BOUND {
            Err(format!(
                "the thief is still in after {} s",
                (now - self.since) / 1000
            ))
        } else if self.is_outrun {
            Err("the thief is still in after two of the owner's restores".into())
        } else {
            Ok(())
        }
    }
}
