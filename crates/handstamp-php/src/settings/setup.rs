//! What a request runs under, kept for as long as the settings stay the same.

use std::{
    cell::RefCell,
    ffi::CString,
    time::{Instant, SystemTime},
};

use handstamp::{Config, Error, Manager};
use handstamp_core::{
    php::{Ini, bad, switch},
    rules::{
        app_id::{shape, state::Options},
        routine,
    },
    time::millis,
};
use http::HeaderName;

use super::place::{FilesFolder, Place, old_folder};
use crate::{facts, failure::Failure};

/// What this worker has told the report about `user_key`.
#[derive(Default)]
pub(crate) struct UserKeyNews {
    pub(crate) has_had_user: bool,
    pub(crate) paths: Vec<String>,
    pub(crate) has_warned: bool,
}

/// A manager, and the settings that only PHP has.
pub(crate) struct Setup {
    pub(crate) manager: Manager,
    pub(crate) name: String,
    pub(crate) place: Place,
    /// Our cookie's name if the usual one turns out to be another store's. The operator's store keeps that.
    pub(crate) cookie_apart: Option<String>,
    /// The CSRF settings, to tell when they differ.
    pub(crate) csrf: String,
    pub(crate) csrf_level: i64,
    /// The header that is named like the CSRF token, and the variable that holds it.
    pub(crate) token_header: Option<(CString, HeaderName)>,
    pub(crate) options: Options,
    pub(crate) referer_check: String,
    /// Whether any request can take the short way.
    pub(crate) suits_routine: bool,
    pub(crate) adopt: Option<FilesFolder>,
    /// The site that last started a session under these settings, and when.
    pub(crate) last_site: RefCell<Option<(String, Instant)>>,
    pub(crate) user_key: RefCell<UserKeyNews>,
    sid: (usize, usize),
}

impl Setup {
    pub(crate) fn new(
        ini: &Ini,
        place: Place,
        store: &Manager,
        config: Config,
    ) -> Result<Self, Failure> {
        let folder = ini.text("handstamp.adopt_files");
        let has_own_store = !ini.text("handstamp.store").is_empty();
        let adopt = match switch(&folder) {
            Some(false) => None,
            Some(true) if place.folder.is_none() || has_own_store => {
                return Ok(bad(
                    "handstamp.adopt_files",
                    &folder,
                    "the folder of the sess_* files",
                )?);
            }
            Some(true) => place.folder.clone(),
            None => Some(FilesFolder::new(&folder)),
        };
        if adopt.as_ref().is_some_and(|folder| !folder.path.is_dir()) {
            tracing::warn!(
                folder,
                "handstamp.adopt_files names no folder, so visitors from before Handstamp are logged out"
            );
        }
        let since_epoch = |moment: SystemTime| {
            moment
                .duration_since(SystemTime::UNIX_EPOCH)
                .map_or(0, millis)
        };
        let is_script = !facts::is_web();
        let options = Options {
            is_script,
            opens_by_id: ini.switch("handstamp.dangerous_open_by_session_id")? || is_script,
            regenerate_renews: ini.switch("handstamp.dangerous_regenerate_renews")?,
            adopts_files: adopt.is_some(),
            is_watching: ini.switch("handstamp.watch")?,
            adopts_until: ini.moment("handstamp.adopt_until")?.map_or(0, since_epoch),
        };
        // A command-line script seldom sets the session name of the app that it works for, and so sees all apps.
        let app = Some(ini.text("handstamp.app")).filter(|app| !app.is_empty());
        let app = app.or_else(|| (!is_script).then(|| ini.session_name()));
        let opens_alone = options.opens_by_id || options.adopts_any(since_epoch(SystemTime::now()));
        let lone_cookie = opens_alone.then(|| ini.text("session.name"));
        let manager = store.with_config(config, app.map(|app| (app, lone_cookie)))?;
        let start = manager.cookie().name().strip_suffix("-hs");
        let may_move = !place.is_constant && ini.store_label.is_none();
        let token = &manager.settings().csrf.name;
        let usual_folder = old_folder(&place, has_own_store).filter(|_| folder.is_empty());
        let referer_check = match ini.is_on("session.use_only_cookies") {
            true => String::new(),
            false => ini.text("session.referer_check"),
        };
        Ok(Self {
            suits_routine: routine::suits(manager.settings())
                && place.is_constant
                && referer_check.is_empty()
                && !options.opens_by_id,
            token_header: facts::variable_of(token).zip(token.try_into().ok()),
            cookie_apart: start
                .filter(|_| may_move)
                .map(|start| format!("{start}-{}-hs", place.label)),
            manager,
            name: ini.text("session.name"),
            place,
            csrf: ini.csrf_values(),
            csrf_level: ini.csrf_level()?,
            options,
            referer_check,
            // Until `adopt_until`, and in watch mode, the files are adopted from where they are.
            adopt: adopt.or(usual_folder),
            user_key: Default::default(),
            last_site: RefCell::default(),
            sid: (
                ini.text("session.sid_length")
                    .parse()
                    .unwrap_or(32)
                    .clamp(22, 256),
                ini.text("session.sid_bits_per_character")
                    .parse()
                    .unwrap_or(4)
                    .clamp(4, 6),
            ),
        })
    }

    /// Our cookie's name.
    pub(crate) fn cookie(&self) -> &str {
        self.manager.cookie().name()
    }

    /// A session ID in the shape that PHP's settings ask for, which shows that we have made it.
    pub(crate) fn new_php_id(&self) -> Result<String, Error> {
        const ALPHABET: &[u8; 64] =
            b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ,-";
        let (mut random, bits) = (vec![0; self.sid.0], self.sid.1);
        getrandom::fill(&mut random).map_err(|error| Error::Random(error.to_string().into()))?;
        let character = |byte| char::from(ALPHABET[usize::from(byte) % (1 << bits)]);
        Ok(shape::stamp(
            random.into_iter().map(character).collect(),
            bits,
        ))
    }
}
