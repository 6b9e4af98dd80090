//! The cookies and caching headers of a reply.

use std::{borrow::Cow, time::Duration};

use handstamp_core::{
    cookie,
    header::cache,
    plan::{Cookies, Outgoing},
    report::cause::Cause,
    request::presented,
    rules::credentials::reply,
    time::Millis,
};
use http::{HeaderMap, HeaderName, HeaderValue, header};

use super::Visit;
use crate::CookieOptions;

/// An empty value tells the client to forget what it has.
fn send_header(headers: &mut HeaderMap, name: &HeaderName, outgoing: &Outgoing) {
    let text = match outgoing {
        Outgoing::Set { credential, .. } => credential.expose(),
        Outgoing::Clear => String::new(),
        Outgoing::Nothing => return,
    };
    if let Ok(mut value) = HeaderValue::try_from(text) {
        value.set_sensitive(true);
        headers.insert(name, value);
    }
}

impl Visit {
    /// Adds the cookies and caching headers to a reply. Changes that were not saved are given up, and so
    /// are a restored session's cookies unless [`save`](Self::save) has checked them.
    pub fn finish(&self, headers: &mut HeaderMap) {
        self.close();
        let settings = self.settings();
        let request = &self.0.request;
        if let Some(hsts) = &settings.hsts {
            headers
                .entry(header::STRICT_TRANSPORT_SECURITY)
                .or_insert_with(|| hsts.clone());
        }
        {
            let Cookies { id, key } = &mut self.state().cookies;
            for cookie in [id, key]
                .into_iter()
                .filter(|it| reply::may_be_superseded(it))
            {
                *cookie = Outgoing::Nothing;
            }
        }
        if let Some(rules) = &settings.binding {
            self.ask_for_proof(rules, headers);
            if matches!(self.state().cookies.id, Outgoing::Set { .. }) {
                self.offer_binding(rules, headers);
            }
        }
        if settings.app.is_some() {
            self.send_late_cookie(headers);
        }
        let mut state = self.state();
        if state.presence.is_none() {
            return;
        }
        let Cookies { mut id, key } = std::mem::take(&mut state.cookies);
        if let Outgoing::Set { ends, .. } = &mut id {
            let is_lasting = |open: &&std::sync::Arc<super::Open>| {
                handstamp_core::record::data::Data::login_in(&open.data)
                    .is_ok_and(|login| login.is_lasting)
            };
            let lasting = state
                .open()
                .filter(is_lasting)
                .map(|open| open.record.life.deadline);
            *ends = state.id_cookie_ends.or(lasting);
        }
        let sends = !matches!((&id, &key), (Outgoing::Nothing, Outgoing::Nothing));
        let secret_in_body = state.secret_in_body;
        let id_in_urls = state.id_in_urls;
        let widening = state.id_cookie_widening.take();
        drop(state);
        let id_header = settings.carriers.header.as_ref();
        cache::apply(headers, settings.cache, cache::BY_COOKIE);
        for name in id_header.iter().flat_map(|names| [&names.id, &names.key]) {
            cache::apply(headers, settings.cache, name.clone().into());
        }
        if let Some(names) = id_header.filter(|_| presented::by_header(settings, request)) {
            send_header(headers, &names.id, &id);
            send_header(headers, &names.key, &key);
        } else if (sends || settings.clean_planted) && presented::by_cookie(settings, request) {
            let widened = widening.map(|widening| widening.apply(&settings.cookie));
            self.send_cookie(headers, &settings.cookie, widened.as_ref(), id);
            self.send_cookie(headers, &settings.remember_cookie, None, key);
        }
        let came_in_url = presented::by_url(settings, request).is_some() && self.presented().any;
        if id_in_urls || came_in_url {
            let strict = headers
                .get(header::REFERRER_POLICY)
                .is_some_and(|policy| policy == "no-referrer");
            headers.insert(
                header::REFERRER_POLICY,
                HeaderValue::from_static(if strict { "no-referrer" } else { "same-origin" }),
            );
        }
        if sends
            || secret_in_body
            || (settings.clean_planted && headers.contains_key(header::SET_COOKIE))
        {
            cache::forbid_sharing(headers);
        }
    }

    /// The options of a cookie that ends then, if that is given.
    pub(super) fn lasting<'a>(
        &self,
        options: &'a CookieOptions,
        ends: Option<Millis>,
    ) -> Cow<'a, CookieOptions> {
        ends.map_or(Cow::Borrowed(options), |ends| {
            let left = ends.saturating_sub(self.manager().now()).div_ceil(1000);
            Cow::Owned((options.clone()).with_lifetime(Duration::from_secs(left.max(1))))
        })
    }

    fn send_cookie(
        &self,
        headers: &mut HeaderMap,
        configured: &CookieOptions,
        widened: Option<&CookieOptions>,
        outgoing: Outgoing,
    ) {
        let options = widened.unwrap_or(configured);
        let settings = self.settings();
        let request = &self.0.request;
        // Clearing a key that never came is only a precaution, and worth no further headers.
        let came = request.cookies(options.name()).count();
        let is_due =
            matches!(outgoing, Outgoing::Set { .. }) || (outgoing == Outgoing::Clear && came > 0);
        let value = match outgoing {
            Outgoing::Set {
                credential, ends, ..
            } => {
                let date =
                    ends.filter(|_| settings.front == handstamp_core::report::cause::Front::Proxy);
                Some(
                    self.lasting(options, ends)
                        .set_raw(&cookie::dated(credential.expose(), date)),
                )
            }
            Outgoing::Clear => Some(options.delete()),
            Outgoing::Nothing => None,
        };
        if settings.clean_planted
            && (is_due || came > 1)
            && let Some(origin) = settings.site.origin(request)
            && let Some(host) = origin.host()
        {
            for expired in cookie::expire_planted(options, &host, request.uri.path()) {
                headers.append(header::SET_COOKIE, expired);
            }
        }
        if is_due && came > 0 && settings.app.is_some() {
            for expired in
                cookie::expire_narrower(configured, options, settings.may_have_host_cookies())
            {
                headers.append(header::SET_COOKIE, expired);
            }
        }
        // The options were checked at start-up, and an ID is always a fit value.
        let Some(Ok(value)) = value else { return };
        headers.append(header::SET_COOKIE, value);
        if !self.manager().has_logged(Cause::PlainHttp) {
            self.notice_plain_http();
        }
    }
}
