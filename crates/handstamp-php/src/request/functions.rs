//! The functions that scripts call. `stubs/handstamp.php` documents them.

use std::time::SystemTime;

use handstamp::{Authentication, CsrfStatus, Error, Session, SessionInfo, TokenKind};
use handstamp_core::{
    csrf::token,
    plan::Remember,
    rules::app_id::{
        state::{Protocol, Role},
        user,
    },
};
use serde_json::{Value, json};

use super::{host, incoming, state::Request};
use crate::{
    effects::Effect,
    facts,
    failure::{Done, Failure},
    settings,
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

fn info(session: Option<&Session>, protocol: &Result<Protocol, String>) -> Value {
    let time = |moment: fn(&Session) -> Option<SystemTime>| session.and_then(moment).map(timestamp);
    let is_watching = settings::switch(&settings::current("handstamp.watch")) == Some(true);
    let obstacle = protocol.as_ref().err().map(String::as_str);
    let obstacle = obstacle.or(is_watching.then_some("watch mode is on (handstamp.watch)"));
    json!({
        "handle": session.and_then(Session::handle),
        "started": time(Session::started),
        "expires": time(Session::expires),
        "authenticated_at": time(Session::authenticated_at),
        "remembered": session.and_then(Session::authentication) == Some(Authentication::Remembered),
        "absence": session.and_then(Session::absence).map(|why| why.as_str()),
        "login_handle": session.and_then(Session::login_handle),
        "device_bound": session.is_some_and(Session::is_device_bound),
        "protected": obstacle.is_none(),
        "guarded": *protocol == Ok(Protocol::Guard),
        "unprotected_because": obstacle,
        "watching": is_watching,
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

impl Request {
    /// The session that was started last, or else the one that a start would open.
    async fn any_session(&mut self) -> Result<&mut host::Session, Failure> {
        if self.named().is_none() {
            let protocol = facts::protocol().map_err(|_| NOT_OURS)?;
            self.save_path = None;
            self.admit(protocol).await?;
        }
        self.session().ok_or(NOT_OURS)
    }

    async fn visitor(&mut self) -> Result<Session, Failure> {
        Ok(self.any_session().await?.session().await?)
    }

    /// Returns the open session for a change that sends a cookie, and fails if the headers have been sent.
    async fn session_for_cookie(&mut self) -> Result<&mut host::Session, Failure> {
        let session = self.any_session().await?;
        let status = facts::status();
        if status.is_web && status.headers_sent {
            return Err(Failure::Misuse(
                "This sends a cookie, so it must come before any output",
            ));
        }
        if session.open_for_visitor().await? {
            Ok(session)
        } else {
            Err(NOT_OPEN)
        }
    }

    /// Answers INVALID if any session's check failed, or else VALID if any passed, or else DISABLED.
    pub(crate) fn csrf_status(&mut self) {
        let statuses = self.sessions.iter().map(|named| &named.checked);
        let constants = statuses.map(|(status, _)| match status {
            CsrfStatus::Disabled => DISABLED,
            CsrfStatus::Valid => VALID,
            _ => INVALID,
        });
        self.effects.result(constants.min().unwrap_or(DISABLED));
    }

    pub(crate) async fn csrf_validate(&mut self, kinds: i64) -> Done {
        self.visitor().await?;
        let is_safe =
            (self.incoming.as_ref()).is_some_and(|incoming| incoming.parts.method.is_safe());
        let kind = match kinds {
            BOTH if is_safe => TokenKind::Get,
            BOTH => TokenKind::Post,
            one => token_kind(one)?,
        };
        let admitted = self.any_session().await?.admitted();
        let token = incoming::form_field(&admitted.settings().csrf.name, admitted.settings());
        let constant = admitted
            .validate(kind, token.as_deref())
            .map_or(INVALID, |()| VALID);
        self.effects.result(constant);
        Ok(())
    }

    /// Answers with one token that joins those of all the request's sessions that would check it.
    pub(crate) async fn token(&mut self, kind: i64) -> Done {
        let kind = token_kind(kind)?;
        let session = self.any_session().await?;
        if session.state().is_guarded() || session.state().opened.role != Role::Own {
            session.checkpoint().await?;
        }
        let mut joined = None;
        for (index, named) in self.sessions.iter_mut().enumerate() {
            if index == self.current || named.setup().manager.settings().csrf.protects(kind) {
                joined = token::join(
                    joined,
                    Some(named.session.session().await?.csrf_token(kind)?),
                );
            }
        }
        self.effects.result(joined);
        Ok(())
    }

    /// Answers with the earlier user's data if there was one, and otherwise with true.
    pub(crate) async fn login(&mut self, user: &[u8], remember: Remember) -> Done {
        const UNFIT: Failure = Failure::Argument(
            "handstamp_login(): Argument #1 ($user) must be 1 to 1024 bytes of UTF-8",
        );
        let session = self.session_for_cookie().await?;
        let user = str::from_utf8(user).map_err(|_| UNFIT)?;
        let earlier = match session.log_in(&user::name_of(user.as_bytes()), remember) {
            Err(Error::InvalidUser) => return Err(UNFIT),
            result => result?,
        };
        let state = session.state();
        if let Some(id) = (!state.is_guarded()).then(|| state.opened.id.clone()) {
            self.effects.text(Effect::SetId, id);
        }
        match earlier {
            Some(earlier) => self.effects.text(Effect::ReturnBytes, earlier),
            None => self.effects.result(true),
        }
        Ok(())
    }

    /// Only notes the choice, since with `handstamp.user_key` the user is not known until the session is written.
    pub(crate) async fn remember(&mut self, choice: Remember) -> Done {
        Ok(self.session_for_cookie().await?.remember(choice)?)
    }

    pub(crate) async fn logout(&mut self) -> Done {
        let session = self.any_session().await?;
        let brought = facts::cookie(&session.host().0.name);
        session.log_out(brought.as_deref()).await?;
        self.effects.result(true);
        Ok(())
    }

    pub(crate) async fn renew(&mut self) -> Done {
        self.visitor().await?.renew();
        Ok(())
    }

    pub(crate) async fn require_device_bound(&mut self) -> Done {
        self.visitor().await?.require_device_bound()?;
        Ok(())
    }

    pub(crate) async fn user(&mut self) -> Done {
        let session = self.visitor().await?;
        match session.user() {
            Some(name) => self.effects.text(Effect::ReturnBytes, user::bytes_of(name)),
            None => self.effects.result(()),
        }
        Ok(())
    }

    pub(crate) async fn info(&mut self) -> Done {
        let protocol = facts::protocol();
        let session = if protocol.is_ok() || self.named().is_some() {
            Some(self.visitor().await?)
        } else {
            None
        };
        self.effects.result(info(session.as_ref(), &protocol));
        Ok(())
    }

    pub(crate) async fn sessions(&mut self) -> Done {
        let logins = self.visitor().await?.sessions().await?;
        self.effects
            .result(logins.iter().map(listed).collect::<Value>());
        Ok(())
    }

    pub(crate) async fn revoke(&mut self, handle: &str) -> Done {
        let session = self.visitor().await?;
        let has_ended = match handle.parse() {
            Ok(handle) => session.end_session(handle).await?,
            Err(_) => false,
        };
        self.effects.result(has_ended);
        Ok(())
    }

    pub(crate) async fn revoke_others(&mut self) -> Done {
        let count = self.visitor().await?.end_other_sessions().await?;
        self.effects.result(count);
        Ok(())
    }
}
