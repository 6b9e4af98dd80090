//! One request's way from arrival to reply, free of any framework. The tower layer and the PHP
//! extension only translate to and from it. It changes without notice.
//!
//! | Step | |
//! | --- | --- |
//! | [`Exchange::begin`] | takes the request's head, once for each session that it opens |
//! | [`Exchange::form_reader`] | finds the token and ID in its body, and takes the rewriter's field out |
//! | [`Exchange::admit`] | checks for CSRF |
//! | [`Exchange::visit`] | judges the cookies and opens the session, when the app asks |
//! | [`prepare_reply`] | saves, decides on the cookies and rewrites the page |
//! | [`finish_reply`] | sets the cookies and caching headers, also on a refusal |

#[cfg(feature = "internal")]
pub mod app_id;
mod exchange;
mod form;
#[cfg(feature = "internal")]
mod hosted;
mod page;
mod reply;
mod values;

#[cfg(feature = "internal")]
pub use crate::rare::rarely_local as rarely;
pub use exchange::Exchange;
pub use form::{Form, FormReader};
#[cfg(feature = "internal")]
pub use hosted::{Hosted, HostedMut};
pub use page::{PageSource, PageStream, Rewrite, Wait};
pub use reply::{finish_reply, needs_preparing, prepare_reply};
#[cfg(feature = "internal")]
pub use {page::may_rewrite, reply::prepare_refusal};
