//! Logins that are bound to their devices.

mod chromium;
mod fronts;
mod rules;
