//! PostgreSQL. Each call is one round trip and leaves no state, so it suits PgBouncer and pins no connection.

#[cfg(feature = "internal")]
mod check;
mod hosts;
mod migrate;
mod passfile;
mod pool;
mod steps;
mod tls;

use std::{collections::HashMap, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::join3;
use handstamp_core::time::millis;
use parking_lot::Mutex;
use tokio_postgres::{
    Row,
    error::SqlState,
    types::{FromSql, ToSql, Type},
};

#[cfg(feature = "internal")]
pub(super) use self::check::check;
use self::pool::Pool;
use super::{
    Options, Owner, Page, StoreError, Stored,
    backend::{Backend, Extent, Outcome, Steps, unexpected},
    url::{StoreUrl, bad},
};
use crate::Handle;

const PAGE: usize = 1000;

type Parameters<'a> = [(&'a (dyn ToSql + Sync), Type)];

pub(super) struct Postgres {
    pool: Pool,
    schema: String,
    options: Options,
    /// The rows that another program was last seen to hold.
    stuck: Mutex<Vec<Handle>>,
}

fn failed(cause: tokio_postgres::Error) -> StoreError {
    match cause.as_db_error() {
        // The server's detail text is left out, since it can quote a row and so a secret.
        Some(error) => StoreError::new(format!(
            "PostgreSQL failed: {} ({})",
            error.message(),
            error.code().code()
        )),
        None => StoreError::caused_by("PostgreSQL failed", cause),
    }
}

/// Why a statement gave no rows.
enum Failure {
    Query(tokio_postgres::Error),
    Other(StoreError),
}

impl From<Failure> for StoreError {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Query(cause) => failed(cause),
            Failure::Other(error) => error,
        }
    }
}

pub(super) async fn open(url: StoreUrl, options: Options) -> Result<Postgres, StoreError> {
    let postgres = Postgres::new(url, options)?;
    // Servers that start at the same time take turns at migrating, so this may take longer than a usual call.
    let patience = options.timeout * 5;
    let migrate = async move {
        let migration = migrate::run(&postgres.pool, &postgres.schema, options.create);
        super::within(patience, migration).await?;
        Ok(postgres)
    };
    options.background.call(migrate).await
}

fn column<'a, T: FromSql<'a>>(row: &'a Row, index: usize) -> Result<T, StoreError> {
    row.try_get(index).map_err(failed)
}

fn key(row: &Row) -> Result<Handle, StoreError> {
    column::<&[u8]>(row, 0)?
        .try_into()
        .map(Handle::from_bytes)
        .map_err(|_| unexpected())
}

/// The record in a row's second to fourth columns.
fn stored(row: &Row) -> Result<Stored, StoreError> {
    Ok(Stored::new(
        column::<i64>(row, 1)? as u64,
        column::<Vec<u8>>(row, 2)?,
        column::<Vec<u8>>(row, 3)?,
    ))
}

fn heads(rows: Vec<Row>) -> Result<Vec<(Handle, Bytes)>, StoreError> {
    rows.iter()
        .map(|row| Ok((key(row)?, column::<Vec<u8>>(row, 1)?.into())))
        .collect()
}

/// Whether the error is transient, so that a retry may succeed. Servers and poolers close idle connections.
fn is_transient(error: &tokio_postgres::Error) -> bool {
    error.as_db_error().is_none_or(|error| {
        let code = error.code().code();
        error.severity() == "FATAL"
            || ["08", "40", "57P", "25006"]
                .iter()
                .any(|start| code.starts_with(start))
    })
}

fn took_too_long(error: &tokio_postgres::Error) -> bool {
    [
        Some(&SqlState::QUERY_CANCELED),
        Some(&SqlState::LOCK_NOT_AVAILABLE),
    ]
    .contains(&error.code())
}

impl Postgres {
    fn new(mut url: StoreUrl, options: Options) -> Result<Self, StoreError> {
        let schema = url.take("schema").unwrap_or_else(|| "handstamp".into());
        if !(1..64).contains(&schema.len())
            || !schema
                .bytes()
                .all(|b| b.is_ascii_alphanumeric() || b"_-".contains(&b))
        {
            return bad("the schema must be 1 to 63 letters, digits, _ and -");
        }
        Ok(Self {
            pool: Pool::new(url, options)?,
            schema,
            options,
            stuck: Mutex::default(),
        })
    }

    async fn query(&self, sql: &str, parameters: &Parameters<'_>) -> Result<Vec<Row>, StoreError> {
        Ok(self.run(sql, parameters, None).await?)
    }

