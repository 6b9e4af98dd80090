//! Device binding's own requests. They are answered before the script, which may never start a session.

use handstamp_core::rules::app_id::state::Protocol;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

use super::state::Request;
use crate::{facts, failure::Done, settings};

const UNFIT: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'.')
    .remove(b'-')
    .remove(b'_')
    .remove(b'~');

/// The running script's own path, with its last slash doubled. Web servers lead that to the script,
/// while to a browser it is another path, and so does not exempt the script's pages from proofs.
pub(super) fn default_path() -> Option<String> {
    let script = facts::server(c"SCRIPT_NAME")?;
    let script = percent_encode(&script, UNFIT).to_string();
    let (folder, file) = script
        .rsplit_once('/')
        .filter(|_| script.starts_with('/'))?;
    Some(format!("{}//{file}", folder.trim_end_matches('/')))
}

impl Request {
    /// Results in false if the request is not one of those after all.
    pub(crate) async fn answer_binding(&mut self) -> Done {
        let is_ours = settings::current("session.save_handler").eq_ignore_ascii_case("handstamp")
            && settings::switch(&settings::current("handstamp.guard_handlers")) == Some(false);
        let protocol = if is_ours {
            Protocol::Handler
        } else {
            Protocol::Guard
        };
        let setup = self.setup(protocol).await?;
        let arrival = self.arrive(&setup);
        if let Some(incoming) = &self.incoming
            && let Some(reply) = arrival
                .answer_binding(&incoming.parts.headers, default_path())
                .await
        {
            self.answer_in_place_of_script(reply);
        } else {
            self.effects.result(false);
        }
        Ok(())
    }
}
