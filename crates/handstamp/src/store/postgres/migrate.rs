//! Bringing a schema up to date, safely when many servers start at once.

use tokio_postgres::{Client, types::Type};

use super::{column, failed, pool::Pool};
use crate::store::StoreError;

/// The migration at index `n` takes the schema from version `n` to version `n + 1`.
const MIGRATIONS: [&str; 1] = [include_str!("v1.sql")];
/// Begins a transaction and takes an advisory lock whose number spells `HSTP` in ASCII. The lock ends with
/// the transaction, as PgBouncer needs.
const BEGIN: &str =
    "BEGIN ISOLATION LEVEL READ COMMITTED; SELECT pg_advisory_xact_lock(1213420624)";

/// Whether the schema exists, and its version.
pub(super) async fn version(client: &Client, name: &str) -> Result<(bool, usize), StoreError> {
    let sql = "SELECT c.oid IS NOT NULL FROM pg_namespace n
               LEFT JOIN pg_class c ON c.relnamespace = n.oid AND c.relname = 'handstamp_versions'
               WHERE n.nspname = $1";
    let rows = client
        .query_typed(sql, &[(&name, Type::TEXT)])
        .await
        .map_err(failed)?;
    let Some(row) = rows.first() else {
        return Ok((false, 0));
    };
    if !column::<bool>(row, 0)? {
        return Ok((true, 0));
    }
    let sql =
        format!("SELECT version FROM \"{name}\".handstamp_versions ORDER BY version DESC LIMIT 1");
    let rows = client.query_typed(&sql, &[]).await.map_err(failed)?;
    match rows.first().map_or(Ok(0), |row| column::<i32>(row, 0))? as usize {
        known if known <= MIGRATIONS.len() => Ok((true, known)),
        _ => Err(StoreError::new(format!(
            "schema {name:?} was set up by a newer release of Handstamp"
        ))),
    }
}

/// Brings the schema up to date in a transaction. `end` is `COMMIT`, or `ROLLBACK` for a trial.
pub(super) async fn apply(client: &Client, name: &str, end: &str) -> Result<(), StoreError> {
    client.batch_execute(BEGIN).await.map_err(failed)?;
    let (exists, from) = version(client, name).await?;
    let mut sql = String::from(if exists {
        ""
    } else {
        "CREATE SCHEMA {schema};"
    });
    if from == 0 {
        sql += "CREATE TABLE IF NOT EXISTS {schema}.handstamp_versions (version int4 PRIMARY KEY);";
    }
    for (version, migration) in (1..).zip(MIGRATIONS).skip(from) {
        sql += &format!("{migration}INSERT INTO {{schema}}.handstamp_versions VALUES ({version});");
    }
    let sql = sql.replace("{schema}", &format!("\"{name}\"")) + end;
    client.batch_execute(&sql).await.map_err(|cause| {
        let remedy = format!("the first start needs the right to create the schema {name:?}, or to create tables in it");
        StoreError::new(format!("{}; {remedy}", failed(cause)))
    })
}

pub(super) async fn run(pool: &Pool, name: &str, create: bool) -> Result<(), StoreError> {
    let loan = pool.borrow().await?;
    // Looking first lets an account without the right to create run on a schema that is ready.
    match version(loan.client(), name).await?.1 {
        0 if !create => {
            return Err(StoreError::new(format!(
                "there is no session store in schema {name:?}"
            )));
        }
        current if current == MIGRATIONS.len() => {}
        _ => apply(loan.client(), name, "COMMIT").await?,
    }
    loan.give_back();
    Ok(())
}
