//! What one proxy has seen of its app. In watch mode there are no sessions, so this is all that it has to count by.

use std::collections::{HashMap, VecDeque};

use crate::{
    plan::Forgery,
    record::Detour,
    report::counts::{NOTICE_EVERY, Sample},
    seal::{Jar, Line, Treatment},
    time::Millis,
};

const MAX_NAMES: usize = 256;
const MAX_DETOURS: usize = 256;

struct Cookie {
    treatment: Treatment,
    is_for_other_sites: bool,
    reported: Millis,
}

/// That knowledge. Its size is bounded.
#[derive(Default)]
pub struct Observed {
    cookies: HashMap<Vec<u8>, Cookie>,
    detours: VecDeque<Detour>,
}

impl Observed {
    /// Notes a cookie that the app has set, and returns it if the report is to hear of it.
    pub fn cookie(&mut self, line: &Line<'_>, treatment: Treatment, now: Millis) -> Option<Sample> {
        let is_known = |known: &Cookie| {
            known.treatment == treatment && now < known.reported.saturating_add(NOTICE_EVERY)
        };
        if self.cookies.len() >= MAX_NAMES {
            self.cookies
                .retain(|_, known| now < known.reported.saturating_add(NOTICE_EVERY));
        }
        if self
            .cookies
            .get(line.name)
            .map_or(self.cookies.len() >= MAX_NAMES, is_known)
        {
            return None;
        }
        let is_for_other_sites = line.attributes.is_for_other_sites();
        self.cookies.insert(
            line.name.into(),
            Cookie {
                treatment,
                is_for_other_sites,
                reported: now,
            },
        );
        Some(Sample::new(
            &String::from_utf8_lossy(line.name),
            treatment.as_str(),
        ))
    }

    /// Notes a redirect to another origin.
    pub fn detour(&mut self, detour: Detour) {
        self.detours.push_front(detour);
        self.detours.truncate(MAX_DETOURS);
    }

    /// Whether enforcing would take a cookie from this forged request. One that has not been seen being set counts.
    pub fn would_withhold(&mut self, jar: &Jar, forgery: Forgery, now: Millis) -> bool {
        let is_guarded =
            |cookie: &Cookie| cookie.treatment == Treatment::Guarded && !cookie.is_for_other_sites;
        let has_guarded = jar
            .seals()
            .any(|seal| !seal.attributes.is_for_other_sites())
            || jar
                .plain_names()
                .any(|name| self.cookies.get(name).is_none_or(is_guarded));
        let expected = (self.detours.iter()).position(|detour| forgery.is_return_from(detour, now));
        has_guarded
            && expected
                .and_then(|index| self.detours.remove(index))
                .is_none()
    }
}
