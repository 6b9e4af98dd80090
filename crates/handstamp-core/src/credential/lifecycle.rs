//! The life cycle of a credential, which is a session's ID or a remember-me key.
//!
//! A new generation is first *offered*: each reply to the previous credential carries a *sibling*, a new credential
//! with a nonce of its own. The generation is *seen* when a sibling comes back, and grace starts then. It is *kept*
//! once the browser must have saved it to disk. Only from then on is the previous credential evidence of theft.

use serde::{Deserialize, Serialize};

use crate::{
    credential::{Nonce, Serial},
    time::{Millis, Moment},
};

/// How long a credential must be in use to count as kept. Chromium writes cookies to disk up to 30 s late, and a
/// request may arrive up to 30 s after its browser was killed.
const SETTLING: Millis = 60_000;
/// An offer that is ignored this often, half a grace apart, is not reaching the browser.
const IGNORED_OFFERS: u8 = 3;

/// Where the current generation is in its life. The order of variants is the stored format.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Stage {
    /// No sibling has come back, so grace has not started.
    Offered {
        /// How often the previous generation has come since, counted at most once per half a grace period.
        ignored: u8,
    },
    /// No sibling has come back, but grace runs from the offer.
    Due,
    /// A sibling has come back. This holds the latest one and when it first came, which format 1 did not record.
    Seen(Option<(Nonce, Millis)>),
    /// The generation is on the browser's disk. This holds the sibling that showed that, and when it first came.
    Kept(Nonce, Millis),
    /// Only this sibling works.
    Pinned(Nonce),
}

/// From when the grace of a new generation is timed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum GraceFrom {
    /// Grace starts when the generation is offered, which makes a fixed deadline.
    Offer,
    /// Grace starts when the first sibling comes back.
    Return,
}

/// How a credential compares with the generations in its record.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// It is of the current generation.
    Current,
    /// It is the previous one, and still works.
    Previous,
    /// It is the previous one, after grace. A browser that was killed may hold nothing newer.
    Lapsed,
    /// No honest browser could hold it.
    Stolen,
}

/// A credential's line of generations. The order of fields is the stored format.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Generations {
    /// The current generation's number.
    pub current: u32,
    /// The sibling that was pinned in the generation before.
    pub previous: Nonce,
    /// When grace started. Until it has, when the offer was made or last ignored.
    pub since: Millis,
    /// Where the current generation is in its life.
    pub stage: Stage,
}

impl Generations {
    /// A first credential. It has no siblings and no predecessor.
    pub fn first(now: Millis) -> Self {
        Self {
            current: 0,
            previous: Nonce::default(),
            since: now,
            stage: Stage::Pinned(Nonce::default()),
        }
    }

    /// Starts the generations of a session that replaces another, where it matters whether the browser gets its ID.
    pub(crate) fn first_to_follow(now: Millis) -> Self {
        Self {
            stage: Stage::Offered { ignored: 0 },
            ..Self::first(now)
        }
    }

    /// Offers the generation that follows `pinned`.
    pub(crate) fn offer(pinned: Serial, grace: GraceFrom, now: Millis) -> Self {
        Self {
            current: pinned.generation.saturating_add(1),
            previous: pinned.nonce,
            since: now,
            stage: match grace {
                GraceFrom::Offer => Stage::Due,
                GraceFrom::Return => Stage::Offered { ignored: 0 },
            },
        }
    }

    /// Judges a correctly signed credential. It goes by the request's arrival, so a slow handler causes no alarm.
    pub fn standing(&self, shown: Serial, at: Moment<'_>) -> Standing {
        // A generation ahead of the record means that the store lost a write. It is no sign of an attack.
        if shown.generation > self.current {
            Standing::Current
        } else if shown.generation == self.current {
            let is_rival = matches!(self.stage, Stage::Pinned(pinned) if pinned != shown.nonce);
            if is_rival && self.has_settled(at) {
                Standing::Stolen
            } else {
                Standing::Current
            }
        } else if shown.generation + 1 < self.current || shown.nonce != self.previous {
            Standing::Stolen
        } else if !self.graces_have_passed(1, at) {
            Standing::Previous
        } else if self.has_left_previous(at) {
            Standing::Stolen
        } else {
            Standing::Lapsed
        }
    }

