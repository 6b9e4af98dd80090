//! The functions that scripts call. `stubs/handstamp.php` documents them.

use std::time::SystemTime;

use bytes::Bytes;
use handstamp::{
    Authentication, CsrfStatus, Error, Session, SessionInfo, TokenKind,
    pipeline::{Hosted, HostedMut},
};
use handstamp_core::{
    csrf::token,
    plan::{Remember, Tombstone},
    rules::write,
};
use serde_json::{Value, json};

use super::{guard::settle, guarded::Role, incoming, slot::Slot, state::Request};
use crate::{
    effects::Effect,
    facts::{self, Protector},
    failure::{Done, Failure},
};

const INVALID: i64 = 0;
const VALID: i64 = 1;
const DISABLED: i64 = 2;
const POST: i64 = 1;
const GET: i64 = 2;
const BOTH: i64 = POST | GET;

fn timestamp(moment: SystemTime) -> u64 {
    moment
        .duration_since(SystemTime::UNIX_EPOCH)
        .unwrap_or_default()
        .as_secs()
}

fn listed(session: &SessionInfo) -> Value {
    json!({
        "handle": session.handle(),
        "started": timestamp(session.started()),
        "last_active": timestamp(session.last_active()),
        "ip": session.ip(),
        "device": session.device(),
        "area": session.area(),
        "current": session.is_current(),
        "login_handle": session.login_handle(),
        "live": session.is_live(),
        "device_bound": session.is_device_bound(),
    })
}

fn info(session: Option<&Session>, protector: &Result<Protector, String>) -> Value {
    let time = |moment: fn(&Session) -> Option<SystemTime>| session.and_then(moment).map(timestamp);
    json!({
        "handle": session.and_then(Session::handle),
        "started": time(Session::started),
        "expires": time(Session::expires),
        "authenticated_at": time(Session::authenticated_at),
        "remembered": session.and_then(Session::authentication) == Some(Authentication::Remembered),
        "absence": session.and_then(Session::absence).map(|why| why.as_str()),
        "login_handle": session.and_then(Session::login_handle),
        "device_bound": session.is_some_and(Session::is_device_bound),
        "protected": protector.is_ok(),
        "guarded": *protector == Ok(Protector::Guard),
        "unprotected_because": protector.as_ref().err(),
    })
}

fn token_kind(constant: i64) -> Result<TokenKind, Failure> {
    match constant {
        POST => Ok(TokenKind::Post),
        GET => Ok(TokenKind::Get),
        _ => Err(Failure::Argument(
            "Argument #1 ($kind) must be SESSION_CSRF_POST or SESSION_CSRF_GET, or to validate, both",
        )),
    }
}

const NOT_OURS: Failure = Failure::Misuse(
    "Handstamp does not protect this app's sessions, or session_start() has not been called; see handstamp_info()",
);
const NOT_OPEN: Failure = Failure::Misuse(
    "This needs an open session: call session_start() first, without read_and_close",
);

async fn session_of(slot: &mut Slot) -> Result<Session, Failure> {
    settle::store(slot).await?;
    match &slot.locked {
        Some(locked) => Ok(Session::clone(locked)),
        None => Ok(slot.exchange.visit().session().await?),
    }
}

impl Request {
    /// The session that was started last, or else the one that a start would open.
    async fn any_slot(&mut self) -> Result<&mut Slot, Failure> {
        if self.slot().is_none() {
            let protector = facts::protector().map_err(|_| NOT_OURS)?;
            self.save_path = None;
            self.admit(protector).await?;
        }
        self.slot().ok_or(NOT_OURS)
    }

    async fn session(&mut self) -> Result<Session, Failure> {
        session_of(self.any_slot().await?).await
    }

    /// Returns the open session for a change that sends a cookie, and fails if the headers have been sent.
    async fn slot_for_cookie(&mut self) -> Result<&mut Slot, Failure> {
        let slot = self.any_slot().await?;
        let status = facts::status();
        if status.is_web && status.headers_sent {
            return Err(Failure::Misuse(
                "This sends a cookie, so it must come before any output",
            ));
        }
        if slot
            .asides
            .open_one()
            .is_some_and(|aside| aside.was_writable)
        {
            slot.switch_to_aside().await?;
        }
        match slot.guarded.as_ref().map(|it| (it.is_open, it.opened.role)) {
            Some((false, _)) => return Err(NOT_OPEN),
            Some((_, Role::Aside(_))) => settle::switch_to_aside(slot).await?,
            Some((_, Role::StandIn)) => settle::keep_stand_in(slot),
            _ => {}
        }
        Ok(slot)
    }

    /// Answers INVALID if any session's check failed, or else VALID if any passed, or else DISABLED.
    pub(crate) fn csrf_status(&mut self) {
        let statuses = self.slots.iter().filter_map(|slot| slot.checked.as_ref());
        let constants = statuses.map(|(status, _)| match status {
            CsrfStatus::Disabled => DISABLED,
            CsrfStatus::Valid => VALID,
            _ => INVALID,
        });
        self.effects.result(constants.min().unwrap_or(DISABLED));
    }

