//! What becomes of an app's reply: which of its cookies are sealed, and whether it may carry ours.

use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};

use super::csrf;
use crate::{
    credential::Locator,
    header::{cache, members},
    plan::{Brought, News},
    record::{Lifetime, Mark, SessionRecord},
    request::Request,
    rules::sessions::write::is_fit_user,
    seal::{
        self, Birth, First, Grant, Line, Options, Seal, Treatment,
        sign::{self, Sign},
    },
    settings::Settings,
    time::{Millis, Moment},
};

/// The reply header that names the user. An empty one says that there is none.
pub const USER: HeaderName = HeaderName::from_static("handstamp-user");

const CLEAR_SITE_DATA: HeaderName = HeaderName::from_static("clear-site-data");

/// A slower reply gives no cookie back, since the browser may have a newer value by now.
const PROMPT: Millis = 3000;

/// A request that has been judged.
#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub struct Judged<'a> {
    pub settings: &'a Settings,
    pub options: &'a Options,
    pub request: &'a Request,
    pub brought: &'a Brought,
    pub grant: &'a Grant,
}

/// What happens to one `Set-Cookie` line.
#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Pass,
    Seal,
    /// It deletes a cookie, and must not show the value on the way.
    Blank,
    Drop,
}

/// A reply, as far as the rules have read it.
pub struct Outline<'a> {
    judged: Judged<'a>,
    now: Millis,
    lines: Vec<(&'a HeaderValue, Line<'a>, Fate)>,
    /// What it says of its session.
    pub news: News,
    /// Whether it may carry our cookies. One that a cache may keep stays as it is.
    pub may_carry: bool,
    /// Whether it has a browser drop all its cookies. No mark would come back after that, so its session ends at once.
    pub clears_cookies: bool,
}

/// Writes our `Partitioned` cookies without that attribute too. A session that has begun without it is also used outside
/// the partition, where its ID must not fall behind.
pub fn repeat_unpartitioned(headers: &mut HeaderMap, own_name: &str) {
    let lines: Vec<_> = headers
        .get_all(header::SET_COOKIE)
        .iter()
        .cloned()
        .collect();
    headers.remove(header::SET_COOKIE);
    for line in lines {
        let ours = line
            .to_str()
            .ok()
            .filter(|text| text.starts_with(own_name) && !text.contains("=;"));
        let twin = ours
            .and_then(|text| text.split_once("; Partitioned"))
            .and_then(|(start, end)| [start, end].concat().try_into().ok());
        twin.into_iter()
            .chain([line])
            .for_each(|line| _ = headers.append(header::SET_COOKIE, line));
    }
}

/// Whether a cookie of ours that ends then would run out before the app's.
fn is_short(ends: Option<Millis>, life: Lifetime) -> bool {
    ends.map(|end| end + 1000) < life.until
}

impl Judged<'_> {
    /// Whether the request loses the cookies that are not meant for other sites.
    pub fn is_forged(&self) -> bool {
        self.brought.forgery.is_some() && !self.grant.is_expected && !self.settings.is_watching
    }

    /// Whether this seal reaches the app.
    pub fn passes(&self, seal: &Seal) -> bool {
        self.grant.open.contains(&seal.locator)
            && (!self.is_forged() || seal.attributes.is_for_other_sites())
    }

    /// Whether this seal is alive, and does not.
    pub fn withholds(&self, seal: &Seal) -> bool {
        self.grant.spared.contains(&seal.locator)
            || (self.grant.open.contains(&seal.locator) && !self.passes(seal))
    }
}

