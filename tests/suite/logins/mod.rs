//! Logins, and what an app can do with them.

mod accounts;
mod auth_hash;
mod continuity;
mod require_login;
mod special_logins;
