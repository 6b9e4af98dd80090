//! What the rules know, and what they can ask to be told.

use std::{collections::BTreeSet, sync::Arc};

use bytes::Bytes;

use super::{Fence, Outgoing, Source, Step, Update};
use crate::{
    credential::{Handle, Id, Nonce, Secret, Seed},
    format::FormatError,
    record::{
        KeyRecord, Record, SessionRecord,
        lifespan::Client,
        login::{Owner, list_of, own_list},
    },
    request::{
        Request,
        device::Device,
        presented::{self, Presented},
    },
    settings::Settings,
    time::{Millis, Moment},
};

/// A fact that a rule lacks.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Need {
    /// This record.
    Record(Handle),
    /// This record, under its lock, until the intent is done.
    Lock(Handle),
    /// The lock with this name, until the intent is done. It makes one user's logins take turns under the cap.
    UserLock(Handle),
    /// The heads on this list.
    List(Owner),
    /// The app's answer to whether a remember-me key may log this user back in.
    Consent(String),
    /// Random bytes.
    Randomness,
}

/// The app's answer to whether a remember-me key may log its user back in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Consent {
    /// It may go ahead.
    Given,
    /// It may not.
    Refused,
}

/// Random bytes for one intent.
#[derive(Clone)]
pub struct Randomness {
    /// The secret of a session that a key starts, or of a login's device binding.
    pub session: Secret,
    /// For a new key.
    pub key: Seed,
    /// For a sibling.
    pub nonce: Nonce,
}

/// A record as it was last read or written.
#[derive(Clone)]
pub struct Entry {
    /// The revision that was read or written. An update names it, so that it cannot undo another write.
    pub revision: u64,
    /// The head.
    pub record: Result<Record, FormatError>,
    /// The data.
    pub data: Bytes,
}

impl Entry {
    /// Its head, if that is a session's and can be read.
    pub fn session(&self) -> Option<&SessionRecord> {
        self.record.as_ref().ok()?.as_session()
    }
}

/// How far a request has got.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    /// Its handler is running, and may go on for long.
    #[default]
    Handler,
    /// Its handler is done, and its reply is about to leave.
    Saving,
    /// Its reply has left.
    Replied,
}

/// The request behind an intent. The default is no request, as for an operator's command.
#[derive(Default)]
pub struct Caller {
    /// Where it came from.
    pub client: Client,
    /// Its session IDs.
    pub ids: Presented,
    /// Its remember-me keys.
    pub keys: Presented,
    /// The IDs in its late cookie.
    pub late_ids: Vec<Id>,
    /// The session whose ID its own reply has sent in the late cookie.
    pub promised: Option<Handle>,
    /// What it shows of its device.
    pub device: Device,
    /// The length of its body, if that is stated.
    pub body_length: Option<u64>,
    /// Whether its credentials travel in cookies.
    pub by_cookie: bool,
    /// Whether they travel in headers.
    pub by_header: bool,
    /// Whether `SameSite` may have made the browser leave our cookies out.
    pub may_lack_cookies: bool,
    /// Whether it came to a route for single sign-on.
    pub is_sso: bool,
    /// Whether it has neither `Sec-Fetch-Site` nor `Origin`.
    pub is_bare: bool,
    /// Whether it is passive: it does not count as activity, and restores no session from a key.
    pub is_passive: bool,
    /// How far it has got.
    pub phase: Phase,
    /// What its reply does to the remember-me cookie so far.
    pub outgoing_key: Outgoing,
}

impl Caller {
    /// What a request itself says. `id_field` is the ID that its form holds.
    pub fn new(settings: &Settings, request: &Request, id_field: Option<&str>) -> Self {
        Self {
            client: request.client(),
            ids: presented::session_ids(settings, request, id_field),
            keys: presented::remember_keys(settings, request),
            late_ids: presented::late_ids(settings, request),
            device: Device::of(settings, request),
            body_length: request.body_length,
            by_cookie: presented::by_cookie(settings, request),
            by_header: presented::by_header(settings, request),
            may_lack_cookies: presented::may_be_withheld(settings, request),
            is_sso: settings.csrf.is_sso(request.target()),
            is_bare: request.is_bare(),
            ..Self::default()
        }
    }

