//! Heads in format 1, where one type served both sessions and keys.

use std::borrow::Cow;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{HandedOut, KeyRecord, KeyUse, Record, Replacement, SessionRecord, Started};
use crate::{
    credential::{
        Handle, Nonce, Secret, Serial,
        lifecycle::{Generations, Stage},
    },
    format::{self, FormatError},
    record::{
        incident::Report,
        lifespan::{Absence, Authentication, Client, Ending, Identity, Lifespan, OwnLimits},
    },
    time::Millis,
};

#[derive(Serialize, Deserialize)]
#[allow(clippy::large_enum_variant, reason = "it lives for one call")]
enum Stored<'a> {
    Head(Head<'a>),
    Incident(Cow<'a, Report>),
    Pointer(Option<Handle>),
}

#[derive(Serialize, Deserialize)]
enum Kind {
    Session,
    Key,
}

#[derive(Serialize, Deserialize)]
enum State {
    Live,
    Replaced {
        until: Millis,
        by: Option<Serial>,
        contested: bool,
        successors: Vec<Handle>,
    },
    Ended {
        why: Absence,
        at: Millis,
    },
}

#[derive(Serialize, Deserialize)]
struct Head<'a> {
    kind: Kind,
    state: State,
    secret: Cow<'a, Secret>,
    created: Millis,
    seen: Millis,
    idle: Millis,
    deadline: Millis,
    generation: u32,
    renewed: Millis,
    renewed_before: Millis,
    previous: Nonce,
    pinned: Option<Nonce>,
    delivered: bool,
    renewal_asked: bool,
    login: Option<Cow<'a, Identity>>,
    client: Cow<'a, Client>,
    predecessor: Option<Handle>,
    /// A session's key, or a key's last session.
    partner: Option<Handle>,
}

pub(super) fn decode(bytes: &[u8]) -> Result<Record, FormatError> {
    Ok(match format::decode(bytes)? {
        Stored::Head(head) => match head.kind {
            Kind::Session => head.into_session().into(),
            Kind::Key => head.into_key().ok_or(FormatError::Damaged)?.into(),
        },
        Stored::Incident(report) => Record::Incident(Box::new(report.into_owned())),
        Stored::Pointer(target) => Record::Pointer(target),
    })
}

/// `None` if format 1 cannot hold the record, or its servers would judge it more harshly.
pub(super) fn encode(record: &Record) -> Option<Bytes> {
    let stored = match record {
        Record::Session(session) => Stored::Head(Head::of_session(session)?),
        Record::Key(key) => Stored::Head(Head::of_key(key)?),
        Record::Incident(report) => Stored::Incident(Cow::Borrowed(report)),
        Record::Pointer(target) => Stored::Pointer(*target),
        Record::Device(_) => return None,
    };
    let is_assumed =
        |head: &Head<'_>| (head.login.iter()).any(|login| login.by == Authentication::Assumed);
    if matches!(&stored, Stored::Head(head) if is_assumed(head)) {
        return None;
    }
    Some(format::encode(&stored, 256))
}

impl<'a> Head<'a> {
    fn life(&self) -> Lifespan {
        Lifespan {
            created: self.created,
            active: self.seen,
            idle: self.idle,
            deadline: self.deadline,
            ended: match self.state {
                State::Ended { why, at } => Some(Ending { why, at }),
                _ => None,
            },
        }
    }

    fn generations(&self) -> Generations {
        let is_settled = self.generation == 0 || matches!(self.kind, Kind::Session);
        let stage = match self.pinned.filter(|_| is_settled) {
            Some(pinned) => Stage::Pinned(pinned),
            None if self.delivered => Stage::Seen(None),
            None => Stage::Offered { ignored: 0 },
        };
        Generations {
            current: self.generation,
            previous: self.previous,
            since: self.renewed,
            stage,
        }
    }

    /// Format 1 did not count how many tabs a restored session's ID was sent to.
    fn handed_out(&self) -> HandedOut {
        match &self.login {
            Some(login) if login.by == Authentication::Remembered && login.at == self.created => {
                HandedOut::Again(self.created)
            }
            _ => HandedOut::Never,
        }
    }

