//! Secure HTTP sessions for tower and axum.
//!
//! One layer gives an app its sessions. It refuses IDs that it did not issue, changes IDs without logging anyone out,
//! detects stolen ones, keeps concurrent requests from losing writes, stops CSRF and tracks each user's sessions.
//!
//! ```no_run
//! # #[cfg(feature = "axum")]
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! use axum::{Router, routing::get};
//! use handstamp::{Error, SessionLayer, SessionMut};
//!
//! async fn count(mut session: SessionMut) -> Result<String, Error> {
//!     let visits = session.get::<u32>("visits")?.unwrap_or(0) + 1;
//!     session.insert("visits", visits)?;
//!     Ok(format!("Visit number {visits}"))
//! }
//!
//! let sessions = SessionLayer::open("sqlite:sessions/app.db").await?;
//! let app = Router::new().route("/", get(count)).layer(sessions);
//! axum::serve(tokio::net::TcpListener::bind("127.0.0.1:3000").await?, app).await?;
//! # Ok(()) }
//! ```
//!
//! - [`Session`] reads a session without locking it. [`SessionMut`] holds its lock, and can change it.
//! - [`RequireLogin`] guards a group of routes, and [`User`] extracts who is logged in.
//! - [`Config`] holds every setting, and [`Manager::builder`] takes it, with the store and the hooks.
//! - [`Manager`] acts on any user's sessions, and the module `door` is all that another framework needs.
//!
//! | Cargo feature | gives | default |
//! | --- | --- | --- |
//! | `axum` | the tower layer and the extractors | yes |
//! | `actix` | the middleware and the extractors for actix-web 4 | no |
//! | `door` | what an adapter for another framework is built on | with either |
//! | `sqlite` | `sqlite:` stores | yes |
//! | `device-names` | names such as "Firefox on Linux" | yes |
//! | `redis` | Redis and Valkey stores | no |
//! | `postgres` | PostgreSQL stores | no |
//! | `device-binding` | logins that are bound to the browser's device | no |
//! | `maxmind` | a session's area, from a MaxMind database | no |
//! | `testing` | a test client, a virtual clock, and the conformance suite for stores | no |

#[cfg(feature = "actix")]
pub mod actix;
mod audit;
mod background;
mod by_handle;
mod clock;
#[cfg(feature = "door")]
pub mod door;
mod error;
mod event;
#[cfg(feature = "_extractors")]
mod extractors;
#[cfg(feature = "_extractors")]
mod guard;
mod info;
#[cfg(feature = "axum")]
mod layer;
mod manager;
mod random;
mod rare;
mod refusal;
mod session;
pub mod store;
#[cfg(feature = "testing")]
pub mod testing;
mod visit;

pub use audit::{AuditAction, AuditEntry};
pub use error::Error;
pub use event::Event;
#[cfg(feature = "_extractors")]
pub use extractors::{Next, Passive, RecentLogin, User};
#[cfg(feature = "device-binding")]
pub use handstamp_core::binding::DeviceBinding;
pub use handstamp_core::{
    config::Config,
    cookie::{CookieOptions, SameSite},
    credential::{Handle, InvalidHandle},
    csrf::{Csrf, CsrfPolicy, CsrfReason, CsrfStatus, OnFailure, Protect, TokenKind},
    error::ConfigError,
    header::cache::Cache,
    record::{
        data::Flash,
        incident::TheftReason,
        lifespan::{Absence, Authentication},
    },
    settings::{AtCap, TheftResponse},
    site::carriers::UrlIds,
};
pub use info::{Incident, SessionInfo, Stats};
#[cfg(feature = "axum")]
pub use layer::{LoadUser, RequireLogin, RequireLoginService, SessionLayer, SessionService};
#[cfg(feature = "internal")]
#[doc(hidden)]
pub use manager::Progress;
pub use manager::{Manager, ManagerBuilder};
pub use session::{Session, SessionMut};
pub use visit::Visit;

/// A boxed error of any type, as returned by a hook or a store's driver.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;
