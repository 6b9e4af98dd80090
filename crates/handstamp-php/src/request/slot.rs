//! One named session of a request: its lock, and what PHP keeps in it.

use std::rc::Rc;

use bytes::Bytes;
use handstamp::{
    CsrfStatus, Error, Handle, Session, SessionMut,
    pipeline::{Exchange, Hosted, HostedMut, Names},
};

use super::{
    aside::{Aside, Asides},
    derived::StandIn,
    guarded::Guarded,
    part::{self, PhpPart},
    php_cookie,
};
use crate::{
    failure::{Done, Failure},
    rare::rarely,
    settings::Setup,
};

/// Where PHP's IDs lead to their sessions.
pub(super) const NAMES: Names = Names("php");

pub(super) struct Slot {
    pub(super) setup: Rc<Setup>,
    pub(super) exchange: Exchange,
    /// What the CSRF check made of the request, and under which settings.
    pub(super) checked: Option<(CsrfStatus, Rc<Setup>)>,
    pub(super) locked: Option<SessionMut>,
    pub(super) part: PhpPart,
    pub(super) asides: Asides,
    /// Set if the app's own handler keeps the data. Nothing is then ever left locked.
    pub(super) guarded: Option<Box<Guarded>>,
    /// `$_SESSION` before this request's changes, and as it was last read or saved.
    pub(super) first_read: Option<Bytes>,
    last_known: Bytes,
    /// Whether there is anything to save. If not, closing is `session_abort()`.
    pub(super) written: bool,
    /// The name that the stored session has.
    pub(super) stored_name: String,
    /// To be noted when the session is stored.
    pub(super) stand_in: Option<StandIn>,
    pub(super) was_read: bool,
    /// Whether this request has given PHP's cookie another life.
    pub(super) has_new_cookie_life: bool,
}

impl Slot {
    pub(super) fn new(setup: Rc<Setup>, exchange: Exchange) -> Self {
        Self {
            setup,
            exchange,
            checked: None,
            locked: None,
            part: PhpPart::default(),
            asides: Asides::default(),
            guarded: None,
            first_read: None,
            last_known: Bytes::new(),
            written: false,
            stored_name: String::new(),
            stand_in: None,
            was_read: false,
            has_new_cookie_life: false,
        }
    }

    /// Whether PHP has it open for writing, or has another in its place.
    pub(super) fn is_open(&self) -> bool {
        self.locked.is_some()
            || self.asides.is_open
            || self.guarded.as_ref().is_some_and(|guard| guard.is_open)
    }

    /// What is known of it as a guarded session.
    pub(super) fn guard(&mut self) -> &mut Guarded {
        self.guarded.get_or_insert_default()
    }

    /// After this, the guard lets no ID of the request's earlier session through.
    pub(super) fn forget_guarded_session(&mut self) {
        self.part = PhpPart::default();
        self.stored_name.clear();
        self.first_read = None;
        let guard = self.guard();
        *guard = Guarded {
            is_open: guard.is_open,
            was_writable: guard.was_writable,
            refused: std::mem::take(&mut guard.refused),
            ..Guarded::default()
        };
    }

    /// The live session that has this ID of PHP's now.
    pub(super) async fn owner_of(&self, id: &str) -> Result<Option<Handle>, Failure> {
        let Some((owner, bytes)) = NAMES.find(&self.setup.manager, id).await? else {
            return Ok(None);
        };
        let part = PhpPart::decode(&bytes)?;
        Ok(part.filter(|part| part.name == id).map(|_| owner))
    }

    /// Whether the script has used this ID for a session beside the visitor's.
    pub(super) fn has_aside(&self, id: &str) -> bool {
        self.asides.has_name(id) || (self.guarded.iter()).any(|guard| guard.aside(id).is_some())
    }

    /// The ID and the data that PHP is to be given.
    pub(super) fn hand_out(&mut self) -> (&str, &Bytes) {
        if let Some(aside) = &self.asides.current {
            return (&aside.name, &aside.data);
        }
        // What another request has changed since is not this one's.
        if self.first_read.is_none() || self.part.data != self.last_known {
            self.first_read = Some(self.part.data.clone());
        }
        self.last_known = self.part.data.clone();
        (&self.part.name, &self.part.data)
    }

    pub(super) fn write(&mut self, data: &[u8]) {
        if let Some(aside) = self.asides.open_one() {
            aside.data = Bytes::copy_from_slice(data);
        } else if self.locked.is_some() {
            if self.part.data != data {
                self.part.data = Bytes::copy_from_slice(data);
            }
            self.written = true;
        }
    }

    /// A change of user is a change of privilege. `user` is empty for nobody.
    pub(super) fn note_user(&mut self, user: &[u8]) -> Done {
        if let Some(aside) = self.asides.open_one() {
            aside.user = Some(user.into());
        }
        let Some(session) = &mut self.locked else {
            return Ok(());
        };
        let user = String::from_utf8_lossy(user);
        if user.is_empty() && self.part.user_from_key && session.user().is_some() {
            session.unset_user()?;
        } else if !user.is_empty() && session.user() != Some(&user) {
            session.login(user.to_string())?;
        }
        self.part.user_from_key = !user.is_empty();
        Ok(())
    }

