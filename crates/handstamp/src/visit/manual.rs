//! A visit that an adapter makes itself, without the door.

use std::{net::IpAddr, sync::Arc};

use handstamp_core::request::Request;
use http::request::Parts;

use super::Visit;
use crate::Manager;

/// Frees the lock once an adapter has dropped its last `Visit`. Those within a `Session` do not count.
pub(crate) struct Abandon(Visit);

impl Drop for Abandon {
    fn drop(&mut self) {
        self.0.state().is_abandoned = true;
        drop(self.0.take_draft());
    }
}

impl Manager {
    /// Begins a request. `peer` is the other end of its connection, if that is known.
    pub fn visit(&self, request: &Parts, peer: Option<IpAddr>) -> Visit {
        let head = (&request.method, &request.uri, &request.headers);
        let visit = self.visit_of(Request::new(head, peer, &self.settings));
        Visit(visit.0.clone(), Some(Arc::new(Abandon(visit))))
    }
}
