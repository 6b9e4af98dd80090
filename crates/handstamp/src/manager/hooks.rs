//! The app's hooks for restores and for the audit trail.

use std::net::IpAddr;

use futures_util::future::BoxFuture;
use handstamp_core::{plan::Turn, record::data::Data, time::system_time};
use serde::Serialize;

use super::{Manager, ManagerBuilder};
use crate::{AuditAction, AuditEntry, BoxError, Error, Handle};

type Hook<T> = Box<dyn Fn(String) -> BoxFuture<'static, Result<T, BoxError>> + Send + Sync>;
type Listener = Box<dyn Fn(&AuditEntry) + Send + Sync>;

/// A user, her login, and what has happened to it.
pub(super) type Turns = Vec<(String, Handle, Turn)>;

#[derive(Default)]
pub(super) struct Hooks {
    on_restore: Option<Hook<bool>>,
    refill: Option<Hook<Data>>,
    on_audit: Option<Listener>,
}

fn data_of(values: impl Serialize) -> Result<Data, BoxError> {
    let serde_json::Value::Object(values) = serde_json::to_value(values)? else {
        return Err("ManagerBuilder::refill must return a struct or a map".into());
    };
    let mut data = Data::default();
    for (key, value) in values {
        data.insert(&key, serde_json::to_vec(&value)?);
    }
    Ok(data)
}

impl ManagerBuilder {
    /// Asks `hook` whether a remember-me key may log this user in. If it returns `false`, the key is ended.
    /// If it fails, the key stays valid, and the request gets 503.
    pub fn on_restore<F>(mut self, hook: impl Fn(String) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<bool, BoxError>> + Send + 'static,
    {
        self.hooks.on_restore = Some(Box::new(move |user| Box::pin(hook(user))));
        self
    }

    /// Fills each session that a remember-me key starts, before any request sees it. `hook` is given the user, and
    /// returns a struct or a map, whose fields become the session's values. If it fails, the request gets 503. It may be
    /// called for each tab of a browser, and only one of the results is used.
    pub fn refill<F, T: Serialize>(
        mut self,
        hook: impl Fn(String) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<T, BoxError>> + Send + 'static,
    {
        self.hooks.refill = Some(Box::new(move |user| {
            let values = hook(user);
            Box::pin(async { data_of(values.await?) })
        }));
        self
    }

    /// Calls `hook` for each login, restore, logout and revocation that this manager has stored. It runs within the
    /// request, so spawn a task for slow work. An ending is told twice if two callers race for it, and may be by
    /// `end_every_session`.
    pub fn on_audit(mut self, hook: impl Fn(&AuditEntry) + Send + Sync + 'static) -> Self {
        self.hooks.on_audit = Some(Box::new(hook));
        self
    }
}

impl Manager {
    /// The data for this user's restored session, or `None` if the app refuses her.
    pub(super) async fn ask_to_restore(&self, user: String) -> Result<Option<Data>, Error> {
        let hooks = &self.shared.hooks;
        if let Some(allows) = &hooks.on_restore
            && !allows(user.clone()).await.map_err(Error::Hook)?
        {
            return Ok(None);
        }
        let Some(refill) = &hooks.refill else {
            return Ok(Some(Data::default()));
        };
        let data = refill(user).await.map_err(Error::Hook)?;
        let (size, limit) = (data.encode().len(), self.settings.limits.size);
        if size > limit {
            Err(Error::TooLarge { size, limit })
        } else {
            Ok(Some(data))
        }
    }

    /// A login's session and key end one by one, and make one entry.
    pub(super) fn audit(&self, turns: Turns, ip: Option<IpAddr>) {
        let Some(hook) = &self.shared.hooks.on_audit else {
            return;
        };
        let mut told = std::collections::HashSet::new();
        for (user, login, turn) in turns {
            let (action, at) = (AuditAction::of(turn), system_time(self.now()));
            if told.insert((login, action.as_str())) {
                hook(&AuditEntry {
                    action,
                    user,
                    login,
                    at,
                    ip,
                });
            }
        }
    }
}
