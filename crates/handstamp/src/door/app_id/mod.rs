//! Carrying out the rules for a session that an app names, which are in core's `rules::app_id`. Nothing is decided here.
//!
//! | File | Job |
//! | --- | --- |
//! | `records` | the pointers and marks beside our session |
//! | `save` | storing what a request has changed in our session |
//! | `start` | a start, from the ID that the app asks for to the data that it sees |
//! | `steps` | what the app does while its session is open |
//! | `reply` | what must be done before the reply's cookies are decided |
//! | `routine` | the short way, which a request takes for as long as it needs none of the above |

mod records;
mod reply;
pub mod routine;
mod save;
mod start;
mod steps;

use bytes::Bytes;
use handstamp_core::{
    plan::Activity,
    rules::app_id::{
        payload::{CookieLife, Source},
        state::{Options, State},
    },
};

use super::Admitted;
use crate::{Error, Session, SessionMut, Visit, visit::Presence};

/// What the rules need of whatever runs the app.
pub trait Host {
    /// A session from before Handstamp. No other request can change it while this is alive.
    type Old;

    /// The operator's choices.
    fn options(&self) -> Options;
    /// A new app ID, with a stamp if it has room for one.
    fn new_id(&self) -> Result<String, Error>;
    /// The life that the reply so far gives the app's cookie with this ID, if it sets that.
    fn stated_life(&self, id: &str) -> Option<CookieLife>;
    /// The `Set-Cookie` value that does so.
    fn stated_line(&self, _id: &str) -> Option<String> {
        None
    }

    /// The session that PHP's `files` handler has under this key, unless it has expired, and its data.
    fn old_session(
        &self,
        key: &str,
    ) -> impl Future<Output = Result<Option<(Self::Old, Bytes)>, Error>>;
    /// Removes such a session.
    fn remove(&self, old: Self::Old) -> Result<(), Error>;
    /// What tells the open session's handler, and the place of the user in its data, from others.
    fn source(&self) -> Source;
    /// What tells this site from others, if it is time to look for another that has the same app's name.
    fn site(&self) -> Option<String>;
}

/// One request's dealings with one session that an app names.
pub struct AppSession<H: Host> {
    host: H,
    admitted: Admitted,
    state: State,
    /// Held by our handler while the app has the visitor's session open.
    locked: Option<SessionMut>,
    /// The session that is being adopted from a file, and that file's key.
    old: Option<(H::Old, String)>,
    is_restart: bool,
}

impl<H: Host> AppSession<H> {
    /// Begins them.
    pub fn new(host: H, admitted: Admitted) -> Self {
        Self {
            state: State::new(host.options()),
            host,
            admitted,
            locked: None,
            old: None,
            is_restart: false,
        }
    }

    /// Goes on under other settings, with a request that [has gone on](super::Arrival::go_on_from). The session must not be open.
    pub fn go_on_under(&mut self, host: H, admitted: Admitted) {
        self.state.options = host.options();
        (self.host, self.admitted) = (host, admitted);
    }

    /// Whatever runs the app.
    pub fn host(&self) -> &H {
        &self.host
    }

    /// The request.
    pub fn admitted(&self) -> &Admitted {
        &self.admitted
    }

    /// What the request knows.
    pub fn state(&self) -> &State {
        &self.state
    }

    /// The visitor's session, with all that the app has asked of it so far.
    pub async fn session(&mut self) -> Result<Session, Error> {
        self.store().await?;
        self.view().await
    }

    fn visit(&self) -> &Visit {
        self.admitted.visit()
    }

    async fn view(&self) -> Result<Session, Error> {
        match &self.locked {
            Some(locked) => Ok(Session::clone(locked)),
            None => self.visit().session().await,
        }
    }

    /// Tells the state of the visitor's session, and says whether there is one and whether it is a leftover.
    async fn follow(&mut self) -> Result<(bool, bool), Error> {
        let read;
        let session = match &self.locked {
            Some(locked) => &locked.view,
            None => {
                read = self.admitted.visit().session().await?;
                &read
            }
        };
        self.state
            .follow(session.payload()?, session.user(), session.absence());
        // A logout must clear the cookie where it is.
        if let Some(widening) = &self.state.payload.widening {
            self.admitted.visit().state().id_cookie_widening = Some(widening.clone());
        }
        Ok((session.record().is_some(), session.is_leftover()))
    }

    async fn lock(&mut self) -> Result<(), Error> {
        if self.locked.is_none() {
            self.locked = Some(self.visit().session_mut().await?);
        }
        Ok(())
    }

    async fn unlock(&mut self) {
        if let Some(session) = self.locked.take() {
            session.discard().await;
        }
    }

    fn activity(&self) -> Activity {
        self.visit().unless_passive(Activity::Counts)
    }

    /// Reads the visitor's session anew.
    async fn refresh(&self) -> Result<(), Error> {
        let visit = self.visit();
        let was_live = self.admitted.has_live_session();
        visit.read_again(self.activity()).await?;
        if was_live && visit.may_have_late_successor() {
            visit.state().presence = None;
            visit.open(Activity::Counts).await?;
        }
        Ok(())
    }

    /// Leaves the request without a session, so that the next change starts one.
    async fn start_afresh(&mut self) {
        self.unlock().await;
        self.visit().keep(Presence::Absent(None));
        self.state.forget();
    }

    fn is_blind(&self) -> bool {
        self.visit().caller().may_overwrite_unseen_cookie()
    }
}
