//! The middleware and the extractors for actix-web 4.
//!
//! ```no_run
//! use actix_web::{App, HttpServer, web};
//! use handstamp::{Error, SessionMut, actix::SessionMiddleware};
//!
//! async fn count(mut session: SessionMut) -> Result<String, Error> {
//!     let visits = session.get::<u32>("visits")?.unwrap_or(0) + 1;
//!     session.insert("visits", visits)?;
//!     Ok(format!("Visit number {visits}"))
//! }
//!
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let sessions = SessionMiddleware::open("sqlite:sessions/app.db").await?;
//! let app = move || App::new().wrap(sessions.clone()).route("/", web::get().to(count));
//! HttpServer::new(app).bind("127.0.0.1:3000")?.run().await?;
//! # Ok(()) }
//! ```

mod convert;
mod extract;
mod middleware;
mod require;

pub use extract::LoadUser;
pub use middleware::{SessionMiddleware, SessionService};
pub use require::{RequireLogin, RequireLoginService};
