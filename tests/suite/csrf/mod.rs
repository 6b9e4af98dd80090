//! CSRF protection.

mod check;
mod transparency;
