//! The short way for a routine request. Each function says whether it has answered PHP's call. If not, and before any
//! other call, [`Request::take_long_way`] builds what the other files need.

use handstamp::door::app_id::routine::{Fetched, Routine, Unclosed};
use handstamp_core::{
    cookie,
    header::cache::{self, Cache},
    html::{self, Eligibility},
    rules::{
        app_id::{payload, state::Protocol, user::Found},
        routine::{Glance, is_text},
    },
};
use percent_encoding::percent_decode;

use super::{
    calls::Opening,
    headers,
    host::{Php, Session},
    incoming,
    output::Output,
    php_cookie,
    state::{NamedSession, Request, Short},
};
use crate::{
    effects::Effect,
    facts,
    failure::{Done, Failure},
    settings::Setup,
};

/// What the reply's headers so far mean for the short way.
#[derive(Default)]
struct Reply {
    sets_php_cookie: bool,
    is_page: bool,
    has_cache_control: bool,
    varies_by_cookie: bool,
    /// Whether it has a header that only the long way reads rightly.
    is_unusual: bool,
}

impl Reply {
    fn read(setup: &Setup) -> Self {
        let mut reply = Self::default();
        facts::each_header(|line| {
            let value = |name: &[u8]| {
                let (start, rest) = line.split_at_checked(name.len())?;
                start.eq_ignore_ascii_case(name).then(|| rest.trim_ascii())
            };
            if let Some(value) = value(b"set-cookie:") {
                reply.sets_php_cookie |= php_cookie::value_in(value, &setup.name).is_some();
            } else if let Some(value) = value(b"content-type:") {
                reply.is_page |= html::is_page(value);
            } else if let Some(value) = value(b"cache-control:") {
                reply.has_cache_control = true;
                reply.is_unusual |= !is_text(value);
            } else if let Some(value) = value(b"vary:") {
                reply.varies_by_cookie |= cache::varies_by(value, b"Cookie");
                reply.is_unusual |= !is_text(value);
            } else {
                reply.is_unusual |= value(b"status:").is_some();
            }
        });
        reply
    }
}

/// Lets the tests compare the two ways. Release builds do not have it.
fn is_way(name: &str) -> bool {
    cfg!(debug_assertions) && std::env::var("HANDSTAMP_WAY").is_ok_and(|way| way == name)
}

impl Request {
    /// Answers our handler's read. `key` is what a subclass of `SessionHandler` has made of the ID.
    pub(crate) async fn read_either_way(&mut self, id: &str, key: &str, opening: Opening) -> Done {
        let status = facts::status();
        // The long way may read the request only after the script, when `$_SERVER` is gone.
        let may_be_routine = status.is_web
            && status.has_own_variables
            && !(status.is_uploading || status.headers_sent || self.has_begun() || is_way("long"))
            && self.made.is_empty()
            && self.worker()?.has_constant_setup();
        let mut fetched = None;
        if may_be_routine {
            let setup = self
                .setup_for(Protocol::Handler, incoming::is_https())
                .await?;
            if let Some((ours, may_get_additions)) = glance(&setup, id) {
                let answer = Fetched::new(&setup.manager, ours, opening.is_writable).await;
                match answer.routine(&setup.manager, id) {
                    Ok(routine) => {
                        self.hold_output();
                        self.effects.text(Effect::ReturnBytes, routine.data());
                        self.short = Some(Short {
                            routine,
                            setup,
                            may_get_additions,
                        });
                        return Ok(());
                    }
                    Err(answer) => fetched = Some(answer),
                }
            }
        }
        self.take_long_way()?;
        // Boxed, so that the short way need not set up the long way's large state.
        Box::pin(self.read(id, key, opening, fetched)).await
    }

    /// Whether the user in the open session's data changes nothing.
    fn keeps_user(&self, user: Option<&Found<'_>>) -> bool {
        let keeps = |it: &Routine| user.is_none_or(|user| !it.is_open() || it.keeps_user(user));
        self.short
            .as_ref()
            .is_some_and(|short| keeps(&short.routine))
    }

    pub(crate) fn write_short(&mut self, data: &[u8], user: Option<&Found<'_>>) -> bool {
        let keeps_user = self.keeps_user(user);
        self.short
            .as_mut()
            .is_some_and(|Short { routine, setup, .. }| {
                let is_no_news = setup.user_key.borrow().has_had_user
                    || !(routine.has_user() || payload::is_empty(routine.data()));
                keeps_user && is_no_news && !facts::status().is_uploading && routine.write(data)
            })
    }