    /// Whether it is a *passenger* of the record with this secret: a program to which a browser has handed its cookies.
    /// It is let in, and moves nothing on, so the browser is never the one that is left behind.
    pub(crate) fn is_passenger_of(&self, secret: &Secret) -> bool {
        self.is_bare && secret.is_browser_login()
    }

    /// Whether it gets no new session, since that could overwrite a cookie which the browser has held back.
    pub(crate) fn is_blind(&self) -> bool {
        self.may_overwrite_unseen_cookie() && !self.is_sso
    }

    pub(crate) fn can_carry_key(&self) -> bool {
        self.by_cookie || self.by_header
    }

    /// The source of a credential that is made now.
    pub(crate) fn source(&self) -> Source {
        if self.phase == Phase::Saving {
            Source::Checked
        } else {
            Source::Early
        }
    }

    /// Whether its body is so large that a buffering proxy may have held it for longer than grace.
    pub(crate) fn is_upload(&self) -> bool {
        self.body_length.is_some_and(|length| length > 1 << 20)
    }

    /// Whether a new cookie could overwrite one that the browser held back from this request.
    pub fn may_overwrite_unseen_cookie(&self) -> bool {
        self.may_lack_cookies && !self.ids.any
    }
}

/// All that a decision rests on.
pub struct Facts {
    /// The configuration.
    pub settings: Arc<Settings>,
    /// When the request arrived.
    pub arrived: Millis,
    /// The present.
    pub now: Millis,
    /// The request.
    pub caller: Caller,
    /// The records and users whose locks have been asked for.
    pub locked: Vec<Handle>,
    /// The records that this intent has added.
    pub created: Vec<Handle>,
    /// The records that another request has changed just before this intent could, once for each time.
    pub overtaken: Vec<Handle>,
    /// The records that the store has failed to end.
    pub failed: BTreeSet<Handle>,
    /// The app's answer about a restore, once it has been asked.
    pub consent: Option<Consent>,
    /// The values with which the app has a restored session start.
    pub refill: crate::record::data::Data,
    /// Whether other apps' records count too.
    pub sees_every_app: bool,
    /// Random bytes.
    pub randomness: Option<Box<Randomness>>,
    /// Sorted by handle. `None` is a record that is known to be missing.
    records: Vec<(Handle, Option<Entry>)>,
    lists: Vec<(Owner, Vec<(Handle, Record)>)>,
}

impl Facts {
    /// Starts with the facts of the request alone. The rules ask for the rest as they need it.
    pub fn new(settings: Arc<Settings>, caller: Caller, arrived: Millis) -> Self {
        Self {
            settings,
            arrived,
            now: arrived,
            caller,
            locked: Vec::new(),
            created: Vec::new(),
            overtaken: Vec::new(),
            failed: BTreeSet::new(),
            consent: None,
            refill: Default::default(),
            sees_every_app: false,
            randomness: None,
            records: Vec::new(),
            lists: Vec::new(),
        }
    }

