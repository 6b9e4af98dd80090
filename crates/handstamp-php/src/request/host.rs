//! What the rules for a session need of PHP.

use std::{
    rc::Rc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use handstamp::{
    Error,
    door::app_id::{AppSession, Host},
};
use handstamp_core::{
    credential::named_handle,
    rules::app_id::{
        payload::{CookieLife, Source},
        state::Options,
    },
};

use super::{files::OldFile, incoming, php_cookie};
use crate::{
    facts,
    settings::{self, Setup},
};

/// How often a worker looks for another site with the same app's name.
const LOOK_EVERY: Duration = Duration::from_secs(60);

/// One named session of a request.
pub(super) type Session = AppSession<Php>;

/// PHP under some settings.
pub(super) struct Php(pub(super) Rc<Setup>);

impl Host for Php {
    type Old = OldFile;

    fn options(&self) -> Options {
        self.0.options
    }

    fn new_id(&self) -> Result<String, Error> {
        self.0.new_php_id()
    }

    fn stated_life(&self, id: &str) -> Option<CookieLife> {
        php_cookie::stated_life(&self.0.name, id)
    }

    fn stated_line(&self, id: &str) -> Option<String> {
        php_cookie::stated_line(&self.0.name, id)
    }

    async fn old_session(&self, key: &str) -> Result<Option<(OldFile, Bytes)>, Error> {
        match &self.0.adopt {
            Some(folder) => OldFile::open(folder, key, self.0.manager.settings()).await,
            None => Ok(None),
        }
    }

    fn remove(&self, old: OldFile) -> Result<(), Error> {
        old.remove()
    }

    fn source(&self) -> Source {
        let mut text = settings::current("handstamp.user_key");
        if let Some(handler) = facts::guarded_handler() {
            text = [text, handler, settings::current("session.save_path")].join("\0");
        }
        let hash = named_handle("php source", text.as_bytes());
        std::array::from_fn(|i| hash.as_bytes()[i])
    }

    fn site(&self) -> Option<String> {
        let host = incoming::text(c"HTTP_HOST").to_ascii_lowercase();
        let (host, path) = (
            host.trim_start_matches("www."),
            self.0.manager.cookie().path(),
        );
        let site = format!("{host}{path} in {}", incoming::text(c"DOCUMENT_ROOT"));
        let mut last = self.0.last_site.borrow_mut();
        let is_known =
            (last.as_ref()).is_some_and(|(known, at)| *known == site && at.elapsed() < LOOK_EVERY);
        if is_known || !settings::current("handstamp.app").is_empty() {
            return None;
        }
        Some(last.insert((site, Instant::now())).0.clone())
    }
}
