//! Keeps the number of states small, by merging states that no rule can tell apart.

use handstamp_core::{
    credential::{
        Id, Nonce,
        lifecycle::{Generations, Stage},
    },
    plan::{Cookies, Outgoing, Source},
    record::{HandedOut, Record},
    settings::Settings,
    time::Millis,
};

use crate::engine::{Jar, Store, secret};

/// The present. Time passes by moving every record into the past, so that states repeat.
pub(super) const NOW: Millis = 1 << 40;

/// Moves a record `tick` into the past. A moment stops ageing where no rule tells it from an older one.
pub(super) fn age(record: &mut Record, tick: Millis, settings: &Settings) {
    let grace = settings.timing.grace;
    let older =
        |moment: &mut Millis, horizon: Millis| *moment = (*moment - tick).max(NOW - horizon);
    let older_line = |line: &mut Generations, horizon: Millis| {
        older(&mut line.since, horizon);
        match &mut line.stage {
            Stage::Seen(Some((_, first))) => older(first, tick),
            Stage::Kept(_, first) => older(first, grace),
            // The count only triggers a log line, so it is fixed to avoid extra states.
            Stage::Offered { ignored } => (*ignored, line.since) = (u8::MAX, NOW),
            _ => {}
        }
    };
    match record {
        Record::Session(session) => {
            older_line(&mut session.ids, settings.timing.renew.unwrap_or(2 * grace));
            session
                .delivery
                .iter_mut()
                .for_each(|line| older_line(line, 2 * grace));
            session
                .key_use
                .iter_mut()
                .filter(|used| (1..Millis::MAX).contains(&used.due))
                .for_each(|used| older(&mut used.due, 0));
            if let HandedOut::Again(last) = &mut session.handed_out {
                older(last, grace);
            }
            if session.delivery.is_some() {
                older(&mut session.life.created, 2 * grace);
            }
            session
                .replaced
                .iter_mut()
                .for_each(|left| older(&mut left.until, 0));
            session
                .rival_from
                .iter_mut()
                .for_each(|from| older(from, 0));
        }
        Record::Key(key) => {
            older_line(&mut key.keys, 2 * grace);
            older(&mut key.last_sent, 2 * grace);
            key.opened
                .iter_mut()
                .for_each(|opened| older(opened, grace));
        }
        Record::Incident(_) | Record::Pointer(_) | Record::Device(_) => {}
    }
}

/// Drops details that only multiply the states of a key's world: ended sessions, fields that matter only for data
/// or interleaved store steps, and, if renewal is off, fields that matter only for renewal.
pub(super) fn tidy(store: &mut Store, settings: &Settings) {
    store.retain(|_, record| {
        record
            .as_session()
            .is_none_or(|session| session.life.ended.is_none())
    });
    for record in store.values_mut() {
        match record {
            Record::Key(key) => {
                key.next_number = key.started.map_or(0, |started| started.number + 1);
                key.opened = None;
            }
            Record::Session(session) if settings.timing.renew.is_none() => {
                session.ids.since = NOW;
                session.handed_out = HandedOut::Never;
            }
            _ => {}
        }
    }
}

/// A nonce for new credentials. Renaming never produces it, so it cannot collide with one in use.
pub(super) const UNUSED_NONCE: Nonce = [0xfe; 11];

/// The nonces that have been met. Each is renamed after its place here.
#[derive(Default)]
pub(super) struct Names(Vec<Nonce>);

impl Names {
    fn nonce(&mut self, nonce: &mut Nonce) {
        // These two have a special meaning to the rules, so they are not renamed.
        if *nonce == [0; 11] || *nonce == [0xff; 11] {
            return;
        }
        if !self.0.contains(nonce) {
            self.0.push(*nonce);
        }
        *nonce = [1 + self.0.iter().take_while(|known| *known != nonce).count() as u8; 11];
    }

    pub(super) fn id(&mut self, id: &mut Id) {
        let mut serial = id.serial();
        self.nonce(&mut serial.nonce);
        if serial != id.serial() {
            *id = id.with_serial(&secret(), serial);
        }
    }

    pub(super) fn jar(&mut self, jar: &mut Jar) {
        jar.id
            .iter_mut()
            .chain(&mut jar.key)
            .for_each(|id| self.id(id));
    }

    pub(super) fn cookies(&mut self, cookies: &mut Cookies) {
        for outgoing in [&mut cookies.id, &mut cookies.key] {
            if let Outgoing::Set {
                credential, source, ..
            } = outgoing
            {
                self.id(credential);
                if let Source::Key(key) = source {
                    self.id(key);
                }
            }
        }
    }

    pub(super) fn record(&mut self, record: &mut Record) {
        let line = match record {
            Record::Session(session) => {
                let along = session.key_use.iter_mut().flat_map(|used| &mut used.along);
                let asker = session.replaced.iter_mut().flat_map(|left| &mut left.asker);
                along
                    .chain(asker)
                    .for_each(|serial| self.nonce(&mut serial.nonce));
                &mut session.ids
            }
            Record::Key(key) => &mut key.keys,
            Record::Incident(_) | Record::Pointer(_) | Record::Device(_) => return,
        };
        self.nonce(&mut line.previous);
        if let Stage::Seen(Some((nonce, _))) | Stage::Kept(nonce, _) | Stage::Pinned(nonce) =
            &mut line.stage
        {
            self.nonce(nonce);
        }
    }
}

/// The generations of a session's IDs, or of a key.
pub(super) fn line(record: &Record) -> Option<Generations> {
    record
        .as_session()
        .map(|session| session.ids)
        .or(record.as_key().map(|key| key.keys))
}
