//! What a reply adds to its session's record. Most add nothing, and cause no write.

use super::{
    first, lists,
    open::{live, sealed},
};
use crate::{
    credential::{Handle, Id, lifecycle::Standing},
    plan::{Decision, Facts, Held, Need, News, Plan, Pointer, Retention, Step},
    record::{
        DeviceRecord, Lifetime, OPEN_ENDED, Record, Sealed, SessionRecord,
        lifespan::{Absence, Authentication, Identity},
        login::{Owner, list_of, own_list},
    },
    rules::binding,
    seal::sign::Sign,
    time::{Millis, Moment},
};

const MAX_DETOURS: usize = 8;

impl Lifetime {
    /// What it must be for these cookies too. It grows with some slack, since many apps move their expiry in each reply.
    pub fn grown(self, more: Self, now: Millis) -> Self {
        let wanted = self.and(more).outlasted(now);
        let until = match (self.until, wanted.until) {
            // A seal's expiry is rounded up to a second.
            (Some(known), Some(until)) if until <= known.saturating_add(1000) => Some(known),
            (Some(_), Some(until)) => Some(until.saturating_add(until.saturating_sub(now) / 16)),
            _ => wanted.until,
        };
        Self { until, ..wanted }
    }
}

/// When a session would expire, if it were used now.
fn horizon(session: &SessionRecord, sealed: &Sealed, now: Millis) -> Millis {
    (sealed
        .lifetime
        .ends(now)
        .min(now.saturating_add(session.life.idle)))
    .min(session.life.deadline)
}

impl News {
    pub(super) fn of_first(user: Option<(&str, Millis)>, has_sign: bool) -> Self {
        Self {
            arrived: user.map_or(0, |(_, since)| since),
            user: user.map(|(user, _)| Some(user.into())),
            sign: has_sign.then_some(Sign::Deletion),
            ..Self::default()
        }
    }

    /// Whether there may be anything to store, judged on the session as it was read.
    pub fn is_due(&self, session: &SessionRecord, at: Moment<'_>) -> bool {
        session.sealed.as_deref().is_some_and(|sealed| {
            self.sign.is_some()
                || self.detour.is_some()
                || self
                    .user
                    .as_ref()
                    .is_some_and(|user| user.as_deref() != session.user())
                || sealed.lifetime.grown(self.lifetime, at.now) != sealed.lifetime
                || ((session.identity.is_some() || session.binding.is_some())
                    && sealed.listed_until < horizon(session, sealed, at.now))
        })
    }
}

fn lists_of(handle: Handle, session: &SessionRecord) -> Vec<Owner> {
    let own = session.binding.as_ref().map(|_| own_list(handle));
    session.user().map(list_of).into_iter().chain(own).collect()
}

/// The steps that store a change. The session is listed first, so that no revocation misses it.
fn write(
    handle: Handle,
    (before, mut after): (&SessionRecord, SessionRecord),
    facts: &Facts,
) -> Result<Vec<Step>, Need> {
    let (mut steps, mut due) = (Vec::new(), lists_of(handle, &after));
    let needed = after
        .sealed
        .as_ref()
        .map_or(0, |sealed| horizon(&after, sealed, facts.now));
    if let Some(sealed) = after.sealed.as_mut().filter(|_| !due.is_empty()) {
        if sealed.listed_until < needed {
            sealed.listed_until =
                needed.saturating_add(OPEN_ENDED.min(needed.saturating_sub(facts.now)));
            if let Some(binding) = &after.binding
                && let Some(device) = facts.record(binding.device())?.and_then(Record::as_device)
            {
                steps.push(facts.update_head(
                    binding.device(),
                    DeviceRecord {
                        expires: sealed.listed_until,
                        ..device.clone()
                    },
                )?);
            }
        } else {
            due.retain(|list| !lists_of(handle, before).contains(list));
        }
        for list in due {
            let name = lists::member_handle(list, handle, sealed.listed_until);
            let member = Pointer::new(name, Some(handle), Retention::until(sealed.listed_until));
            steps.push(facts.point(Pointer {
                list: Some(list),
                ..member
            })?);
        }
    }
    if after != *before {
        steps.push(facts.update_head(handle, after)?);
    }
    Ok(steps)
}

pub(super) fn note(handle: Handle, news: &News, facts: &Facts) -> Decision {
    // A login may make a session last that has run out while the app was at work.
    let on_arrival = Moment {
        now: facts.arrived,
        ..facts.at()
    };
    let Some((session, sealed)) =
        sealed(handle, facts)?.filter(|(session, _)| session.is_live(on_arrival))
    else {
        return Ok(Plan::done(Step::lose_session(Absence::Unknown)));
    };
    let (mut after, mut sealed, mut then) = (session.clone(), sealed.clone(), Vec::new());
    // A reply whose ID has been superseded cannot make that last. The next request that shows the cookie does both.
    let is_superseded = |id: &Id| {
        id.handle() == handle
            && matches!(
                session.ids.standing(id.serial(), facts.at().afresh()),
                Standing::Lapsed | Standing::Stolen
            )
    };
    let ids = &facts.caller.ids.ids;
    if ids.is_empty() || !ids.iter().all(is_superseded) {
        sealed.lifetime = sealed.lifetime.grown(news.lifetime, facts.now);
    }
    sealed.has_sign |= news.sign.is_some();
    sealed.detours.extend(news.detour);
    sealed
        .detours
        .drain(..sealed.detours.len().saturating_sub(MAX_DETOURS));
    // A slow reply must not bring back the user from before a later login.
    if let Some(user) = news.user.as_ref().filter(|_| news.arrived >= sealed.named) {
        sealed.named = news.arrived;
        if user.as_deref() != session.user() {
            after.identity = user.clone().map(|user| Identity {
                user,
                at: news.arrived,
                by: Authentication::Credentials,
            });
            then.extend(
                user.iter()
                    .flat_map(|user| first::confirmation(handle, Some(user), news.arrived)),
            );
        }
    }
    // Browsers register no key for a partitioned cookie.
    if news.sign == Some(Sign::Password)
        && news.mark.is_some()
        && !sealed.lifetime.is_partitioned
        && let Some(binding) = binding::offer_unless_bound(session, facts)?
    {
        after.binding = Some(binding);
        // Of a double click's two replies, the browser may have got either.
        sealed.invitation = sealed.invitation.into_iter().chain(news.mark).min();
        then.push(Step::OfferBinding);
    }
    after.sealed = Some(Box::new(sealed));
    let mut steps = write(handle, (session, after), facts)?;
    steps.extend(then);
    Ok(Plan::done(steps))
}

pub(super) fn follow(handle: Handle, facts: &Facts) -> Decision {
    let Some((session, sealed)) = live(handle, facts)? else {
        return Ok(Plan::done(Vec::new()));
    };
    let sealed = Some(Box::new(Sealed {
        has_stream: true,
        ..sealed.clone()
    }));
    let mut steps = write(
        handle,
        (
            session,
            SessionRecord {
                sealed,
                ..session.clone()
            },
        ),
        facts,
    )?;
    steps.push(Step::Hold(Held::without_id(handle)));
    Ok(Plan::done(steps))
}
