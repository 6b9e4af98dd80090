//! Tests of the whole product. They start the servers that they need, and fail if one is missing.

#[macro_use]
mod support;

mod accounts;
mod audit;
mod binding;
mod browser_crashes;
mod busy_session;
mod check;
mod chromium;
mod command;
mod csrf;
mod csrf_transparency;
mod evidence;
mod failover;
mod false_alarms;
mod faults;
mod file_leases;
mod flood;
mod formats;
mod hosted_postgres;
mod hosted_redis;
mod id_transport;
mod layer;
mod limits;
mod logins;
mod lost_writes;
mod outside_requests;
mod own_changes;
mod php;
mod php_apps;
mod probes;
mod promises;
mod realms;
mod refusals;
mod remember;
mod require_login;
mod shared_reads;
mod special_logins;
mod stalls;
mod stores;
mod upgrade;
