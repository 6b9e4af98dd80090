//! How often each cause has come about, for `handstamp report`. All servers add to one record, whose size is bounded.
//! The order of fields is the stored format.

use serde::{Deserialize, Serialize};

use crate::{
    credential::{Handle, named_handle},
    report::cause::{Cause, Front},
    time::{DAY, Millis},
};

/// How long a count stays after its cause has last come about.
pub const LIFE: Millis = 30 * DAY;
/// A server that has no other news says this often that it is there.
pub const NOTICE_EVERY: Millis = 3_600_000;
const MAX_APPS: usize = 16;
const MAX_SAMPLES: usize = 5;
const MAX_KEY_PATHS: usize = 12;
const MAX_COOKIES: usize = 40;
const MAX_TEXT: usize = 120;

/// The record that holds the counts.
pub fn handle() -> Handle {
    named_handle("counts", b"")
}

/// The counts of all apps on a store.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Counts(pub Vec<AppCounts>);

/// Those of one app.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct AppCounts {
    /// Its name. A Rust app has none.
    pub name: String,
    /// When its counts began.
    pub since: Millis,
    /// When one of its servers last added to them.
    pub last: Millis,
    /// How that server was set up.
    pub setup: Setup,
    /// Whether a user has been found under that setup's `user_key`.
    pub has_had_user: bool,
    /// The places in a PHP app's data that were filled when its ID changed. For the proxy, these are the names of the
    /// app's cookies, each with its treatment as the origin.
    pub key_paths: Vec<Sample>,
    /// Each cause that has come about.
    pub causes: Vec<CauseCount>,
}

/// What the report must know of an app's settings.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Setup {
    /// Whose settings they are.
    pub front: Front,
    /// Whether watch mode is on.
    pub is_watching: bool,
    /// `handstamp.user_key`.
    pub user_key: String,
    /// The routes that are exempt from the CSRF check. A line of php.ini that adds one must repeat them.
    pub exempt: Vec<String>,
    /// The same for routes of single sign-on.
    pub sso_routes: Vec<String>,
    /// The same for trusted origins.
    pub trusted_origins: Vec<String>,
}

/// Those of one cause.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct CauseCount {
    /// The cause's name.
    pub name: String,
    /// How often watch mode has let a request go on.
    pub watched: u64,
    /// How often it has taken effect.
    pub acted: u64,
    /// When either last happened.
    pub last: Millis,
    /// Where it is most frequent.
    pub samples: Vec<Sample>,
}

/// A client has chosen these texts, so they must be escaped.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Sample {
    /// A path, without its query.
    pub path: String,
    /// The request's `Origin`, if it had one.
    pub origin: String,
    /// How often it has come since it became a sample.
    pub count: u64,
}

/// A text that had to be cut ends in an ellipsis, and so never passes for a whole path.
fn cut(text: &str) -> String {
    match text.len() > MAX_TEXT {
        true => format!("{}…", &text[..text.floor_char_boundary(MAX_TEXT)]),
        false => text.into(),
    }
}

impl Sample {
    /// One that has come once.
    pub fn new(path: &str, origin: &str) -> Self {
        Self {
            path: cut(path),
            origin: cut(origin),
            count: 1,
        }
    }

    /// A newcomer displaces the rarest sample, so a flood of distinct ones leaves the frequent ones in place.
    fn add_to(self, samples: &mut Vec<Self>, max: usize) {
        match (samples.iter_mut()).find(|it| (&it.path, &it.origin) == (&self.path, &self.origin)) {
            Some(known) => known.count = known.count.saturating_add(self.count),
            None => {
                samples.truncate(max - 1);
                samples.push(self);
            }
        }
        samples.sort_by_key(|sample| std::cmp::Reverse(sample.count));
    }
}

impl AppCounts {
    /// Says only that a server runs under this setup.
    pub(crate) fn new(name: &str, setup: Setup, now: Millis) -> Self {
        Self {
            name: cut(name),
            since: now,
            last: now,
            setup,
            ..Self::default()
        }
    }

    /// Counts a cause.
    pub fn count(&mut self, cause: Cause, is_watched: bool, sample: Sample) {
        self.add_cause(CauseCount {
            name: cause.name().into(),
            watched: is_watched.into(),
            acted: (!is_watched).into(),
            last: self.last,
            samples: vec![sample],
        });
    }

    fn add_cause(&mut self, more: CauseCount) {
        let Some(known) = self.causes.iter_mut().find(|it| it.name == more.name) else {
            return self.causes.push(more);
        };
        known.watched = known.watched.saturating_add(more.watched);
        known.acted = known.acted.saturating_add(more.acted);
        known.last = known.last.max(more.last);
        (more.samples.into_iter()).for_each(|it| it.add_to(&mut known.samples, MAX_SAMPLES));
    }

    fn add(&mut self, more: Self) {
        if more.setup.user_key != self.setup.user_key {
            self.has_had_user = false;
        }
        self.has_had_user |= more.has_had_user;
        if more.last >= self.last {
            (self.last, self.setup) = (more.last, more.setup);
        }
        for found in more.key_paths {
            // A cookie's latest treatment is the one that holds.
            self.key_paths
                .retain(|known| known.path != found.path || known.origin == found.origin);
            found.add_to(
                &mut self.key_paths,
                if self.setup.front == Front::Proxy {
                    MAX_COOKIES
                } else {
                    MAX_KEY_PATHS
                },
            );
        }
        if self.has_had_user {
            self.key_paths.clear();
        }
        more.causes
            .into_iter()
            .for_each(|cause| self.add_cause(cause));
    }

    /// Whether anything has been counted.
    pub fn has_counts(&self) -> bool {
        !(self.causes.is_empty() && self.key_paths.is_empty())
    }
}

impl Counts {
    /// Those of the app with this name.
    pub fn of(&self, name: &str) -> Option<&AppCounts> {
        self.0.iter().find(|app| app.name == name)
    }

    /// Adds to an app's counts. If there are too many apps, the one that has been quiet for longest goes.
    pub fn add(&mut self, more: AppCounts) {
        if self.of(&more.name).is_none() {
            self.0.sort_by_key(|app| std::cmp::Reverse(app.last));
            self.0.truncate(MAX_APPS - 1);
            self.0.push(AppCounts {
                name: more.name.clone(),
                since: more.since,
                ..AppCounts::default()
            });
        }
        if let Some(app) = self.0.iter_mut().find(|app| app.name == more.name) {
            app.add(more);
        }
    }

    /// Whether a server has anything to write. One that enforces, and has nothing to count, leaves no record.
    pub fn is_news(&self, more: &AppCounts) -> bool {
        more.has_counts()
            || self.of(&more.name).map_or(more.setup.is_watching, |known| {
                known.setup != more.setup
                    || (more.has_had_user && !known.has_had_user)
                    || more.last >= known.last.saturating_add(NOTICE_EVERY)
            })
    }

    /// Drops what has not come about for long.
    pub fn forget_old(&mut self, now: Millis) {
        let is_recent = |last: Millis| now < last.saturating_add(LIFE);
        self.0.retain(|app| is_recent(app.last));
        (self.0.iter_mut()).for_each(|app| app.causes.retain(|cause| is_recent(cause.last)));
    }

    /// Starts counting anew. What is known of each app's settings stays.
    pub fn reset(&mut self, now: Millis) {
        for app in &mut self.0 {
            (app.since, app.causes) = (now, Vec::new());
        }
    }
}
