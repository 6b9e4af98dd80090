//! The session in which PHP notes an upload's progress, before the script has chosen its settings.
//!
//! A request that would fail the CSRF check gets an empty session that is never saved. It is not refused
//! yet, since its token may come later in the body, or its script may need none.

use bytes::Bytes;
use handstamp::{SessionMut, door::Admitted};
use handstamp_core::rules::app_id::payload::Payload;

use handstamp_core::rules::app_id::state::Protocol;

use super::{incoming, state::Request};
use crate::failure::{Done, Failure};

pub(super) struct Upload {
    session: SessionMut,
    pub(super) payload: Payload,
}

impl Request {
    /// The request, if it would pass the CSRF check.
    pub(super) async fn admit_upload(
        &mut self,
        protocol: Protocol,
    ) -> Result<Option<Admitted>, Failure> {
        let setup = self.setup(protocol).await?;
        let arrival = self.arrive(&setup);
        // This early start sends no cookies, so it must not use a remember-me key. The script's own start does that.
        arrival.passive();
        let form = incoming::form(&arrival, &setup);
        Ok(arrival.admit_quietly(form).await?)
    }
}

impl Upload {
    /// Locks the visitor's session, if there is one.
    pub(super) async fn open(admitted: Admitted) -> Result<Option<Self>, Failure> {
        let session = admitted.visit().session_mut().await?;
        let Some(payload) = session.payload()?.filter(|_| admitted.has_live_session()) else {
            session.discard().await;
            return Ok(None);
        };
        Ok(Some(Self { session, payload }))
    }

    pub(super) fn write(&mut self, data: &[u8]) {
        self.payload.data = Bytes::copy_from_slice(data);
    }

    pub(super) async fn close(mut self) -> Done {
        self.session.set_payload(&self.payload);
        Ok(self.session.commit().await.map(drop)?)
    }
}