    /// Whether an honest browser can no longer send the previous generation. One that was killed may have gone back
    /// to it once, and sent requests with it until the sibling that it then kept arrived.
    fn has_left_previous(&self, at: Moment<'_>) -> bool {
        match self.stage {
            Stage::Kept(_, first) => {
                at.arrived >= at.graces_after(first, 1) || self.has_settled(at)
            }
            _ => self.is_pinned(),
        }
    }

    fn graces_have_passed(&self, count: Millis, at: Moment<'_>) -> bool {
        !matches!(self.stage, Stage::Offered { .. })
            && at.arrived >= at.graces_after(self.since, count)
    }

    /// Whether two grace periods have passed. Every sibling has then arrived, and an honest browser holds only one.
    pub(crate) fn has_settled(&self, at: Moment<'_>) -> bool {
        self.graces_have_passed(2, at)
    }

    pub(crate) fn is_seen(&self) -> bool {
        !matches!(self.stage, Stage::Offered { .. } | Stage::Due)
    }

    pub(crate) fn is_kept(&self) -> bool {
        matches!(self.stage, Stage::Kept(..) | Stage::Pinned(_))
    }

    pub(crate) fn is_pinned(&self) -> bool {
        matches!(self.stage, Stage::Pinned(_))
    }

    /// Whether it looks as if replies lose their cookies on the way.
    pub(crate) fn is_ignored(&self) -> bool {
        matches!(self.stage, Stage::Offered { ignored } if ignored >= IGNORED_OFFERS)
    }

    /// The sibling that the browser most likely holds.
    pub(crate) fn latest(&self) -> Serial {
        let nonce = match self.stage {
            Stage::Seen(Some((nonce, _))) | Stage::Kept(nonce, _) | Stage::Pinned(nonce) => nonce,
            Stage::Offered { .. } | Stage::Due | Stage::Seen(None) => Nonce::default(),
        };
        Serial {
            generation: self.current,
            nonce,
        }
    }

    /// Returns the time from which another request with the latest sibling makes the generation kept.
    pub(crate) fn kept_from(&self, at: Moment<'_>) -> Millis {
        let settled = at.graces_after(self.since, 2);
        match self.stage {
            Stage::Seen(Some((_, first))) => settled.min(first.saturating_add(settling(at))),
            _ => settled,
        }
    }

    /// Returns the state after a request has arrived with this working credential.
    pub(crate) fn after(self, shown: Serial, at: Moment<'_>) -> Self {
        if shown.generation < self.current {
            return self.after_previous(at);
        }
        let seen = Stage::Seen(Some((shown.nonce, at.now)));
        if shown.generation > self.current {
            return Self {
                current: shown.generation,
                previous: self.latest().nonce,
                since: at.now,
                stage: seen,
            };
        }
        let stage = match self.stage {
            Stage::Offered { .. } => {
                return Self {
                    since: at.now,
                    stage: seen,
                    ..self
                };
            }
            Stage::Kept(..) | Stage::Pinned(_) => self.stage,
            _ if self.has_settled(at) => Stage::Kept(shown.nonce, self.since),
            Stage::Seen(Some((latest, _))) if latest != shown.nonce => seen,
            Stage::Seen(Some((_, first))) if at.arrived >= self.kept_from(at) => {
                Stage::Kept(shown.nonce, first)
            }
            Stage::Seen(_) => self.stage,
            Stage::Due => seen,
        };
        Self { stage, ..self }
    }

    /// Works like `after`, and also pins the first sibling that comes after two grace periods.
    pub(crate) fn after_with_pin(self, shown: Serial, at: Moment<'_>) -> Self {
        let mut line = self.after(shown, at);
        if shown.generation == line.current && line.has_settled(at) && !line.is_pinned() {
            line.stage = Stage::Pinned(shown.nonce);
        }
        line
    }

    fn after_previous(mut self, at: Moment<'_>) -> Self {
        if let Stage::Offered { ignored } = &mut self.stage
            && *ignored < IGNORED_OFFERS
            && at.arrived >= self.since.saturating_add(at.timing.grace.div_ceil(2))
        {
            *ignored += 1;
            self.since = at.arrived;
        }
        self
    }
}

/// How long a credential must stay in use to count as kept.
pub(crate) fn settling(at: Moment<'_>) -> Millis {
    SETTLING.min(at.timing.grace)
}