    /// Runs a statement, and retries if its connection was dead or it lost a race. Every statement here is
    /// safe to repeat.
    ///
    /// A statement that writes has a time `limit`, which does not apply to its commit. It gets a transaction
    /// of its own, in the same round trip, so that the server's default isolation level does not matter.
    async fn run(
        &self,
        sql: &str,
        parameters: &Parameters<'_>,
        limit: Option<Duration>,
    ) -> Result<Vec<Row>, Failure> {
        let sql = sql.replace("{schema}", &format!("\"{}\"", self.schema));
        let mut retries = self.pool.0.status().size + 1;
        loop {
            let loan = self.pool.borrow().await.map_err(Failure::Other)?;
            let client = loan.client();
            let query = client.query_typed(&sql, parameters);
            let result = match limit.map(|limit| millis(limit).clamp(1, i32::MAX as u64)) {
                None => query.await,
                Some(limit) => {
                    let begin = format!(
                        "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL statement_timeout = {limit}"
                    );
                    let (begun, rows, ended) = join3(
                        client.batch_execute(&begin),
                        query,
                        client.batch_execute("COMMIT"),
                    )
                    .await;
                    begun.and(rows).and_then(|rows| ended.map(|()| rows))
                }
            };
            match &result {
                Err(error) if !took_too_long(error) => loan.close(),
                _ => loan.give_back(),
            }
            if retries == 0 || !result.as_ref().is_err_and(is_transient) {
                return result.map_err(Failure::Query);
            }
            retries -= 1;
        }
    }
}

#[async_trait]
impl Backend for Postgres {
    async fn read(&self, keys: Vec<Handle>, extent: Extent) -> Result<Vec<Outcome>, StoreError> {
        let wanted: Vec<&[u8]> = keys.iter().map(|key| &key.as_bytes()[..]).collect();
        // A subquery for each key keeps the planner from choosing a scan of the whole table.
        let sql = match extent {
            Extent::Whole => {
                "SELECT r.* FROM unnest($1) k, LATERAL (SELECT key, revision, head, data
                   FROM {schema}.handstamp_records WHERE key = k LIMIT 1) r"
            }
            Extent::Head => {
                "SELECT r.* FROM unnest($1) k, LATERAL (SELECT key, revision, head, ''::bytea
                   FROM {schema}.handstamp_records WHERE key = k LIMIT 1) r"
            }
        };
        let rows = self.query(sql, &[(&wanted, Type::BYTEA_ARRAY)]).await?;
        let found = rows.iter().map(|row| Ok((key(row)?, stored(row)?)));
        let found = found.collect::<Result<HashMap<_, _>, StoreError>>()?;
        Ok(keys
            .iter()
            .map(|key| {
                found
                    .get(key)
                    .cloned()
                    .map_or(Outcome::Missing, Outcome::Record)
            })
            .collect())
    }

    async fn write(&self, steps: Steps) -> Result<Vec<Outcome>, StoreError> {
        self.write_around_stuck_rows(steps).await
    }

    async fn list(&self, owner: Owner) -> Result<Vec<(Handle, Bytes)>, StoreError> {
        let sql = "SELECT key, head FROM {schema}.handstamp_records WHERE owner = $1";
        heads(self.query(sql, &[(&&owner[..], Type::BYTEA)]).await?)
    }

    async fn scan(&self, cursor: Option<Bytes>) -> Result<Page, StoreError> {
        let sql =
            "SELECT key, head FROM {schema}.handstamp_records WHERE key > $1 ORDER BY key LIMIT $2";
        let after = cursor.as_deref().unwrap_or_default();
        let heads = heads(
            self.query(sql, &[(&after, Type::BYTEA), (&(PAGE as i64), Type::INT8)])
                .await?,
        )?;
        let next = heads
            .get(PAGE - 1)
            .map(|(key, _)| Bytes::copy_from_slice(key.as_bytes()));
        Ok(Page::new(heads, next))
    }

    async fn sweep(&self, before: u64, limit: usize) -> Result<usize, StoreError> {
        let sql = "DELETE FROM {schema}.handstamp_records WHERE key = ANY (ARRAY(
                       SELECT key FROM {schema}.handstamp_records WHERE expires_at <= $1
                       ORDER BY expires_at LIMIT $2 FOR UPDATE SKIP LOCKED)) RETURNING true";
        let parameters: &Parameters<'_> = &[
            (&(before as i64), Type::INT8),
            (&(limit as i64), Type::INT8),
        ];
        Ok(self
            .run(sql, parameters, Some(self.options.timeout))
            .await?
            .len())
    }
}
