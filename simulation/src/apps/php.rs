//! A model of PHP's session functions, and of the extension's C that stands between them and the door.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
};

use handstamp::{
    Error,
    door::{
        Admitted, Exit, HostedExit, Saved,
        app_id::{AppSession, Host},
    },
    store::Bytes,
};
use handstamp_core::{
    plan::Tombstone,
    rules::app_id::{
        access::AppCookie,
        payload::{CookieLife, Source},
        start::{Asked, Clues, Origin},
        state::{Options, Protocol},
        user::Found,
        verdict::Verdict,
    },
};
use http::{HeaderMap, header::SET_COOKIE};
use tokio::sync::OwnedMutexGuard;

use super::site::{APPS, IDLE, Site};

/// Cookies by their names. In a reply, an empty value removes one.
pub(super) type Jar = BTreeMap<String, String>;

/// `$_SESSION`.
#[derive(Debug, Clone, Default)]
pub(super) struct Vars {
    pub(super) user: Option<String>,
    /// The numbers of the requests that have written.
    pub(super) writes: BTreeSet<u64>,
}

impl Vars {
    pub(super) fn decode(data: &[u8]) -> Self {
        let mut words = str::from_utf8(data).unwrap().split(' ');
        Self {
            user: words.next().filter(|user| !user.is_empty()).map(Into::into),
            writes: words.map(|word| word.parse().unwrap()).collect(),
        }
    }

    pub(super) fn encode(&self) -> String {
        let writes = self.writes.iter().map(|number| format!(" {number}"));
        self.user.iter().cloned().chain(writes).collect()
    }

    fn found(&self) -> Found<'_> {
        (self.user.as_deref()).map_or(Found::Nobody, |user| Found::User(user.into()))
    }
}

pub(super) struct Php<'a> {
    site: &'a Site,
    /// The ID that the reply gives PHP's cookie.
    sent: RefCell<Option<String>>,
}

impl Host for Php<'_> {
    type Old = (String, Option<OwnedMutexGuard<()>>);

    fn options(&self) -> Options {
        let adopts = self.site.setup.adopts;
        Options {
            adopts_files: adopts,
            adopts_until: if adopts { u64::MAX / 2 } else { 0 },
            ..Options::default()
        }
    }

    fn new_id(&self) -> Result<String, Error> {
        Ok(self.site.new_id())
    }

    fn stated_life(&self, id: &str) -> Option<CookieLife> {
        (self.sent.borrow().as_deref() == Some(id)).then_some(CookieLife::UntilClosed)
    }

    async fn old_session(&self, key: &str) -> Result<Option<(Self::Old, Bytes)>, Error> {
        let lock = self.site.lock(key).await;
        let data =
            (self.site.kept.borrow().get(key).cloned()).filter(|_| self.site.time.now() < IDLE);
        Ok(data.map(|data| ((key.into(), lock), data.into())))
    }

    fn remove(&self, (key, _lock): Self::Old) -> Result<(), Error> {
        self.site.kept.borrow_mut().remove(&key);
        Ok(())
    }

    fn source(&self) -> Source {
        Source::default()
    }

    fn site(&self) -> Option<String> {
        None
    }
}

/// One run of a script.
pub(super) struct Script<'a> {
    pub(super) session: AppSession<Php<'a>>,
    pub(super) vars: Vars,
    /// The headers, once they have left, and when that was.
    pub(super) reply: Option<(HeaderMap, (u64, u64))>,
    site: &'a Site,
    name: &'static str,
    cookie: Option<String>,
    id: String,
    is_active: bool,
    lock: Option<OwnedMutexGuard<()>>,
}

impl<'a> Script<'a> {
    pub(super) fn new(site: &'a Site, app: usize, jar: &Jar, admitted: Admitted) -> Self {
        let sent = RefCell::default();
        Self {
            session: AppSession::new(Php { site, sent }, admitted),
            vars: Vars::default(),
            reply: None,
            site,
            name: APPS[app],
            cookie: jar.get(APPS[app]).cloned(),
            id: String::new(),
            is_active: false,
            lock: None,
        }
    }

    fn is_guarded(&self) -> bool {
        self.site.setup.protocol == Protocol::Guard
    }

    pub(super) fn set_id(&mut self, id: String) {
        self.session.host().sent.replace(Some(id.clone()));
        self.id = id;
    }

    /// The app's own handler reads. It has an empty record for each ID that it was ever asked for.
    async fn read_own(&mut self) -> Bytes {
        self.lock = self.site.lock(&self.id).await;
        self.site.dawdle().await;
        let mut kept = self.site.kept.borrow_mut();
        kept.entry(self.id.clone()).or_default().clone().into()
    }

    /// `session_start()`, after `session_id($preset)` if that is given.
    pub(super) async fn start(
        &mut self,
        preset: Option<(&str, Origin)>,
        is_writable: bool,
    ) -> Result<(), Error> {
        for _ in 0..8 {
            let data = self.open(preset, is_writable).await?;
            (self.vars, self.is_active) = (Vars::decode(&data), true);
            if !is_writable {
                self.abort().await?;
            }
            if !self.is_guarded() && !self.session.awaits_acceptance() {
                return Ok(());
            }
            let vars = std::mem::take(&mut self.vars);
            match self.session.accept(Some(&vars.found())).await? {
                Verdict::Show => {
                    self.vars = vars;
                    return Ok(());
                }
                Verdict::Delete => _ = self.site.kept.borrow_mut().remove(&self.id),
                Verdict::StartAgain => {}
            }
            self.abort().await?;
        }
        panic!("PHP would start again for ever")
    }

