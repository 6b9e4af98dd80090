//! Time as the rules see it.

use std::time::{Duration, SystemTime};

/// Milliseconds: a span, or a moment counted from the Unix epoch.
pub type Millis = u64;

pub(crate) const DAY: Millis = 86_400_000;

/// The longest duration of any setting, so that times cannot overflow and no record lives for ever.
pub const LONGEST: Duration = Duration::from_secs(3650 * 86_400);

/// The spans that the lifecycle runs on. See the methods of `Config`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Timing {
    pub grace: Millis,
    pub renew: Option<Millis>,
    pub idle: Millis,
    pub absolute: Millis,
    pub remember: Millis,
    pub fixed_deadline: bool,
    /// Whether watch mode only notes that `idle` has passed, and the same for `absolute`.
    pub is_idle_watched: bool,
    pub is_absolute_watched: bool,
}

impl Timing {
    /// The idle limit that ends sessions. Watch mode has one too, so that the store does not grow without bound.
    pub(crate) fn idle_in_force(&self) -> Millis {
        if self.is_idle_watched {
            30 * DAY
        } else {
            self.idle
        }
    }

    pub(crate) fn absolute_in_force(&self) -> Millis {
        self.absolute.max(if self.is_absolute_watched {
            400 * DAY
        } else {
            0
        })
    }
}

/// The time at which a rule is asked, and the spans that it measures with.
#[derive(Debug, Clone, Copy)]
pub struct Moment<'a> {
    /// The spans.
    pub timing: &'a Timing,
    /// When the request arrived.
    pub arrived: Millis,
    /// The present.
    pub now: Millis,
}

impl Moment<'_> {
    /// The moment that is `count` graces after `start`.
    pub(crate) fn graces_after(self, start: Millis, count: Millis) -> Millis {
        start.saturating_add(self.timing.grace.saturating_mul(count))
    }

    /// Treats the request as if it had only just arrived, for deciding what its reply may carry.
    pub(crate) fn afresh(self) -> Self {
        Self {
            arrived: self.now,
            ..self
        }
    }

    /// Whether a stored time is old enough to be written again. The slack, one second at the default grace, lets
    /// tabs that arrive together share one write.
    pub(crate) fn is_worth_rewriting(self, stored: Millis) -> bool {
        self.now > stored.saturating_add(self.timing.grace / 300)
    }
}

/// A span in milliseconds, saturating.
pub fn millis(span: Duration) -> Millis {
    span.as_millis().try_into().unwrap_or(Millis::MAX)
}

/// Converts a time to `SystemTime`. It is capped, so that a damaged value cannot overflow that or a formatter.
pub fn system_time(moment: Millis) -> SystemTime {
    const YEAR_9000: Millis = 221_845_392_000_000;
    SystemTime::UNIX_EPOCH + Duration::from_millis(moment.min(YEAR_9000))
}