    /// Makes the session that the script has named the visitor's. The earlier one is replaced.
    pub(super) async fn switch_to_aside(&mut self) -> Done {
        let Some(Aside {
            name, data, user, ..
        }) = self.asides.current.take()
        else {
            return Ok(());
        };
        let is_open = std::mem::take(&mut self.asides.is_open);
        let session = self
            .locked
            .insert(self.exchange.visit().session_mut().await?);
        // One that a remember-me key has just started has no name yet, and keeps its user.
        if let Some(earlier) = PhpPart::of(session)? {
            session.unset_user()?;
            self.stored_name.clone_from(&earlier.name);
            self.asides.note_earlier(earlier.name, earlier.data);
        }
        self.part = PhpPart {
            data,
            ..PhpPart::named(name)
        };
        self.first_read = Some(Bytes::new());
        self.written = true;
        self.was_read = true;
        if let Some(user) = user {
            self.note_user(&user)?;
        }
        if is_open { Ok(()) } else { self.close().await }
    }

    /// Takes over the life that the reply so far gives PHP's cookie, and says whether that is a change.
    pub(super) fn follow_cookie_life(&mut self) -> bool {
        let stated = php_cookie::stated_life(&self.setup.name, &self.part.name);
        let Some(life) = stated.filter(|life| life.differs_from(self.part.cookie_life)) else {
            return false;
        };
        self.part.cookie_life = life;
        self.has_new_cookie_life = true;
        true
    }

    pub(super) async fn save(&mut self, mut session: SessionMut) -> Result<Session, Error> {
        let before = session.stored_handle();
        let guarded = self.guarded.as_ref().map(|guard| &guard.opened.data);
        let is_empty = part::is_empty(guarded.unwrap_or(&self.part.data));
        if !session.has_successor() {
            self.follow_cookie_life();
        }
        self.part.put(&mut session);
        let saved = match session.commit().await {
            // A visitor who may not have a new session yet loses nothing by the lack of an empty one.
            Err(Error::Ended) if before.is_none() && is_empty => {
                self.exchange.visit().session().await?
            }
            saved => saved?,
        };
        self.last_known = self.part.data.clone();
        if saved.handle().is_none() {
            if !is_empty && self.exchange.may_overwrite_unseen_cookie() {
                tracing::warn!(
                    "a request from another site came without its cookie, so what it stored is not kept; \
                     if it is a single sign-on, list its path in handstamp.sso_paths"
                );
            }
        } else if saved.handle() != before || self.stored_name != self.part.name {
            self.take_name(&saved).await?;
        }
        Ok(saved)
    }

    /// Makes PHP's ID lead to the session that has just been stored with it.
    pub(super) async fn take_name(&mut self, saved: &Session) -> Result<(), Error> {
        self.stored_name.clone_from(&self.part.name);
        if !NAMES.give(saved, &self.part.name).await? {
            NAMES.forget(saved.manager(), &self.part.name).await?;
            NAMES.give(saved, &self.part.name).await?;
        }
        if let Some(stand_in) = self.stand_in.take() {
            stand_in.note(saved).await?;
        }
        Ok(())
    }

    /// Stores a session that is new or replaced, so that its cookie can leave, and locks it again.
    pub(super) async fn checkpoint(&mut self) -> Done {
        if (self.asides.current.as_ref())
            .is_some_and(|aside| aside.is_for_visitor(&self.setup.name))
        {
            rarely(|| self.switch_to_aside()).await?;
        }
        if let Some(session) = self.locked.take_if(|session| session.needs_headers()) {
            self.save(session).await?;
            self.locked = Some(self.exchange.visit().session_mut().await?);
        }
        Ok(())
    }

    pub(super) async fn close(&mut self) -> Done {
        self.asides.is_open = false;
        (self.guarded.iter_mut()).for_each(|guard| guard.is_open = false);
        let Some(session) = self.locked.take() else {
            return Ok(());
        };
        // An abort keeps the data as it was read, but takes back neither a new ID nor a login.
        let is_written = std::mem::take(&mut self.written);
        // A leftover refuses writes, and must not refuse a script that has changed nothing.
        let is_idle = session.has_successor() && self.part.data == self.last_known;
        // An empty session's cookie must not overwrite one that the browser withheld from a cross-site request.
        let is_worthless = session.stored_handle().is_none()
            && session.user().is_none()
            && part::is_empty(&self.part.data)
            && self.exchange.may_overwrite_unseen_cookie();
        let has_news =
            session.needs_headers() || (is_written && !is_idle && !self.is_as_stored(&session)?);
        if is_worthless || !has_news {
            session.discard().await;
            return Ok(());
        }
        Ok(rarely(|| self.save(session)).await.map(drop)?)
    }

    /// Whether saving would change nothing, as after most scripts.
    fn is_as_stored(&self, session: &Session) -> Result<bool, Failure> {
        Ok(self.part.data == self.last_known
            && self.stored_name == self.part.name
            && php_cookie::stated_life(&self.setup.name, &self.part.name).is_none()
            && PhpPart::of(session)?.as_ref() == Some(&self.part))
    }

    /// Frees the lock, and saves nothing.
    pub(super) async fn give_up(&mut self) {
        self.asides.destroy();
        (self.guarded.iter_mut()).for_each(|guard| guard.wish = None);
        self.written = false;
        if let Some(session) = self.locked.take() {
            session.discard().await;
        }
    }
}
