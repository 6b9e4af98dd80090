//! The way from a request's arrival to its reply, which every front takes. An adapter for another framework needs
//! nothing else. Each stage is a type that only the one before it can make, so no order of calls skips a step.
//!
//! | Stage | What it can do |
//! | --- | --- |
//! | [`Arrival`] | run the CSRF check, and answer the requests of device binding |
//! | [`Admitted`] | give the app its [`Visit`](crate::Visit) |
//! | [`Exit`] | save the session, rewrite the page, and set the cookies |
//!
//! Dropping an `Exit` frees the session's lock, and gives up what was not saved.
//!
//! ```
//! use std::net::IpAddr;
//!
//! use handstamp::door::{Admission, Arrival, Sent};
//! use handstamp::{Manager, Visit};
//! use http::{Request, Response};
//! # type Body = axum::body::Body;
//!
//! async fn serve(
//!     manager: &Manager,
//!     (request, peer): (Request<Body>, IpAddr),
//!     app: impl AsyncFn(Visit, Request<Body>) -> Response<Body>,
//! ) -> Response<Body> {
//!     let (mut head, body) = request.into_parts();
//!     let arrival = Arrival::new(manager, (&head.method, &head.uri, &head.headers), Some(peer), None);
//!     let (exit, reply) = match arrival.admit(&mut head.headers, body).await {
//!         Admission::Admitted(admitted, body) => {
//!             let (visit, exit) = admitted.enter();
//!             (exit, app(visit, Request::from_parts(head, Body::new(body))).await)
//!         }
//!         Admission::Refused(exit, error) => {
//!             let reply = exit.explain(&error).map(Body::from);
//!             (exit, reply)
//!         }
//!         Admission::Answered(reply) => return reply.map(Body::from),
//!     };
//!     exit.reply(reply, false).await.map(|body| match body {
//!         Sent::Own(body) => body,
//!         Sent::Changed(body) => Body::new(body),
//!     })
//! }
//! ```

#![cfg_attr(
    not(feature = "internal"),
    allow(unreachable_pub, reason = "it is public with the feature `internal`")
)]

#[cfg(feature = "internal")]
#[doc(hidden)]
pub mod app_id;
mod arrival;
mod exit;

mod form;
#[cfg(feature = "internal")]
mod hosted;
mod page;
#[cfg(feature = "_proxy")]
#[doc(hidden)]
pub mod sealed;
mod stream;
mod values;

pub use arrival::{Admitted, Arrival};
pub use exit::Exit;
pub use stream::{Admission, Changed, Replay, Sent};
#[cfg(feature = "internal")]
#[doc(hidden)]
pub use {
    exit::Saved,
    form::{Form, FormReader},
    hosted::{HostedArrival, HostedExit},
    page::{PageSource, PageStream, Rewrite, Wait},
};