    pub(crate) async fn csrf_validate(&mut self, kinds: i64) -> Done {
        self.session().await?;
        let is_safe =
            (self.incoming.as_ref()).is_some_and(|incoming| incoming.parts.method.is_safe());
        let kind = match kinds {
            BOTH if is_safe => TokenKind::Get,
            BOTH => TokenKind::Post,
            one => token_kind(one)?,
        };
        let exchange = &self.any_slot().await?.exchange;
        let token = incoming::form_field(&exchange.settings().csrf.name, exchange.settings());
        let constant = exchange
            .validate(kind, token.as_deref())
            .map_or(INVALID, |()| VALID);
        self.effects.result(constant);
        Ok(())
    }

    /// Answers with one token that joins those of all the request's sessions that would check it.
    pub(crate) async fn token(&mut self, kind: i64) -> Done {
        let kind = token_kind(kind)?;
        let slot = self.any_slot().await?;
        if slot.guarded.is_some() {
            settle::before_reply(slot).await?;
        } else if slot.asides.current.is_some() {
            slot.checkpoint().await?;
        }
        let mut joined = None;
        for (index, slot) in self.slots.iter_mut().enumerate() {
            if index == self.current || slot.exchange.settings().csrf.protects(kind) {
                joined = token::join(joined, Some(session_of(slot).await?.csrf_token(kind)?));
            }
        }
        self.effects.result(joined);
        Ok(())
    }

    pub(crate) async fn login(&mut self, user: &[u8], remember: Remember) -> Done {
        const UNFIT: Failure = Failure::Argument(
            "handstamp_login(): Argument #1 ($user) must be 1 to 1024 bytes of UTF-8",
        );
        let slot = self.slot_for_cookie().await?;
        let user = str::from_utf8(user).map_err(|_| UNFIT)?;
        if let Some(guard) = &mut slot.guarded {
            if !write::is_fit_user(user) {
                return Err(UNFIT);
            }
            let follows_another = guard.user.as_ref().is_some_and(|earlier| earlier != user);
            guard.log_in(user.into());
            if remember != Remember::AsIs {
                guard.wish().remember = remember;
            }
            slot.part.user_from_key = false;
            if follows_another {
                let earlier = slot.first_read.replace(Bytes::new()).unwrap_or_default();
                self.effects.text(Effect::ReturnBytes, earlier);
            } else {
                self.effects.result(true);
            }
            return Ok(());
        }
        let session = slot.locked.as_mut().ok_or(NOT_OPEN)?;
        match session.login(user) {
            Err(Error::InvalidUser) => return Err(UNFIT),
            result => result?,
        }
        if remember != Remember::AsIs {
            session.wish_for_key(remember);
        }
        let mut earlier = None;
        if session.would_hand_over_to(user) {
            earlier = Some(slot.first_read.replace(Bytes::new()).unwrap_or_default());
            // If the script aborts the session, this is what is stored, so it must not hold the earlier user's data.
            slot.part.data = Bytes::new();
        }
        let name = slot.setup.new_php_id()?;
        slot.part.name.clone_from(&name);
        slot.part.user_from_key = false;
        if let Some(earlier) = earlier {
            self.effects.text(Effect::ReturnBytes, earlier);
        }
        self.effects.text(Effect::SetId, name);
        Ok(())
    }

    /// Only notes the wish, since with `handstamp.user_key` the user is not known until the session is written.
    pub(crate) async fn remember(&mut self, wish: Remember) -> Done {
        let slot = self.slot_for_cookie().await?;
        match &mut slot.guarded {
            Some(guard) => guard.wish().remember = wish,
            None => slot.locked.as_mut().ok_or(NOT_OPEN)?.wish_for_key(wish),
        }
        Ok(())
    }

    pub(crate) async fn logout(&mut self) -> Done {
        self.any_slot().await?;
        self.log_out(Tombstone::Leave).await?;
        self.effects.result(true);
        Ok(())
    }

    pub(crate) async fn renew(&mut self) -> Done {
        self.session().await?.renew();
        Ok(())
    }

    pub(crate) async fn require_device_bound(&mut self) -> Done {
        self.session().await?.require_device_bound()?;
        Ok(())
    }

    pub(crate) async fn user(&mut self) -> Done {
        let session = self.session().await?;
        self.effects.result(session.user());
        Ok(())
    }

    pub(crate) async fn info(&mut self) -> Done {
        let protector = facts::protector();
        let session = if protector.is_ok() || self.slot().is_some() {
            Some(self.session().await?)
        } else {
            None
        };
        self.effects.result(info(session.as_ref(), &protector));
        Ok(())
    }

    pub(crate) async fn sessions(&mut self) -> Done {
        let logins = self.session().await?.sessions().await?;
        self.effects
            .result(logins.iter().map(listed).collect::<Value>());
        Ok(())
    }

    pub(crate) async fn revoke(&mut self, handle: &str) -> Done {
        let session = self.session().await?;
        let has_ended = match handle.parse() {
            Ok(handle) => session.end_session(handle).await?,
            Err(_) => false,
        };
        self.effects.result(has_ended);
        Ok(())
    }

    pub(crate) async fn revoke_others(&mut self) -> Done {
        let session = self.session().await?;
        if let Some(user) = session
            .user()
            .filter(|_| facts::protector() == Ok(Protector::Guard))
        {
            session.manager().bar_adoption(Some(user)).await?;
        }
        let count = session.end_other_sessions().await?;
        self.effects.result(count);
        Ok(())
    }
}