    pub(crate) async fn close_either_way(&mut self) -> Done {
        let is_routine = |short: &&mut Short| {
            !facts::status().is_uploading && !Reply::read(&short.setup).sets_php_cookie
        };
        let unclosed = match self.short.as_mut().filter(is_routine) {
            Some(short) => match short.routine.close(&short.setup.manager).await {
                Ok(()) => return Ok(()),
                Err(unclosed) => unclosed,
            },
            None => Unclosed::NotRoutine,
        };
        self.take_long_way()?;
        Box::pin(async {
            match (unclosed, self.session()) {
                (Unclosed::Failed(failed), Some(session)) => {
                    Err(session.explain(failed).await.into())
                }
                _ => self.close().await,
            }
        })
        .await
    }

    /// PHP is about to send its first output.
    pub(crate) fn headers_short(&mut self, user: Option<&Found<'_>>) -> bool {
        let Some(short) = self.short.as_ref().filter(|_| self.keeps_user(user)) else {
            return false;
        };
        if short.routine.is_open() {
            return true;
        }
        let reply = Reply::read(&short.setup);
        let is_held = || {
            let headers = headers::of_script();
            html::eligibility(headers::status(&headers), &headers, Cache::Off) != Eligibility::No
        };
        (reply.is_page && is_held()) || (facts::status().uses_cookies && self.send_short(&reply))
    }

    /// The script flushes its output, or ends its reply.
    pub(crate) fn release_short(&mut self, user: Option<&Found<'_>>) -> bool {
        let reply = self.short.as_ref().map(|short| Reply::read(&short.setup));
        reply.is_some_and(|reply| {
            self.keeps_user(user) && facts::status().uses_cookies && self.send_short(&reply)
        })
    }

    /// The script has ended.
    pub(crate) fn end_short(&mut self) -> bool {
        let Some(short) = &self.short else {
            return false;
        };
        let is_over = !self.output.is_held() || self.send_short(&Reply::read(&short.setup));
        if is_over && is_way("told") {
            self.effects.log("the short way");
        }
        is_over
    }

    fn send_short(&mut self, reply: &Reply) -> bool {
        let (Some(short), Output::Held(body)) = (&mut self.short, &mut self.output) else {
            return false;
        };
        let may_change = reply.is_page || (300..400).contains(&facts::status().response_code);
        if reply.sets_php_cookie
            || reply.is_unusual
            || (may_change && short.may_get_additions)
            || !short.routine.reply(&short.setup.manager)
        {
            return false;
        }
        if reply.has_cache_control && !reply.varies_by_cookie {
            self.effects.text(Effect::AddHeader, "Vary: Cookie");
        }
        self.effects.add(Effect::SendHeaders);
        self.effects.send(std::mem::take(body));
        self.effects.add(Effect::PassOutput);
        self.output = Output::Passing;
        true
    }

    /// Leaves the short way, if the request is on it.
    pub(crate) fn take_long_way(&mut self) -> Done {
        let Some(Short { routine, setup, .. }) = self.short.take() else {
            return Ok(());
        };
        // If this fails, the lock is freed by a task.
        let worker = self.worker()?;
        let _inside = worker.runtime.enter();
        self.arrived = Some(routine.arrived());
        let changed =
            |_| Failure::Setting("the request has changed since its session was started".into());
        let admitted = self.arrive(&setup).admit_at_once().map_err(changed)?;
        self.sessions.push(NamedSession {
            checked: (admitted.csrf_status(), setup.clone()),
            session: Session::resume(Php(setup), admitted, routine)?,
            has_regenerated: false,
        });
        Ok(())
    }
}

/// Our ID, if the request may be routine, and whether its reply may be given anything.
fn glance(setup: &Setup, php_id: &str) -> Option<(handstamp_core::credential::Id, bool)> {
    let settings = Some(setup.manager.settings()).filter(|_| setup.suits_routine)?;
    let names = [
        c"REQUEST_METHOD",
        c"HTTP_COOKIE",
        c"HTTP_SEC_FETCH_SITE",
        c"HTTP_UPGRADE",
    ];
    facts::with_server(names, |[method, cookies, fetch_site, upgrade]| {
        let glance = Glance {
            method: method?,
            cookies: cookies?,
            fetch_site,
            has_upgrade: upgrade.is_some(),
        };
        let is_php_id =
            |raw: &[u8]| raw == php_id.as_bytes() || percent_decode(raw).eq(php_id.bytes());
        cookie::values_in(glance.cookies, &setup.name).find(|raw| is_php_id(raw))?;
        Some((glance.id(settings)?, glance.may_get_additions(settings)))
    })
}
