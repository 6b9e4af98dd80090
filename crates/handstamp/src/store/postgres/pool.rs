//! A pool that never has more connections than its size, even when the server is stuck.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use deadpool::managed::{self, Metrics, Object, PoolError, RecycleError, RecycleResult};
use tokio::{task::AbortHandle, time::timeout};
use tokio_postgres::Client;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::hosts::Host;
use crate::store::{Options, StoreError, url::StoreUrl};

pub(super) struct Servers {
    pub(super) hosts: Vec<Host>,
    /// The index of the host to try first, which is normally the one that last answered.
    pub(super) preferred: AtomicUsize,
    timeout: Duration,
}

pub(super) struct Connection {
    client: Client,
    task: AbortHandle,
    /// Needed to cancel a query, since that opens a separate connection.
    tls: MakeRustlsConnect,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl managed::Manager for Servers {
    type Type = Connection;
    type Error = StoreError;

    async fn create(&self) -> Result<Connection, StoreError> {
        let count = self.hosts.len();
        let first = self.preferred.load(Relaxed);
        let mut problems = Vec::new();
        for (tried, index) in (first..count).chain(0..first).enumerate() {
            let host = &self.hosts[index];
            // A host that does not answer must leave time for the others. The last one may use all the time left.
            let share = if tried + 1 < count {
                self.timeout / count as u32
            } else {
                self.timeout * 5
            };
            // If this call is given up meanwhile, the next begins with another host.
            self.preferred.store((index + 1) % count, Relaxed);
            match host.connect(share).await {
                Ok((client, task)) => {
                    self.preferred.store(index, Relaxed);
                    return Ok(Connection {
                        client,
                        task,
                        tls: host.tls.clone(),
                    });
                }
                Err(problem) => problems.push(problem),
            }
        }
        Err(StoreError::new(format!(
            "cannot connect to PostgreSQL at {}",
            problems.join(", nor at ")
        )))
    }

    async fn recycle(&self, connection: &mut Connection, _: &Metrics) -> RecycleResult<StoreError> {
        if connection.client.is_closed() {
            Err(RecycleError::message("closed"))
        } else {
            Ok(())
        }
    }
}

pub(super) struct Pool(pub(super) managed::Pool<Servers>);

impl Pool {
    pub(super) fn new(mut url: StoreUrl, options: Options) -> Result<Self, StoreError> {
        let size = url.take_count("pool_size")?.unwrap_or(8);
        let servers = Servers {
            hosts: Host::all(url, options)?,
            preferred: 0.into(),
            timeout: options.timeout,
        };
        let pool = managed::Pool::builder(servers).max_size(size).build();
        pool.map(Self)
            .map_err(|cause| StoreError::caused_by("cannot set up the PostgreSQL pool", cause))
    }

    pub(super) async fn borrow(&self) -> Result<Loan, StoreError> {
        match self.0.get().await {
            Ok(connection) => Ok(Loan {
                connection: Some(connection),
                patience: self.0.manager().timeout,
            }),
            Err(PoolError::Backend(error)) => Err(error),
            Err(cause) => Err(StoreError::caused_by("cannot connect to PostgreSQL", cause)),
        }
    }
}

/// A connection in use. Dropping it without `give_back` or `close` means that its call was abandoned, so
/// the statement is cancelled and the connection is closed.
pub(super) struct Loan {
    connection: Option<Object<Servers>>,
    patience: Duration,
}

impl Loan {
    pub(super) fn client(&self) -> &Client {
        match &self.connection {
            Some(connection) => &connection.client,
            None => unreachable!("only the methods that end a loan take its connection"),
        }
    }

    pub(super) fn give_back(mut self) {
        self.connection = None;
    }

    /// Closes the connection and removes it from the pool, after a failed call.
    pub(super) fn close(mut self) {
        drop(self.connection.take().map(Object::take));
    }
}

/// Cancels the running statement. Closing is not enough, since the server notices that only when the statement ends.
async fn cancel(connection: &Connection) {
    let mut idle = std::pin::pin!(connection.client.batch_execute("ROLLBACK"));
    loop {
        // A cancel request that arrives between two statements has no effect, so it is repeated.
        let _ = connection
            .client
            .cancel_token()
            .cancel_query(connection.tls.clone())
            .await;
        if timeout(Duration::from_millis(100), &mut idle).await.is_ok() {
            return;
        }
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        let Some(connection) = self.connection.take() else {
            return;
        };
        let Ok(runtime) = tokio::runtime::Handle::try_current() else {
            return drop(Object::take(connection));
        };
        let patience = self.patience;
        // The connection keeps its place in the pool until the statement is cancelled, or `patience` runs out.
        runtime.spawn(async move {
            let _ = timeout(patience, cancel(&connection)).await;
            drop(Object::take(connection));
        });
    }
}
