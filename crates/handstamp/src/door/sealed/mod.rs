//! The door for the proxy, whose app has cookies of its own: [`Arrival`](super::Arrival) → [`Unsealed`] → the reply.
//! The rules are in core's `rules::sealed`. Nothing is decided here.
//!
//! | File | Job |
//! | --- | --- |
//! | `keys` | the keys in the store |
//! | `request` | opening a request's seals |
//! | `reply` | sealing a reply's cookies, and adding ours |
//! | `endings` | one watcher for the sessions of all streams |

mod endings;
mod keys;
mod reply;
mod request;

use std::sync::Arc;

use handstamp_core::{
    credential::Handle,
    plan::{Caller, News, SealedIntent},
    rules::{sealed::observed::Observed, sessions::write::is_fit_user},
    seal::{Keys, Options},
    time::Millis,
};
use parking_lot::{Mutex, RwLock};
pub use reply::{Inquiry, Left};
pub use request::Unsealed;

use crate::{Config, Error, Manager};

/// What all of a proxy's requests share.
pub struct Sealing {
    manager: Manager,
    options: Options,
    asks_for_users: bool,
    keys: RwLock<Arc<Keys>>,
    observed: Mutex<Observed>,
    endings: endings::Watcher,
}

impl Sealing {
    /// Takes this manager's store, and gives it keys if it has none. `asks_for_users` has replies say when the app is to
    /// be asked for its user.
    pub async fn open(
        store: &Manager,
        config: Config,
        options: Options,
        asks_for_users: bool,
    ) -> Result<Self, Error> {
        let keys = store.keys_or(None).await?;
        Ok(Self {
            manager: store.with_config(config.for_proxy(keys.cookie_name()), None)?,
            options,
            asks_for_users,
            keys: RwLock::new(Arc::new(keys)),
            observed: Mutex::default(),
            endings: Default::default(),
        })
    }

    /// The manager, under the proxy's settings.
    pub fn manager(&self) -> &Manager {
        &self.manager
    }

    /// Takes over a key that has been rotated, and puts the keys back into a store that has lost them. Call it every few
    /// seconds.
    pub async fn look_after_keys(&self) -> Result<Arc<Keys>, Error> {
        let known = self.keys.read().clone();
        let stored = self.manager.keys_or(Some(&known)).await?;
        if stored.cookie_name() != known.cookie_name() {
            tracing::error!(
                "the store has lost its sealing keys, and another proxy has made new ones; restart this one"
            );
            return Ok(known);
        }
        let stored = Arc::new(stored);
        *self.keys.write() = stored.clone();
        Ok(stored)
    }

    /// Stores what the app has said of a session's user, after a request that arrived then.
    pub async fn name_user(
        &self,
        session: Handle,
        user: Option<String>,
        arrived: Millis,
    ) -> Result<(), Error> {
        let news = News {
            arrived,
            user: Some(user.filter(|user| is_fit_user(user))),
            ..News::default()
        };
        let run = self.manager.run(Caller::default(), self.manager.now());
        run.carry_out(SealedIntent::Note(session, news).into())
            .await
            .1
    }
}
