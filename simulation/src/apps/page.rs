//! The apps' scripts, and what a request to one shows.

use handstamp::{
    Error,
    door::{Arrival, Form, HostedArrival, HostedExit},
};
use handstamp_core::{
    plan::{Remember, Tombstone},
    rules::app_id::{
        start::Origin,
        state::{Protocol, Role},
    },
};
use http::{HeaderMap, header::SET_COOKIE};

use super::{
    php::{Jar, Script, Vars},
    site::Site,
};

pub(super) type User = &'static str;

/// The ways in which apps log a user in.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Login {
    KeepId,
    Regenerate,
    RegenerateAndDelete,
    /// It closes the session, and starts one under a new ID with the same data.
    Switch,
    Function,
    AfterFlush,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Logout {
    Destroy,
    DestroyAtOnce,
    Function,
    UnsetKey,
    AfterFlush,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Page {
    /// `read_and_close`
    Peek,
    Write,
    WriteAfterFlush,
    LogIn(User, Login),
    LogOut(Logout),
    /// Whether it deletes the old session.
    Regenerate(bool),
    /// It moves the data to a new ID by hand.
    Move,
    Renew,
    RevokeOthers,
    /// A Rust app on the same cookie acts as this user.
    Assume(User),
    /// It writes to the session that has the ID in the request's `target` cookie.
    Choose,
    /// A write that is posted from another site, or by a browser that does not say from where.
    Post {
        is_cross_site: bool,
    },
}

#[derive(Debug, Default)]
pub(super) struct Reply {
    /// The status that it has, or would have had if its headers had not left.
    pub(super) status: u16,
    /// What the script found in `$_SESSION`, and whose session we said that it was.
    pub(super) seen: Vars,
    pub(super) user: Option<String>,
    pub(super) had_session: bool,
    pub(super) is_bound: bool,
    /// What it added to the data.
    pub(super) written: Option<u64>,
    pub(super) cookies: Jar,
    pub(super) offer: Option<String>,
    /// When its headers left.
    pub(super) left: (u64, u64),
}

impl Reply {
    /// The users that the request was served as.
    pub(super) fn users(&self) -> impl Iterator<Item = &str> {
        self.user
            .iter()
            .chain(&self.seen.user)
            .map(|user| &user[..])
    }

    pub(super) fn put_into(&self, jar: &mut Jar) {
        jar.extend(self.cookies.clone());
        jar.retain(|_, value| !value.is_empty());
    }

    fn take_headers(&mut self, headers: &HeaderMap) {
        for line in headers.get_all(SET_COOKIE) {
            let pair = line.to_str().unwrap().split(';').next().unwrap();
            self.cookies.extend(
                pair.split_once('=')
                    .map(|(name, value)| (name.into(), value.into())),
            );
        }
        let offer = headers.get("secure-session-registration");
        self.offer = offer.map(|offer| offer.to_str().unwrap().into());
    }
}

impl Site {
    /// Serves a request. `number` tells its write from all others.
    pub(super) async fn serve(&self, app: usize, jar: &Jar, page: Page, number: u64) -> Reply {
        self.dawdle().await;
        let cookies: Vec<_> = jar
            .iter()
            .map(|(name, value)| format!("{}={value}", name.trim()))
            .collect();
        let mut request = http::Request::get("/")
            .header("host", "app.example")
            .header("cookie", cookies.join("; "));
        request = match page {
            Page::Post {
                is_cross_site: true,
            } => request
                .method("POST")
                .header("sec-fetch-site", "cross-site"),
            Page::Post { .. } => request.method("POST"),
            _ => request.header("sec-fetch-dest", "empty"),
        };
        let (head, ()) = request.body(()).unwrap().into_parts();
        let manager = if matches!(page, Page::Assume(_)) {
            &self.rust[app]
        } else {
            &self.managers[app]
        };
        let arrival = Arrival::new(
            manager,
            (&head.method, &head.uri, &head.headers),
            None,
            None,
        );
        let mut reply = Reply::default();
        let mut script = match arrival.admit_with(Form::default()).await {
            Ok(admitted) => Script::new(self, app, jar, admitted),
            Err((exit, error)) => {
                let mut headers = HeaderMap::new();
                exit.refuse(false).await.finish(&mut headers);
                reply.take_headers(&headers);
                return Reply {
                    status: error.status().as_u16(),
                    left: self.departure(),
                    ..reply
                };
            }
        };
        let result = async {
            self.run(&mut script, (jar, page, number), &mut reply)
                .await?;
            script.commit().await?;
            script.flush().await
        };
        reply.status = result
            .await
            .map_or_else(|error| error.status().as_u16(), |()| 200);
        if reply.status != 200 {
            script.refuse().await;
        }
        let (headers, left) = script.reply.unwrap();
        reply.take_headers(&headers);
        Reply { left, ..reply }
    }

    async fn run(
        &self,
        script: &mut Script<'_>,
        (jar, page, number): (&Jar, Page, u64),
        reply: &mut Reply,
    ) -> Result<(), Error> {
        match page {
            Page::LogOut(Logout::Function) => return script.log_out().await,
            Page::Assume(user) => {
                let mut session = script.session.admitted().visit().session_mut().await?;
                session.require_user()?;
                session.assume_user(user)?;
                return session.commit().await.map(drop);
            }
            Page::Choose => {
                script
                    .start(Some((&jar["target"], Origin::Preset)), true)
                    .await?
            }
            _ => script.start(None, page != Page::Peek).await?,
        }
        let session = script.session.session().await?;
        (reply.seen, reply.user) = (script.vars.clone(), session.user().map(Into::into));
        (reply.had_session, reply.is_bound) = (
            session.handle().is_some() && script.session.state().opened.role != Role::Placeholder,
            session.is_device_bound(),
        );
        self.dawdle().await;
        if matches!(
            page,
            Page::WriteAfterFlush
                | Page::LogIn(_, Login::AfterFlush)
                | Page::LogOut(Logout::AfterFlush)
        ) {
            script.flush().await?;
            self.dawdle().await;
        }
        match page {
            Page::Peek => {}
            Page::LogIn(user, how) => self.log_in(script, user, how).await?,
            Page::LogOut(Logout::Destroy) => script.destroy(Tombstone::Leave).await?,
            Page::LogOut(Logout::DestroyAtOnce) => script.destroy(Tombstone::Omit).await?,
            Page::LogOut(_) => script.vars.user = None,
            Page::Regenerate(deletes) => script.regenerate(deletes).await?,
            Page::Move => self.move_data(script).await?,
            Page::Renew => session.renew(),
            Page::RevokeOthers => _ = session.end_other_sessions().await?,
            _ => _ = script.vars.writes.insert(*reply.written.insert(number)),
        }
        self.dawdle().await;
        Ok(())
    }

    async fn move_data(&self, script: &mut Script<'_>) -> Result<(), Error> {
        let vars = script.vars.clone();
        script.commit().await?;
        script
            .start(Some((&self.new_id(), Origin::Made)), true)
            .await?;
        script.vars = vars;
        Ok(())
    }

    async fn log_in(&self, script: &mut Script<'_>, user: User, how: Login) -> Result<(), Error> {
        match how {
            Login::KeepId | Login::AfterFlush => {}
            Login::Regenerate | Login::RegenerateAndDelete => {
                script.regenerate(how != Login::Regenerate).await?
            }
            Login::Switch => self.move_data(script).await?,
            Login::Function => {
                assert!(script.session.open_for_visitor().await?);
                if let Some(earlier) = script.session.log_in(user, Remember::AsIs)? {
                    script.vars.writes = &script.vars.writes - &Vars::decode(&earlier).writes;
                }
                match self.setup.protocol {
                    Protocol::Guard => script.regenerate(false).await?,
                    Protocol::Handler => script.set_id(script.session.state().opened.id.clone()),
                }
            }
        }
        script.vars.user = Some(user.into());
        Ok(())
    }
}
