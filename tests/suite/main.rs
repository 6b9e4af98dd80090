//! Tests of the whole product. They start the servers that they need, and fail if one is missing.

#[macro_use]
mod support;

mod accounts;
mod audit;
mod binding;
mod busy_session;
mod check;
mod chromium;
mod command;
mod csrf;
mod evidence;
mod failover;
mod faults;
mod file_leases;
mod flood;
mod formats;
mod guards;
mod honest;
mod hosted_postgres;
mod hosted_redis;
mod killed;
mod layer;
mod limits;
mod logins;
mod lost_writes;
mod own_changes;
mod php;
mod php_apps;
mod probes;
mod promises;
mod realms;
mod refusals;
mod remember;
mod special_logins;
mod stores;
mod untouched;
mod upgrade;
