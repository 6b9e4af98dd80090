//! The answers to the start of a session, by our handler or under the guard.

use bytes::Bytes;
use handstamp::door::app_id::routine::Fetched;
use handstamp_core::rules::app_id::{
    shape,
    start::{Asked, Clues, Origin},
    state::Protocol,
    user::Found,
    verdict::Verdict,
};

use super::{
    calls::{Maker, Opening},
    incoming::came_as_parameter,
    state::{NamedSession, Request},
    upload::Upload,
};
use crate::{
    effects::Effect,
    facts,
    failure::{Done, Failure},
    settings::{self, is_on},
};

/// Bounds what a long script keeps of the IDs that it has made.
const MAX_MADE: usize = 1024;

impl Request {
    /// With `bits` for each of its characters, the ID is our handler's, and this answers with it stamped.
    pub(crate) fn id_made(&mut self, mut id: String, maker: Maker, bits: usize) {
        if bits > 0 {
            id = shape::stamp(id, bits);
            self.effects.text(Effect::ReturnBytes, &id[..]);
        }
        self.made.drain(..self.made.len().saturating_sub(MAX_MADE));
        self.made.push((id, maker));
    }

    async fn start(
        &mut self,
        protocol: Protocol,
        (id, key): (&str, &str),
        opening: Opening,
    ) -> Done {
        let (before, rest) = self.sessions.split_at_mut(self.current);
        let (Some((named, after)), Some(incoming)) = (rest.split_first_mut(), &self.incoming)
        else {
            return Ok(());
        };
        let setup = named.setup().clone();
        let referer = || {
            Some(String::from_utf8_lossy(
                incoming.parts.headers.get("referer")?.as_bytes(),
            ))
        };
        let asked = Asked {
            id,
            key,
            origin: match self.made.iter().rfind(|(made, _)| made == id) {
                Some((_, Maker::Php)) => Origin::Php,
                Some((_, Maker::Script)) => Origin::Made,
                None if opening.is_preset => Origin::Preset,
                None => Origin::Found,
            },
            is_cookie: incoming.came_as_cookie(&setup.name, id),
            is_writable: opening.is_writable,
            is_foreign_link: !setup.referer_check.is_empty()
                && referer()
                    .is_some_and(|from| !from.is_empty() && !from.contains(&setup.referer_check)),
        };
        let travels_in_urls = named.session.admitted().has_id_in_urls();
        let has_id = |other: &NamedSession| {
            other.session.state().payload.id == id
                || incoming.came_as_cookie(&other.setup().name, id)
        };
        let plain = || {
            setup
                .cookie()
                .split_once('-')
                .filter(|(start, _)| start.starts_with("__"))
        };
        let clues = || Clues {
            is_parameter: came_as_parameter(&setup.name, id),
            is_of_other_name: before.iter().chain(&*after).any(has_id),
            travels_in_urls,
            is_posted: !incoming.parts.method.is_safe(),
            is_strict: is_on(&settings::current("session.use_strict_mode")),
            has_app_cookie: incoming.cookie(&setup.name).is_some(),
            has_plain_session: plain().is_some_and(|(_, name)| incoming.cookie(name).is_some()),
            is_confirmed: opening.is_wrapped,
        };
        Ok(named.session.start(protocol, asked, clues).await?)
    }

    /// Answers our handler's read on the long way. `fetched` is what the short way has had from the store.
    pub(super) async fn read(
        &mut self,
        id: &str,
        key: &str,
        opening: Opening,
        fetched: Option<Box<Fetched>>,
    ) -> Done {
        let status = facts::status();
        if status.is_uploading {
            return self.read_for_upload().await;
        }
        if !status.is_web {
            // A script may run for days, so each of its starts is a visit of its own.
            self.sessions.retain(NamedSession::is_open);
        }
        self.arrived = fetched.as_ref().map(|fetched| fetched.arrived());
        self.admit(Protocol::Handler).await?;
        if let Some((fetched, session)) = fetched.zip(self.session()) {
            session.go_on_with(*fetched).await?;
        }
        self.start(Protocol::Handler, (id, key), opening).await?;
        if self.set_store_apart().await {
            self.admit(Protocol::Handler).await?;
            self.start(Protocol::Handler, (id, key), opening).await?;
        }
        self.made.retain(|(made, _)| made != id);
        let Some(NamedSession { session, .. }) = self.sessions.get(self.current) else {
            return Ok(());
        };
        let opened = &session.state().opened;
        if opened.id != id {
            self.effects.text(Effect::SetId, &opened.id[..]);
        }
        // A command-line script may read any session, also by having its subclass name that to us.
        let other = match !status.is_web && key != id {
            true => session.data_of(key).await?,
            false => None,
        };
        (self.effects).text(
            Effect::ReturnBytes,
            &other.as_ref().unwrap_or(&opened.data)[..],
        );
        if session.awaits_acceptance() {
            self.effects.add(Effect::AwaitAcceptance);
            return Ok(());
        }
        self.announce_url_id().await
    }

