//! What a request runs under, kept for as long as the settings stay the same.

use std::{ffi::CString, time::SystemTime};

use handstamp::Manager;
use handstamp_core::rules::guard;
use http::HeaderName;

use super::{
    ini::{Ini, bad, switch},
    place::{FilesFolder, Place},
};
use crate::{facts, failure::Failure};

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
    pub(crate) regenerate_renews: bool,
    pub(crate) open_by_name: bool,
    pub(crate) referer_check: String,
    pub(crate) adopt: Option<FilesFolder>,
    /// Until when the guard adopts IDs from before it.
    pub(crate) adopt_until: Option<SystemTime>,
    sid: (usize, u32),
}

impl Setup {
    pub(crate) fn new(ini: &Ini, place: Place, manager: Manager) -> Result<Self, Failure> {
        let folder = ini.text("handstamp.adopt_files");
        let adopt = match switch(&folder) {
            Some(false) => None,
            Some(true) if place.folder.is_none() || !ini.text("handstamp.store").is_empty() => {
                return bad(
                    "handstamp.adopt_files",
                    &folder,
                    "the folder of the sess_* files",
                );
            }
            Some(true) => place.folder.clone(),
            None => Some(FilesFolder::new(&folder)),
        };
        ini.switch("handstamp.guard_handlers")?;
        let start = manager.cookie().name().strip_suffix("-hs");
        let may_move = !place.is_constant && ini.store_label.is_none();
        let token = &manager.settings().csrf.name;
        Ok(Self {
            token_header: facts::variable_of(token).zip(token.try_into().ok()),
            cookie_apart: start
                .filter(|_| may_move)
                .map(|start| format!("{start}-{}-hs", place.label)),
            manager,
            name: ini.text("session.name"),
            place,
            csrf: ini.csrf_values(),
            csrf_level: ini.csrf_level()?,
            regenerate_renews: ini.switch("handstamp.dangerous_regenerate_renews")?,
            open_by_name: ini.switch("handstamp.dangerous_open_by_session_id")?,
            referer_check: if ini.is_on("session.use_only_cookies") {
                String::new()
            } else {
                ini.text("session.referer_check")
            },
            adopt,
            adopt_until: ini.moment("handstamp.adopt_until")?,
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

    /// A session ID in the shape that PHP's settings ask for.
    pub(crate) fn new_php_id(&self) -> Result<String, Failure> {
        const ALPHABET: &[u8; 64] =
            b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ,-";
        let mut random = vec![0; self.sid.0];
        let mask = (1 << self.sid.1) - 1;
        getrandom::fill(&mut random)
            .map_err(|error| Failure::Setting(format!("no random bytes: {error}")))?;
        Ok(random
            .into_iter()
            .map(|byte| char::from(ALPHABET[usize::from(byte) & mask]))
            .collect())
    }

    /// The same, and it shows that the guard has made it.
    pub(crate) fn new_stamped_php_id(&self) -> Result<String, Failure> {
        Ok(guard::stamp(self.new_php_id()?, self.sid.1 as usize))
    }
}