impl<'a> Outline<'a> {
    /// Reads a reply. `lines` are its `Set-Cookie` values, and `body` is the start of its request's body.
    pub fn of(
        judged: Judged<'a>,
        (status, headers, lines): (StatusCode, &mut HeaderMap, &'a [HeaderValue]),
        body: &[u8],
        at: Moment<'_>,
    ) -> Self {
        let (request, now, releases) = (judged.request, at.now, judged.options.releases);
        let user = headers
            .remove(USER)
            .map(|name| String::from_utf8_lossy(name.as_bytes().trim_ascii()).into_owned());
        let clears = members(headers.get_all(CLEAR_SITE_DATA))
            .any(|kind| matches!(kind, b"\"cookies\"" | b"\"*\""));
        if clears
            && judged
                .brought
                .jar
                .seals()
                .any(|seal| judged.withholds(seal))
        {
            headers.remove(CLEAR_SITE_DATA);
        }
        let mut news = News {
            arrived: at.arrived,
            sign: sign::find(
                request.uri.path(),
                request.uri.query().unwrap_or_default(),
                body,
            ),
            detour: csrf::detour(judged.settings, request, (status, headers), now),
            // What the app says to a stranger is no news of the session.
            user: user
                .map(|name| Some(name).filter(|name| is_fit_user(name)))
                .filter(|_| !judged.is_forged()),
            ..News::default()
        };
        // Who gives her password over plain HTTP is to be logged in there.
        let starts_anew = news.sign == Some(Sign::Password)
            && judged.grant.own.is_none()
            && judged.brought.forgery.is_none();
        let mut read = |text: &'a HeaderValue| {
            let line = Line::parse(text.as_bytes(), request.uri.path(), now);
            let came = || {
                judged
                    .brought
                    .jar
                    .seals()
                    .filter(|seal| seal.name == line.name)
            };
            let is_guarded = judged.options.treatment(&line) == Treatment::Guarded;
            let fate = if !starts_anew && came().any(|seal| judged.withholds(seal)) {
                Fate::Drop
            } else if releases {
                Fate::Pass
            } else if line.deletes(now) {
                // A deletion often lacks `HttpOnly`, and a request for another path cannot show the cookie.
                if came().next().is_some()
                    || (!line.has_domain && !line.attributes.covers(request.uri.path()))
                {
                    news.sign = news.sign.max(Some(Sign::Deletion));
                }
                if came().any(|seal| seal.value == line.value) {
                    Fate::Blank
                } else {
                    Fate::Pass
                }
            } else if is_guarded {
                news.lifetime = news.lifetime.and(line.attributes.lifetime());
                Fate::Seal
            } else {
                Fate::Pass
            };
            (text, line, fate)
        };
        let lines: Vec<_> = lines.iter().map(&mut read).collect();
        let touches_guarded = |(_, line, fate): &(_, Line<'_>, Fate)| {
            *fate == Fate::Seal
                || (*fate != Fate::Drop
                    && !releases
                    && judged
                        .brought
                        .jar
                        .seals()
                        .any(|seal| seal.name == line.name))
        };
        let expires = || {
            headers
                .get(header::EXPIRES)
                .and_then(|date| seal::date(date.as_bytes()))
        };
        let may_carry = lines.iter().any(touches_guarded)
            || !cache::is_cacheable(headers, || expires().is_some_and(|end| end > now));
        for seal in judged
            .brought
            .jar
            .seals()
            .filter(|seal| may_carry && judged.grant.open.contains(&seal.locator))
        {
            news.lifetime = news.lifetime.and(seal.attributes.lifetime());
        }
        Self {
            judged,
            now,
            lines,
            news,
            may_carry,
            clears_cookies: clears && request.is_from_browser() && !judged.is_forged() && !releases,
        }
    }

    /// The cookies that it sets, and how each is treated.
    pub fn cookies(&self) -> impl Iterator<Item = (&Line<'a>, Treatment)> {
        let set = self
            .lines
            .iter()
            .map(|(_, line, _)| line)
            .filter(|line| !line.deletes(self.now));
        set.map(|line| (line, self.judged.options.treatment(line)))
    }