    /// A cookie that a script's own store does not know may be another app's of the same session name.
    /// It is left alone, and this store gets a cookie of its own. Says whether that has just happened.
    async fn set_store_apart(&mut self) -> bool {
        let is_due = |named: &&mut NamedSession| {
            named.setup().cookie_apart.is_some() && named.session.admitted().has_unknown_id()
        };
        let Some(named) = self.named().filter(is_due) else {
            return false;
        };
        named.session.give_up().await;
        let label = named.setup().place.label.clone();
        self.stores_apart.push(label);
        self.sessions.remove(self.current);
        true
    }

    async fn read_for_upload(&mut self) -> Done {
        // `request_parse_body()` can run while the script holds the lock.
        if self.upload.is_none()
            && !self.sessions.iter().any(NamedSession::is_open)
            && let Some(admitted) = self.admit_upload(Protocol::Handler).await?
        {
            self.upload = Upload::open(admitted).await?;
        }
        if let Some(upload) = &self.upload {
            (self.effects).text(Effect::ReturnBytes, &upload.payload.data[..]);
        }
        Ok(())
    }

    /// Gives `SID` the ID that opens the session, where IDs travel in URLs.
    pub(super) async fn announce_url_id(&mut self) -> Done {
        let has_url_ids = |named: &&mut NamedSession| {
            named.setup().manager.settings().carriers.urls.is_some()
                && facts::is_web()
                && !named.session.state().is_guarded()
        };
        let Some(named) = self.named().filter(has_url_ids) else {
            return Ok(());
        };
        let mut pair = String::new();
        if named.session.admitted().has_id_in_urls() {
            named.session.checkpoint().await?;
            let id = named.session.admitted().current_id();
            pair.extend(id.map(|id| format!("{}={id}", named.setup().name)));
        }
        self.effects.text(Effect::SetUrlId, pair);
        Ok(())
    }

    /// Answers true if the app's handler may use this ID, false if PHP must make a new one, or else the ID to use.
    pub(crate) async fn guard_open(&mut self, id: &str, opening: Opening) -> Done {
        let is_same = |named: &NamedSession| {
            named.session.state().is_guarded()
                && named.setup().name == settings::current("session.name")
        };
        // A script that opens its session again without cookies has not changed how its ID travels.
        let has_changed = |_: &usize| {
            !facts::status().uses_cookies || !is_on(&settings::current("session.use_only_cookies"))
        };
        match self.sessions.iter().rposition(is_same).filter(has_changed) {
            Some(index) => self.current = index,
            None => self.admit(Protocol::Guard).await?,
        }
        self.start(Protocol::Guard, (id, id), opening).await?;
        self.made.retain(|(made, _)| made != id);
        match self
            .sessions
            .get(self.current)
            .map(|named| &named.session.state().opened.id[..])
        {
            None => {}
            Some("") => self.effects.result(false),
            Some(own) if own == id => self.effects.result(true),
            Some(other) => self.effects.text(Effect::ReturnBytes, other),
        }
        Ok(())
    }

    /// Answers whether the app's handler may use this ID, although the guard is bypassed.
    pub(crate) async fn guard_pass(&mut self, id: &str) -> Done {
        let checked = async {
            let setup = self.setup(Protocol::Guard).await?;
            Ok::<_, Failure>(self.arrive(&setup).passes_unguarded(id).await?)
        };
        let passes = match checked.await {
            // An app that the guard may never have protected must not depend on our store or settings.
            Err(_) if !shape::is_stamped(id) => true,
            result => result?,
        };
        self.effects.result(passes);
        Ok(())
    }

    /// Answers whether PHP may note an upload's progress under this ID.
    pub(crate) async fn guard_upload(&mut self, id: &str) -> Done {
        let is_own = match self.admit_upload(Protocol::Guard).await? {
            Some(admitted) => {
                (admitted.visit().session().await?.payload()?)
                    .is_some_and(|payload| payload.id == id)
                    && admitted.has_live_session()
            }
            None => false,
        };
        self.effects.result(is_own);
        Ok(())
    }

    pub(crate) fn guard_new_id(&mut self) -> Done {
        if let Some(named) = self.named() {
            let id = named.setup().new_php_id()?;
            self.effects.text(Effect::ReturnBytes, id);
        }
        Ok(())
    }

    /// Notes what the app's handler has read, and answers true unless the request is refused.
    pub(crate) async fn guard_read(&mut self, id: &str, data: &[u8]) -> Done {
        if let Some(session) = self.session() {
            session.read(id, Bytes::copy_from_slice(data)).await?;
            self.effects.result(true);
        }
        Ok(())
    }

    /// Answers true if the app may see what was read, and false if PHP must start again. If it answers with
    /// an ID, the app's handler must delete that ID's data before PHP starts again.
    pub(crate) async fn started(&mut self, user: Option<Found<'_>>) -> Done {
        let Some(NamedSession { session, .. }) = self.sessions.get_mut(self.current) else {
            return Ok(());
        };
        match session.accept(user.as_ref()).await? {
            Verdict::Show => self.effects.result(true),
            Verdict::StartAgain => self.effects.result(false),
            Verdict::Delete => self
                .effects
                .text(Effect::ReturnBytes, &session.state().opened.id[..]),
        }
        self.announce_url_id().await
    }
}
