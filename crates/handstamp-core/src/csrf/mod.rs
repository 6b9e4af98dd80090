//! The settings and tokens of CSRF protection. The check is in `rules`.

mod config;
mod filter;
mod form;
mod pattern;
mod query;
mod routes;
mod scan;
mod status;
pub mod token;
mod trusted;

pub use config::{Csrf, CsrfPolicy, CsrfRules, OnFailure, SCAN_LIMIT};
pub use filter::{Reach, TokenFilter};
pub(crate) use query::Target;
pub use routes::Protect;
pub use scan::BodyScanner;
pub use status::{CsrfReason, CsrfStatus};
pub use token::TokenKind;
