//! Tests of the whole product. They start the servers that they need, and fail if one is missing.

#[macro_use]
mod support;

mod binding;
mod browsers;
mod command;
mod credentials;
mod csrf;
mod fronts;
mod live_sites;
mod logins;
mod php;
mod php_apps;
mod promises;
mod proxy;
mod releases;
mod stalls;
mod stores;
mod theft;
