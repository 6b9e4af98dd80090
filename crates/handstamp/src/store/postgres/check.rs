//! What `handstamp check` finds out about a PostgreSQL.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use super::{Postgres, column, migrate, tls::Mode};
use crate::store::{
    Options, StoreError,
    backend::unexpected,
    batch::Batched,
    check::{Level, Report, Trial},
    url::StoreUrl,
};

const FACTS: &str = "SELECT current_setting('server_version'), current_setting('fsync'), current_setting('synchronous_commit'),
                     current_setting('synchronous_standby_names'),
                     coalesce((SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()), false),
                     (extract(epoch FROM clock_timestamp()) * 1000)::int8";

fn with_rights(error: StoreError) -> StoreError {
    if !error.to_string().contains("(42501)") {
        return error;
    }
    StoreError::new(format!(
        "{error}; the user needs USAGE on the schema, and SELECT, INSERT, UPDATE and DELETE on its tables"
    ))
}

pub(in crate::store) async fn check(
    url: StoreUrl,
    options: Options,
    report: &mut Report,
) -> Result<(), StoreError> {
    let store = Batched::new(Postgres::new(url, options)?, options);
    let postgres = &store.backend;
    let facts = postgres
        .query(FACTS, &[])
        .await?
        .pop()
        .ok_or_else(unexpected)?;
    report.fine(
        "version",
        format!("PostgreSQL {}", column::<&str>(&facts, 0)?),
    );
    report.fine("role", "primary");
    let servers = postgres.pool.0.manager();
    match (
        servers.hosts[servers.preferred.load(Relaxed)].mode,
        column(&facts, 4)?,
    ) {
        (Mode::VerifyCa | Mode::VerifyFull, _) => {
            report.fine("TLS", "on, and the certificate is checked")
        }
        (Mode::Require, _) | (Mode::Prefer, true) => {
            report.add(
                Level::Note,
                "TLS",
                "on, with any certificate",
                "use sslmode=verify-full, with sslrootcert if need be",
            );
        }
        _ => report.add(
            Level::Note,
            "TLS",
            "off",
            "use sslmode=verify-full unless the network is private",
        ),
    }
    match [column(&facts, 1)?, column(&facts, 2)?, column(&facts, 3)?] {
        ["off", ..] | [_, "off", _] => {
            report.add(
                Level::Risk,
                "durability",
                "a crash can undo logouts",
                "turn on fsync and synchronous_commit",
            );
        }
        [_, "local", _] | [_, _, ""] => report.fine(
            "durability",
            "commits reach the disk; a failover can lose the last ones",
        ),
        _ => report.fine("durability", "commits reach the disk and a standby"),
    }
    report.clock(Duration::from_millis(
        column::<i64>(&facts, 5)?.unsigned_abs(),
    ));
    let loan = postgres.pool.borrow().await?;
    let is_used = migrate::version(loan.client(), &postgres.schema)
        .await
        .map_err(with_rights)?
        .1
        > 0;
    if !is_used {
        migrate::apply(loan.client(), &postgres.schema, "ROLLBACK").await?;
    }
    loan.give_back();
    if is_used {
        Trial::new()?.run(&store).await.map_err(with_rights)?;
    }
    report.steps_work(is_used);
    Ok(())
}
