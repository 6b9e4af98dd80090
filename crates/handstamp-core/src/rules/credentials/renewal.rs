//! When a session's ID changes.

use crate::{
    credential::lifecycle::{Generations, GraceFrom, Stage},
    plan::{Held, Renew},
    record::SessionRecord,
    time::Moment,
};

/// A session's line of IDs, and whether a renewal that the app asked for still waits.
#[derive(PartialEq)]
pub(crate) struct Renewal {
    pub(crate) ids: Generations,
    pub(crate) is_waiting: bool,
}

impl Renewal {
    pub(crate) fn of(session: &SessionRecord) -> Self {
        Self {
            ids: session.ids,
            is_waiting: session.renewal_asked,
        }
    }

    fn made(ids: Generations) -> Self {
        Self {
            ids,
            is_waiting: false,
        }
    }
}

/// Decides whether the reply to `held` renews the ID, and returns the session's generations afterwards.
pub(crate) fn after_reply(
    session: &SessionRecord,
    held: &Held,
    renew: Renew,
    at: Moment<'_>,
) -> Renewal {
    let ids = session.ids;
    let is_asked = renew == Renew::Asked || session.renewal_asked;
    let not_now = Renewal {
        ids,
        is_waiting: is_asked,
    };
    // Every tab that brings a key must get the same ID, so the reply to a key renews nothing.
    let Some(shown) = held
        .id
        .as_ref()
        .filter(|_| !held.by_key)
        .map(|id| id.serial())
    else {
        return not_now;
    };
    let is_aged = (at.timing.renew).is_some_and(|every| at.now >= ids.since.saturating_add(every));
    // Only the pinned ID renews: any other may not be the one that the browser holds.
    let may_renew = ids.is_pinned()
        && ids.latest() == shown
        && ids.current < u32::MAX
        && !session.handed_out.may_be_under_way(at);
    if may_renew && (is_asked || is_aged) {
        // The app may be asking because it fears that the old ID has leaked, so that ID gets a fixed deadline.
        let is_fixed = is_asked || at.timing.fixed_deadline;
        let grace = if is_fixed {
            GraceFrom::Offer
        } else {
            GraceFrom::Return
        };
        Renewal::made(Generations::offer(shown, grace, at.now))
    } else if is_asked && matches!(ids.stage, Stage::Offered { .. }) {
        Renewal::made(Generations {
            since: at.now,
            stage: Stage::Due,
            ..ids
        })
    } else {
        not_now
    }
}
