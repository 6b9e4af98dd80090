//! IDs that a script computes, as in `session_id(md5($token))`.
//!
//! After its session has ended, such an ID still comes in PHP's cookie. It then looks like the client's own choice,
//! so the new session gets a random ID as a stand-in. If the script asks for the refused ID again when the cookie no
//! longer holds it, the choice was the script's, and the session takes that ID with its data.

use handstamp::{Error, Session, pipeline::Names};

/// Its names are a stand-in and a refused ID. Neither can hold a space.
const STAND_INS: Names = Names("php stand-in");

/// A session's random ID, and the one that the script had asked for.
pub(super) struct StandIn(String);

impl StandIn {
    pub(super) fn new(random: &str, refused: &str) -> Self {
        Self(format!("{random} {refused}"))
    }

    pub(super) async fn note(&self, session: &Session) -> Result<(), Error> {
        STAND_INS.give(session, &self.0).await.map(drop)
    }

    pub(super) async fn is_noted(&self, session: &Session) -> Result<bool, Error> {
        Ok(STAND_INS
            .target(session.manager(), &self.0)
            .await?
            .is_some())
    }
}