    fn into_session(self) -> SessionRecord {
        let is_awaited = self.generation == 0 && !self.delivered;
        let is_restored = self.predecessor.is_none() && self.partner.is_some();
        SessionRecord {
            life: self.life(),
            ids: self.generations(),
            handed_out: self.handed_out(),
            delivery: is_awaited.then(|| Generations::first_to_follow(self.created)),
            replaced: match self.state {
                State::Replaced {
                    until,
                    by,
                    contested,
                    ..
                } => Some(Replacement {
                    until,
                    asker: by,
                    contested,
                    by_login: false,
                    emptied: None,
                }),
                _ => None,
            },
            secret: self.secret.into_owned(),
            renewal_asked: self.renewal_asked,
            identity: self.login.map(Cow::into_owned),
            joined: None,
            client: self.client.into_owned(),
            predecessor: self.predecessor,
            key: self.partner,
            key_use: (is_awaited && is_restored).then_some(KeyUse {
                generation: None,
                along: None,
                due: 0,
            }),
            rival_from: None,
            limits: OwnLimits::default(),
            binding: None,
            sealed: None,
        }
    }

    fn into_key(self) -> Option<KeyRecord> {
        let spent = self.generation.checked_sub(1);
        Some(KeyRecord {
            life: self.life(),
            keys: self.generations(),
            secret: self.secret.into_owned(),
            last_sent: self.renewed,
            identity: self.login?.into_owned(),
            joined: None,
            client: self.client.into_owned(),
            session: self.partner?,
            started: spent.map(|by| Started { number: by, by }),
            next_number: self.generation,
            opened: None,
            retired: None,
            overtaken: self.renewed_before,
            limits: OwnLimits::default(),
            binding: None,
        })
    }

    /// What sessions and keys have in common, with the rest as a session has it.
    fn new(
        secret: &'a Secret,
        life: &Lifespan,
        line: &Generations,
        client: &'a Client,
    ) -> Option<Self> {
        Some(Self {
            kind: Kind::Session,
            state: life
                .ended
                .map_or(State::Live, |Ending { why, at }| State::Ended { why, at }),
            secret: Cow::Borrowed(secret),
            created: life.created,
            seen: life.active,
            idle: life.idle,
            deadline: life.deadline,
            generation: line.current,
            renewed: line.since,
            renewed_before: 0,
            previous: line.previous,
            pinned: match line.stage {
                Stage::Pinned(pinned) => Some(pinned),
                Stage::Seen(None) => None,
                _ => return None,
            },
            delivered: true,
            renewal_asked: false,
            login: None,
            client: Cow::Borrowed(client),
            predecessor: None,
            partner: None,
        })
    }

    fn of_session(session: &'a SessionRecord) -> Option<Self> {
        let mut head = Self {
            renewal_asked: session.renewal_asked,
            login: session.identity.as_ref().map(Cow::Borrowed),
            predecessor: session.predecessor,
            partner: session.key,
            ..Self::new(
                &session.secret,
                &session.life,
                &session.ids,
                &session.client,
            )?
        };
        if let Some(replaced) = session.replaced {
            // Format 1 needs a list of successors to end or judge a leftover that has a user.
            let is_plain =
                replaced.emptied.is_none() && !replaced.by_login && session.life.ended.is_none();
            if head.login.is_some() || !is_plain {
                return None;
            }
            head.state = State::Replaced {
                until: replaced.until,
                by: replaced.asker,
                contested: replaced.contested,
                successors: Vec::new(),
            };
        }
        let fits = session.joined.is_none()
            && session.delivery.is_none()
            && session.key_use.is_none()
            && session.handed_out == head.handed_out()
            && session.rival_from.is_none();
        fits.then_some(head)
    }

    fn of_key(key: &'a KeyRecord) -> Option<Self> {
        let head = || {
            Some(Self {
                kind: Kind::Key,
                renewed_before: key.overtaken,
                pinned: Some(Nonce::default()),
                login: Some(Cow::Borrowed(&key.identity)),
                partner: Some(key.session),
                ..Self::new(&key.secret, &key.life, &key.keys, &key.client)?
            })
        };
        (head()?.into_key()? == *key).then(head)?
    }
}
