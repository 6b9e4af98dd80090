//! The stores, alone and under load.

mod basics;
mod busy_session;
mod failover;
mod faults;
mod file_leases;
mod flood;
mod hosted_postgres;
mod hosted_redis;
mod realms;
mod shared_reads;
