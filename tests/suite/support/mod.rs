//! What the tests share.

mod backend;
mod browser;
mod command;
pub(crate) mod device;
mod distance;
pub(crate) mod driver;
pub(crate) mod firefox;
mod log;
mod mariadb;
pub(crate) mod pages;
mod place;
mod postgres;
mod process;
mod redis;
pub(crate) mod servers;
mod spy;
pub(crate) mod stores;
mod story;
mod tls;

pub(crate) use backend::Backend;
pub(crate) use browser::{Browser, KEY, Reply};
pub(crate) use command::{handstamp, handstamp_ok, report_when};
pub(crate) use distance::Distance;
pub(crate) use log::captured_log;
pub(crate) use mariadb::mariadb;
pub(crate) use place::Place;
pub(crate) use postgres::Postgres;
pub(crate) use process::{
    HOLDING, Process, built, eventually, extension, free_port, repository, run,
};
pub(crate) use redis::Redis;
pub(crate) use servers::Sapi;
pub(crate) use story::{Story, shown};
pub(crate) use tls::{Https, certificates, trusting_flags};

/// Runs each of these `async fn(Backend)` on every store.
macro_rules! on_every_store {
    ($($test:ident),* $(,)?) => {
        $(mod $test {
            on_every_store!(@ $test: memory Memory, sqlite Sqlite, redis Redis, valkey Valkey, postgres Postgres);
        })*
    };
    (@ $test:ident: $($name:ident $backend:ident),*) => {
        $(#[tokio::test]
        async fn $name() {
            super::$test(crate::support::Backend::$backend).await;
        })*
    };
}

/// Runs each of these `async fn(Front, Place)` on each front, and each store that processes can share.
macro_rules! on_each_front_and_store {
    ($($test:ident),*) => {
        $(mod $test {
            on_each_front_and_store!(@ $test: rust_sqlite Rust Sqlite, rust_redis Rust Redis, rust_postgres Rust Postgres,
                actix_redis Actix Redis, php_sqlite Php Sqlite, php_redis Php Redis, php_postgres Php Postgres);
        })*
    };
    (@ $test:ident: $($name:ident $front:ident $backend:ident),*) => {
        $(#[tokio::test]
        async fn $name() {
            super::$test(crate::support::servers::Front::$front, crate::support::Place::new(crate::support::Backend::$backend)).await;
        })*
    };
}

/// Runs each of these `async fn(Front)` on each front.
macro_rules! on_each_front {
    ($($test:ident),*) => {
        $(mod $test {
            on_each_front!(@ $test: rust Rust, actix Actix, php Php);
        })*
    };
    (@ $test:ident: $($name:ident $front:ident),*) => {
        $(#[tokio::test(flavor = "multi_thread")]
        async fn $name() {
            super::$test(crate::support::servers::Front::$front).await;
        })*
    };
}

/// Runs each of these `async fn(Backend)` on Redis and on Valkey.
macro_rules! on_redis_and_valkey {
    ($($test:ident),*) => {
        $(mod $test {
            on_redis_and_valkey!(@ $test: redis Redis, valkey Valkey);
        })*
    };
    (@ $test:ident: $($name:ident $kind:ident),*) => {
        $(#[tokio::test(flavor = "multi_thread")]
        async fn $name() {
            super::$test(crate::support::Backend::$kind).await;
        })*
    };
}

/// Runs each of these `async fn(Sapi)` under php-fpm and under Apache's module.
macro_rules! on_each_sapi {
    ($($test:ident),* $(,)?) => {
        $(mod $test {
            on_each_sapi!(@ $test: fpm Fpm, apache Apache);
        })*
    };
    (@ $test:ident: $($name:ident $sapi:ident),*) => {
        $(#[tokio::test(flavor = "multi_thread")]
        async fn $name() {
            super::$test(crate::support::Sapi::$sapi).await;
        })*
    };
}

/// A runtime with one thread, as each worker of actix-web has.
pub(crate) fn runtime() -> tokio::runtime::Runtime {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_all().build().unwrap()
}

pub(crate) const fn secs(seconds: u64) -> std::time::Duration {
    std::time::Duration::from_secs(seconds)
}

pub(crate) async fn pause(milliseconds: u64) {
    tokio::time::sleep(std::time::Duration::from_millis(milliseconds)).await;
}