    async fn open(
        &mut self,
        preset: Option<(&str, Origin)>,
        is_writable: bool,
    ) -> Result<Bytes, Error> {
        let (id, origin) = match (preset, self.cookie.clone()) {
            (Some((id, origin)), _) => (id.into(), origin),
            (None, None) if !self.is_guarded() => (self.site.new_id(), Origin::Php),
            (None, cookie) => (cookie.unwrap_or_default(), Origin::Found),
        };
        let asked = Asked {
            id: &id,
            key: &id,
            origin,
            is_cookie: self.cookie.as_ref() == Some(&id),
            is_writable,
            is_foreign_link: false,
        };
        let clues = Clues {
            has_app_cookie: self.cookie.is_some(),
            is_confirmed: true,
            ..Clues::default()
        };
        self.session
            .start(self.site.setup.protocol, asked, || clues)
            .await?;
        let opened = self.session.state().opened.clone();
        let is_unknown =
            self.site.setup.is_strict && !self.site.kept.borrow().contains_key(&opened.id);
        if self.is_guarded() && (opened.id.is_empty() || (is_unknown && origin != Origin::Made)) {
            self.set_id(self.site.new_id());
        } else if opened.id != id || origin != Origin::Found {
            self.set_id(opened.id);
        } else {
            self.id = id;
        }
        if !self.is_guarded() {
            return Ok(opened.data);
        }
        let data = self.read_own().await;
        self.session.read(&self.id, data.clone()).await?;
        Ok(data)
    }

    /// `session_abort()`
    pub(super) async fn abort(&mut self) -> Result<(), Error> {
        let closed = match std::mem::take(&mut self.is_active) {
            true => self.session.close().await,
            false => Ok(()),
        };
        self.lock = None;
        closed
    }

    /// `session_commit()`
    pub(super) async fn commit(&mut self) -> Result<(), Error> {
        let (data, is_late) = (self.vars.encode(), self.reply.is_some());
        if self.is_active
            && self
                .session
                .write(data.as_bytes(), Some(&self.vars.found()), is_late)
                .await?
            && self.is_guarded()
        {
            self.site.kept.borrow_mut().insert(self.id.clone(), data);
        }
        self.abort().await
    }

    /// `session_regenerate_id()`
    pub(super) async fn regenerate(&mut self, deletes: bool) -> Result<(), Error> {
        if self.is_guarded() && deletes {
            self.session.regenerating().await?;
            self.site.kept.borrow_mut().remove(&self.id);
        }
        self.lock = None;
        self.set_id(self.site.new_id());
        if self.is_guarded() {
            self.read_own().await;
        }
        self.session.regenerated(self.id.clone(), deletes)
    }

    /// `session_destroy()`
    pub(super) async fn destroy(&mut self, tombstone: Tombstone) -> Result<(), Error> {
        self.session.destroy(true, tombstone).await?;
        if self.is_guarded() {
            self.site.kept.borrow_mut().remove(&self.id);
        }
        self.abort().await
    }

    /// `handstamp_logout()`
    pub(super) async fn log_out(&mut self) -> Result<(), Error> {
        self.session.log_out(self.cookie.as_deref()).await
    }

    /// Sends the headers.
    pub(super) async fn flush(&mut self) -> Result<(), Error> {
        if self.reply.is_some() {
            return Ok(());
        }
        if self.is_active {
            self.session.note_user(&self.vars.found())?;
        }
        self.session.before_reply(self.is_active).await?;
        self.session.admitted().visit().save().await?;
        let saved = self.exit().refuse(false).await;
        self.send_headers(saved);
        Ok(())
    }

    /// Ends a script that has failed. Only a session that was stored gets its cookies.
    pub(super) async fn refuse(&mut self) {
        self.session.give_up().await;
        self.lock = None;
        if self.reply.is_none() {
            let saved = self.exit().refuse(false).await;
            let stored = &self.session.state().stored_id;
            self.session
                .host()
                .sent
                .borrow_mut()
                .take_if(|id| id != stored);
            self.send_headers(saved);
        }
    }

    fn exit(&self) -> Exit {
        Exit::of_all([self.session.admitted()].into_iter(), None)
    }

    fn send_headers(&mut self, saved: Saved) {
        let (state, admitted) = (self.session.state(), self.session.admitted());
        let mut headers = HeaderMap::new();
        let is_held = || self.cookie.as_ref() == Some(&state.payload.id);
        let id = self.session.host().sent.borrow().clone().and_then(|id| {
            match state.app_cookie(Some(&id), admitted.leaves_live_session(), is_held) {
                AppCookie::Keep => Some(id),
                AppCookie::SetOwn => Some(state.payload.id.clone()),
                AppCookie::Drop => None,
            }
        });
        if let Some(id) = id {
            headers.append(
                SET_COOKIE,
                format!("{}={id}", self.name).try_into().unwrap(),
            );
        }
        saved.finish(&mut headers);
        self.reply = Some((headers, self.site.departure()));
    }
}