    /// The time.
    pub fn at(&self) -> Moment<'_> {
        Moment {
            timing: &self.settings.timing,
            arrived: self.arrived,
            now: self.now,
        }
    }

    fn place(&self, handle: Handle) -> Result<usize, usize> {
        self.records
            .binary_search_by_key(&handle, |(known, _)| *known)
    }

    /// Adds a record that has been read.
    pub fn learn(&mut self, handle: Handle, entry: Option<Entry>) {
        match self.place(handle) {
            Ok(index) => self.records[index].1 = entry,
            Err(index) => self.records.insert(index, (handle, entry)),
        }
    }

    /// Adds a record that has just changed, which outdates every list.
    pub fn learn_change(&mut self, handle: Handle, entry: Option<Entry>) {
        self.lists.clear();
        self.learn(handle, entry);
    }

    /// Drops a record that has changed in a way that is not known.
    pub fn forget(&mut self, handle: Handle) {
        self.lists.clear();
        self.records.retain(|(known, _)| *known != handle);
    }

    /// Removes a record, and returns it.
    pub fn take(&mut self, handle: Handle) -> Option<Entry> {
        self.records.remove(self.place(handle).ok()?).1
    }

    /// Adds the readable heads on a list.
    pub fn learn_list(&mut self, owner: Owner, mut heads: Vec<(Handle, Record)>) {
        // If a faulty store returns another user's records, the rules must not end them.
        heads.retain(|(handle, record)| {
            record.user().is_none_or(|user| list_of(user) == owner) || own_list(*handle) == owner
        });
        heads.retain(|(_, record)| self.is_visible(record));
        self.lists.push((owner, heads));
    }

    /// Drops the lists, so that the next decision reads them anew.
    pub fn forget_lists(&mut self) {
        self.lists.clear();
    }

    /// A record, if there is one.
    pub fn entry(&self, handle: Handle) -> Result<Option<&Entry>, Need> {
        let index = self.place(handle).map_err(|_| Need::Record(handle))?;
        Ok(self.records[index].1.as_ref())
    }

    fn is_visible(&self, record: &Record) -> bool {
        self.sees_every_app
            || !(record.secret()).is_some_and(|secret| self.settings.is_foreign(secret))
    }

    /// A record's head. Another app's counts as missing. So does one that cannot be read, so that damage does not
    /// spread.
    pub(crate) fn record(&self, handle: Handle) -> Result<Option<&Record>, Need> {
        Ok(self
            .entry(handle)?
            .and_then(|entry| entry.record.as_ref().ok())
            .filter(|record| self.is_visible(record)))
    }

    /// Why a record cannot be read, if so.
    pub(crate) fn damage(&self, handle: Handle) -> Result<Option<FormatError>, Need> {
        Ok(self
            .entry(handle)?
            .and_then(|entry| entry.record.as_ref().err().copied()))
    }

    pub(crate) fn session(&self, handle: Handle) -> Result<Option<&SessionRecord>, Need> {
        Ok(self.record(handle)?.and_then(Record::as_session))
    }

    pub(crate) fn key(&self, handle: Handle) -> Result<Option<&KeyRecord>, Need> {
        Ok(self.record(handle)?.and_then(Record::as_key))
    }

    pub(crate) fn list(&self, owner: Owner) -> Result<&[(Handle, Record)], Need> {
        let known = self.lists.iter().find(|(known, _)| *known == owner);
        known.map(|(_, heads)| &heads[..]).ok_or(Need::List(owner))
    }

    /// Makes the step that updates a record, provided that it is still at the revision in these facts.
    pub(crate) fn update(
        &self,
        handle: Handle,
        record: impl Into<Record>,
        data: Option<Bytes>,
        fence: Fence,
    ) -> Result<Step, Need> {
        Ok(Step::Update(Update {
            handle,
            revision: self.entry(handle)?.map_or(0, |entry| entry.revision),
            record: record.into(),
            data,
            fence,
        }))
    }

    /// The step that changes a record's head, which needs no lock.
    pub(crate) fn update_head(
        &self,
        handle: Handle,
        record: impl Into<Record>,
    ) -> Result<Step, Need> {
        self.update(handle, record, None, Fence::None)
    }

    pub(crate) fn random(&self) -> Result<&Randomness, Need> {
        self.randomness.as_deref().ok_or(Need::Randomness)
    }

    /// The step that adds or changes a pointer.
    pub(crate) fn point(&self, mut pointer: super::Pointer) -> Result<Step, Need> {
        pointer.revision = self.entry(pointer.handle)?.map(|entry| entry.revision);
        Ok(pointer.into())
    }
}