    fn sealed(&self) -> impl Iterator<Item = &Line<'a>> {
        self.lines
            .iter()
            .filter(|(.., fate)| *fate == Fate::Seal)
            .map(|(_, line, _)| line)
    }

    /// The session that it begins, if it has a cookie to seal and its request has no session.
    pub fn birth(&self) -> Option<Birth> {
        (self.judged.grant.own.is_none() && self.sealed().next().is_some()).then(|| Birth {
            arrived: self.news.arrived,
            replied: self.now,
            lifetime: self.news.lifetime.outlasted(self.now),
            is_browser_login: self.judged.request.is_from_browser(),
            has_sign: self.news.sign.is_some(),
        })
    }

    /// Whether such a session is stored at once, for a device to register with.
    pub fn invites_device(&self) -> bool {
        self.news.sign == Some(Sign::Password)
            && self.judged.settings.binding.is_some()
            && self.judged.request.is_from_browser()
    }

    /// Whether it carries a new mark. A passenger's would never reach the browser.
    pub fn needs_mark(&self, session: &SessionRecord) -> bool {
        let is_passenger = self.judged.request.is_bare() && session.secret.is_browser_login();
        self.news.sign.is_some() && self.may_carry && !is_passenger && !self.judged.options.releases
    }

    /// Whether it carries the session's ID although that has not changed. The ID must outlive each seal, parallel first
    /// requests must leave an ID that fits their seals, and an offer of device binding goes with the ID.
    pub fn repeats_id(&self, session: &SessionRecord, at: Moment<'_>) -> bool {
        session.sealed.as_deref().is_some_and(|sealed| {
            let life = sealed.lifetime.grown(self.news.lifetime, self.now);
            is_short(self.judged.brought.jar.id_ends, life)
                || life.is_partitioned != sealed.lifetime.is_partitioned
                || (self.sealed().next().is_some()
                    && session.ids.current == 0
                    && at.arrived < at.graces_after(sealed.stored, 1))
                || (self.news.sign == Some(Sign::Password)
                    && self.judged.settings.binding.is_some())
        })
    }

    /// If the app is to be asked who the user is: since when the answer holds.
    pub fn needs_user(&self, session: &SessionRecord, has_new_id: bool) -> Option<Millis> {
        let is_new = |line: &Line<'_>| {
            !self
                .judged
                .brought
                .jar
                .seals()
                .any(|seal| seal.name == line.name)
        };
        let is_just_stored =
            (session.sealed.iter()).any(|sealed| sealed.stored >= self.news.arrived);
        let may_be_login = self.news.sign.is_some() || self.sealed().any(is_new);
        let is_due = may_be_login || (session.identity.is_none() && (has_new_id || is_just_stored));
        // If the first reply was the login, its user may have been revoked since.
        let was_first =
            is_just_stored && !may_be_login && session.sealed.iter().any(|sealed| sealed.has_sign);
        (is_due && !self.judged.is_forged()).then_some(if was_first {
            session.life.created
        } else {
            self.news.arrived
        })
    }

    /// Whether a page without a name then means that there is none. It may only lack a cookie of another path.
    pub fn may_be_logout(&self) -> bool {
        matches!(self.news.sign, Some(Sign::Logout | Sign::Deletion))
            && self
                .judged
                .brought
                .jar
                .seals()
                .any(|seal| self.judged.passes(seal))
    }

    /// The `Cookie` header that the app would get after this reply, on any path.
    pub fn cookies_afterwards(&self) -> Vec<u8> {
        let before = self
            .judged
            .brought
            .jar
            .for_app(|seal| self.judged.passes(seal));
        let changes = || {
            self.lines
                .iter()
                .filter(|(.., fate)| *fate != Fate::Drop)
                .map(|(_, line, _)| line)
        };
        let is_kept = |pair: &&[u8]| !changes().any(|line| line.name == seal::split_pair(pair).0);
        let kept = crate::cookie::pairs(&before)
            .map(<[u8]>::trim_ascii)
            .filter(|pair| !pair.is_empty())
            .filter(is_kept);
        let is_last = |(index, line): &(usize, &Line<'_>)| {
            !changes()
                .skip(index + 1)
                .any(|later| later.name == line.name && !later.deletes(self.now))
        };
        let set = changes()
            .enumerate()
            .filter(is_last)
            .filter(|(_, line)| !line.deletes(self.now));
        let pairs: Vec<_> = kept
            .map(Vec::from)
            .chain(set.map(|(_, line)| [line.name, b"=", line.value].concat()))
            .collect();
        pairs.join(&b"; "[..])
    }

    /// Writes the app's cookies, sealed for this session. False if one has a name that leaves no room for that.
    pub fn write(
        &self,
        headers: &mut HeaderMap,
        session: Option<(Locator, Option<&First>)>,
    ) -> bool {
        let Brought { jar, keys, .. } = self.judged.brought;
        let (mut written, mut all_fit, mut is_private) = (Vec::new(), true, false);
        for (text, line, fate) in &self.lines {
            let own = match (fate, session) {
                (Fate::Drop, _) => continue,
                (Fate::Blank, _) => line.with(line.name, b"").into_iter().collect(),
                (Fate::Seal, Some((locator, first))) => {
                    keys.seal(line, locator, first).unwrap_or_else(|| {
                        all_fit = false;
                        vec![(*text).clone()]
                    })
                }
                _ => vec![(*text).clone()],
            };
            is_private |= *fate == Fate::Seal;
            let stale = jar.parts_of(line.name, keys).filter(|part| {
                part.last()
                    .is_some_and(|last| usize::from(last - b'0') >= own.len())
            });
            written.extend(stale.filter_map(|part| line.attributes.line(part, None, self.now)));
            written.extend(own);
        }
        if self.judged.options.releases
            && self.may_carry
            && self.now < self.news.arrived.saturating_add(PROMPT)
        {
            let is_set = |seal: &Seal| {
                (self.lines.iter()).any(|(_, line, _)| {
                    line.name == seal.name && line.attributes.path == seal.attributes.path
                })
            };
            for seal in jar
                .seals()
                .filter(|seal| self.judged.passes(seal) && !is_set(seal))
            {
                written.extend(
                    seal.attributes
                        .line(&seal.name, Some(&seal.value), self.now),
                );
                written.extend(
                    jar.parts_of(&seal.name, keys)
                        .filter_map(|part| seal.attributes.line(part, None, self.now)),
                );
                is_private = true;
            }
        }
        if !self.lines.is_empty() {
            headers.remove(header::SET_COOKIE);
        }
        written
            .into_iter()
            .for_each(|line| _ = headers.append(header::SET_COOKIE, line));
        if is_private {
            cache::forbid_sharing(headers);
        }
        all_fit
    }

    /// Writes its new mark, and deletes those that are covered or of another session. `shown` are the request's marks of
    /// this session, if it has one.
    pub fn write_marks(
        &self,
        headers: &mut HeaderMap,
        (session, shown): (Option<&SessionRecord>, &[Mark]),
        life: Lifetime,
    ) {
        let sealed = session.and_then(|session| session.sealed.as_deref());
        let is_spent = |mark: &Mark| {
            !shown.contains(mark) || sealed.is_none_or(|sealed| sealed.is_covered(*mark, shown))
        };
        let options = |mark: Mark, is_partitioned| {
            let own = &self.judged.settings.cookie;
            own.clone()
                .with_name(format!("{}{}", own.name(), mark.suffix()))
                .with_partitioned(is_partitioned)
        };
        // One from before the session was partitioned is another cookie.
        let kinds = [Some(false), life.is_partitioned.then_some(true)];
        let mut lines: Vec<_> = (self.judged.brought.jar.marks().filter(is_spent))
            .flat_map(|mark| {
                kinds
                    .into_iter()
                    .flatten()
                    .map(move |kind| options(mark, kind).delete())
            })
            .collect();
        let repeated = shown
            .last()
            .copied()
            .filter(|&mark| is_short(self.judged.brought.jar.end_of(mark), life));
        for (mark, session) in repeated
            .into_iter()
            .chain(self.news.mark)
            .filter_map(|mark| Some((mark, session?)))
        {
            let left = life.until.map(|until| {
                Duration::from_secs(until.saturating_sub(self.now).div_ceil(1000).max(1))
            });
            let options = left
                .into_iter()
                .fold(options(mark, life.is_partitioned), |it, left| {
                    it.with_lifetime(left)
                });
            lines.push(options.set_raw(&crate::cookie::dated(
                mark.value(&session.secret),
                life.until,
            )));
        }
        if !lines.is_empty() {
            cache::forbid_sharing(headers);
        }
        lines
            .into_iter()
            .flatten()
            .for_each(|line| _ = headers.append(header::SET_COOKIE, line));
    }
}
