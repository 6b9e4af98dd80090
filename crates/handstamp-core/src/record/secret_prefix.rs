//! What the start of a session's or a key's secret says of it. Earlier releases take it for random bytes, and so go on
//! reading the record. At least 160 random bits remain.

use crate::{credential::Secret, site::app::Label};

/// An app's label follows these.
const OF_APP: &[u8; 6] = b"hs-app";
const OF_APP_AND_BROWSER: &[u8; 6] = b"hs-apb";
const OF_BROWSER: &[u8; 6] = b"hs-bro";
const OF_NEITHER: &[u8; 6] = b"hs-any";

impl Secret {
    /// The app that its record belongs to.
    pub fn app(&self) -> Option<Label> {
        let rest = (self.0.strip_prefix(OF_APP)).or(self.0.strip_prefix(OF_APP_AND_BROWSER))?;
        Some(Label(*rest.first_chunk()?))
    }

    /// Whether its record is part of a *browser login*: one that a browser began, with Fetch Metadata.
    pub fn is_browser_login(&self) -> bool {
        self.0.starts_with(OF_APP_AND_BROWSER) || self.0.starts_with(OF_BROWSER)
    }

    /// Makes a random secret say both. It must not have signed anything yet.
    pub fn with_prefix(mut self, app: Option<Label>, is_browser_login: bool) -> Self {
        let start = match (app, is_browser_login) {
            (Some(_), true) => OF_APP_AND_BROWSER,
            (Some(_), false) => OF_APP,
            (None, true) => OF_BROWSER,
            (None, false) if self.is_browser_login() => OF_NEITHER,
            (None, false) => return self,
        };
        self.0[..6].copy_from_slice(start);
        if let Some(Label(label)) = app {
            self.0[6..12].copy_from_slice(&label);
        }
        self
    }
}
